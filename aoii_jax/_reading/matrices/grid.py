"""A table that is laid out as a matrix, with names above it, to its left, both or neither."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from aoii_jax._model.axes import Axes
from aoii_jax._model.errors import FileFormatError, warn
from aoii_jax._model.source import check_shape
from aoii_jax._model.states import Matched, column_order, different_states
from aoii_jax._model.text import quoted, words
from aoii_jax._reading import numbers
from aoii_jax._reading.cells import Row
from aoii_jax._reading.matrices.captions import Caption, says_scale
from aoii_jax._reading.matrices.drafts import Draft
from aoii_jax._reading.matrices.shape import PLACEHOLDERS, Table, caption, is_size_or_date
from aoii_jax._reading.matrices.totals import without_totals

_ARROWS = {"[ ->]": "from", "[-> ]": "to"}  # as R's TraMineR writes around each name
_TITLE_WORDS = {"rate", "rates", "matrix", "generator", "the", "of", "by", "in", "per", "="}


def read_grid(table: Table, axes: Axes, numeric_names: bool) -> Draft:
    """With `numeric_names`, the first row and column of the body are names."""
    table = _names_first(table)
    header, body, has_row_names = _parts(table, numeric_names)
    size, width = len(body), max(len(row.filled) for row in table.body)
    if header and has_row_names and body:
        whole = len(header.filled)
        header, body = without_totals(header, body, table)
        size, width = len(body), width - (whole - len(header.filled))
    _check_square(body, width, has_row_names, len(table.body[0].filled))
    grid = {f"line {row.line}": row.padded(width)[has_row_names:] for row in body}
    decimal = table.decimal_mark(cell for cells in grid.values() for cell in cells)
    rows = [numbers.label(row.cells[0]) for row in body] if has_row_names else []
    names = _column_names(header, rows, size, table.delimiter == " " and not numeric_names)
    draft = from_cells(grid, has_row_names, decimal, rows or None, names[-size:] or None)

    # A printed data frame names its rows on a line of their own, under the header.
    header = header if names else None
    under = [row for row in table.rest if header and header.line < row.line < body[0].line]
    is_printed = table.delimiter == " " and len(names) > size
    under = [
        row
        for row in under
        if axes.is_bare(text := caption(row).text) or (is_printed and text.isidentifier())
    ]
    corner = [*(caption(row).text for row in under), " ".join(names[:-size])]
    _check_titles(table, [header, *under], size, [] if header else rows)
    said = Caption("the corner", " \\ ".join(filter(None, corner)))
    return draft._replace(
        corner=draft.corner if draft.corner.text and len(words(said.text)) < 2 else said,
        titles=table.titles([header, *under]),
    )


def _parts(table: Table, numeric_names: bool) -> tuple[Row | None, list[Row], bool]:
    """What may be the header, the rows of the matrix, and whether they start with names."""
    body, width = table.body, max(len(row.filled) for row in table.body)
    firsts, top = [row.cells[0] for row in body], body[0].filled
    worded = [numbers.is_word(cell) for cell in firsts]
    is_wider = width == len(body) + 1 and (any(worded) or _are_indices(firsts))
    has_row_names = numeric_names or sum(worded) > len(body) / 2 or is_wider
    is_numbered = len(body) == width - has_row_names + 1 and _are_indices(top[has_row_names:])
    if numeric_names or (is_numbered and not table.is_named):
        return body[0], body[1:], has_row_names
    if len(top) == len(body) - 1 == width - 1 and sorted(top) == sorted(firsts[1:]):
        return body[0], body[1:], True  # R leaves out the corner
    return next(iter(table.above), None), body, has_row_names


def _column_names(header: Row | None, rows: list[str], size: int, spaced: bool) -> list[str]:
    """The corner's cells and then the names; none if the line is a title."""
    names = [numbers.label(name) for name in header.filled] if header else []
    shared = len(set(names) & set(rows))
    if len(names) in (size, size + bool(rows)) and all(names[-size:]):
        is_prose = spaced and _TITLE_WORDS & {name.casefold() for name in names}
        is_mixed = len({numbers.is_number(name) or "^" in name for name in names}) > 1
        is_scale = header and spaced and is_mixed and not rows and says_scale(caption(header))
        return [] if not shared and (is_prose or is_scale) else names
    if header and shared > 1 and not (spaced and set(names[-size:]) == set(rows)):
        odd = [name for name in names[1:] if name not in rows]
        cause = f"; there is no row for {quoted(odd)}" if odd else ""
        raise FileFormatError(
            f"line {header.line} does not name each of the {size} columns once{cause}"
        )
    return names if shared > 1 else []  # with a corner of several words


def _check_titles(table: Table, used: list[Row | None], size: int, names: list[str]) -> None:
    """Refuse a line of nothing but numbers or names: it may be a factor, or a damaged header."""
    for title in table.titles(used):
        said = re.split(r"[\s,;|]+", title.text)
        harmless = title.is_comment or is_size_or_date(title.text, size)
        if not harmless and all(numbers.is_number(w) or w in names for w in said):
            raise FileFormatError(
                f"{title} is neither a whole row of the table nor a title; mend it, or remove it"
            )


def _check_square(body: list[Row], width: int, has_row_names: bool, top: int) -> None:
    n = len(body)
    for k, row in enumerate(body):
        # Only the last diagonal entry may be left off the end of a line.
        if len(row.cells) < width - (k == n - 1) or (
            k and len(row.filled) > n + has_row_names >= top
        ):
            raise FileFormatError(
                f"the matrix is not square: line {row.line} has {len(row.filled)} cells, but line "
                f"{body[k == 0].line} has {len(body[k == 0].filled)}"
            )


def _names_first(table: Table) -> Table:
    """Move the column that repeats the header's names to the front, and drop columns of notes."""
    body = [row.cells for row in table.body]
    for line, header in table.above[:1]:
        if any(len(cells) != len(header) for cells in body):
            break
        text = [c for c in range(len(header)) if not any(numbers.is_number(r[c]) for r in body)]
        rates = [c for c in range(len(header)) if c not in text]
        for c in text:
            if sorted(cells[c] for cells in body) == sorted(header[r] for r in rates):
                top, *rows = (
                    Row(n, [cells[i] for i in (c, *rates)])
                    for n, cells in ((line, header), *table.body)
                )
                if notes := [
                    header[k]
                    for k in text
                    if k != c and re.search(r"\d", str([r[k] for r in body]))
                ]:
                    warn(f"the column {quoted(notes)} was not used, though it has numbers in it")
                rest = [top if row.line == line else row for row in table.rest]
                return table._replace(body=rows, rest=rest)
    return table


def _are_indices(cells: list[str]) -> bool:
    return all(numbers.label(cell).isdigit() for cell in cells) and len(set(cells)) == len(cells)


def from_cells(
    grid: Mapping[str, Sequence[str]],
    offset: int,
    decimal: str,
    rows: list[str] | None,
    columns: list[str] | None,
) -> Draft:
    """The matrix of rows of cells, by where each row is. `offset` columns were cut off the left."""
    size = len(grid)
    width = len(next(iter(grid.values()), ()))
    states, order, axes = _names(rows, columns, size) if width == size else _names(None, None, size)
    own = {cells[k] if k < width else "" for cells, k in zip(grid.values(), order, strict=True)}
    # What stands for "no entry" all along the diagonal does so elsewhere too.
    marked = all(cell.casefold() in PLACEHOLDERS or numbers.is_empty(cell) for cell in own)
    parsed: dict[str, float | None] = dict.fromkeys(own if marked else ())
    for where, cells in grid.items():
        for k, cell in enumerate(cells):
            if cell not in parsed:
                place = f"{where}, column {k + offset + 1}"
                if cell.casefold() in PLACEHOLDERS - {"nan"}:
                    raise FileFormatError(
                        f"{place}: {quoted([cell])} is not a number; for no jump, write 0"
                    )
                parsed[cell] = (
                    None if numbers.is_empty(cell) else numbers.parse(cell, decimal, place)
                )
    check_shape((size, width))
    values = [[parsed[cells[k]] for k in order] for cells in grid.values()]
    absent = np.array([[value is None for value in row] for row in values])
    matrix = np.where(absent, 0.0, np.array(values, float))
    said = (_ARROWS.get(axis, axis).strip(" _.") for axis in axes)
    corner = Caption("the names", " \\ ".join(said) if any(axes) else "")
    return Draft(matrix, states or None, absent=absent, corner=corner)


def _names(rows: list[str] | None, columns: list[str] | None, size: int) -> Matched:
    if rows is None or columns is None or len(rows) != size:
        return Matched(rows or columns or [], list(range(size)))
    if (matched := column_order(rows, columns)) is None:
        raise FileFormatError(different_states(rows, columns))
    return matched
