"""Dates and times of day by an explicit grammar. Nothing is guessed, and nothing filled in.

Cells that differ only in their digits have one shape. The grammar is matched once for each shape,
and the fields of all its cells are then cut out together.
"""

import re
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from aoii_jax._model.arrays import Floats, Integers
from aoii_jax._model.errors import InputError, LogError
from aoii_jax._model.options import either, option
from aoii_jax._model.text import quoted

# Any start of one of these names, of three letters or more, stands for its month.
_MONTHS = (
    "january januar jänner janvier enero gennaio janeiro januari",
    "february februar février fevrier febrero febbraio fevereiro februari",
    "march märz mär mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre decembre diciembre dicembre dezembro",
)
_NAME = r"(?P<name>[^\W\d_]{3,10})\.?"
_DAY = r"(?P<day>00?)(?:st|nd|rd|th)?"
_YEAR = r"(?P<year>0000|00)(?!0)"
_DATES = (
    r"(?P<year>0000)[-/. 年] ?(?P<month>00?)[-/. 月] ?(?P<day>00?)[.日]?",
    r"(?P<year>0000)(?P<month>00)(?P<day>00)",
    rf"(?P<year>0000)[-/. ]{_NAME}[-/. ]{_DAY}",
    rf"(?P<first>00?)[-/.] ?(?P<second>00?)[-/.] ?{_YEAR}",
    rf"{_DAY}\.?[-/ ]?(?:of |de )?{_NAME},?[-/ ]?(?:de )?{_YEAR}",
    rf"{_NAME}[-/ ]{_DAY}(?:, ?|[-/ ])(?P<year>0000)",
)
_CLOCK = (
    r"(?P<hour>00?)(?:(?P<mark>[-:.]| ?h ?|)(?P<minute>00)"
    r"(?:(?:(?P=mark)|m)(?P<sec>00)(?:[.,](?P<part>0+))?s?|m(?:in)?\b)?|"
    r":(?P<short_minute>00?):(?P<short_sec>00?)| ?h\b)?(?:\s?(?P<half>[ap])\.? ?m\.?)?"
)
_ZONE = (
    r"(?:\s?(?P<zone>(?![ap]m\b)[a-z]{1,5}))?"
    r"(?:\s?(?P<sign>[-+\u2212])(?P<zone_hour>00?)(?::?(?P<zone_minute>00))?"
    r"(?: [a-z]{2,5}| [-+]0+| \([\w ]+\)|\[[\w/+-]+\])?)?"
)
_WEEKDAY = r"(?:(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?|[^\W\d_]+\.?(?=,)|\w\w\.),?\s+)?"
_GRAMMAR = [
    re.compile(rf"\s*\[?{form}\]?\s*", re.IGNORECASE)
    for form in (
        *(
            rf"{_WEEKDAY}{date}(?:(?:[T_:]|,?\s+(?:at |um |à |@ |- )?|,){_CLOCK}{_ZONE})?"
            for date in _DATES
        ),
        *(rf"{_CLOCK}{_ZONE},?\s+{_WEEKDAY}{date}" for date in _DATES),
        rf"{_WEEKDAY}{_NAME}\s+{_DAY}\s+{_CLOCK}{_ZONE}\s+(?P<year>0000)",
        r"(?P<year>0000)[-/ ](?P<month>00?)",
        rf"{_NAME}[- ](?P<year>0000)",
    )
]
TIME_OF_DAY = re.compile(rf"(?=00?(?::|h0| ?[ap]\.?m)){_CLOCK}{_ZONE}\]?", re.IGNORECASE)
_SHAPE = str.maketrans("123456789\u202f\u00a0", "000000000  ")
_DIGITS = bytes.maketrans(b"123456789", b"000000000")
_ZONE_NAME = r"\b(?!UTC|GMT)([A-Z]{2,4}T)\b"
_FIELDS = ("year", "month", "day", "first", "second", "hour", "minute", "sec")
_UTC = ("Z", "UTC", "GMT", "UT")
_BLOCK = 20_000  # cells whose letters fit the processor's cache
# In days since 1970, for each month from the year 0 to the year 10000.
_MONTH_STARTS = np.arange("0000", "10001", dtype="M8[M]").astype("M8[D]").astype(np.int32)
MISSING = "is missing; mend the row, or remove it"


class Stamps(NamedTuple):
    """What the cells say, before any time zone is applied."""

    wall: Integers  # whole seconds since 1970 on the writer's clock
    fraction: Floats  # of a second
    offset: Floats  # seconds ahead of UTC; NaN where none is written
    zone: np.ndarray  # a name such as CEST in bytes, or empty


def refuse(column: pd.Series, bad: np.ndarray, problem: str) -> None:
    """Raise for the first row that is `bad`, if any is."""
    if bad.any():
        k = int(np.argmax(bad))
        more = f" (and {bad.sum() - 1} more rows)" if bad.sum() > 1 else ""
        cell = quoted([str(column.iloc[k])[:60]])
        raise LogError(f"row {column.index[k]}{more}: the time {cell} {problem}")


def shapes(cells: np.ndarray) -> tuple[Integers, list[str]]:
    """The number of each cell's shape, and the shapes: the cells with each digit as 0."""
    text = "\0".join(cells).encode(errors="replace").translate(_DIGITS) + b"\0"
    first = text[: text.find(b"\0") + 1]
    if len(text) == len(first) * len(cells) and text == first * len(cells):
        codes, found = np.zeros(len(cells), int), [first[:-1]]
    else:
        codes, found = pd.factorize(np.array(text.split(b"\0")[: len(cells)], object))
    return codes, [shape.decode().translate(_SHAPE) for shape in found]


@lru_cache(4096)
def match_date(shape: str) -> re.Match[str] | None:
    """The fields of a date, which may have a time of day."""
    matches = filter(None, (form.fullmatch(shape[:200]) for form in _GRAMMAR))
    return next((m for m in matches if "name" not in m.re.groupindex or _month(m["name"])), None)


def has_clock(cell: str) -> bool:
    """Whether the cell is a date with a time of day."""
    match = match_date(cell.translate(_SHAPE))
    return bool(match and match.groupdict().get("hour"))


def _month(name: str) -> int | None:
    found = [k for k, names in enumerate(_MONTHS, 1) if f" {name.lower()}" in f" {names}"]
    return found[0] if len(found) == 1 else None


def of_datetimes(column: pd.Series) -> Stamps:
    """From a column that holds times already."""
    refuse(column, column.isna().to_numpy(), MISSING)
    aware = column.dt.tz is not None
    exact = (column.dt.tz_convert(None) if aware else column).to_numpy()
    wall = exact.astype("M8[s]")
    offset, zone = np.full(len(column), 0 if aware else np.nan), np.zeros(len(column), "S5")
    return Stamps(wall.astype(np.int64), (exact - wall) / np.timedelta64(1, "s"), offset, zone)


def by_format(text: pd.Series, form: str) -> Stamps:
    """By the user's `strptime` format, in which %s stands for seconds since 1970."""
    if "%Z" in form and (names := text.str.extract(_ZONE_NAME)[0]).notna().all():
        # pandas takes CET for a zone with summer time, and does not know CEST.
        stamps = by_format(text.str.replace(_ZONE_NAME, "Z", regex=True), form.replace("%Z", "Z"))
        return stamps if "%z" in form else stamps._replace(zone=names.to_numpy("S5"))
    try:
        if "%s" in form:
            pattern = re.escape(form).replace("%s", r"(\d+(?:\.\d+)?)")
            seconds = text.str.extract(f"^{pattern}$")[0].astype(float)
            found = pd.to_datetime(seconds, unit="s", utc=True, errors="coerce")
        else:
            found = pd.to_datetime(text, format=form, utc=True, errors="coerce")
    except (ValueError, re.error) as error:
        raise InputError(f"bad time format: {error}") from None
    refuse(text, (found.isna() | text.isin(["now", "today"])).to_numpy(), "is not in that format")
    return of_datetimes(found if re.search("%:?[zZs]", form) else found.dt.tz_localize(None))


def by_grammar(text: pd.Series, dayfirst: bool | None) -> Stamps:
    """From any usual spelling that has a year."""
    cells, size = text.to_numpy(object), len(text)
    fields = {name: np.full(size, -1, np.int16) for name in _FIELDS}
    stamps = Stamps(
        np.zeros(size, int), np.zeros(size), np.full(size, np.nan), np.zeros(size, "S5")
    )
    short_year = np.zeros(size, bool)
    for start in range(0, size, _BLOCK):
        codes, found = shapes(cells[start : start + _BLOCK])
        for k, shape in enumerate(found):
            rows = start + np.flatnonzero(codes == k)
            if (match := match_date(shape)) is None:
                refuse(text, np.isin(np.arange(size), rows), _why_unread(shape))
            else:
                _fill_fields(match, cells[rows], rows, fields, stamps)
                short_year[rows] = len(match["year"]) == 2

    year, month, day, first, second, hour, minute, sec = fields.values()
    year[short_year] += np.where(year[short_year] < 69, 2000, 1900)
    if (unordered := first >= 0).any():
        dayfirst = _day_is_first(text, first, second, short_year) if dayfirst is None else dayfirst
        day = np.where(unordered, first if dayfirst else second, day)
        month = np.where(unordered, second if dayfirst else first, month)
    months, day = 12 * year.astype(np.int32) + np.clip(month, 1, 12) - 1, np.abs(day)
    days = _MONTH_STARTS[months] + day - 1
    hour, minute, sec = (np.maximum(field, 0, dtype=np.int32) for field in (hour, minute, sec))
    seconds = (hour * 60 + minute) * 60 + sec
    valid = (month >= 1) & (month <= 12) & (day >= 1) & (days < _MONTH_STARTS[months + 1])
    refuse(text, ~valid | (minute > 59) | (sec > 60) | (seconds > 86400), "does not exist")
    return stamps._replace(wall=days.astype(np.int64) * 86400 + seconds)


def _why_unread(shape: str) -> str:
    form = option("time_format")
    if TIME_OF_DAY.fullmatch(shape.strip()):
        return (
            f"has no date; name the date column with {option('time')} too, or give {form} if there "
            f"is none, or {option('duration')} if these are lengths of stays"
        )
    unread = f"cannot be read; mend the row, or give {form} (%s reads seconds since 1970)"
    return unread if shape else MISSING


def _fill_fields(
    match: re.Match[str],
    cells: np.ndarray,
    rows: Integers,
    fields: dict[str, np.ndarray],
    stamps: Stamps,
) -> None:
    """Fill in rows of one shape."""
    said = {name: text for name, text in match.groupdict().items() if text}
    letters = np.frombuffer("".join(cells).encode("ascii", "replace"), np.uint8)
    letters = letters.reshape(len(cells), -1)

    def number(name: str) -> Floats:
        total = np.zeros(len(cells))
        for digit in letters[:, slice(*match.span(name))].T:
            total = 10 * total + (digit - ord("0"))
        return total

    for name in said:
        if name.removeprefix("short_") in fields:
            fields[name.removeprefix("short_")][rows] = number(name)
    if "name" in said:
        fields["month"][rows] = _month(said["name"])
    if "part" in said:
        stamps.fraction[rows] = number("part") / 10.0 ** len(said["part"])
    if "half" in said:
        hour = fields["hour"][rows]
        afternoon = said["half"].lower() == "p"
        # 13:00 pm is understood, and 13:00 am becomes an hour that does not exist.
        fields["hour"][rows] = np.where(
            hour > 12, hour if afternoon else 99, hour % 12 + 12 * afternoon
        )
    zone = said.get("zone", "").upper()
    if "sign" in said:
        minutes = 60 * number("zone_hour") + number("zone_minute")
        stamps.offset[rows] = (60 if said["sign"] == "+" else -60) * minutes
    elif zone in _UTC:
        stamps.offset[rows] = 0
    elif zone:
        stamps.zone[rows] = zone.encode("ascii", "replace")


def _day_is_first(
    text: pd.Series, first: np.ndarray, second: np.ndarray, short: np.ndarray
) -> bool:
    """The whole column decides. With a two-digit year, 24/01/31 could also start with the year."""
    days_first, days_second = (first > 12).any() and not short.any(), (second > 12).any()
    if days_first and days_second:
        rows = text.index[np.argmax(first > 12)], text.index[np.argmax(second > 12)]
        raise LogError(f"row {rows[0]} has the day first, but row {rows[1]} has the month first")
    if not (days_first or days_second):
        orders = either("dayfirst=True, dayfirst=False", "--day-first, --month-first")
        hint = f"has an ambiguous day and month; give {orders} or {option('time_format')}"
        refuse(text, (first != second) | short, hint)
    return bool(days_first)
