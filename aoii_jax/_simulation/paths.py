"""From the stays of one run to the rows of a sample path."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from aoii_jax._model import limits
from aoii_jax._model.arrays import Floats, Integers
from aoii_jax._model.chain import Chain
from aoii_jax._model.slots import Slots, slot_length
from aoii_jax._model.source import Source


@dataclass(frozen=True, eq=False)
class SamplePath:
    """One row per event. Until the next row the states hold, and the AoII grows if they differ.

    `state` and `estimate` are indices into `states`. If `slots` is the channel, and not None, there
    is one row per slot in which something happens, with the estimate and the age that it is
    charged for.
    """

    time: Floats
    state: Integers
    estimate: Integers
    aoii: Floats
    sending: np.ndarray
    states: tuple[str, ...]
    unit: str | None
    slots: Slots | None = None

    def to_log(self) -> dict[str, Any]:
        """The source's changes as the columns `time` and `state`, which `fit` and `tune` take."""
        changes = np.diff(self.state, prepend=-1) != 0
        return {"time": self.time[changes], "state": np.take(self.states, self.state[changes])}


def of(stays: Any, source: Source | Chain, slots: Slots | None) -> SamplePath:
    """The path of the stays that the kernel recorded."""
    if slots is None:
        return _in_continuous_time(stays, source.states, source.unit)
    return _in_slots(stays, source.states, source.unit, slots)


def _in_continuous_time(stays: Any, states: tuple[str, ...], unit: str | None) -> SamplePath:
    """Each stay gives up to three events: the jump, the sample and the delivery."""
    offsets = np.stack([np.zeros_like(stays.sent), stays.sent, stays.delivered], 1)
    stay, event = np.nonzero(np.isfinite(offsets))
    offset, state = offsets[stay, event], stays.source[stay].astype(np.int64)
    return SamplePath(
        time=np.concatenate([[0.0], np.cumsum(stays.duration)])[stay] + offset,
        state=state,
        estimate=np.where(event == 2, state, stays.estimate[stay]),
        aoii=np.where(event == 2, 0.0, stays.age[stay] + offset),
        sending=event == 1,
        states=states,
        unit=unit,
    )


def _in_slots(stays: Any, states: tuple[str, ...], unit: str | None, slots: Slots) -> SamplePath:
    """Each stay gives its first slot, those of its attempts, and the first with a new estimate."""
    limits.PATH_SAMPLES.check(stays.samples.sum())
    # The slots of the attempts and of the adoption follow each other.
    adopts = stays.delivered < stays.duration
    busy = stays.samples.astype(np.int64)
    busy[adopts] = stays.delivered[adopts] + 1 - stays.sent[adopts]
    opens_idle = stays.sent > 0
    rows = busy + opens_idle
    stay = np.repeat(np.arange(rows.size), rows)
    attempt = np.arange(stay.size) - (np.cumsum(rows) - busy)[stay]  # -1 for an idle first slot
    offset = np.where(attempt < 0, 0.0, stays.sent[stay] + attempt)
    state, length = stays.source[stay].astype(np.int64), slot_length(slots)
    estimate = np.where(offset >= stays.delivered[stay], state, stays.estimate[stay])
    return SamplePath(
        time=(np.concatenate([[0.0], np.cumsum(stays.duration)])[stay] + offset) * length,
        state=state,
        estimate=estimate,
        aoii=np.where(state == estimate, 0.0, stays.age[stay] + offset + 1) * length,
        sending=(attempt >= 0) & (attempt < stays.samples[stay]),
        states=states,
        unit=unit,
        slots=slots,
    )
