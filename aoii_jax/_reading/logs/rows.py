"""From the grid of a log to its events, by the three steps: shape, types and roles."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from aoii_jax._model.arrays import Integers
from aoii_jax._model.errors import InputError, LogError
from aoii_jax._model.options import option
from aoii_jax._reading.logs import names
from aoii_jax._reading.logs.events import Events, carried, from_intervals, without_ties
from aoii_jax._reading.logs.options import Options
from aoii_jax._reading.logs.order import in_order, past_midnight, runs_backward
from aoii_jax._reading.logs.roles import intervals, unused
from aoii_jax._reading.logs.roles.choice import choose
from aoii_jax._reading.logs.roles.plan import Plan, typed_columns
from aoii_jax._reading.logs.roles.spare_labels import Log, check_labels
from aoii_jax._reading.logs.shape.grids import Grid
from aoii_jax._reading.logs.shape.table import Table
from aoii_jax._reading.logs.types import labels
from aoii_jax._reading.logs.types.kinds import Kind
from aoii_jax._reading.logs.types.times import Times


class Parsed(NamedTuple):
    """Events in order, and what they were read from."""

    events: Events
    states: list[str]
    times: Times
    time_unit: str | None  # as given, or as the file states it
    plan: Plan
    columns: dict[str, tuple[str, ...]]
    rows: int
    rows_left_out: int
    merged: int  # rows at the instant of another, or without a length


def parse(grid: Grid, options: Options) -> Parsed:
    """The events of a log."""
    options = options._replace(delimiter=grid.delimiter)
    if grid.spread:
        options = options._replace(time=["1"], device="2", state="3", ignore=[], time_format=None)
    table = Table(grid, options)
    columns = typed_columns(table, options)
    plan, others = choose(table, columns, options)
    if options.gap_state is not None and not plan.has_intervals:
        raise InputError(
            f"{option('gap_state')} is for intervals; give {option('end')} or {option('duration')}"
        )
    unused.check_dates(plan, others, table.head)
    ignored = [c for c in columns if c not in plan.used + others and c.kind != Kind.BLANK]
    # Of these, the first rows do not show enough.
    whole = [c for c in others if c.hint == "device" or (c.has_labels and c.distinct == 1)]
    whole += [] if plan.time else ignored
    rows = table.load(sorted({column.place for column in plan.used + whole}))
    cells = {c: (rows if c in whole else table.head)[c.place] for c in ignored + others}
    if len(rows) < 2 and not plan.has_intervals:
        raise LogError("the log needs at least two rows with a time")

    state, states, gap = _states(rows, plan, options)
    device = plan.devices(rows)
    is_turned = not (plan.time or plan.end) and runs_backward(cells, ignored, device, options)
    way = slice(None, None, -1 if is_turned else 1)
    starts, lengths = intervals.read(rows[way], plan, options, device[way])
    lengths = None if lengths is None else lengths[way]
    first, time_unit = plan.used[0], None
    if not (grid.by_row or grid.spread):
        time_unit = options.time_unit or (first.unit if first.kind == Kind.NUMBER else "s")
        if time_unit is None and not starts.calendar:
            unused.check_unit(table, first, others, options.unit)
    if starts.local:
        unused.check_zones(others, table.head)
    events = Events(starts.values[way], state, device, rows.index.to_numpy())
    log = Log(events, lengths, states, not plan.time or (options.slotted and not starts.calendar))
    for column in others if plan.state else ():
        check_labels(column, cells[column], log, options)
    del rows, cells, log
    given = events.time.size

    if lengths is None:
        events = events.at(events.by_time()) if options.sort else in_order(events, starts, options)
        events = without_ties(events, states)
        used = events.time.size
    else:
        if options.format_lacks("dj") and not options.sort:
            order = events.by_device()
            events, lengths = past_midnight(events.at(order), starts), lengths[order]
        events, used = from_intervals(events, lengths, gap)
    events = carried(events) if options.carry else events
    roles = {"slots": grid.spread} if grid.spread else _columns(plan, table.names, options)
    counts = table.count, table.count - used, given - used
    if grid.spread:  # the table had a row for each cell
        counts = np.unique(events.row).size, 0, 0
    return Parsed(events, states, starts, time_unit, plan, roles, *counts)


def _states(rows: pd.DataFrame, plan: Plan, options: Options) -> tuple[Integers, list[str], int]:
    """The state of each row, the names, and the state between intervals."""
    gap = options.gap_state
    if plan.state is None:
        gap, column = gap or "inactive", pd.Series("active", rows.index)
    else:
        column = rows[plan.state.place]
    extra = [] if gap is None else [labels.label(gap)]
    if options.bins:
        state, found = labels.binned(column, options)
        found += [name for name in extra if name not in found]
    else:
        state, found = labels.codes(column, options.missing, extra)
    if (state < 0).all():
        raise LogError("the state column holds nothing but blanks and missing labels")
    return state, found, found.index(extra[0]) if set(extra) & set(found) else labels.BLANK


def _columns(plan: Plan, header: list[str], options: Options) -> dict[str, tuple[str, ...]]:
    """The names of the columns by role."""
    places = {role: [column.place for column in own] for role, own in plan.roles.items()}
    if options.where:
        places["filter"] = [names.place(name, header) for name, _ in options.where]
    used = {k for own in places.values() for k in own}
    places["unused"] = [k for k, name in enumerate(header) if name and k not in used]
    return {role: tuple(header[k] for k in own) for role, own in places.items()}
