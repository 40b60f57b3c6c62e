"""The times and durations of a log, as numbers in the unit of the results."""

from contextlib import suppress
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from aoii_jax._model.arrays import Floats, Integers
from aoii_jax._model.checks import positive
from aoii_jax._model.errors import InputError, LogError
from aoii_jax._model.options import option
from aoii_jax._model.text import quoted
from aoii_jax._model.units import factor, unit_name
from aoii_jax._reading import numbers
from aoii_jax._reading.logs.options import Options
from aoii_jax._reading.logs.types import calendar, kinds, spans, zones
from aoii_jax._reading.logs.types.calendar import refuse
from aoii_jax._reading.logs.types.kinds import Kind

FIRST_YEAR = 1800  # a smaller number in a label is no year
_LONGEST_DAYS = 500 * 365  # a header's unit is not believed if it makes the times longer
_IN_ORDER = 0.8  # of the steps; the others may be where one device's rows follow another's
_EPOCHS = (
    ("a spreadsheet's days since 1900", "d", 32874, 54789),
    ("MATLAB's days since the year 0", "d", 726834, 748749),
    ("seconds since 1970", "s", 6e8, 4e9),
    ("milliseconds since 1970", "ms", 6e11, 4e12),
    ("microseconds since 1970", "us", 6e14, 4e15),
    ("nanoseconds since 1970", "ns", 6e17, 4e18),
)


class Times(NamedTuple):
    """Time stamps, counted from `origin`."""

    values: Floats
    origin: Any  # in the column's own unit, which for calendar times is seconds since 1970
    scale: float  # from that unit to the unit of the results
    calendar: bool = False
    local: bool = False  # calendar times without a zone


def joined(parts: list[pd.Series], options: Options) -> pd.Series:
    """One column, or the parts of a time as one: a date and a time of day, or year, month, ..."""
    if len(parts) == 1:
        return parts[0]
    texts = [as_text(part).str.replace(r"^(\d+)\.0$", r"\1", regex=True) for part in parts]
    found = [kinds.of_column(part) for part in parts]
    if found[0] == Kind.CLOCK:
        texts[:2], found[:2] = texts[1::-1], found[1::-1]
    if found[0] != Kind.INSTANT or found[1] == Kind.CLOCK:
        texts[0] = texts[0].str.replace(kinds.MIDNIGHT, "", regex=True)
    if kinds.of_column(parts[0]) == Kind.DATE:  # merged cells leave blanks under each date
        undated = parts[1][~kinds.is_filled(parts[0])]
        refuse(
            undated,
            kinds.of_cells(undated) == Kind.CLOCK,
            "has a blank date; fill in the date of every row",
        )
    if not options.time_format and set(found[2:]) == {Kind.NUMBER}:
        parts_of_date = 1 if found[0] == Kind.DATE else 3
        date = reduce(lambda a, b: a + "-" + b, texts[:parts_of_date])
        clock = [text.str.zfill(2) for text in texts[parts_of_date:]]
        return date + " " + reduce(lambda a, b: a + ":" + b, clock) if clock else date
    return texts[0].str.cat(texts[1:], sep=" ")


def as_text(column: pd.Series) -> pd.Series:
    return pd.Series([str(cell).strip() for cell in column.tolist()], column.index, object)


def read_times(column: pd.Series, options: Options, device: Integers, unit: str | None) -> Times:
    """Numbers, spans since some start, or calendar times. `unit` is what the header says."""
    kind, form = kinds.of_column(column), options.time_format
    if kind < Kind.DATE:
        refuse(column, ~kinds.is_filled(column), calendar.MISSING)
    if column.dtype.kind == "M":
        stamps = calendar.of_datetimes(column)
    elif form and "%" in form and column.dtype.kind != "m":
        stamps = calendar.by_format(as_text(column), form)
    elif kind == Kind.SPAN or (kind == Kind.CLOCK and _is_elapsed(column)):
        values = read_durations(column, options, options.time_unit or unit)
        return Times(values, 0, factor("s", options.unit))
    elif kind == Kind.NUMBER and not form:
        values = read_numbers(column, options)
        refuse(column, ~np.isfinite(values), "is not finite")
        if options.time_unit is None:
            _refuse_hidden_dates(values, column.iloc[0], unit, options.unit)
        scale = factor(options.time_unit or unit or options.unit, options.unit)
        # Whole numbers are subtracted as such, or nanoseconds since 1970 would lose digits.
        return Times((values - values.min()) * scale, values.min(), scale)
    elif form not in (None, "", "ISO8601", "mixed"):
        raise InputError(f"bad time format: {quoted([form])} has no field such as %Y or %H")
    else:
        text = column if column.dtype == object else as_text(column)
        stamps = calendar.by_grammar(text, options.dayfirst)
    seconds, local = zones.to_utc(column, stamps, options.timezone, device)
    scale, origin = factor("s", options.unit), seconds.min()
    return Times((seconds - origin + stamps.fraction) * scale, origin, scale, True, local)


def comparable(column: pd.Series, options: Options) -> Floats:
    """Numbers in the order of the cells, be these numbers, spans or times; NaN where unread."""
    values, kind = np.full(len(column), np.nan), kinds.of_column(column)
    known = kinds.of_cells(column) >= (Kind.CODE if options.time_format else Kind.NUMBER)
    with suppress(InputError):
        if kind == Kind.NUMBER:
            values[known] = read_numbers(column[known], options)
        elif kind in (Kind.SPAN, Kind.CLOCK):
            values[known] = read_durations(column[known], options._replace(unit="h"), "h")
        elif known.any():
            values[known] = read_times(column[known], options, np.zeros(known.sum(), int), None)[0]
    return values


def ordinals(labels: pd.Series) -> Floats:
    """Numbers that go up by one from wave9 to wave10, and from Q4 2019 to Q1 2020.

    They are NaN unless the labels differ in nothing but one number, or in a year and one more.
    """
    text, unread = as_text(labels), np.full(len(labels), np.nan)
    if text.str.replace(r"\d{1,9}", "0", regex=True).nunique() > 1:
        return unread
    found = np.array(text.str.findall(r"\d{1,9}").tolist(), float).T
    parts = sorted((own for own in found if np.ptp(own)), key=lambda own: own.min() < FIRST_YEAR)
    if len(parts) == 2 and parts[0].min() >= FIRST_YEAR:
        years, within = parts
        return years * (np.ptp(within) + 1) + within
    return parts[0] if len(parts) == 1 else unread


def is_one_way(steps: Any) -> bool:
    """Whether steps mostly have one sign, as those of times do and those of durations do not."""
    on, back = np.sum(steps > 0), np.sum(steps < 0)
    return bool(max(on, back) >= _IN_ORDER * (on + back))


def _is_elapsed(column: pd.Series) -> bool:
    """Whether cells such as 01:30:00 pass 24 hours, or count up from zero."""
    hours = np.array([spans.seconds(cell, None) for cell in column]) / 3600
    return bool((hours > 24).any() or (hours[0] == 0 and (np.diff(hours) >= 0).all()))


def read_durations(column: pd.Series, options: Options, unit: str | None) -> Floats:
    """Numbers in `unit`, or spans."""
    if column.dtype.kind == "m":
        values = column.dt.total_seconds().to_numpy() * factor("s", options.unit)
    elif kinds.of_column(column) == Kind.NUMBER:
        if unit is None:
            raise LogError(f"give the unit of the durations with {option('time_unit')}")
        values = read_numbers(column, options) * factor(unit, options.unit)
    else:
        codes, cells = pd.factorize(column)
        seconds = [
            0 if cell == "0" else spans.seconds(cell, unit and unit_name(unit)) for cell in cells
        ]
        values = np.array(seconds)[codes] * factor("s", options.unit)
        if kinds.of_column(column[np.isnan(values)]) == Kind.CLOCK:
            remedy = f"{option('time_unit', 'h')} or {option('time_unit', 'min')}"
            refuse(column, np.isnan(values), f"is h:mm or m:ss; give {remedy}")
    refuse(column, ~(values >= 0) | np.isinf(values), "is not a duration")
    return values


def position(
    name: str, value: Any, times: Times, options: Options, span: tuple[float, float]
) -> float:
    """Where a percentage of the log's span, or a time stamp, lies among `times`."""
    if isinstance(value, str) and value.endswith("%"):
        share = positive(name, value[:-1], zero=True) / 100
        return (1 - share) * span[0] + share * span[1]
    try:
        if not times.calendar:
            if np.isnan(float(value)):
                raise ValueError
            return (float(value) - times.origin) * times.scale
        text = str(value).strip()
        column = pd.Series([f"{text}-01" if len(text) == 4 else text])
        stamps = calendar.by_grammar(column, options.dayfirst)
        seconds, _ = zones.to_utc(column, stamps, options.timezone, np.zeros(1, int))
        return float(seconds[0] - times.origin + stamps.fraction[0]) * times.scale
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be a percentage such as 70%, or a time like the log's (dates as "
            f"2024-03-31), not {quoted([value])}"
        ) from None


def read_numbers(column: pd.Series, options: Options) -> np.ndarray:
    """Floats, or integers where floats would lose digits."""
    if (values := column.to_numpy()).dtype.kind in "iuf":
        return values
    text = column if column.dtype == object else as_text(column)
    decimal = options.decimal or numbers.decimal_mark(kinds.sample(text, 5000), options.delimiter)
    try:
        if decimal == ",":
            raise ValueError
        first_is_whole = text.iloc[0].strip().isdigit() and len(text.iloc[0]) > 15
        return text.to_numpy(object).astype(np.int64 if first_is_whole else np.float64)
    except (ValueError, OverflowError):
        return np.array([numbers.parse(c.strip(), decimal, f"row {k}") for k, c in text.items()])


def _refuse_hidden_dates(values: np.ndarray, example: Any, stated: str | None, unit: str) -> None:
    """Refuse numbers that are probably dates, and not a count of the `stated` unit or of `unit`."""
    if stated and np.median(values) * factor(stated, "d") < _LONGEST_DAYS:
        return
    unit = stated or unit
    for form, scale in (("%Y%m%d", 1), ("%Y%m%d%H%M", 1e4), ("%Y%m%d%H%M%S", 1e6)):
        day = values[:: max(1, len(values) // 1000)] // scale
        if np.mean((day > 19e6) & (day < 21e6) & (day % 10000 < 1232) & (day % 100 < 32)) > 0.7:
            raise LogError(
                f"times such as {example} are either dates or plain numbers; give "
                f"{option('time_format', form)} or {option('time_unit')}"
            )
    for what, own, low, high in _EPOCHS:
        # A few damaged cells must not hide what the others are.
        if np.mean((low < values) & (values < high)) > 0.7 and unit != own:
            raise LogError(
                f"times such as {example} look like {what}; give {option('time_unit', own)} if "
                f"they are, and otherwise {option('time_unit', unit)}"
            )
