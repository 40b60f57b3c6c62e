"""The account of an unused column of labels: its cells show it to be harmless, or it is quoted.

| Its labels | It |
|---|---|
| never change within a device, or follow from the state | is harmless |
| mark the start and the stop of each stay, or tell devices apart | stops the reading |
| are the next row's state, take turns, or last over runs of rows | is quoted |
| come and go in no such way | is a measurement, and harmless |
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from aoii_jax._model.arrays import Floats, Integers
from aoii_jax._model.errors import LogError, warn
from aoii_jax._model.options import option
from aoii_jax._model.text import quoted
from aoii_jax._reading.logs import names
from aoii_jax._reading.logs.events import ROUNDING, Events
from aoii_jax._reading.logs.options import Options
from aoii_jax._reading.logs.roles.devices import are_devices
from aoii_jax._reading.logs.roles.plan import Column
from aoii_jax._reading.logs.shape.grids import HEAD_ROWS
from aoii_jax._reading.logs.types import kinds, labels
from aoii_jax._reading.logs.types.kinds import Kind

_ALIKE = 0.75  # of the rows, in which another rater or the next row has the same state
_IN_RUNS = 0.6  # a label that changes at more of the rows separates no sequences


class Log(NamedTuple):
    """What the used columns gave. If `is_unclocked`, no time shows that the rows are unbroken."""

    events: Events
    lengths: Floats | None
    states: list[str]
    is_unclocked: bool


def check_labels(column: Column, cells: pd.Series, log: Log, options: Options) -> None:
    """`cells` may be those of the first rows only."""
    named = column.hint == "device"
    if not (named or column.has_labels or log.is_unclocked):
        return
    if not named and column.distinct == 1 == kinds.sample(cells, HEAD_ROWS).nunique():
        return
    code, found = labels.codes(cells)
    order = log.events.at(slice(len(cells))).by_time()
    order = order if log.is_unclocked else order[code[order] >= 0]
    events, code = log.events.at(order), code[order]
    if not (np.diff(code) != 0)[events.joined].any():
        return
    name, ignore = quoted([column.name]), option("ignore", column.name)
    places = {name: k for k, name in enumerate(log.states)}
    as_state = np.array([places.get(name, -3) for name in (*found, "", "")])[code]
    # With two states the next one is also the previous one, so the user's choice settles it.
    is_settled = options.slotted or (options.state and len(places) == 2)
    if not is_settled and not names.is_earlier(column.name):
        _check_next_state(column, as_state, events, log.lengths is not None)

    group = pd.factorize(events.device.astype(int) * (len(found) + 2) + code)[0]
    pooled = option("device", column.name)
    if options.device:
        pooled = f"{option('device')} and one column that joins it to {quoted([options.device])}"
    remedy = f"pool them with {pooled}, pick one with {option('where')}, or give {ignore}"
    verdict = "no"
    if named or (column.has_labels and column.filled == 1 and len(found) <= len(cells) / 2):
        names_states = column.kind != Kind.NUMBER and set(found) <= set(log.states)
        may_mark = log.lengths is None and len(found) == 2 and not names_states
        if may_mark and _marks_both_ends(code, events):
            raise LogError(
                f"the column {name} marks where each state starts and stops, as "
                f"{quoted(found)}; give each stay one row with a start and an end, as in a "
                f"data frame, or give {option('state', column.name)} or {ignore}"
            )
        lengths = 0 if log.lengths is None else log.lengths[order] - ROUNDING * events.time.max()
        verdict = are_devices(group, events, events.time + lengths, named)
    if verdict == "yes":
        raise LogError(
            f"the column {name} tells {quoted(found, 3)} apart, whose rows would be merged; "
            f"{remedy}"
        )
    is_alike = any(np.mean(as_state == np.roll(events.state, k)) > _ALIKE for k in (-1, 0, 1))
    follow = not is_alike and _may_separate(column, group, events, log)
    if follow and np.count_nonzero(np.diff(group)) > group.max() and verdict == "no":
        # Pooling would join runs that only share a mark, such as "last row of an episode".
        warn(
            f"the column {name} stays the same over runs of rows, which were joined; if they are "
            f"sequences, give each a label of its own and name that with {option('device')}, and "
            f"otherwise give {ignore}"
        )
    elif follow or verdict == "perhaps":
        warn(
            f"{quoted(found, 3)} {'follow each other' if follow else 'take turns'} in the column "
            f"{name}, and their rows were joined; if they are devices or sequences, {remedy}"
        )


def _may_separate(column: Column, group: Integers, events: Events, log: Log) -> bool:
    """Whether labels last over runs of rows. Beside a clock, those that come back are shifts."""
    runs, count = int(np.count_nonzero(np.diff(group))) + 1, int(group.max()) + 1
    by_state = pd.Series(group).groupby([events.device, events.state]).nunique()
    if (by_state == 1).all() and column.hint != "device":
        return False
    if log.is_unclocked:
        is_new = runs == count and runs < 0.9 * group.size
        return is_new or (column.has_labels and runs <= _IN_RUNS * group.size)
    return runs == count and runs <= group.size / 2 and column.filled > 0.5


def _check_next_state(column: Column, own: Integers, events: Events, has_ends: bool) -> None:
    """A row may have the state before its time and the one after, and only names can tell which."""
    changes = events.joined & (np.diff(events.state) != 0)
    if (own[:-1] == events.state[1:])[changes].sum() > max(1, 0.9 * changes.sum()):
        lost = "A change that ends the last row of a device was not counted. " * has_ends
        warn(
            f"the column {quoted([column.name])} holds the state of the next row. {lost}If that "
            f"state begins at the row's time, give {option('state', column.name)}, and otherwise "
            f"{option('ignore', column.name)}"
        )


def _marks_both_ends(code: Integers, events: Events) -> bool:
    """Whether the rows of each state take turns in their labels, and leave gaps between stays."""
    own = pd.Series(code).groupby([events.device, events.state])
    closes = own.cumcount().to_numpy() % 2 == 1
    paired = code.size >= 4 and ((code != code[0]) == closes).all() and closes.mean() > 0.4
    steps = np.diff(events.time)
    is_polled = np.isclose(steps, steps[:1]).all()
    return paired and not is_polled and bool((steps[closes[:-1] & events.joined] > 0).any())
