"""Whether an unused column or a title says more about the times."""

import re

import numpy as np
import pandas as pd

from aoii_jax._model import units
from aoii_jax._model.errors import LogError, warn
from aoii_jax._model.options import option
from aoii_jax._model.text import quoted, words
from aoii_jax._reading.logs.roles.plan import Column, Plan, time_option
from aoii_jax._reading.logs.roles.starts import ZONE
from aoii_jax._reading.logs.shape.table import Table
from aoii_jax._reading.logs.types import kinds, times
from aoii_jax._reading.logs.types.kinds import Kind

_STATED_UNIT = re.compile(r"(?i)(?:\b(?:in|en|em)\s+|\b(?:units?|einheit)\W+|[(\[])([^\W\d_]+)")


def check_dates(plan: Plan, unused: list[Column], head: pd.DataFrame) -> None:
    """Refuse a date that several rows share, beside what may be their time of day."""
    if len(plan.time) != 1 or plan.device is not None:
        return
    for other in unused:
        date, clock = (
            (plan.time[0], other) if plan.time[0].kind == Kind.DATE else (other, *plan.time)
        )
        if date.kind != Kind.DATE or date.distinct == len(head):
            continue
        is_clock = clock is other and clock.kind == Kind.CLOCK
        if is_clock or _is_bare_clock(head[clock.place], head[date.place]):
            raise LogError(
                f"rows share a date, and {quoted([clock.name])} may be their time of day; give "
                f"{time_option((date, clock))}, or {option('ignore', other.name)}"
            )


def check_zones(unused: list[Column], head: pd.DataFrame) -> None:
    """Quote zones that change, beside times that were read without any."""
    for column in unused:
        cells = times.as_text(kinds.sample(head[column.place]))
        offsets = pd.to_numeric(head[column.place], errors="coerce").unique()
        # An hour in minutes or seconds. Any flag changes by 1, so hours need the name too.
        one_hour = (60, 3600, 1) if {"offset", "utc"} & set(words(column.name)) else (60, 3600)
        is_summer_time = offsets.size == 2 and np.ptp(offsets) in one_hour
        if is_summer_time or (column.distinct > 1 and cells.str.fullmatch(ZONE).all()):
            warn(
                f"the column {quoted([column.name])} may hold time zones, which were not applied; "
                f"if the times are local, give {option('timezone')}, and otherwise "
                f"{option('ignore', column.name)}"
            )


def _is_bare_clock(cells: pd.Series, dates: pd.Series) -> bool:
    """Whether cells such as 1930 or 19.30 run one way within each date, and do not count rows."""
    text = times.as_text(cells)
    if not text.str.fullmatch(r"(?:[01]\d|2[0-3]|\d(?=\.))\.?[0-5]\d").all():
        return False
    values = text.astype(float)
    steps = values.groupby(dates).diff().dropna()
    return abs(np.sign(steps).sum()) == len(steps) and not (steps.abs() == 1).all()


def check_unit(table: Table, time: Column, unused: list[Column], unit: str) -> None:
    """Before plain numbers are taken in `unit`, look for text that speaks of another.

    A title stops the reading. Elsewhere the unit may be that of something else, so it only warns.
    """
    titles = {f"line {row.line}": " ".join(row.filled) for row in table.titles}
    stated = [(place, text, _STATED_UNIT.findall(text)) for place, text in titles.items()]
    stated += [("a note", text, _STATED_UNIT.findall(text)) for text in table.notes]
    stated += [("the header", time.name, words(time.name) if len(time.name) > 1 else [])]
    for column in unused:
        if column.kind == Kind.LABEL and column.distinct == 1:
            cell = str(table.head[column.place].iloc[0]).strip()
            stated += [(f"the column {quoted([column.name])}", cell, [cell] * cell.islower())]
    for place, text, found in stated:
        for other in filter(None, map(units.in_word, found)):
            if other != unit and units.is_known(unit):
                problem = (
                    f"{place}: {quoted([text[:60]])} may give the unit of the times; give "
                    f"{option('time_unit', other)} if it does, and otherwise "
                    f"{option('time_unit', unit)}"
                )
                if place in titles:
                    raise LogError(problem)
                warn(problem)
                return
