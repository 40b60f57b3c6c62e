"""A state log as clean intervals of observed time."""

import os
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from aoii_jax._files.files import reading
from aoii_jax._model.arrays import Floats, Integers
from aoii_jax._model.errors import InputError, LogError, warn
from aoii_jax._model.limits import LOG_BYTES
from aoii_jax._model.options import option
from aoii_jax._model.text import quoted
from aoii_jax._reading.logs import rows
from aoii_jax._reading.logs.options import Options
from aoii_jax._reading.logs.shape import grids, untimed
from aoii_jax._reading.logs.shape.grids import Grid
from aoii_jax._reading.logs.types import labels, times


@dataclass(frozen=True)
class Reading:
    """What was read.

    Attributes:
        columns: their names by role, and under "unused" those that have none. "slots" has those
            along which each row holds a sequence.
        rows, rows_used: the rows with a time, and those that bear on the result.
        time_unit: of numeric times; None for calendar times.
        unit_assumed: nothing gave that unit, so it is the unit of the results.
        dropped: the share of the time between `since` and `until` in which the state is unknown.
        cut: the share of the log's time outside them.
        plan: the options that name the columns as they were used.
    """

    columns: dict[str, tuple[str, ...]]
    rows: int
    rows_used: int
    time_unit: str | None
    unit_assumed: bool
    dropped: float
    cut: float
    plan: str = ""


@dataclass(frozen=True, eq=False)
class StateLog:
    """What `read_log` returns: one entry per interval between two rows of one device.

    Attributes:
        state: index into `states` during the interval.
        following: the state at its end; -1 if that is missing.
        duration: in `unit`.
        opens: whether observation starts or resumes with this interval.
        row: the row of the file at which the interval starts.
        reading: the columns and rows that were used, and the share of time that was dropped.
        merged: how many rows took no time, since the next one is at the same instant.
    """

    states: tuple[str, ...]
    unit: str
    state: Integers
    following: Integers
    duration: Floats
    opens: np.ndarray
    row: Integers
    reading: Reading | None = None
    merged: int = 0

    @property
    def changes(self) -> np.ndarray:
        """Whether each interval ends in an observed change of state."""
        return (self.following >= 0) & (self.following != self.state)


def read_log(
    log: Any,
    *,
    unit: str | None = None,
    time: str | Sequence[str] | None = None,
    state: str | None = None,
    device: str | None = None,
    missing: Sequence[object] = (),
    max_gap: Any = None,
    since: Any = None,
    until: Any = None,
    time_unit: str | None = None,
    time_format: str | None = None,
    dayfirst: bool | None = None,
    timezone: str | None = None,
    select: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    end: str | None = None,
    duration: str | None = None,
    gap_state: str | None = None,
    bins: Sequence[float] | None = None,
    where: Any = None,
    carry: bool = False,
    ignore: Sequence[str] = (),
    sort: bool = False,
) -> StateLog:
    """Read a log in which each row says that a device is in a state at a time, or for a while.

    Args:
        log: a text, JSON, .xlsx or Parquet file, "-", a data frame, or a mapping of columns.
        unit: the time unit of the results: "s", "min", "h", "d" and so on. It is required.
        time: the time column, or its parts: a date and a time of day, or year, month and so on.
        state: the state column. Both are found by their cells and names if not given.
        device: a column that tells several sources of the same kind apart.
        missing: labels that mean the state is unknown. A blank always does.
        max_gap: longer intervals between rows count as offline; a number in `unit`, or "10min".
        since: drop the time before this one, or before a percentage of the log such as "70%".
        until: drop the time after it. A stay that spans either is cut.
        time_unit: the unit of numeric times, if it is not `unit`; also a multiple, such as "30s".
        time_format: a `strptime` format.
        dayfirst: whether 01/02/2024 is in February.
        timezone: of calendar times without an offset, such as "Europe/Rome".
        select, decimal, encoding: as for `read_source`.
        end, duration: the column that ends each row's interval. With durations and no time column,
            each stay follows the one before.
        gap_state: the state between intervals. Otherwise it is unknown there, unless the log has
            no state column: then the states are "active" and "inactive".
        bins: the edges at which numeric readings are cut into states.
        where: keep only some rows, as `{"host": "a"}` or `["host=a", "kind!=test"]`.
        carry: a blank state, and a gap between intervals, keep the state before.
        ignore: columns that are not what their cells or names suggest.
        sort: sort the rows by time, whatever their order suggests.
    """
    given = {name: value for name, value in locals().items() if name != "log"}
    return read(log, Options(**given).checked())


def read(log: Any, options: Options) -> StateLog:
    """The one way of every log, be it a file, a frame or a list."""
    is_file = isinstance(log, str | os.PathLike)
    with reading(log, LOG_BYTES) if is_file else nullcontext(log) as given:
        parsed = rows.parse(*_grid(given, options))
    return _intervals(parsed, options)


def _grid(log: Any, options: Options) -> tuple[Grid, Options]:
    content, options = grids.unpacked(log, options)
    grid = untimed.grid(content, options) if options.slotted else None
    return grid or grids.with_times(content, options), options


def as_log(log: Any, options: dict[str, Any]) -> StateLog:
    """`log` itself if it has been read, and `read_log(log, **options)` otherwise."""
    if not isinstance(log, StateLog):
        return read_log(log, **options)
    if options:
        raise InputError(f"the log has been read already; give {quoted(options)} to read_log")
    return log


def _intervals(parsed: rows.Parsed, options: Options) -> StateLog:
    events, names = parsed.events, parsed.states
    time, state, span = events.time, events.state, (events.time.min(), events.time.max())
    first, last = (
        default if value is None else times.position(name, value, parsed.times, options, span)
        for name, value, default in (
            ("since", options.since, -np.inf),
            ("until", options.until, np.inf),
        )
    )
    whole = np.diff(time) * events.joined
    duration = np.diff(np.clip(time, first, last)) * events.joined
    # The allowance keeps a gap of exactly `max_gap` from being lost to a change of unit.
    seen = events.joined & (state[:-1] >= 0) & (whole <= options.max_gap * (1 + 1e-9))
    k = np.flatnonzero(seen & (duration > 0))
    if k.size == 0:
        limits = ", ".join(map(option, ("max_gap", "since", "until")))
        raise LogError(f"no observed time is left in the log; check {limits}")
    opens = np.diff(np.cumsum(~seen)[k], prepend=-1) > 0
    following = np.where(time[k + 1] <= last, np.maximum(state[k + 1], -1), -1)

    used = np.zeros(len(names) + 1, bool)
    used[state[k]] = used[following] = True
    renumber = np.append(np.cumsum(used[:-1]) - 1, -1)
    states = tuple(name for name, present in zip(names, used, strict=False) if present)
    parts = renumber[state[k]], renumber[following], duration[k], opens, events.row[k]
    labels.warn_of_doubtful(states, parts[0])
    if (blank := duration * (state[:-1] == labels.BLANK)).any():
        named = f", or {option('gap_state')} to name the gaps" * parsed.plan.has_intervals
        warn(
            f"{blank.sum() / duration.sum():.2%} of the time has no state and was dropped, first "
            f"after row {events.row[np.argmax(blank > 0)]}; give {option('carry', True)} if the "
            f"state before holds on{named}"
        )
    idle = np.bincount(events.row) > 0
    idle[events.row[k]] = idle[events.row[k[following >= 0] + 1]] = False
    reading = Reading(
        columns=parsed.columns,
        rows=parsed.rows,
        rows_used=parsed.rows - parsed.rows_left_out - int(idle.sum()),
        time_unit=None if parsed.times.calendar else parsed.time_unit or options.unit,
        unit_assumed=not parsed.times.calendar and parsed.time_unit is None,
        dropped=float(duration[~seen].sum() / duration.sum()),
        cut=float(1 - duration.sum() / whole.sum()),
        plan="" if "slots" in parsed.columns else parsed.plan.flags,
    )
    return StateLog(states, options.unit, *parts, reading, parsed.merged)
