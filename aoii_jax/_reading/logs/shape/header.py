"""Which line of a file is the header, and which column shows where the rows of the log are."""

import re
from collections import Counter
from statistics import multimode

import numpy as np
import pandas as pd

from aoii_jax._model import units
from aoii_jax._model.errors import FileFormatError
from aoii_jax._reading.cells import COMMENT, Row
from aoii_jax._reading.logs import names
from aoii_jax._reading.logs.options import Options
from aoii_jax._reading.logs.types import kinds
from aoii_jax._reading.logs.types.kinds import Kind

REMARK = re.compile(r'"?(#+|%+|//)(\W|\w+:)')  # a comment for sure, which #12 is not
_DATED_TITLES = 4  # lines above the header that may start with a date, as rows of the log do
_WELL_FILLED = 0.6  # of the fullest column; notes and totals fill a few cells of any column


def key_column(rows: pd.DataFrame) -> tuple[int, Kind]:
    """The column that is most like a time, and the least kind that a row of the log has in it."""
    found = {k: kinds.of_cells(rows[k]) for k in rows}
    for least in (Kind.NUMBER, Kind.CODE):
        counts = {k: np.sum(found[k] >= least) for k in rows}
        if (most := max(counts.values(), default=0)) > len(rows) / 4:
            break
    full = [k for k in rows if counts[k] >= _WELL_FILLED * most]
    dated = [k for k in full if np.sum(found[k] >= Kind.CLOCK) > counts[k] / 2]
    return max(dated or full, key=lambda k: rows[k][found[k] >= least].nunique()), least


def find_header(rows: list[Row], options: Options) -> tuple[list[str], int]:
    """The names of the columns, or their numbers without a header, and the first line of data."""
    with_digits = [r.cells for r in rows if len(r.cells) > 1 and re.search(r"\d", "".join(r.cells))]
    plain = [cells for cells in with_digits if not REMARK.match(cells[0])] or with_digits
    width = max(multimode(map(len, plain)), default=0)
    rows = [row for row in rows if len(row.filled) > 1]
    timed, first = _timed_rows(rows, width)
    below = {pair for k in timed if k >= first for pair in enumerate(rows[k].cells) if pair[1]}
    ranked = []
    for k, row in enumerate(rows[: first + _DATED_TITLES]):
        cells = _names(row)
        known = _known_names(cells, options)
        is_title = k < first and below.isdisjoint(enumerate(cells))
        if k not in timed and len(cells) >= width - 1 and (known >= 2 or is_title):
            # A row of units or formats stands under the header, and a title above it.
            worded = [c for c in cells if re.match(r"[^\W\d]|\d\w", c) and not units.in_word(c)]
            is_plain = not COMMENT.match(row.cells[0])
            ranked.append(
                ((k < first and known >= 2, known, is_plain, len(cells) <= width, len(worded)), row)
            )
    if not ranked:
        widest = max(map(len, plain)) if options.where else width
        return [str(k + 1) for k in range(widest)], rows[timed[0]].line
    header = max(ranked)[1]
    # R leaves out the name of its row numbers.
    numbered = len(header.cells) == width - 1 and rows[first].cells[-1]
    return [""] * bool(numbered) + _names(header), header.line + 1


def _timed_rows(rows: list[Row], width: int) -> tuple[list[int], int]:
    """The rows that have a time, and the first of them that is no setting such as "Interval,10"."""
    if rows and width:
        grid = pd.DataFrame([row.padded(width) for row in rows], dtype=object)
        key, least = key_column(grid)
        timed = np.flatnonzero(kinds.of_cells(grid[key]) >= least).tolist()
        if timed := [k for k in timed if len(rows[k].cells) >= width - 1] or timed:
            counts, leading = Counter(grid[0][timed]), kinds.of_cells(grid[0])
            sure = [k for k in timed if counts[grid[0][k]] > 1 or leading[k] >= least]
            return timed, (sure or timed)[0]
    raise FileFormatError("found no row with a time and a state")


def _names(row: Row) -> list[str]:
    return [re.sub(r"^(?:#+|% |//)\s*", "", row.cells[0]), *row.cells[1:]]


def _known_names(cells: list[str], options: Options) -> int:
    """How many of the cells are names that the user gave, or usual names of roles."""
    given = {name.casefold() for name in options.named if not name.isdigit()}
    roles = {"time", "start", "end", "duration", "state"} & set(map(names.hint, cells))
    return len(roles) + len(given & {cell.casefold() for cell in cells})
