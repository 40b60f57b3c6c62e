"""From the grid of a log to its events, by the three steps: shape, types and roles."""

from typing import NamedTuple

import pandas as pd

from aoii_jax._model.arrays import Integers
from aoii_jax._model.errors import InputError, LogError
from aoii_jax._model.options import option
from aoii_jax._reading.logs import names
from aoii_jax._reading.logs.events import Events, carried, from_intervals, without_ties
from aoii_jax._reading.logs.options import Options
from aoii_jax._reading.logs.order import in_order, past_midnight
from aoii_jax._reading.logs.roles import intervals, unused
from aoii_jax._reading.logs.roles.choice import choose
from aoii_jax._reading.logs.roles.plan import Plan, typed_columns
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
    table = Table(grid, options)
    plan, others = choose(table, typed_columns(table, options), options)
    if options.gap_state is not None and not plan.has_intervals:
        raise InputError(
            f"{option('gap_state')} is for intervals; give {option('end')} or {option('duration')}"
        )
    unused.check_dates(plan, others, table.head)
    named = [column for column in others if column.hint == "device"]  # these are checked in full
    rows = table.load(sorted({column.place for column in plan.used + named}))
    if len(rows) < 2 and not plan.has_intervals:
        raise LogError("the log needs at least two rows with a time")

    state, states, gap = _states(rows, plan, options)
    device = plan.devices(rows)
    starts, lengths = intervals.read(rows, plan, options, device)
    first = plan.used[0]
    time_unit = options.time_unit or (first.unit if first.kind == Kind.NUMBER else "s")
    if time_unit is None and not starts.calendar:
        unused.check_unit(table, first, others, options.unit)
    events = Events(starts.values, state, device, rows.index.to_numpy())
    for column in others if plan.state else ():
        cells = (rows if column in named else table.head)[column.place]
        unused.check_labels(column, cells, events, lengths, states)
    del rows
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
    columns = _columns(plan, table.names, options)
    counts = table.count, table.count - used, given - used
    return Parsed(events, states, starts, time_unit, plan, columns, *counts)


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
