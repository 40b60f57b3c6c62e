"""Rows that put a device in a state at a time, and the same from intervals."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from aoii_jax._model.arrays import Floats, Integers
from aoii_jax._model.errors import LogError, warn
from aoii_jax._model.options import option
from aoii_jax._reading.logs.types.labels import BLANK

ROUNDING = 1e-12  # of the log's span


class Events(NamedTuple):
    """One entry per row."""

    time: Floats
    state: Integers
    device: Integers
    row: Integers

    def at(self, index: Any) -> "Events":
        return Events(*(part[index] for part in self))

    @property
    def joined(self) -> np.ndarray:
        """Whether each row and the next are of one device."""
        return self.device[1:] == self.device[:-1]

    def by_device(self) -> Integers:
        """The order that groups the rows by device, and changes nothing else."""
        return np.argsort(self.device.astype(np.min_scalar_type(self.device.max())), kind="stable")

    def by_time(self) -> Integers:
        """The order by device, and by time within each."""
        order = np.argsort(self.time, kind="stable")
        return order[self.at(order).by_device()]


def carried(events: Events) -> Events:
    """Blanks take the state of their device's row before."""
    given = (events.state != BLANK) | np.append(True, ~events.joined)
    source = np.maximum.accumulate(np.where(given, np.arange(given.size), 0))
    return events._replace(state=events.state[source])


def without_ties(events: Events, states: list[str]) -> Events:
    """Of a device's rows at one instant, the last that gives a state stands."""
    tied = events.joined & (np.diff(events.time) == 0)
    if not tied.any():
        return events
    instant = np.append(0, np.cumsum(~tied))
    given = events.state != BLANK
    events = events.at(kept := given | (np.bincount(instant, given) == 0)[instant])
    tied = np.diff(instant[kept]) == 0
    if (clash := np.flatnonzero(tied & (np.diff(events.state) != 0))).size:
        k = clash[0]
        both = " and ".join(repr([*states, "", "missing"][c]) for c in events.state[k : k + 2])
        warn(
            f"rows {events.row[k]} and {events.row[k + 1]} give two states at one instant, {both}; "
            f"the last row wins, in all {clash.size} such ties. If the rows are of several "
            f"devices, give {option('device')}"
        )
    return events.at(np.append(~tied, True))


def from_intervals(starts: Events, lengths: Floats, gap: int) -> tuple[Events, int]:
    """The events of intervals, with the state `gap` between them, and how many have a length.

    Where intervals overlap, the one that began later holds, or else the shorter. One whose length
    is NaN is still open.
    """
    order = np.lexsort((-np.nan_to_num(lengths), starts.time, starts.device))
    starts, ends = starts.at(order), (starts.time + lengths)[order]
    last = np.append(~starts.joined, True)
    for bad, problem in (
        (
            ends < starts.time,
            f"ends before it starts; mend it, or give {option('timezone')} if summer time ends",
        ),
        (
            ~last & np.isnan(ends),
            f"has no end; mend it, or give {option('ignore')} if states last until the next row",
        ),
    ):
        if bad.any():
            raise LogError(f"row {starts.row[bad].min()} {problem}")
    # A start plus a duration misses the next start by rounding.
    following = np.append(starts.time[1:], np.inf)
    meets = ~last & (np.abs(ends - following) <= ROUNDING * np.abs(starts.time).max())
    ends = np.where(meets, following, ends)
    starts, ends = starts.at(lasting := ends != starts.time), ends[lasting]
    if not lasting.any():
        raise LogError("no interval of the log has a length")

    parts, clashes = [], []
    for rows in np.split(np.arange(ends.size), np.flatnonzero(~starts.joined) + 1):
        spans = zip(starts.time[rows].tolist(), ends[rows].tolist(), rows.tolist(), strict=True)
        time, owner, hidden = np.array(list(_sweep(spans))).T
        owner, hidden = owner.astype(int), hidden.astype(int)
        clashes += owner[(hidden >= 0) & (starts.state[owner] != starts.state[hidden])].tolist()
        own = starts.at(np.where(owner < 0, ~owner, owner))
        parts.append(own._replace(time=time, state=np.where(owner < 0, gap, own.state)))
    if clashes:
        warn(
            f"intervals of different states overlap {len(clashes)} times, first at row "
            f"{starts.row[clashes].min()}; the one that began later holds, and of two that began "
            "together the shorter"
        )
    return Events(*map(np.concatenate, zip(*parts, strict=True))), int(lasting.sum())


def _sweep(spans: Any) -> Iterator[tuple[float, int, int]]:
    """Each time at which the interval on top changes, that interval, and the one that it hides.

    A gap after interval k is given as `~k`.
    """
    stack: list[tuple[float, int]] = []
    for start, end, k in (*spans, (np.inf, np.inf, -1)):
        while stack and stack[-1][0] <= start:
            now, done = stack.pop()
            while stack and stack[-1][0] <= now:
                stack.pop()
            if now < start:
                yield now, stack[-1][1] if stack else ~done, -1
        if k >= 0:
            yield start, k, stack[-1][1] if stack else -1
            stack.append((end, k))
