"""The maximum-likelihood generator, or probability matrix, of a state log."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from aoii_jax._logs.diagnostics import doubts, few
from aoii_jax._model.arrays import Floats, Integers
from aoii_jax._model.chain import Chain
from aoii_jax._model.errors import LogError, SourceError, warn
from aoii_jax._model.limits import MAX_STATES
from aoii_jax._model.options import option
from aoii_jax._model.source import Source, check_irreducible
from aoii_jax._model.text import quoted
from aoii_jax._reading.logs.log import Reading, StateLog, as_log
from aoii_jax._reading.logs.slots import Steps, read_steps
from aoii_jax._reading.numbers import is_number

_MANY_STATES = 20


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted source, and the evidence behind it.

    Attributes:
        source: what `solve` takes; it carries the state names and the unit. In slots, a `Chain`.
        counts: (N, N) observed changes, [from, to]. In slots, the diagonal counts the stays.
        time_in_state: (N,) observed time, or slots.
        standard_errors: (N, N) of the source's entries; zero where no change was seen.
        warnings: the reasons to doubt the fit. Each is also raised as a warning.
        reading: the columns and rows that were used, and the share of time that was dropped.
        slot, slot_unit: of a slotted fit, the time between rows and its unit, if the log says.
    """

    source: Source | Chain
    counts: Integers
    time_in_state: Floats
    standard_errors: Floats
    warnings: tuple[str, ...]
    reading: Reading | None = None
    slot: float | None = None
    slot_unit: str | None = None


def fit(log: Any, *, slotted: bool = False, **options: Any) -> Fit:
    """Estimate each rate as the changes seen, over the time spent in the state that they leave.

    That is the maximum-likelihood estimate when every change is logged at its time.

    Args:
        log: a `StateLog`, or anything that `read_log` takes.
        slotted: each row is one slot. Estimate the probability of each step from a row to the next
            by its share of the steps from that state. Times, if any, must be evenly spaced.
        options: those of `read_log`; `unit` is required, except in slots.
    """
    result = _in_slots(read_steps(log, options)) if slotted else _in_time(as_log(log, options))
    for message in result.warnings:
        warn(message)
    return result


def _in_time(log: StateLog) -> Fit:
    counts = _counts(log, log.changes)
    time = np.bincount(log.state, log.duration, len(counts)).astype(np.float64)
    rates = counts / time[:, None]
    return Fit(
        source=Source(rates - np.diag(rates.sum(1)), log.states, log.unit),
        counts=counts,
        time_in_state=time,
        standard_errors=np.sqrt(counts + np.diag(counts.sum(1))) / time[:, None],
        warnings=(*_many_states(log), *doubts(log, counts)),
        reading=log.reading,
    )


def _in_slots(steps: Steps) -> Fit:
    log = steps.log
    counts = _counts(log, steps.counted)
    slots = counts.sum(1).astype(np.float64)
    shares = counts / slots[:, None]
    messages = *_many_states(log), *steps.doubts, few(log, counts, "probabilities")
    return Fit(
        source=Chain(shares, log.states),
        counts=counts,
        time_in_state=slots,
        standard_errors=np.sqrt(shares * (1 - shares) / slots[:, None]),
        warnings=tuple(filter(None, messages)),
        reading=log.reading,
        slot=steps.slot,
        slot_unit=steps.unit,
    )


def _counts(log: StateLog, counted: np.ndarray) -> Integers:
    """[from, to] over these intervals, if that lets every state reach every other."""
    n = len(log.states)
    if not 2 <= n <= MAX_STATES:
        raise LogError(
            f"a fit needs 2 to {MAX_STATES} states, but the log has {n}: {quoted(log.states)}; "
            f"{_bins_advice(log) or 'check the state column'}"
        )
    pairs = log.state[counted] * n + log.following[counted]
    counts = np.bincount(pairs, minlength=n * n).reshape(n, n)
    try:
        check_irreducible(counts * (1.0 - np.eye(n)), log.states)
    except SourceError as error:
        advice = _bins_advice(log) or f"use a longer log, or drop states with {option('missing')}"
        raise LogError(f"the fit is not irreducible: {error}; {advice}") from None
    return counts


def _many_states(log: StateLog) -> list[str]:
    advice = len(log.states) > _MANY_STATES and _bins_advice(log)
    return [f"there are {len(log.states)} states; {advice}"] if advice else []


def _bins_advice(log: StateLog) -> str | None:
    """What to do if the states are numbers that look measured."""
    measured = len(log.states) > _MANY_STATES or not all(map(str.isdigit, log.states))
    if measured and len(log.states) > 2 and all(map(is_number, log.states)):
        return f"if the column holds readings, they need bins: give the edges with {option('bins')}"
    return None
