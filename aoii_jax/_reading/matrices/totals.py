"""A last row and a last column that hold the sums of a matrix, and are no states of it."""

import re

import numpy as np

from aoii_jax._model.arrays import Floats
from aoii_jax._reading import numbers
from aoii_jax._reading.cells import TOTAL, Row
from aoii_jax._reading.matrices.shape import Table

_ROUNDING = 0.01  # of the terms of a printed sum


def without_totals(header: Row, body: list[Row], table: Table) -> tuple[Row, list[Row]]:
    """For a matrix with names on both sides."""
    width = max(len(row.filled) for row in body)
    cells = [row.padded(width)[1:] for row in body]
    row_name, column_name = body[-1].cells[0], header.filled[-1]
    # Under one name, the two meet in a grand total, where a state has a diagonal entry.
    is_sum = TOTAL.match(row_name) or re.match(r"[.,0]*[1-9]", "".join(cells[-1][-1:]))
    if len(header.filled) < 3 or width < 3 or (row_name == column_name and not is_sum):
        return header, body
    decimal = table.decimal_mark(cell for row in cells for cell in row)
    values = np.array([[_value(cell, decimal) for cell in row] for row in cells])
    if row_name == column_name:
        lines = values if values[-1, -1] else values[:-1]
        has_row = has_column = (
            len(body) > 2 and _ends_in_sums(lines) and _ends_in_sums(values.T[:-1])
        )
    else:
        extra = len(body) - (width - 1)  # rows more than columns
        # Under rows of shares, the last row has the shares of the whole, and not their sums.
        is_total = TOTAL.match(row_name) or row_name == "All"  # as pandas calls it
        are_shares = is_total and np.allclose(values.sum(1), 1, 0, _ROUNDING)
        has_row = extra >= 0 and row_name not in header.cells
        has_row &= bool(are_shares) or _ends_in_sums(values.T)
        is_state = any(row.cells[0] == column_name for row in body)
        has_column = extra == has_row - 1 and not is_state and _ends_in_sums(values)
        has_row = has_row and extra + has_column == 1
    if has_column:
        header = Row(header.line, header.filled[:-1])
        body = [Row(line, own[: width - 1]) for line, own in body]
    return header, body[:-1] if has_row else body


def _value(cell: str, decimal: str) -> float:
    return numbers.parse(cell, decimal, "the matrix") if numbers.is_number(cell) else 0.0


def _ends_in_sums(lines: Floats) -> bool:
    """Whether each line ends in the sum of its entries, or of those that are not negative."""
    terms, total = lines[:, :-1], lines[:, -1]
    slack = _ROUNDING * np.abs(terms).sum(1)
    return any((np.abs(own.sum(1) - total) <= slack).all() for own in (terms, terms.clip(0)))
