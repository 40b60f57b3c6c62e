"""Whether labels tell devices apart, judged by how the states of their rows follow each other."""

import math
from typing import Literal

import numpy as np
import pandas as pd

from aoii_jax._model.arrays import Floats, Integers
from aoii_jax._reading.logs.events import Events

_EVIDENCE = 3.0  # the logarithm of a Bayes factor of 20
_EVIDENCE_PER_ROW = 0.02  # in a long log, less is noise
_RETURNS = 4  # of a label, at each of which one device may repeat its state by chance
_POLLS = 8  # in fewer, the states that polls repeat may all fall between groups by chance
_FEW = 4  # labels that take turns; more may be weekdays or hours
_OFTEN = 0.1  # of the rows; one device has a few ties and overlaps too


def are_devices(
    group: Integers, events: Events, ends: Floats, named: bool
) -> Literal["yes", "perhaps", "no"]:
    """Whether the groups of rows were watched at the same time, and each changes state by itself.

    The events are in order. With `named`, the column is called as devices are, and less will do.
    """
    varied = pd.Series(events.state).groupby(group).transform("nunique").to_numpy() > 1
    before = pd.Series(np.arange(group.size)).groupby(group).shift(fill_value=-1).to_numpy()
    # The rows that have one before them in their group; that row; and the log's row before.
    now = np.flatnonzero(before >= 0)
    own, merged = before[now], now - 1
    returns = own != merged
    if not varied.any() or not returns.any():
        return "no"  # the label only repeats the state, as a reason does, or never comes back
    if named and (returns & varied[now] & varied[merged]).any():
        return "yes"
    state, groups = events.state[now], group.max() + 1
    in_turn = groups <= _FEW and (now - own == groups).all() and now.size >= 2 * groups

    periods, steps = (events.time[now] - events.time[earlier] for earlier in (own, merged))
    is_polled = _is_regular(steps)

    def at_once(earlier: Integers) -> np.ndarray:
        return (events.time[now] < ends[earlier]) | (events.time[now] == events.time[earlier])

    # Rows often share their time, and not their state, but never within a group.
    clashes = [(at_once(k) & (state != events.state[k])).any() for k in (merged, own)]
    if at_once(merged).mean() > _OFTEN and clashes == [True, False] and varied.mean() >= 0.5:
        return "yes"

    # Each group logs only its changes, while the merged log repeats states. Rows that mark a new
    # shift or a heartbeat repeat the state too, but they all do.
    repeats = np.append(False, np.diff(events.state) == 0)
    marks = pd.Series(repeats).groupby(group).all().any() or repeats[1:][np.diff(group) != 0].all()
    logs_changes = not marks and (state != events.state[own]).all()
    is_enough = now.size >= max(2, np.log2(groups)) * groups
    is_enough &= returns.sum() >= min(_RETURNS, now.size / 2)
    if (
        logs_changes
        and is_enough
        and not (is_polled and now.size < _POLLS)
        and repeats.sum() > _EVIDENCE_PER_ROW * now.size
    ):
        return "yes"
    if returns.mean() < _OFTEN:
        return "perhaps" if logs_changes else "no"

    gain, least_gain, pooled_gain = _gains(
        state, group[now], events.state[own], events.state[merged]
    )
    if least_gain > max(_EVIDENCE, _EVIDENCE_PER_ROW * now.size):
        return "yes"
    if named and repeats.any() and gain > 0:
        return "yes"
    if gain > -_EVIDENCE and _is_regular(periods) and not is_polled:
        return "yes"  # each group is polled on a clock of its own
    if pooled_gain > _EVIDENCE:
        return "perhaps"
    # Shifts take turns too, and a short log may change at every return by chance.
    return "perhaps" if logs_changes or (in_turn and repeats.any() and gain > -_EVIDENCE) else "no"


def _is_regular(steps: Floats) -> bool:
    return bool(np.isclose(steps, np.median(steps), rtol=0.02, atol=0).mean() > 1 - _OFTEN)


def _gains(state: Integers, group: Integers, own: Integers, last: Integers) -> tuple[float, ...]:
    """How much better the group's `own` last state foretells the next than the log's `last` does.

    The second gain is over the best of all accounts that need no devices. So is the third, in
    which the groups follow one law, as many short ones must do to show anything.
    """
    alike = np.zeros(state.size, int)
    as_devices = _evidence(state, group, own)
    others = [_evidence(state, *given) for given in ((group, last), (alike, last), (group, alike))]
    return (
        as_devices - others[0],
        as_devices - max(others),
        _evidence(state, alike, own) - max(others),
    )


def _evidence(state: Integers, group: Integers, earlier: Integers) -> float:
    """The log marginal likelihood of the states, given both labels, under Jeffreys' prior."""
    rows = pd.DataFrame({"group": group, "earlier": earlier, "state": state})
    counts, prior = rows.value_counts(sort=False), 0.5 * rows.state.nunique()
    totals = counts.groupby(level=["group", "earlier"]).sum()
    above = sum(math.lgamma(n + 0.5) - math.lgamma(0.5) for n in counts)
    return above - sum(math.lgamma(n + prior) - math.lgamma(prior) for n in totals)
