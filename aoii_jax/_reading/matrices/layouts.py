"""The layouts that rows of cells might have: a matrix with or without names, or an edge list."""

from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial

from aoii_jax._model.axes import Axes
from aoii_jax._model.errors import LimitError
from aoii_jax._model.limits import CELLS, MAX_STATES
from aoii_jax._reading import numbers
from aoii_jax._reading.cells import Row
from aoii_jax._reading.matrices import edges, shape
from aoii_jax._reading.matrices.drafts import Draft
from aoii_jax._reading.matrices.grid import read_grid
from aoii_jax._reading.matrices.shape import MARGIN, Table

LAYOUTS = ("matrix", "named", "edges")

Readings = dict[str, Callable[[], Draft]]


def readings(
    lazy: Iterable[Row], delimiter: str, decimal: str | None, layout: str | None, axes: Axes
) -> Readings:
    """The given layout, or those that the rows might have, the likeliest first."""
    rows: list[Row] = []
    cells = wide = 0
    for row in lazy:
        rows.append(row)
        CELLS.check(cells := cells + len(row.cells))
        wide += len(row.cells) > MARGIN
        if len(row.cells) > MAX_STATES + MARGIN or wide > MAX_STATES + MARGIN:
            rows[-1] = row = Row(row.line, row.filled)
            if len(row.cells) > MARGIN and max(len(row.cells), wide) > MAX_STATES + MARGIN:
                raise LimitError(f"the table is too large: the limit is {MAX_STATES} states")
        if len(rows) == edges.TRIAL_ROWS:  # only an edge list is so long; refuse any other early
            edges.read_edges(shape.find_table(rows, delimiter, decimal or "."), axes, False)
    table = shape.find_table(rows, delimiter, decimal)
    found = {
        "named": partial(read_grid, table, axes, numeric_names=True),
        "matrix": partial(read_grid, table, axes, numeric_names=False),
        "edges": partial(edges.read_edges, table, axes),
    }
    return {name: found[name] for name in ([layout] if layout else _likely(table, axes))}


def _likely(table: Table, axes: Axes) -> list[str]:
    body, first = table.body, table.body[0].cells
    labels = {numbers.label(row.cells[0]) for row in body}
    width = Counter(len(row.filled) for row in body).most_common(1)[0][0]
    if table.is_named:
        return ["matrix"]
    header = edges.find_header(table, axes)
    if header and axes.are_named(header.cells) and not labels <= set(header.cells):
        square = len(body) == len(header.filled) and not any(map(numbers.is_word, first))
        return ["matrix", "edges"] if square else ["edges"]
    likely = ["matrix"]
    if not numbers.is_number(first[0]) and set(map(numbers.label, body[0].filled[1:])) == labels - {
        first[0]
    }:
        likely = ["named", "matrix"] if numbers.is_empty(first[0]) else ["named"]
    # Two columns of words, or more rows than a matrix of this width has, make a list.
    columns = zip(*(row.cells for row in body[1:-1] or body), strict=False)
    text = sum(all(map(numbers.is_word, cells)) for cells in columns) > 1
    if width == 3 or text or len(body) > width + 2:
        signed = any(cell.startswith("-") for row in body[:4] for cell in row.cells)
        zero_diagonal = all(row.cells[k : k + 1] in (["0"], ["0.0"]) for k, row in enumerate(body))
        if text or len(body) > width + signed:
            return ["edges", *likely]
        return likely if zero_diagonal else [*likely, "edges"]
    return likely
