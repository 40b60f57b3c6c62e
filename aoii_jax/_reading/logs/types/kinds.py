"""The kind of a cell, and of a column."""

import re
from enum import IntEnum
from functools import lru_cache

import numpy as np
import pandas as pd

from aoii_jax._reading.logs.types import calendar, spans
from aoii_jax._reading.numbers import is_number


class Kind(IntEnum):
    """In the order of how much a cell says about time."""

    BLANK = 0
    LABEL = 1
    CODE = 2  # a label with digits, which may be a time in an unknown spelling
    NUMBER = 3
    SPAN = 4
    CLOCK = 5  # a time of day, or a span that is written like one
    DATE = 6
    INSTANT = 7


_OF_DTYPE = {"M": Kind.INSTANT, "m": Kind.SPAN}
MIDNIGHT = re.compile(r"[ T]00:00(?::00(?:\.0+)?)?(?:Z|[-+]\d\d:\d\d)?$")


def of_cells(column: pd.Series) -> np.ndarray:
    """The kind of each cell."""
    if column.dtype != object:
        return np.where(column.isna(), Kind.BLANK, _OF_DTYPE.get(column.dtype.kind, Kind.NUMBER))
    codes, shapes = calendar.shapes(column.to_numpy())
    return np.array([_of_shape(shape.strip()) for shape in shapes], np.int8)[codes]


def of_column(column: pd.Series) -> Kind:
    """The kind of most cells that are not blank."""
    few = sample(column)
    column = few[is_filled(few)] if is_filled(few).any() else sample(column[is_filled(column)])
    kinds = np.sort(of_cells(column))
    kind = Kind(kinds[kinds.size // 2]) if kinds.size else Kind.BLANK
    if kind >= Kind.DATE:  # a spreadsheet gives every date a time of day
        timed = [calendar.has_clock(MIDNIGHT.sub("", str(cell))) for cell in column]
        return Kind.INSTANT if any(timed) else Kind.DATE
    return kind


def is_filled(column: pd.Series) -> np.ndarray:
    """Whether each cell is not blank."""
    return column.to_numpy() != "" if column.dtype == object else column.notna().to_numpy()


def sample(column: pd.Series, size: int = 200) -> pd.Series:
    """About so many cells, from all over the column."""
    return column.iloc[:: max(1, len(column) // size) | 1]  # odd, as rows often alternate


@lru_cache(4096)
def _of_shape(shape: str) -> Kind:
    if "0" not in shape:
        return Kind.LABEL if shape else Kind.BLANK
    # Of cells with two points, 04.03.2024 is a date and 1.234.567 a number.
    may_be_date = shape.count(".") > 1 or "/" in shape or not is_number(shape)
    if may_be_date and calendar.match_date(shape):
        return Kind.INSTANT if calendar.has_clock(shape) else Kind.DATE
    if is_number(shape):
        return Kind.NUMBER
    if calendar.TIME_OF_DAY.fullmatch(shape):
        return Kind.CLOCK
    return Kind.CODE if np.isnan(spans.seconds(shape, "h")) else Kind.SPAN
