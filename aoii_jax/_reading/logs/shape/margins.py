"""What stands outside a log's table: comments, notes, units, totals and footers."""

import re

import numpy as np
import pandas as pd

from aoii_jax._model.errors import warn
from aoii_jax._reading import numbers
from aoii_jax._reading.cells import COMMENT, TOTAL, Row
from aoii_jax._reading.logs.shape.header import REMARK
from aoii_jax._reading.logs.types import kinds, labels, spans
from aoii_jax._reading.logs.types.kinds import Kind

_FOOTER_ROWS = 10
_MEAN = re.compile(r"(?i)mean|average|avg|mittel|moyenne|media|promedio")
_FEWEST_TERMS = 3  # of a sum; that a stay is as long as the two before it is no great chance

Known = dict[int, set[str]]  # the labels in each column that has any


def outside(chunk: pd.DataFrame, timed: np.ndarray, names: list[str], is_last: bool) -> list[Row]:
    """The rows that are no part of the log. `timed` marks those that have a time, or look so."""
    footer = _footer(chunk, timed) if is_last else np.zeros(len(chunk), bool)
    odd = ~timed | footer | _starts_with_mark(chunk[0])
    if not odd.any():
        return []
    body = chunk[~odd]
    known = {k: set(map(labels.label, body[k].unique())) for k in body if _has_labels(body[k])}
    first, last = body.index.min(), body.index.max()

    def is_outside(row: Row, has_time: bool, in_footer: bool) -> bool:
        filled, inside = [cell for cell in row.cells if cell], first < row.line < last
        if COMMENT.match(row.cells[0]):
            return not has_time or _is_commented_out(row.cells[0], known.get(0, set()))
        if has_time or in_footer:
            return in_footer
        is_header = [cell.strip("\ufeff") for cell in row.cells[: len(names)]] == names
        if is_header or re.fullmatch(r"|[-+=:| ]{3,}", "".join(filled)):
            return True
        if _is_damaged(row, known):
            return False
        if TOTAL.match(filled[0]) or len(filled) == 1:
            return not (inside and re.search(r"^\d|\d:\d\d", filled[0]))
        if not inside:
            place = "under the header" if row.line < first else "under the table"
            warn(f"line {row.line}, {place}, has no time and was left out")
        return not inside

    rows = zip(_rows(chunk[odd]), timed[odd], footer[odd], strict=True)
    return [row for row, *flags in rows if is_outside(row, *flags)]


def are_slots(chunk: pd.DataFrame, names: list[str]) -> np.ndarray:
    """Where rows have no times, all are slots but comments and the header again."""
    odd = _starts_with_mark(chunk[0])
    odd[odd] = [bool(REMARK.match(cell)) for cell in chunk[0][odd]]
    is_header = [chunk[k].to_numpy(object) == name for k, name in enumerate(names)]
    return ~odd & ~(np.all(is_header, 0) & (not names[0].isdigit()))


def _starts_with_mark(cells: pd.Series) -> np.ndarray:
    if cells.dtype != object:
        return np.zeros(len(cells), bool)
    return np.isin(cells.to_numpy().astype("U1"), list("#%/"))


def _rows(chunk: pd.DataFrame) -> list[Row]:
    return [
        Row(line, ["" if pd.isna(cell) else labels.label(cell) for cell in cells])
        for line, *cells in chunk.itertuples()
    ]


def _has_labels(column: pd.Series) -> bool:
    """Whether the column holds words, or a few numbers over and over."""
    kind, cells = kinds.of_column(column), kinds.sample(column)
    return kind <= Kind.CODE or (kind == Kind.NUMBER and 1 < cells.nunique() < len(cells))


def _is_commented_out(cell: str, known: set[str]) -> bool:
    """A row with a time may start with a name such as #12 or %IX0.1."""
    rest = COMMENT.sub("", cell, 1)
    return rest in known or not rest or cell[-len(rest) - 1] == " " or cell.startswith("//")


def _is_damaged(row: Row, known: Known) -> bool:
    """Whether a row without a time is otherwise like the rows of the log."""
    own = [(row.cells[k], seen) for k, seen in known.items() if row.cells[k].strip("-")]
    if TOTAL.match("".join(row.cells)):  # labels have no sum, so this is no total of the table
        return any(cell.isdigit() and not any(map(str.isdigit, seen)) for cell, seen in own)
    return any(cell in seen for cell, seen in own) or (
        row.cells[0][:1].isdigit() and len(row.filled) > 1
    )


def _footer(chunk: pd.DataFrame, timed: np.ndarray) -> np.ndarray:
    """The last rows, from one on that seems to have a time but is a total or a note."""
    start = len(chunk)
    for k in np.flatnonzero(timed[1:])[::-1][:_FOOTER_ROWS] + 1:
        above, row = _rows(chunk.iloc[k - 1 : k + 1])
        found = kinds.of_cells(pd.Series(row.cells, dtype=object))
        words = np.flatnonzero((found == Kind.LABEL) | (found == Kind.CODE)).tolist()
        if any(np.sum(chunk[c].to_numpy() == chunk[c].iloc[k]) > 1 for c in words):
            break  # it names a state or a device of other rows
        name = next(filter(None, row.cells), "")
        after_gap = k > 2 and not above.filled and timed[: k - 1][-_FOOTER_ROWS:].all()
        is_note = after_gap and (len(row.filled) == 1 or (0 in words and found.max() >= Kind.DATE))
        if TOTAL.match(name) or name.endswith(":"):
            start = k
        elif is_note or _is_summary(row, words, chunk.iloc[:k][timed[:k]]):
            warn(f"line {row.line} was taken for a total or a footer, and left out")
            start = k
        elif not words:
            break
    return np.arange(len(chunk)) >= start


def _is_summary(row: Row, words: list[int], above: pd.DataFrame) -> bool:
    """Whether every amount in the row is the sum, or the mean, of those above it."""
    amounts = {k: _amount(cell) for k, cell in enumerate(row.cells) if cell and k not in words}
    values = np.array(list(amounts.values()))
    if len(above) < _FEWEST_TERMS or np.isnan(values).any() or not (words or "" in row.filled):
        return False
    terms = np.array([[_amount(str(cell)) for cell in above[k].tolist()] for k in amounts], ndmin=2)
    steps = np.diff(terms)
    if not terms.size or ((steps >= 0).all(1) & (steps > 0).any(1)).any():
        return False  # times such as 0, 1, 2 add up to the next by chance
    sums = np.nansum(terms, 1)
    is_mean = _MEAN.match("".join(row.cells)) and np.allclose(sums / len(above), values, 0.05, 0)
    return bool(is_mean or np.allclose(sums, values, 1e-3, 0))


def _amount(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return spans.seconds(cell, "h")


def is_cut_short(last: Row, chunk: pd.DataFrame, state: int) -> bool:
    """Whether a line without a line end stops before its state, or within it."""
    if len(last.cells) != state + 1:
        return len(last.cells) <= state
    others, own = {cell.strip() for cell in chunk[state][:-1].unique()}, last.cells[state]
    if not numbers.is_word(own) and len(others) > len(chunk) / 2:
        return False  # a reading or a time, which is new in most rows
    return own not in others and any(name.startswith(own) for name in others)
