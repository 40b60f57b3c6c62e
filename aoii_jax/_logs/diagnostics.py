"""Signs that a fitted generator describes its log badly."""

import numpy as np

from aoii_jax._model.arrays import Integers
from aoii_jax._model.options import option
from aoii_jax._model.text import listed, printable, quoted
from aoii_jax._reading.logs.log import StateLog

_LONG_GAP = 20  # times the 90th percentile; an exponential time exceeds that once in 1e20
_FEW_TRANSITIONS = 10  # fewer leave a standard error of over 30%
_OFTEN_CHANGED = 0.1  # per poll; then about one change in twenty hides another
_FEWEST_STAYS = 20
_UNEVEN = 1.5  # the factor by which the coefficient of variation may differ from 1


def doubts(log: StateLog, counts: Integers) -> list[str]:
    """Every warning that applies."""
    order = np.argsort(log.state.astype(np.int16), kind="stable")
    groups = np.split(order, np.cumsum(np.bincount(log.state, minlength=len(log.states)))[:-1])
    found = (
        _long_gaps(log, groups),
        few(log, counts, "rates"),
        _slow_polling(log, counts),
        _uneven(log),
    )
    return [message for message in found if message]


def _long_gaps(log: StateLog, groups: list[Integers]) -> str | None:
    overall = np.quantile(log.duration, 0.9, method="lower")
    usual = [
        np.quantile(log.duration[g], 0.9, method="lower") if g.size >= 10 else overall
        for g in groups
    ]
    long = np.flatnonzero(log.duration > _LONG_GAP * np.array(usual)[log.state])
    if long.size == 0:
        return None
    worst = long[np.argmax(log.duration[long])]
    return (
        f"unusually long gaps: {long.size}, making up "
        f"{log.duration[long].sum() / log.duration.sum():.0%} "
        f"of the time; the longest is {log.duration[worst]:.4g} {printable(log.unit)} after row "
        f"{log.row[worst]}. They count as time in the last state; if the sensor was offline, "
        f"give {option('max_gap')}"
    )


def few(log: StateLog, counts: Integers, what: str) -> str | None:
    """Name the entries that few transitions were seen for."""
    pairs = np.argwhere((counts > 0) & (counts < _FEW_TRANSITIONS))
    if pairs.size == 0:
        return None
    names = listed(f"'{log.states[i]}' to '{log.states[j]}' ({counts[i, j]})" for i, j in pairs)
    return f"{what} that rest on few transitions, with a standard error of over 30%: {names}"


def _slow_polling(log: StateLog, counts: Integers) -> str | None:
    period = np.median(log.duration)
    # Rows that repeat the state are polls, if they come at all regularly.
    jitter = 0.3 if np.mean(log.state == log.following) >= 0.2 else 0.1
    if np.mean(np.abs(log.duration - period) <= jitter * period) < 0.5:
        return None  # rows come when something happens, so no change is missed
    polls = np.bincount(log.state, minlength=len(log.states))
    changed = counts.sum(1) / np.maximum(polls, 1)
    fast = np.flatnonzero((changed > _OFTEN_CHANGED) & (polls >= 5))
    if fast.size == 0:
        return None
    return (
        f"slow polling: rows come about every {period:.4g} {printable(log.unit)}, and state "
        f"{quoted(log.states[i] for i in fast)} has ended by the next row up to "
        f"{changed[fast].max():.0%} "
        "of the time. Changes were probably missed, which makes the rates too low"
    )


def _uneven(log: StateLog) -> str | None:
    changes = log.following != log.state
    starts = np.flatnonzero(log.opens | np.append(True, changes[:-1]))
    ends = np.append(starts[1:], log.state.size) - 1
    whole = ~log.opens[starts] & log.changes[ends]
    stays, state = np.add.reduceat(log.duration, starts)[whole], log.state[starts][whole]
    count, total, squares = (
        np.bincount(state, w, len(log.states)) for w in (None, stays, stays**2)
    )
    odd = []
    for i in np.flatnonzero(count >= _FEWEST_STAYS):
        variation = np.sqrt(max(count[i] * squares[i] / total[i] ** 2 - 1, 1e-12))
        if abs(np.log(variation)) > max(np.log(_UNEVEN), 3.5 / np.sqrt(count[i])):
            odd.append(f"'{log.states[i]}' ({variation:.2f})")
    if not odd:
        return None
    return (
        "holding times are far from exponential, whose coefficient of variation is 1, in state "
        f"{listed(odd)}. Predictions may be off; check them with replay"
    )
