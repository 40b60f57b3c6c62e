"""The plan for a log. Types narrow the roles, and names break the ties."""

import numpy as np
import pandas as pd

from aoii_jax._model.errors import InputError
from aoii_jax._model.options import option
from aoii_jax._reading.logs import names
from aoii_jax._reading.logs.options import Options
from aoii_jax._reading.logs.roles import ends, intervals, starts, states
from aoii_jax._reading.logs.roles.plan import Column, Plan, listed, time_option
from aoii_jax._reading.logs.roles.starts import Moment
from aoii_jax._reading.logs.shape.table import Table
from aoii_jax._reading.logs.types.kinds import Kind


def choose(table: Table, columns: list[Column], options: Options) -> tuple[Plan, list[Column]]:
    """The plan, and the unused columns that the user has not told to ignore.

    Each step takes its columns from those that are still free: first the options, then a state by
    its name, the start, an end or a duration, and last a state by its cells.
    """
    head, plan = table.head, _from_options(table, columns, options)
    ignored = [columns[names.place(name, table.names)] for name in options.ignore]
    if both := [column for column in ignored if column in plan.used]:
        raise InputError(f"the column {listed(both)} is given a role, and is also to be ignored")

    def free() -> list[Column]:
        taken = {column.place for column in plan.used + ignored}
        return [c for c in columns if c.place not in taken and c.kind != Kind.BLANK]

    # A state column that is all blank is named in an error, and no other takes its place.
    blank = [column for column in columns if column.kind == Kind.BLANK and column not in ignored]
    named = states.by_name(free(), options) or states.by_name(blank, options)
    named = None if named in states.earlier(free(), head) else named
    plan = plan._replace(state=plan.state or named)
    rivals: list[Moment] = []
    clock = starts.clock_parts(free())
    if not plan.time and not table.by_row:
        plan, rivals = _with_time(plan, free(), head, options)
    elif len(plan.time) == 1 and not options.time_format:
        plan = plan._replace(time=starts.with_date_and_zone(plan.time[0], free(), head))
    if plan.end and (len(plan.time) != 1 or not options.time_format):
        plan = plan._replace(end=starts.with_date_and_zone(plan.end[0], free() + plan.date, head))
    if plan.time and not plan.end:
        plan = ends.with_lengths(plan, free(), head, options)
    if set(clock) & set(plan.used) and not set(clock) <= set(plan.time):
        raise InputError(
            f"the columns {listed(list(clock))} may be the parts of one time or duration; join "
            f"them, as in 6h 14min, or give {option('ignore')} for those that are not needed"
        )
    _check_rivals(plan, [rival for rival in rivals if rival[-1] in free()], head, options)
    if plan.state is None:
        plan = plan._replace(state=states.by_cells(plan, free(), head, options))
    elif plan.state.distinct == 1 and not options.state:  # as a status that is always "Good"
        states.warn_of_others(plan.state, free())
    return plan, free()


def _from_options(table: Table, columns: list[Column], options: Options) -> Plan:
    def named(name: str | None) -> Column | None:
        return None if name is None else columns[names.place(name, table.names)]

    time, end = (tuple(filter(None, map(named, own))) for own in (options.time, [options.end]))
    plan = Plan(time, end, named(options.duration), named(options.state), named(options.device))
    if len(set(plan.used)) < len(plan.used) or (plan.end and plan.duration):
        raise InputError("give an end or a duration but not both, and different columns for each")
    return plan


def _with_time(
    plan: Plan, free: list[Column], head: pd.DataFrame, options: Options
) -> tuple[Plan, list[Moment]]:
    """The plan with its start or, for lack of one, its duration or end; and other likely starts."""
    found = starts.moments(free, head)
    best = starts.likeliest(found, head, options)
    if not any(starts.is_dated(m) or starts.hint(m) in ("time", "start", "time of") for m in best):
        if sequence := _without_start(plan, free, found, head, options):
            return sequence, []
        # Row numbers count up as times do, so they are the time only if nothing else could be.
        amounts = [column for column in free if column.kind >= Kind.NUMBER and column.distinct > 2]
        is_pair = len(free) == 2 and plan.state is None  # so one is the time and one the state
        is_counter = len(best) == 1 and _counts_rows(head[best[0][0].place])
        if is_counter and len(amounts) > 1 and not (is_pair or options.slotted):
            best = []
        if len(best) == 2 and is_pair:
            time, state = sorted(free, key=lambda column: -column.distinct)
            return plan._replace(time=(time,), state=state), []
    # A column that cannot be read is chosen all the same, so that the error says why.
    if not best:
        best = [(column,) for column in free if column.hint == "time"]
    if not best and free and len(free) + len(plan.used) == 2:
        best = [(max(free, key=lambda column: column.kind),)]
    if not best:
        raise InputError(
            f"name the time column with {option('time')}, or the stays' lengths with "
            f"{option('duration')}; the columns are {listed(free)}"
        )
    if len(best) > 1:  # the earlier of two may have the other as its end
        values = np.nan_to_num([_times(moment, head, options) for moment in best], nan=np.inf)
        best.insert(0, best.pop(np.bincount(values.argmin(0)).argmax()))
    return plan._replace(time=starts.with_year(best[0], free)), best[1:]


def _without_start(
    plan: Plan, free: list[Column], found: list[Moment], head: pd.DataFrame, options: Options
) -> Plan | None:
    """The plan in which each stay follows the one before, if a column gives lengths or ends."""
    durations = [
        column for column in free if column.hint == "duration" and column.kind >= Kind.NUMBER
    ]
    durations = durations or [
        column
        for column in free
        if column.kind == Kind.SPAN and not starts.is_ordered(head[column.place], options)
    ]
    named = [moment for moment in found if starts.hint(moment) == "end"]
    rising = [m for m in found if m not in named and starts.may_count_time(m[0], head, options)]
    rising = [moment for moment in rising if not _counts_rows(head[moment[0].place])]
    if plan.has_intervals:
        return None if plan.end and rising else plan
    if len(durations) == 1:
        return plan._replace(duration=durations[0])
    return plan._replace(end=named[0][:2][-1:]) if len(named) == 1 and not rising else None


def _counts_rows(cells: pd.Series) -> bool:
    return bool((pd.to_numeric(cells, errors="coerce").diff().abs().iloc[1:] == 1).all())


def _times(moment: Moment, head: pd.DataFrame, options: Options) -> np.ndarray:
    """In seconds or as plain numbers; NaN if they cannot be read. The last row may be open."""
    rows, options = head.iloc[: max(2, len(head) - 1)], options._replace(time_unit=options.unit)
    try:
        found = intervals.read(rows, Plan(moment), options, np.zeros(len(rows), int)).starts
    except InputError:
        return np.full(len(rows), np.nan)
    return found.origin + found.values / found.scale


def _check_rivals(plan: Plan, rivals: list[Moment], head: pd.DataFrame, options: Options) -> None:
    """Refuse to choose between times that give different answers."""
    for rival in rivals:
        own, other = (np.diff(_times(moment, head, options)) for moment in (plan.time, rival))
        if not ends.agree(other, own):
            choices = " or ".join(time_option(moment) for moment in (plan.time, rival))
            raise InputError(
                f"more than one column could be the time; give {choices}, and {option('end')} if "
                "the other ends the stays"
            )
