"""The rows of a grid that belong to the log: those that pass the filters and share its shape."""

from collections.abc import Iterator
from itertools import chain, pairwise

import numpy as np
import pandas as pd

from aoii_jax._model.errors import FileFormatError, LogError, warn
from aoii_jax._model.text import quoted
from aoii_jax._reading.cells import Row
from aoii_jax._reading.logs import names
from aoii_jax._reading.logs.options import Options
from aoii_jax._reading.logs.shape import margins
from aoii_jax._reading.logs.shape.grids import HEAD_ROWS, Grid
from aoii_jax._reading.logs.shape.header import key_column
from aoii_jax._reading.logs.types import kinds, labels

_KEY_ROWS = 200
_NOTES = 10  # kept of each chunk

Seen = dict[tuple[str, bool], set[str]]  # the labels that each filter has met


class Table:
    """A long log is read in chunks, of which only the columns that matter are kept.

    Attributes:
        head: the first rows, with all columns.
        titles: the lines above the first row, but for the header.
        under_header: the rows between the header and the first time, which may give units.
        notes: the text of other rows that stand outside the table, such as footers.
        count: the rows with a time that have been read, before any filter.
        by_row: there are no times, and each row is one slot.
    """

    def __init__(self, grid: Grid, options: Options) -> None:
        self.names, self.titles, self.notes = grid.names, list(grid.titles), list(grid.notes)
        self.under_header: list[Row] = []
        self.count, self.by_row = 0, grid.by_row
        self._grid, self._options = grid, options
        self._rest = self._chunks()
        self._read: list[pd.DataFrame] = []
        for chunk in self._rest:
            self._read.append(chunk)
            if sum(map(len, self._read)) >= HEAD_ROWS:
                break
        if not sum(map(len, self._read)):
            raise LogError("the log needs at least two rows with a time")
        self.head = pd.concat([chunk[:HEAD_ROWS] for chunk in self._read])[:HEAD_ROWS]

    def load(self, places: list[int]) -> pd.DataFrame:
        """All rows of these columns. It can be called once."""
        parts, self._read = [chunk[places] for chunk in self._read], []
        return pd.concat(parts + [chunk[places].copy() for chunk in self._rest])

    def _chunks(self) -> Iterator[pd.DataFrame]:
        seen: Seen = {rule: set() for rule in self._options.where}
        shape = None
        end = pd.DataFrame()
        for whole, following in pairwise(chain(self._grid.chunks, [end])):
            kept = self._filtered(whole, seen)
            if not kept.any():
                self.count += len(whole)
                continue
            chunk = whole if kept.all() else whole[kept]
            if self.by_row:
                timed = margins.are_slots(whole, self.names)
            else:
                shape = shape or key_column(chunk.iloc[:_KEY_ROWS, : len(self.names)])
                timed = kinds.of_cells(whole[shape[0]]) >= shape[1]
            # A row that starts with its time is no comment, so most chunks need no closer look.
            is_last = following is end
            is_plain = shape == (0, kinds.Kind.NUMBER) and timed.all() and not is_last
            outside = [] if is_plain else margins.outside(chunk, timed[kept], self.names, is_last)
            yield self._without_margins(chunk, timed[kept], outside)
            self.count += int(timed[~kept].sum())
        for (name, leaves_out), values in self._options.where.items():
            found = seen[name, leaves_out]
            if unknown := [value for value in values if not _matching(value, found)]:
                problem = f"the column {quoted([name])} has no {quoted(unknown)}"
                if not leaves_out:
                    raise LogError(f"{problem}, only {quoted(sorted(found))}")
                warn(problem)

    def _filtered(self, chunk: pd.DataFrame, seen: Seen) -> np.ndarray:
        """Which rows pass the filters. The labels that they meet are added to `seen`."""
        kept = np.ones(len(chunk), bool)
        for (name, leaves_out), values in self._options.where.items():
            code, found = labels.codes(chunk[names.place(name, self.names)])
            wanted = set().union(*(_matching(value, set(found)) for value in values))
            # The two codes of blanks count from the end.
            matches = np.array([own in wanted for own in (*found, "", "")])
            kept &= matches[code] != leaves_out
            seen[name, leaves_out].update(found)
        return kept

    def _without_margins(
        self, chunk: pd.DataFrame, timed: np.ndarray, outside: list[Row]
    ) -> pd.DataFrame:
        """Without what stands outside the table. Damaged rows stay, to be refused with a cause."""
        if not self.count and timed.any():
            self.under_header = [row for row in outside if row.line < chunk.index[timed.argmax()]]
            self.titles += self.under_header
        self.notes += [" ".join(row.filled) for row in outside[-_NOTES:] if row.filled]
        lines = [row.line for row in outside]
        chunk = chunk[~chunk.index.isin(lines)] if lines else chunk
        if self.by_row and lines and (chunk.index > lines[0]).any():
            warn(
                f"line {lines[0]}: {quoted([outside[0].cells[0][:60]])} was left out, and the rows "
                "around it were joined; if it separates sequences, put a blank line there"
            )
        self.count += len(chunk)
        spare = chunk.iloc[:, len(self.names) :].to_numpy() != ""
        if spare.any():
            line = chunk.index[spare.any(1).argmax()]
            raise FileFormatError(f"line {line} has more cells than the table has columns")
        last = self._grid.unfinished
        if (
            last
            and last.line in chunk.index[-1:]
            and margins.is_cut_short(last, chunk, self._state)
        ):
            warn(f"line {last.line}, the last, seems cut short and was left out")
            return chunk[:-1]
        return chunk

    @property
    def _state(self) -> int:
        """The column that the header or the user calls the state, or else the last."""
        if self._options.state:
            return names.place(self._options.state, self.names)
        hints = [names.hint(name) for name in self.names]
        return hints.index("state") if "state" in hints else len(self.names) - 1


def _matching(value: object, found: set[str]) -> set[str]:
    """The labels that a filter's value stands for: itself, or else itself in another case."""
    text = "" if value is None else labels.label(value)
    if text in found or not text:
        return {text}
    alike = {own for own in found if own.casefold() == text.casefold()}
    return alike or ({""} if text == "null" else set())
