"""Which columns say when a row begins."""

import re
from itertools import product

import numpy as np
import pandas as pd

from aoii_jax._model import units
from aoii_jax._model.text import words
from aoii_jax._reading.logs.options import Options
from aoii_jax._reading.logs.roles.plan import Column
from aoii_jax._reading.logs.types import calendar, kinds, times
from aoii_jax._reading.logs.types.kinds import Kind

Moment = tuple[Column, ...]  # one column, or a date with a time of day and perhaps a zone

_PARTS = ("year", "month", "day", "hour", "minute", "second")
_CLOCK_FIELDS = {"hh": "h", "mm": "min", "ss": "s"}  # the units of hh:mm:ss
ZONE = r"(?:UTC|GMT)?[-+]\d\d:?\d\d|UTC|GMT|[CEMPW]E?[SD]?T"
_SUFFIX = re.compile(rf"[AaPp]\.?[Mm]\.?|{ZONE}")
_NO_HALF = re.compile(r"(?:^|[ T])(?:00|1[3-9]|2\d):")  # hours that take no AM or PM
_RANKS = {"time": 0, "start": 1, "time of": 2}
_COARSE, _LAST = 10, 20  # added to those, for a day beside a better time and for plain numbers
_MOST_PIECES = 6  # of a time that the delimiter has split, as "Thu Mar 14 20:00:00 UTC 2024"


def moments(columns: list[Column], head: pd.DataFrame) -> list[Moment]:
    """Every way in which the columns could give a time."""
    parts = [c for part in _PARTS for c in columns if c.name.casefold() == part]
    if len(parts) > 2 and [c.name.casefold() for c in parts] == list(_PARTS[: len(parts)]):
        return [tuple(parts)]
    if pieces := _split_time(columns, head):
        return [pieces]
    has_clock = any(c.kind in (Kind.CLOCK, Kind.INSTANT) for c in columns)
    dates = [column for column in columns if column.kind == Kind.DATE]
    if len(dates) == 1 and not has_clock and (clock := clock_parts(columns)):
        return [(*dates, *clock)]
    found = [
        with_date_and_zone(column, columns, head) for column in columns if _may_be_time(column)
    ]
    paired = {moment[0] for moment in found if len(moment) > 1 and moment[0].kind != Kind.INSTANT}
    return [moment for moment in found if len(moment) > 1 or moment[0] not in paired]


def with_year(moment: Moment, columns: list[Column]) -> Moment:
    """A month with its year, if that changes."""
    years = [c for c in columns if c.name.casefold() == "year" and c.distinct > 1]
    return (years[0], *moment) if years and moment[0].name.casefold() == "month" else moment


def clock_parts(columns: list[Column]) -> Moment:
    """Neighbours with whole hours, minutes and perhaps seconds."""
    said = [_CLOCK_FIELDS.get(c.name.casefold()) or units.in_word(c.name) for c in columns]
    for k in range(len(columns) - 1):
        own = columns[k : k + 2 + (said[k + 2 : k + 3] == ["s"])]
        if said[k : k + 2] == ["h", "min"] and all(column.has_labels for column in own):
            return tuple(own) if own[1].distinct > 1 else ()
    return ()


def _split_time(columns: list[Column], head: pd.DataFrame) -> Moment:
    """Neighbours that spell a date and a time of day only together, with any AM, PM or zone."""
    if any(column.kind >= Kind.DATE for column in columns):
        return ()
    for start, size in product(range(len(columns)), range(2, _MOST_PIECES + 1)):
        own = columns[start : start + size]
        texts = [" ".join(str(head[c.place].iloc[k]).strip() for c in own) for k in (0, -1)]
        if all(":" in text and calendar.has_clock(text) for text in texts):
            return (*own, *with_date_and_zone(own[-1], columns[start + size :][:1], head)[1:])
    return ()


def _may_be_time(column: Column) -> bool:
    if column.hint in ("time", "start", "end") and column.kind >= Kind.CODE:
        return True
    return column.kind >= Kind.NUMBER and column.hint != "duration"


def with_date_and_zone(column: Column, columns: list[Column], head: pd.DataFrame) -> Moment:
    """A time of day with its date, and a time with the AM, PM or zone in the next column."""
    date = _date_of(column, [other for other in columns if other != column], head)
    moment: Moment = (column,) if date is None else (date, column)
    for suffix in columns if column.kind in (Kind.CLOCK, Kind.INSTANT) else ():
        if suffix.place == moment[-1].place + 1 and _is_suffix(suffix, column, head):
            moment = (*moment, suffix)
    return moment


def _date_of(clock: Column, others: list[Column], head: pd.DataFrame) -> Column | None:
    """The column with the date, if `clock` holds times of day."""
    named = clock.hint in ("time", "start", "end") or words(clock.name) == ["hour"]
    dates = [column for column in others if column.kind == Kind.DATE]
    dates += [c for c in others if c.kind < Kind.SPAN and c.name.casefold() == "date"]
    if not dates or not (clock.kind == Kind.CLOCK or (named and clock.kind < Kind.SPAN)):
        return None
    # Of two dates, the one that is named alike, or else the nearer, or else the left.
    date = min(dates, key=lambda c: (c.hint != clock.hint, abs(c.place + 0.5 - clock.place)))
    if named or date.distinct < len(head):
        return date
    after_clock = any(c.kind == Kind.CLOCK and c.place == clock.place - 1 for c in others)
    is_beside = after_clock or abs(date.place - clock.place) == 1
    return date if is_beside and not (date.hint and _is_daily(head[date.place])) else None


def _is_daily(dates: pd.Series) -> bool:
    """Whether there is a row for each day, so that a time of day beside it is a measurement."""
    days = pd.to_datetime(dates, format="ISO8601", errors="coerce", utc=True).diff().dt.days
    return len(dates) > 2 and bool((days[1:] == 1).all())


def _is_suffix(suffix: Column, time: Column, head: pd.DataFrame) -> bool:
    """AM and PM may also be the names of shifts, beside a clock of 24 hours."""
    cells, clock = (times.as_text(kinds.sample(head[column.place])) for column in (suffix, time))
    if suffix.hint == "state" or not cells.str.fullmatch(_SUFFIX).all():
        return False
    are_shifts = cells.str.contains(r"[Mm]\.?$").any() and clock.str.contains(_NO_HALF).any()
    return clock.str.contains(r"(?:^|[ T])[\d:.]+$").all() and not are_shifts


def hint(moment: Moment) -> str:
    """What the names of its columns say, of which start and end say most."""
    hints = [column.hint for column in moment[1::-1]]  # the time of day first
    return next(
        (own for own in hints if own in ("start", "end")), "time" if "time" in hints else hints[0]
    )


def is_dated(moment: Moment) -> bool:
    return len(moment) > 1 or moment[0].kind >= Kind.DATE


def likeliest(found: list[Moment], head: pd.DataFrame, options: Options) -> list[Moment]:
    """The moments that are the most likely to be the start; several if nothing decides."""
    varying = [m for m in found if any(c.distinct > 1 for c in m) or hint(m) in ("time", "start")]
    found = [moment for moment in varying or found if hint(moment) != "end"]
    dated = [moment for moment in found if is_dated(moment)]
    finer = [moment for moment in dated if moment[-1].kind != Kind.DATE]
    rivals = dated or [moment for moment in found if hint(moment) == "start"]

    def rank(moment: Moment) -> tuple[int, int]:
        """The lower the likelier. On a tie, a calendar time goes before a number."""
        column, named = moment[0], _RANKS.get(hint(moment), len(_RANKS))
        if moment in finer:
            return named, 0
        if moment in dated:  # a day is too coarse if it has several rows, or a better time
            better = any(hint(other) in ("time", "start") for other in finer)
            return named + _COARSE * bool(finer and (better or column.distinct < len(head))), 0
        if column.kind == Kind.CLOCK and not dated:
            return named, 0
        if hint(moment) in ("time", "start") and (
            not rivals or is_ordered(head[column.place], options)
        ):
            return named, 1
        if may_count_time(column, head, options):
            return _LAST + named, 0
        # The times of several devices come back, but unlike a measurement they are in order.
        cells = head[column.place]
        moves_on = (options.device or options.slotted) and (cells != cells.shift()).mean() > 0.5
        return _LAST + named, 1 if moves_on and is_ordered(cells, options) else 2

    ranks = {moment: rank(moment) for moment in found}
    return [moment for moment in found if ranks[moment] == min(ranks.values())]


def may_count_time(column: Column, head: pd.DataFrame, options: Options) -> bool:
    """Whether a column of numbers is in order, and mostly moves on from row to row."""
    return column.distinct > len(head) / 2 and is_ordered(head[column.place], options)


def is_ordered(cells: pd.Series, options: Options) -> bool:
    """Whether numbers or spans mostly go one way, as times do and durations do not."""
    if kinds.of_column(cells) >= Kind.DATE:
        return True
    values = times.comparable(cells, options)  # if none is read, the cause is named later
    return times.is_one_way(np.diff(values[~np.isnan(values)]))
