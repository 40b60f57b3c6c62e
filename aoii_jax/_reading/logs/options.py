"""The options of `read_log`, checked."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from aoii_jax._model import units
from aoii_jax._model.checks import one_of
from aoii_jax._model.errors import InputError
from aoii_jax._model.options import option
from aoii_jax._model.text import quoted


class Options(NamedTuple):
    """See `read_log`. Once checked, `where` holds values by column and by whether they go."""

    unit: str
    time: Any = None
    state: str | None = None
    device: str | None = None
    missing: Any = ()
    max_gap: Any = None
    since: Any = None
    until: Any = None
    time_unit: str | None = None
    time_format: str | None = None
    dayfirst: bool | None = None
    timezone: str | None = None
    select: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    end: str | None = None
    duration: str | None = None
    gap_state: str | None = None
    bins: Any = None
    where: Any = None
    carry: bool = False
    ignore: Any = ()
    sort: bool = False
    slotted: bool = False
    delimiter: str = ","  # of the file; beside semicolons, 1.234 may be a thousand

    def checked(self) -> "Options":
        """With lists where there may be several values."""
        if not isinstance(self.unit, str) or not self.unit.strip():
            raise InputError(f"give the time unit of the results with {option('unit')}, such as h")
        if self.decimal is not None:
            one_of("decimal", self.decimal, (".", ","))
        unit, gap = units.unit_name(self.unit), self.max_gap
        return self._replace(
            unit=unit,
            time=[str(name) for name in _several(self.time)],
            state=_column("state", self.state),
            device=_column("device", self.device),
            end=_column("end", self.end),
            duration=_column("duration", self.duration),
            ignore=[str(name) for name in _several(self.ignore)],
            where=_filters(self.where),
            missing=_several(self.missing),
            bins=[] if self.bins is None else _bin_edges(self.bins),
            max_gap=np.inf if gap is None else units.duration("max_gap", gap, unit),
        )

    @property
    def named(self) -> list[str]:
        """The columns that were given a role."""
        names = *self.time, self.state, self.device, self.end, self.duration
        return [name for name in names if name is not None]

    def format_lacks(self, directives: str) -> bool:
        """Whether there is a time format, and it has none of these letters."""
        form = self.time_format or ""
        return "%" in form and not re.search(f"%[-#]?[{directives}cxFs]", form)


def _column(role: str, name: Any) -> str | None:
    """Its name, or its number as text."""
    if name is not None and not np.isscalar(name):
        raise InputError(
            f"{role} takes one column, not {name!r:.60}; where it takes several to tell rows "
            "apart, join them in one"
        )
    return str(name) if name else None


def _several(value: Any) -> list[Any]:
    """A list, from nothing, one value or many."""
    return [] if value is None else [value] if np.isscalar(value) else list(value)


def _bin_edges(bins: Any) -> list[float]:
    """The checked edges."""
    try:
        edges = np.array(bins, float).ravel()
    except (TypeError, ValueError):
        edges = np.zeros(0)
    if edges.size == 0 or not np.isfinite(edges).all() or (np.diff(edges) <= 0).any():
        raise InputError(f"the bins must be finite numbers that increase, not {bins!r:.60}")
    return edges.tolist()


def _filters(where: Any) -> dict[tuple[str, bool], list[Any]]:
    """From a mapping of columns to values, or from texts COLUMN=VALUE and COLUMN!=VALUE."""
    if isinstance(where, Mapping):
        return {
            (str(column), False): [*value] if isinstance(value, list | tuple | set) else [value]
            for column, value in where.items()
        }
    found: dict[tuple[str, bool], list[Any]] = {}
    for text in _several(where):
        if not (match := re.fullmatch(r"(.+?)(!?)==?(.*)", str(text), re.DOTALL)):
            raise InputError(f"a filter is COLUMN=VALUE or COLUMN!=VALUE, not {quoted([text])}")
        found.setdefault((match[1].strip(), bool(match[2])), []).append(match[3])
    return found
