"""When each row starts and ends, under a plan."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from aoii_jax._model import units
from aoii_jax._model.arrays import Floats, Integers
from aoii_jax._model.errors import warn
from aoii_jax._reading.logs.options import Options
from aoii_jax._reading.logs.roles.plan import Plan
from aoii_jax._reading.logs.types import kinds, times
from aoii_jax._reading.logs.types.kinds import Kind
from aoii_jax._reading.logs.types.times import Times

# Databases write a date far from all the others for an end that has not come.
_FAR_DAYS = 20 * 365
_NO_DATE = re.compile(
    r"(?:000[01]|9999)[-/]|\d\d?[-/.]\d\d?[-/.](?:000[01]|9999)|(-1|9{7,})(\.0)?$"
)


class Intervals(NamedTuple):
    """The starts, and the lengths, which are NaN where the end is open."""

    starts: Times
    lengths: Floats | None = None


def read(rows: pd.DataFrame, plan: Plan, options: Options, device: Integers) -> Intervals:
    """The times of the rows."""
    if not plan.time:
        return _in_sequence(rows, plan, options, device)
    start = times.joined([rows[column.place] for column in plan.time], options)
    if plan.end:
        return _with_ends(start, rows, plan, options, device)
    starts = times.read_times(start, options, device, plan.time[0].unit)
    if plan.duration is None:
        return Intervals(starts)
    unit = options.time_unit or plan.duration.unit
    if plan.is_numeric and not starts.calendar:  # then the option is for the times
        unit = plan.duration.unit or options.time_unit or plan.time[0].unit or options.unit
    return Intervals(starts, _durations(rows[plan.duration.place], options, unit))


def _durations(cells: pd.Series, options: Options, unit: str | None) -> Floats:
    lengths, given = np.full(len(cells), np.nan), kinds.of_cells(cells) > Kind.LABEL
    if given.any():
        lengths[given] = times.read_durations(cells[given], options, unit)
    return lengths


def _with_ends(
    start: pd.Series, rows: pd.DataFrame, plan: Plan, options: Options, device: Integers
) -> Intervals:
    """Starts and ends are read as one series, so that their order settles a clock change."""
    end = times.joined([rows[column.place] for column in plan.end], options)
    given = kinds.of_cells(rows[plan.end[:2][-1].place]) > Kind.LABEL
    given &= [not _NO_DATE.match(str(cell)) for cell in end.tolist()]
    lacks_date = plan.time[0].kind == Kind.INSTANT and plan.end[0].kind == Kind.CLOCK
    if start.dtype != end.dtype and "O" in (start.dtype.kind, end.dtype.kind):
        start, end = times.as_text(start), times.as_text(end)
    if lacks_date:
        end = start.str.replace(r"[ T]\d\d?:.*", " ", regex=True) + end
    row = np.append(np.arange(len(start)), np.flatnonzero(given))
    order = np.argsort(row, kind="stable")
    cells = pd.concat([start, end[given]] if given.any() else [start]).iloc[order]
    both = times.read_times(
        cells, options, device[row][order], plan.time[0].unit or plan.end[0].unit
    )
    begun, ended = np.split(both.values[np.argsort(order)], [len(start)])
    lengths = np.full(len(start), np.nan)
    lengths[given] = ended - begun[given]
    if both.calendar:
        day = units.factor("d", options.unit)
        lengths[np.abs(lengths) > _FAR_DAYS * day + 10 * np.ptp(begun)] = np.nan
        if lacks_date or plan.end[0] in plan.date or options.format_lacks("dj"):
            lengths[lengths < 0] += day  # it ends after midnight
    return Intervals(both._replace(values=begun), lengths)


def _slots(rows: pd.DataFrame, options: Options, device: Integers) -> Floats:
    """The number of each row's slot. Rows that a filter took out leave gaps, unless regularly."""
    lines = pd.Series(rows.index).groupby(device)
    if {name for name, _ in options.where} <= {options.device}:
        return lines.cumcount().to_numpy(float)
    steps = lines.diff().abs()
    return (steps / steps.min()).fillna(0).groupby(device).cumsum().to_numpy(float)


def _in_sequence(rows: pd.DataFrame, plan: Plan, options: Options, device: Integers) -> Intervals:
    """Without starts, each stay begins where the one before it ends."""
    if not plan.has_intervals:
        return Intervals(Times(_slots(rows, options, device), 0, 1.0))
    if plan.duration:
        unit = options.time_unit or plan.duration.unit
        is_number = plan.duration.kind == Kind.NUMBER
        lengths = _durations(
            rows[plan.duration.place], options, unit or (options.unit if is_number else None)
        )
        total = pd.Series(lengths).groupby(device).cumsum().groupby(device).shift(fill_value=0.0)
        return Intervals(
            Times(total.to_numpy(), 0, units.factor(unit or options.unit, options.unit)), lengths
        )
    ends = read(rows, Plan(time=plan.end), options, device).starts
    # Numbers count from 0, unless the first stay would then be longer than all the others.
    first = ends.origin * ends.scale
    zero = -first if not ends.calendar and 0 <= first <= ends.values.max() else np.nan
    by_time = pd.Series(ends.values).sort_values(kind="stable")
    starts = by_time.groupby(device[by_time.index]).shift(fill_value=zero).sort_index().to_numpy()
    if np.isnan(zero):
        warn("the rows give only the ends of stays, so the first has no start and was left out")
    starts = np.where(np.isnan(starts), ends.values, starts)
    return Intervals(ends._replace(values=starts), ends.values - starts)
