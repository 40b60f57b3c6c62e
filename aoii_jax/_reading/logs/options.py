"""The options of `read_log`, checked."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from aoii_jax._model.errors import InputError
from aoii_jax._model.text import quoted


class Options(NamedTuple):
    """See `read_log`. `where` holds the values by column and by whether they are left out."""

    unit: str
    time: list[str]
    state: str | None
    device: str | None
    end: str | None
    duration: str | None
    ignore: list[str]
    where: dict[tuple[str, bool], list[Any]]
    missing: list[object]
    bins: list[float]
    gap_state: str | None
    carry: bool
    sort: bool
    time_unit: str | None
    time_format: str | None
    dayfirst: bool | None
    timezone: str | None
    decimal: str | None
    delimiter: str = ","  # of the file; beside semicolons, 1.234 may be a thousand

    @property
    def named(self) -> list[str]:
        """The columns that were given a role."""
        names = *self.time, self.state, self.device, self.end, self.duration
        return [name for name in names if name is not None]

    def format_lacks(self, directives: str) -> bool:
        """Whether there is a time format, and it has none of these letters."""
        form = self.time_format or ""
        return "%" in form and not re.search(f"%[-#]?[{directives}cxFs]", form)


def several(value: Any) -> list[Any]:
    """A list, from nothing, one value or many."""
    return [] if value is None else [value] if np.isscalar(value) else list(value)


def bin_edges(bins: Any) -> list[float]:
    """The checked edges."""
    try:
        edges = np.array(bins, float).ravel()
    except (TypeError, ValueError):
        edges = np.zeros(0)
    if edges.size == 0 or not np.isfinite(edges).all() or (np.diff(edges) <= 0).any():
        raise InputError(f"the bins must be finite numbers that increase, not {bins!r:.60}")
    return edges.tolist()


def filters(where: Any) -> dict[tuple[str, bool], list[Any]]:
    """From a mapping of columns to values, or from texts COLUMN=VALUE and COLUMN!=VALUE."""
    if isinstance(where, Mapping):
        return {
            (str(column), False): [*value] if isinstance(value, list | tuple | set) else [value]
            for column, value in where.items()
        }
    found: dict[tuple[str, bool], list[Any]] = {}
    for text in several(where):
        if not (match := re.fullmatch(r"(.+?)(!?)==?(.*)", str(text), re.DOTALL)):
            raise InputError(f"a filter is COLUMN=VALUE or COLUMN!=VALUE, not {quoted([text])}")
        found.setdefault((match[1].strip(), bool(match[2])), []).append(match[3])
    return found
