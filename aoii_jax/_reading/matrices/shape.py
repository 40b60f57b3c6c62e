"""The block of rows that holds the numbers of a square table, and all the other rows."""

import re
from collections import Counter
from collections.abc import Iterable
from itertools import accumulate, groupby, pairwise, takewhile
from typing import NamedTuple

from aoii_jax._model.errors import FileFormatError
from aoii_jax._model.limits import MAX_STATES
from aoii_jax._model.states import column_order
from aoii_jax._reading import numbers
from aoii_jax._reading.cells import COMMENT, Row
from aoii_jax._reading.matrices.captions import Caption, says_scale

MARGIN = 64  # rows and columns beside the largest matrix, for titles, names and notes
PLACEHOLDERS = {"na", "n/a", "nan", "<na>", "#n/a", "null", "none", "*", "x"}
_RULER = re.compile(r"[-=+:_]{3,}|:-+:?|-+:|")


class Table(NamedTuple):
    """`comments` has the lines of those rows in `rest` that are comments."""

    body: list[Row]
    rest: list[Row]
    comments: set[int]
    delimiter: str
    decimal: str | None

    @property
    def above(self) -> list[Row]:
        """What could be a header, the nearest first."""
        rows = [row for row in self.rest if row.line < self.body[0].line]
        rows = [_uncommented(row) if row.line in self.comments else row for row in rows]
        labels = {row.cells[0] for row in self.body}
        rows = [row for row in rows if not _is_factor(row.cells) or row.cells[0] in labels]
        return [row for row in rows if len(row.filled) > 1][::-1]

    @property
    def is_named(self) -> bool:
        """Whether a line above has the words that the rows start with, but for a row of totals."""
        labels = {row.cells[0] for row in self.body if numbers.is_word(row.cells[0])}
        headers = [row.cells for row in self.above if not any(map(numbers.is_number, row.cells))]
        if any(len(labels & set(cells)) >= max(2, len(self.body) - 1) for cells in headers):
            return True
        tops = [cells[-len(labels) :] for cells in headers if len(labels) == len(self.body)]
        return any((own := column_order(sorted(labels), top)) and any(own.axes) for top in tops)

    def decimal_mark(self, cells: Iterable[str]) -> str:
        """The one that was given, or else the one that the cells show."""
        return self.decimal or numbers.decimal_mark(cells, self.delimiter)

    def titles(self, used: Iterable[Row | None]) -> list[Caption]:
        """Each title, note and comment."""
        lines = {row.line for row in used if row}
        rows = [row for row in self.rest if row.line not in lines]
        return [
            caption(row)._replace(is_comment=row.line in self.comments, is_title=True)
            for row in rows
        ]


def caption(row: Row) -> Caption:
    return Caption(f"line {row.line}", " ".join(filter(None, row.cells)))


def is_size_or_date(text: str, *sizes: int) -> bool:
    """The only numbers that may stand alone beside a table."""
    return text in map(str, sizes) or bool(re.fullmatch(r"(\d\d?\.\d\d?\.)?(19|20)\d\d", text))


def find_table(rows: list[Row], delimiter: str, decimal: str | None) -> Table:
    """The body runs from the first row of numbers of the usual width. Margins are dropped."""
    rows = [row for row in rows if not all(map(_RULER.fullmatch, row.cells))]
    if not delimiter:  # a sheet's rows end at their last value
        width = max((len(row.cells) for row in rows), default=0)
        rows = [Row(row.line, row.padded(width)) for row in rows]
    if delimiter == " " and len(rows) <= MAX_STATES + MARGIN:
        rows = _spaced_names(_unwrapped(rows))
    comments = _comments(rows)
    plain = [row for row in rows if row.line not in comments and not _is_setting(row.cells)]
    plain = _without_summary(plain)
    data = [r for r in plain if len(r.cells) > 1 and any(map(numbers.is_number, r.cells[::-1]))]
    if len(data) < 2:
        percents = sum(cell.endswith("%") for row in plain for cell in row.cells) > 1
        remedy = "; its cells are percentages, so write 80% as 0.8" * percents
        raise FileFormatError(f"found no table of numbers with at least 2 rows{remedy}")
    if len(data) > 3 and all(len(row.filled) == k for k, row in enumerate(data[:-2][:18], 2)):
        raise FileFormatError("a lower triangle, as PAML writes, is not read; give all the rates")
    width = Counter(len(row.cells) for row in reversed(data)).most_common(1)[0][0]

    def is_prose(row: Row) -> bool:
        words = list(map(numbers.is_word, row.cells))
        return any(words) and (len(words) != width or sum(words[1:]) > max(1, width / 2))

    typical = is_prose(data[len(data) // 2])
    first, last = (
        next((row.line for row in order if typical or not is_prose(row)), order[0].line)
        for order in (data, data[::-1])
    )
    inside = {row.line for row in data if first <= row.line <= last}
    inside |= {
        r.line
        for r in plain
        if r.line > first and len(r.cells) == width and sum(map(bool, r.cells)) > 1
    }
    body, rest = ([row for row in rows if (row.line in inside) == is_in] for is_in in (True, False))
    if margin := min(next(k for k, cell in enumerate(row.cells) if cell) for row in body):
        body = [Row(line, cells[margin:]) for line, cells in body]
        rest = [Row(n, cells if any(cells[:margin]) else cells[margin:]) for n, cells in rest]
    return Table(body, rest, comments, delimiter, decimal)


def _without_summary(rows: list[Row]) -> list[Row]:
    """After a whole matrix with names and a blank line, rows of other names are a summary."""
    for k, header in enumerate(rows[:MARGIN]):
        names = set(filter(numbers.is_word, header.cells))
        block = _named_by(names, rows[k + 1 : k + 2 + len(names)])
        size = len({row.cells[0] for row in block})
        if not 1 < size == len(block) == max(len(row.filled) for row in block) - 1:
            continue
        after, spacing = rows[k + 1 + size :], block[1].line - block[0].line
        if after and after[0].line > block[-1].line + spacing:
            if again := [row for row in after if row.cells[0] in names and any(row.cells[2:])]:
                raise FileFormatError(f"{caption(again[0])} is in a second table; keep only one")
            return rows[: k + 1 + size]
    return rows


def _named_by(names: set[str], rows: list[Row]) -> list[Row]:
    return list(takewhile(lambda row: row.cells[0] in names, rows))


def _is_factor(cells: list[str]) -> bool:
    """As "1.0e-03 *" or "times 60", which above two columns could pass for a row or a header."""
    if len(cells) != 2 or all(map(numbers.is_number, cells)):
        return False
    is_word = cells[0].isalpha() and cells[0].casefold() not in PLACEHOLDERS
    is_said = is_word or says_scale(Caption("", " ".join(cells)))
    return cells[1] in ("*", "\u00d7") or (is_said and numbers.is_number(cells[1]))


def _is_setting(cells: list[str]) -> bool:
    """As "AIC = 28.7", "steps: 100" or "1.0e-03 *", which programs print beside a matrix."""
    return (
        _is_factor(cells) or "=" in cells[1:-1] or (cells[0].endswith(":") and not any(cells[2:]))
    )


def _comments(rows: list[Row]) -> set[int]:
    """A row that starts with a mark is none if that is the name of a state, as "#1" may be."""
    marked = [row for row in rows if COMMENT.match(row.cells[0])]
    names = {cell for row in rows for cell in row.cells[1:]} if marked else set()

    def is_named(cells: list[str]) -> bool:
        bare = COMMENT.sub("", cells[0], 1)
        numbered = re.fullmatch(r"#\w+", cells[0]) and bare not in names and any(cells[2:])
        return bool(bare) and (
            cells[0] in names or bool(numbered and not any(map(numbers.is_word, cells[1:])))
        )

    return {row.line for row in marked if not is_named(row.cells)}


def _uncommented(row: Row) -> Row:
    """A comment as the header that it may be."""
    cells = [COMMENT.sub("", row.cells[0], 1), *row.cells[1:]]
    return Row(row.line, [] if any(c.endswith(":") for c in cells) else cells[not cells[0] :])


def _unwrapped(rows: list[Row]) -> list[Row]:
    """A matrix that was printed in blocks of columns, as R, pandas and MATLAB do, in one piece."""
    rows = [Row(line, cells[:-1] if cells[-1] == "\\" else cells) for line, cells in rows]
    runs = [list(run) for _, run in groupby(rows, _holds_numbers)]
    places = [k for k, run in enumerate(runs) if len(run) > 1 and _holds_numbers(run[0])]
    if len(places) < 2 or len({len(runs[k]) for k in places}) > 1:
        return rows
    # Either every block has a header and repeats the names of the rows, or none does.
    named = places[0] > 0 and len({tuple(row.cells[0] for row in runs[k]) for k in places}) == 1
    if sum(len(runs[k][0].cells) - named for k in places) != len(runs[places[0]]):
        return rows
    first, *others = ([runs[k - 1][-1], *runs[k]] if named else runs[k] for k in places)
    joined = {row.line: list(row.cells) for row in first}
    for block in others:
        for k, row in enumerate(block):
            joined[first[k].line] += row.cells[1:] if named and k else row.cells
    taken = {row.line for block in others for row in block}
    return [Row(line, joined.get(line, cells)) for line, cells in rows if line not in taken]


def _holds_numbers(row: Row) -> bool:
    return all(map(numbers.is_number, row.cells[1:][-2:] or row.cells)) and row.cells[0] != "Column"


def _spaced_names(rows: list[Row]) -> list[Row]:
    """A printed matrix whose names, such as "State 1", have spaces in them."""
    for k, header in enumerate(rows[:MARGIN]):
        body = rows[k + 1 :]
        labels = [row.cells[: -len(body)] for row in body]
        if not len(header.cells) == sum(map(len, labels)) > len(body) > 1:
            continue
        ends = pairwise(accumulate(map(len, labels), initial=0))
        names, above = list(map(" ".join, labels)), [" ".join(header.cells[a:b]) for a, b in ends]
        if column_order(names, above):
            pairs = zip(names, body, strict=True)
            body = [Row(row.line, [name, *row.cells[-len(names) :]]) for name, row in pairs]
            return [*rows[:k], Row(header.line, ["", *above]), *body]
    return rows
