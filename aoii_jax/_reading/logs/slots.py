"""A log with one row per slot, as the steps from each slot to the next."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from aoii_jax._model.errors import InputError, LogError
from aoii_jax._model.options import option
from aoii_jax._model.text import quoted
from aoii_jax._reading.logs.log import StateLog, as_log, read
from aoii_jax._reading.logs.options import Options

_NEED_TIMES = ("unit", "time_unit", "max_gap", "sort")
_JITTER = 0.25  # of a slot; a row that is off by half of one may belong to another
_MOST_UNEVEN = 0.1  # the share of rows that may be off by more, or follow a gap
_MOST_MERGED = 0.01
_FEW_STATES = 5  # in a short log, so many may each come once


class Steps(NamedTuple):
    """Which intervals of the log are steps of one slot, and how long that is."""

    log: StateLog
    counted: np.ndarray
    slot: float | None  # None if the log has no times
    unit: str | None
    doubts: list[str]


def read_steps(log: Any, options: dict[str, Any]) -> Steps:
    """`log` and `options` are those of `fit`."""
    if isinstance(log, StateLog):
        return _evenly_spaced(as_log(log, options))
    given: dict[str, Any] = options | {"unit": options.get("unit") or "s"}
    log = read(log, Options(**given, slotted=True, delimiter=",").checked())
    assert log.reading is not None
    _check_labels_come_back(log)
    plain = replace(log, reading=replace(log.reading, time_unit=None))
    if {"time", "end", "duration"}.isdisjoint(log.reading.columns):
        return _without_times(plain, options)
    if log.reading.unit_assumed and not options.get("unit"):  # plain numbers stay plain
        return _evenly_spaced(plain)._replace(unit=None)
    return _evenly_spaced(log)


def _check_labels_come_back(log: StateLog) -> None:
    """Only a log with a state that is never left fails here; `fit` would call that absorbing."""
    if len(log.states) > max(log.state.size / 2, np.unique(log.state).size, _FEW_STATES):
        raise LogError(
            f"labels such as {quoted([max(log.states, key=len)[:60]])} hardly come back, so they "
            "are no states. If each holds a sequence, give a list of lists, or a file with commas "
            f"between the slots; if they are readings, give {option('bins')}"
        )


def _without_times(log: StateLog, options: dict[str, Any]) -> Steps:
    """The rows were numbered, and only a filter can have left gaps."""
    if given := [name for name in _NEED_TIMES if options.get(name)]:
        raise InputError(
            f"{option(given[0])} needs times, but the log has none, so that each row "
            f"is one slot; leave it out, or name the time column with {option('time')}"
        )
    assert log.reading is not None
    log = replace(log, reading=replace(log.reading, unit_assumed=False))
    doubts, gaps = _no_repeats(log), log.duration > 1 + 1e-6
    if gaps.any():
        doubts.append(
            f"no step was counted over the rows that {option('where')} left out, first after row "
            f"{log.row[gaps.argmax()]}; if they are of other devices, give {option('device')} too"
        )
    return Steps(log, (log.following >= 0) & ~gaps, None, None, doubts)


def _evenly_spaced(log: StateLog) -> Steps:
    """The slot is the usual time between rows. A step over a gap is left out."""
    paired = log.following >= 0
    if not paired.any():
        raise LogError("no two rows of the log follow each other")
    slot = np.quantile(log.duration[paired], 0.5, method="lower")
    slots = log.duration / slot
    if log.reading and log.reading.cut:
        paired &= ~(log.opens & (slots < 1 - _JITTER))  # `since` fell within this slot
    early, gaps = paired & (slots <= 0.5), paired & (slots >= 1.5)
    uneven = paired & (np.abs(slots - 1) > _JITTER)
    if early.any() or uneven.sum() > max(_MOST_UNEVEN * paired.sum(), 1):
        k = np.argmax(early if early.any() else uneven)
        raise LogError(
            f"the rows are not evenly spaced: {uneven.sum()} of {paired.sum()} intervals are far "
            f"from the usual {slot:.6g}, such as the {log.duration[k]:.6g} after row {log.row[k]}. "
            f"If rows come when the state changes, fit without {option('slotted', True)}; if the "
            f"sensor was offline, give {option('max_gap')}; if each row is one slot whatever its "
            f"time, give {_ignoring_time(log)}"
        )
    doubts = _merged(log) + _no_repeats(log)
    if gaps.any():
        doubts.append(
            f"gaps of more than one slot: {gaps.sum()}, the first after row "
            f"{log.row[gaps.argmax()]}. The steps over them were left out, which is right unless "
            "rows are missing because of their state"
        )
    counted = paired & ~gaps
    return Steps(log, counted, float(log.duration[counted].mean()), log.unit, doubts)


def _merged(log: StateLog) -> list[str]:
    """Rows at one instant were read as one, but on a coarse clock they are several slots."""
    problem = f"rows that have the time of another row: {log.merged}"
    if log.merged > max(_MOST_MERGED * log.state.size, 1):
        raise LogError(
            f"{problem}. If they are of several devices, give {option('device')}; if the clock is "
            f"coarser than a slot, give {_ignoring_time(log)}; if they are copies, remove them"
        )
    return [f"{problem}; they were not counted as slots"] if log.merged else []


def _ignoring_time(log: StateLog) -> str:
    columns = log.reading.columns if log.reading else {}
    own = (name for role in ("time", "end", "duration") for name in columns.get(role, ()))
    return option("ignore", *own)


def _no_repeats(log: StateLog) -> list[str]:
    if (log.state == log.following).any():
        return []
    return [
        "no row repeats the state before it. If the log lists only the changes, and not every "
        "slot, the probabilities of staying are wrong"
    ]
