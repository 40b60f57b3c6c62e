"""The columns of a log with their types, and the plan that gives some of them a role."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from aoii_jax._model import units
from aoii_jax._model.arrays import Integers
from aoii_jax._model.errors import InputError, LogError
from aoii_jax._model.options import flag, option
from aoii_jax._model.text import quoted
from aoii_jax._reading.logs import names
from aoii_jax._reading.logs.options import Options
from aoii_jax._reading.logs.shape.table import Table
from aoii_jax._reading.logs.types import calendar, kinds, labels
from aoii_jax._reading.logs.types.kinds import Kind


class Column(NamedTuple):
    """What the head of the table shows of one column."""

    place: int
    name: str  # its number, if it has no name of its own
    kind: Kind
    distinct: int
    filled: float  # the share of its cells
    has_labels: bool  # words or whole numbers, and not readings or times
    hint: str  # the role that its name suggests; see names.hint
    unit: str | None


class Plan(NamedTuple):
    """`time` and `end` may each be in several columns, such as a date and a time of day."""

    time: tuple[Column, ...] = ()  # empty if each stay follows the one before
    end: tuple[Column, ...] = ()
    duration: Column | None = None
    state: Column | None = None  # None for bare intervals
    device: Column | None = None

    @property
    def roles(self) -> dict[str, tuple[Column, ...]]:
        """The columns of each role that has any."""
        parts = self._asdict().items()
        return {role: (own,) if isinstance(own, Column) else own for role, own in parts if own}

    @property
    def used(self) -> list[Column]:
        return [column for columns in self.roles.values() for column in columns]

    @property
    def date(self) -> list[Column]:
        """The column of the start's date, if it has one. An end may share it."""
        return [column for column in self.time[:-1][:1] if column.kind != Kind.INSTANT]

    @property
    def is_numeric(self) -> bool:
        return [column.kind for column in self.time] == [Kind.NUMBER]

    @property
    def has_intervals(self) -> bool:
        return bool(self.end or self.duration)

    @property
    def flags(self) -> str:
        """The options that give this plan. The date of an end is found by its time of day."""
        roles = self._replace(end=self.end[1:2] or self.end).roles
        return " ".join(flag(role, column.name) for role in roles for column in roles[role])

    def devices(self, rows: pd.DataFrame) -> Integers:
        """The number of each row's device."""
        if self.device is None:
            return np.zeros(len(rows), np.int8)
        device = labels.codes(rows[self.device.place])[0]
        if (device < 0).any():
            raise LogError(f"row {rows.index[np.argmax(device < 0)]} names no device")
        return device


def typed_columns(table: Table, options: Options) -> list[Column]:
    """Every column, with its type and with what its name and the rows under the name suggest."""
    columns = []
    for k, name in enumerate(table.names):
        cells = table.head[k][kinds.is_filled(table.head[k])]
        kind = kinds.of_column(cells)
        if kind == Kind.CODE and _has_format(kinds.sample(cells), options.time_format):
            kind = Kind.INSTANT
        said = [name, *(f"in {row.cells[k]}" for row in table.under_header)]
        unit = next(filter(None, map(names.unit_in, said)), None)
        unit = unit if units.is_known(options.unit) else None
        own = name if name and table.names.count(name) == 1 else str(k + 1)
        is_span = unit or kind in (Kind.SPAN, Kind.CLOCK)  # and not a length in metres
        hint = "duration" if is_span and names.subject(name) == ["length"] else names.hint(name)
        has_labels = kind < Kind.NUMBER or (kind == Kind.NUMBER and name != "" and _is_whole(cells))
        filled = len(cells) / len(table.head)
        columns.append(Column(k, own, kind, cells.nunique(), filled, has_labels, hint, unit))
    return columns


def listed(columns: list[Column]) -> str:
    return quoted((column.name for column in columns), 25)


def time_option(columns: tuple[Column, ...]) -> str:
    return option("time", *(column.name for column in columns))


def _is_whole(cells: pd.Series) -> bool:
    return not any(re.search(r"[.,]\d*[1-9]", str(cell)) for cell in kinds.sample(cells))


def _has_format(cells: pd.Series, form: str | None) -> bool:
    try:
        return bool(form and calendar.by_format(cells.str.strip(), form))
    except InputError:
        return False
