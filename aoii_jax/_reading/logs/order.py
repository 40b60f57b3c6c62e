"""Rows whose order contradicts their times. Sorting is right only where that has no pattern."""

import numpy as np
import pandas as pd

from aoii_jax._model.arrays import Floats, Integers
from aoii_jax._model.errors import LogError, warn
from aoii_jax._model.options import option
from aoii_jax._model.text import quoted
from aoii_jax._reading.logs.events import Events
from aoii_jax._reading.logs.options import Options
from aoii_jax._reading.logs.roles.plan import Column
from aoii_jax._reading.logs.types.kinds import Kind
from aoii_jax._reading.logs.types.times import FIRST_YEAR, Times, comparable, is_one_way, ordinals

_HOUR, _DAY = 3600, 86400
_FEWEST_STEPS = 5  # fewer may all go one way by chance
_AS_GIVEN = "the rows were read from top to bottom; if that is not their order, sort them"


def in_order(events: Events, times: Times, options: Options) -> Events:
    """The rows by device and time."""
    events = events if events.joined.all() else events.at(events.by_device())
    if not _steps_back(events).size:
        return events
    steps = np.diff(events.time)[events.joined]
    dateless = options.format_lacks("dj")
    if dateless:  # going round the clock, the shorter way is the likelier
        steps = np.where(np.abs(steps) > _DAY / 2 * times.scale, -steps, steps)
    if (steps < 0).sum() > 2 * (steps > 0).sum():
        events = events.at(slice(None, None, -1))  # the newest first
    if times.calendar and _steps_back(events).size:
        events = past_midnight(events, times) if dateless else _past_repeats(events, times)
    if (back := _steps_back(events)).size:
        if times.calendar:
            _check_clock(events, times, back, options)
        _check_runs(events, times, back)
        warn(
            f"the time goes back in {back.size} rows, first in row {events.row[back].min()}; the "
            "rows were sorted by time"
        )
    return events.at(events.by_time())


def runs_backward(
    cells: dict[Column, pd.Series], ignored: list[Column], device: Integers, options: Options
) -> bool:
    """Whether rows without a time have the newest first, as an unused or ignored column shows."""
    for column in sorted(cells, key=lambda column: -column.kind):
        if column.kind < Kind.CODE or column.distinct < 2:
            continue
        own, name = cells[column], quoted([column.name])
        devices, values = device[: own.size], comparable(own, options)
        is_time, is_period = column.kind >= Kind.CLOCK or column.hint == "time", False
        if np.isnan(values).all() and (is_time or _is_new_in_most_rows(own, devices)):
            values, is_period = ordinals(own), True
            if pd.Series(values).groupby(devices).diff().abs().median() != 1:
                if is_time or column not in ignored or own.iloc[0] > own.iloc[-1]:
                    warn(f"the column {name} may hold times, which cannot be read, and {_AS_GIVEN}")
                continue
            is_time = values.min() >= FIRST_YEAR  # without a year, T-3 to T-1 may be in order
            if column not in ignored:
                _mention_gaps(name, values, devices)
        steps = pd.Series(values).groupby(devices).diff()
        on, back = np.sum(steps > 0), np.sum(steps < 0)
        if is_time and (on or back):
            if is_turned := bool(back > 2 * on):
                warn(f"the column {name} has the newest row first, so the rows were turned round")
            if breaks := on if is_turned else back:
                warn(
                    f"the column {name} is out of order in {breaks} rows, and their order was kept"
                )
            return is_turned
        if back > _FEWEST_STEPS and back > on and is_one_way(steps):
            warn(f"the column {name} counts down, as if the newest row came first, but {_AS_GIVEN}")
        elif is_period and back:
            warn(f"the column {name} goes back in {back} rows, but {_AS_GIVEN}")
    return False


def _is_new_in_most_rows(labels: pd.Series, device: Integers) -> bool:
    """Whether they tell the rows of a device apart, as the labels of its slots would."""
    distinct = labels.groupby(device).nunique()
    return distinct.sum() > max(labels.size / 2, distinct.size)


def _mention_gaps(name: str, periods: Floats, device: Integers) -> None:
    if gaps := (pd.Series(periods).sort_values().groupby(pd.Series(device)).diff() > 1).sum():
        warn(
            f"the column {name} has {gaps} gaps, and each was counted as one step; if slots are "
            f"missing there, number them in a column, and name that with {option('time')}"
        )


def _unless_sorted(problem: str) -> LogError:
    return LogError(f"{problem}. If the rows are only out of order, give {option('sort', True)}")


def _steps_back(events: Events) -> Integers:
    """The rows that are earlier than their device's row before."""
    return np.flatnonzero(events.joined & (np.diff(events.time) < 0)) + 1


def _delayed(events: Events, rows: Integers, delay: float) -> Events:
    """From each of `rows` on, the times of its device are later by `delay`."""
    count = np.cumsum(np.isin(np.arange(events.time.size), rows))
    before = np.maximum.accumulate(np.where(np.append(True, ~events.joined), count, 0))
    return events._replace(time=events.time + (count - before) * delay)


def past_midnight(events: Events, times: Times) -> Events:
    """Times without a date, with a new day wherever they go back."""
    back, day = _steps_back(events), _DAY * times.scale
    if not back.size:
        return events
    if (near := events.time[back - 1] - events.time[back] <= day / 2).any():
        raise _unless_sorted(
            f"the time goes back in row {events.row[back[near][0]]}, and has no date to say by how "
            f"much; name the date column with {option('time')} too"
        )
    warn(
        f"the times have no date; a new day is taken to start where they go back, as in row "
        f"{events.row[back[0]]}"
    )
    return _delayed(events, back, day)


def _past_repeats(events: Events, times: Times) -> Events:
    """Regular polling that repeats exactly one hour shows a clock that was set back."""
    back, seconds = _steps_back(events), events.time / times.scale
    steps = np.diff(seconds)
    period = np.median(steps[events.joined])
    regular = np.mean(np.abs(steps[events.joined] - period) < 1e-3) > 0.9
    if not regular or (np.abs(steps[back - 1] + _HOUR - period) > 1e-3).any():
        return events
    warn(
        f"an hour is repeated from row {events.row[back[0]]} on, as when a clock is set back; the "
        f"rows were kept in their order. If summer time ends there, give {option('timezone')}"
    )
    return _delayed(events, back, _HOUR * times.scale)


def _check_clock(events: Events, times: Times, back: Integers, options: Options) -> None:
    """Refuse steps back that mostly fall where a calendar or a clock starts again."""
    before, after = (
        pd.DatetimeIndex((times.origin + events.time[k] / times.scale).round().astype("M8[s]"))
        for k in (back - 1, back)
    )
    size = (before - after).total_seconds()
    weekday, hour = after.day_of_week, after.hour
    night = (weekday == 6) & (hour < 4) | (weekday >= 3) & (hour == 23)
    same_day = before.normalize() == after.normalize()
    patterns = {
        f"as at the end of summer time; give {option('timezone')}": (
            times.local & night & after.month.isin([2, 3, 4, 9, 10, 11]) & (size <= _HOUR)
        ),
        "as if the date had not moved on at midnight; mend the dates": (
            same_day & (size > _DAY / 2) & (back.size <= events.time.size / 4)
        ),
        "as at the turn of a year; the times need their year": (
            (size > 180 * _DAY) & options.format_lacks("yYG")
        ),
    }
    for advice, found in patterns.items():
        if np.mean(found) >= 0.5:
            row = events.row[back[found][0]]
            raise _unless_sorted(f"the time goes back in row {row}, {advice}")


def _check_runs(events: Events, times: Times, back: Integers) -> None:
    """Refuse durations, and runs of rows that each go over the same time."""
    size, row = events.joined.sum(), events.row[back[0]]
    changes = [
        (np.diff(e.state) != 0)[e.joined].sum() for e in (events, events.at(events.by_time()))
    ]
    if not times.calendar and back.size >= size / 4 and changes[0] >= max(0.95 * size, changes[1]):
        raise _unless_sorted(
            f"the time goes up and down, as in row {row}, while the states follow each other; if "
            f"the column holds durations, name it with {option('duration')}"
        )
    if (
        not times.calendar
        and back.size >= size / 4
        and changes[0] + _FEWEST_STEPS < 0.8 * changes[1]
    ):
        raise _unless_sorted(
            f"the time is in no order, as in row {row}, while the states follow each other, so it "
            f"may be a measurement; name the time with {option('time')}, or if each row is one "
            f"slot, fit with {option('slotted', True)}"
        )
    if pd.DataFrame({k: events[k] for k in range(3)}).duplicated()[back].all():
        return  # exports that overlap
    starts = np.union1d(back, np.flatnonzero(np.append(True, ~events.joined)))
    ends = np.append(starts[1:], events.time.size) - 1
    first, last = events.time[starts], events.time[ends]
    varied = np.maximum.reduceat(events.state, starts) > np.minimum.reduceat(events.state, starts)
    shared = np.minimum(last[1:], last[:-1]) - np.maximum(first[1:], first[:-1])
    again = (
        (shared > np.minimum((last - first)[1:], (last - first)[:-1]) / 2)
        & varied[1:]
        & varied[:-1]
    )
    if back.size <= size / 3 - 0.5 and again[np.isin(starts[1:], back)].mean() >= 0.5:
        raise _unless_sorted(
            f"the time starts again in row {row}: if the rows are of several devices or runs, give "
            f"{option('device')} or {option('where')}"
        )
