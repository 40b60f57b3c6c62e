"""A table that is laid out as a list of edges: two states and a number in each row."""

import re
from collections.abc import Sequence
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np

from aoii_jax._model import units
from aoii_jax._model.axes import Axes
from aoii_jax._model.errors import FileFormatError, warn
from aoii_jax._model.source import check_shape, for_probabilities
from aoii_jax._model.text import quoted, words
from aoii_jax._reading import numbers
from aoii_jax._reading.cells import TOTAL, Row
from aoii_jax._reading.matrices.captions import Caption
from aoii_jax._reading.matrices.drafts import Draft
from aoii_jax._reading.matrices.shape import Table, caption, is_size_or_date

TRIAL_ROWS = 20_000  # enough to show what each column holds
_RATE = {"rate", "rates", "intensity", "hazard", "lambda", "taux", "tasa", "tasso", "taxa"}
_PROBABILITY = {"p", "pr", "prob", "probability", "probabilities", "chance"}
_VALUE = {"weight", "cost", "penalty", "value", "q", "x", "estimate", "est", "mle"}
_DERIVED = {"log", "ln", "inverse", "ratio", "se", "sd", "std", "stderr", "error", "lower", "upper"}
_NO_RATE = re.compile(
    r"times?|duration|mtt[fr]?|mtbf|sojourn|holding|dwell|life(time)?|delay|latency|tau|pr|prob|"
    r"probab\w+|chance|percent(age)?|share|fraction|counts?|number|years|\w*dauer|anzahl|durée"
)
_UNIT = re.compile(
    r"(?i)(?:1? ?/|(?:per|pro|par|por) ) ?[^\W\d]+|\w+\^?(?:-1|⁻¹)|[kM]?Hz|%|(?:month|year)s?"
)


class Edge(NamedTuple):
    """One entry, and where the file has it."""

    start: str
    end: str
    value: float
    where: str


def from_edges(
    edges: Sequence[Edge], states: Sequence[str] | None = None, add: bool = False
) -> Draft:
    """The matrix of an edge list. With `add`, parallel edges add up; otherwise they are refused."""
    if states is None:
        states = list(dict.fromkeys([edge.start for edge in edges] + [edge.end for edge in edges]))
        if all(name.isascii() and name.isdigit() and len(name) < 100 for name in states):
            states.sort(key=int)
    check_shape((len(states), len(states)))
    index = {name: i for i, name in enumerate(states)}
    matrix, given = np.zeros((len(states),) * 2), np.zeros((len(states),) * 2, bool)
    for start, end, value, where in edges:
        if start not in index or end not in index:
            raise FileFormatError(f"{where}: unknown state {quoted({start, end} - set(index))}")
        place = index[start], index[end]
        if given[place] and not add:
            raise FileFormatError(
                f"{where}: the edge from {quoted([start])} to {quoted([end])} is given twice; "
                "add the two rates up, or drop one"
            )
        matrix[place] += value
        given[place] = True
    return Draft(matrix, states, absent=~given, is_list=True)


def read_edges(table: Table, axes: Axes, with_values: bool = True) -> Draft:
    """Without `with_values`, only the states are looked at."""
    header = find_header(table, axes)
    body = [row for row in table.body if row != header]
    if len(body) > 2 and _is_total(body):
        body = body[:-1]
    if header and {cell for row in body for cell in row.cells if cell} >= set(header.cells[:2]):
        raise FileFormatError(f"line {header.line} is an edge without a valid rate")
    names, start = (header.cells, header.line) if header else ([], body[0].line)
    axes = axes.for_names(*names)
    columns = edge_columns(names, [row.cells for row in body], axes, f"line {start}")
    loose = [row for row in table.rest if row.line not in table.comments]
    more = [row for row in loose if row.line > start and _has_number(row, columns[2])]
    body = sorted(body + more) if more else body
    _check_cells(body, names, columns)
    decimal = table.decimal_mark(row.cells[columns[2]] for row in body)
    edges = []
    for line, cells in body:
        (first, second, number), where = (cells[k] for k in columns), f"line {line}"
        value = numbers.parse(number, decimal, where) if with_values else 0.0
        edges.append(Edge(numbers.label(first), numbers.label(second), value, where))
    draft = from_edges(edges)
    for row in loose:
        if row not in more and (header is None or row.line > start):  # no edge is above a header
            _check_note(row, draft.states or (), len(edges), row.line < start)
    first, second, number = (names[k] if k < len(names) else "" for k in columns)
    return draft._replace(
        has_axes=axes.of(first) == 0 or axes.of(second) == 1,
        corner=Caption("the header", f"{first}, {second}" if words(first) != words(second) else ""),
        titles=[*table.titles([header, *more]), Caption("the header", number)],
    )


def _has_number(row: Row, place: int) -> bool:
    """Whether a line outside the block is an edge with a note, and no setting such as "n = 3"."""
    return "=" not in row.cells and numbers.is_number(row.padded(place + 1)[place])


def find_header(table: Table, axes: Axes) -> Row | None:
    """The header, with a cell for each column."""
    first, widths = table.body[0], {len(row.filled) for row in table.body}
    # pandas calls a column without a name 0, so that its header looks like an edge.
    others = {cell for row in table.body[1:] for cell in row.cells[:2] if cell}
    if first.cells[2:] in (["0"], ["2"]) and others.isdisjoint(first.cells[:2]):
        return first
    rows, most = [], max(widths)
    for row in table.above:
        filled = row.filled
        if table.delimiter == " " and axes.are_named(filled[:2]) and len(filled) >= most:
            filled[most - 1 :] = [" ".join(filled[most - 1 :])]
        # R leaves out the name of its row numbers. With commas, decimal ones look the same.
        if (
            table.delimiter != ","
            and len(filled) == min(widths) - 1 > 2
            and _are_row_numbers([r.cells[0] for r in table.body])
        ):
            filled = ["", *filled]
        if sum(map(bool, filled)) >= 3 and (len(filled) <= most or table.delimiter != " "):
            rows.append(Row(row.line, filled))
    named = [row for row in rows if axes.are_named(row.cells)]
    plain = [row for row in rows if row.line not in table.comments and len(row.cells) in widths]
    return next(iter(named + plain), None)


def _are_row_numbers(cells: Sequence[str]) -> bool:
    return all(map(str.isdecimal, cells)) and all(int(a) < int(b) for a, b in pairwise(cells))


def _is_total(body: list[Row]) -> bool:
    """Whether the last row is called a total, which no other row has for a state."""
    name = next(filter(None, body[-1].cells))
    return bool(TOTAL.match(name)) and all(name not in row.cells for row in body[:-1])


def edge_columns(header: Sequence[str], rows: list[list[str]], axes: Axes, where: str) -> list[int]:
    """The places of the two states and of the number."""
    width = len(header) or min(map(len, rows))
    if width < 3 or not rows:
        return [0, 1, 2]
    columns = []
    for k, name in enumerate(header or [""] * width):
        said = set(words(re.sub(r"\bper\b.*|_per_.*|/.*|\w+\^?-1", "", name)))
        cells = ["".join(row[k : k + 1]) for row in rows[:TRIAL_ROWS]]
        columns.append(_Column(k, name, said, cells))
    ends = _state_columns(columns, axes, where)
    number = _number_column([column for column in columns if column not in ends], axes, where)
    return [column.place for column in (*ends, number)]


class _Column(NamedTuple):
    place: int
    name: str
    words: set[str]
    cells: list[str]

    @property
    def is_rate(self) -> bool:
        return bool(self.words & _RATE) and not self.words & _DERIVED


def _only(columns: list[_Column], what: str, where: str) -> _Column | None:
    if len(columns) > 1:
        raise FileFormatError(
            f"{where}: each of {quoted(column.name for column in columns)} could be the {what}; "
            "rename or remove all but one"
        )
    return columns[0] if columns else None


def _state_columns(columns: list[_Column], axes: Axes, where: str) -> list[_Column]:
    """Every state is left and entered, so the two hold the same labels. Names give their order."""
    free = [c for c in columns if not c.is_rate and not any(map(_NO_RATE.fullmatch, c.words))]
    if columns[1].name and not columns[0].name:
        free = free[1:]  # row numbers
    named = []
    for side, usual in enumerate((axes.rows[0], axes.columns[0])):
        found = [column for column in free if axes.of(column.name) == side]
        found = [column for column in found if usual in column.words] or found
        found = [column for column in found if axes.is_bare(column.name)] or found
        named.append(_only(found, f"{usual} column", where))
    pairs = [pair for pair in combinations(free, 2) if all(c in (None, *pair) for c in named)]
    alike = [(a, b) for a, b in pairs if set(a.cells) == set(b.cells) != {a.cells[0]}]
    pair = (alike or pairs or [(columns[0], columns[1])])[0]
    rest = [column for column in pair if column not in named]
    return [column or rest.pop(0) for column in named]


def _number_column(columns: list[_Column], axes: Axes, where: str) -> _Column:
    """Each test narrows the columns down, unless none passes it."""
    for test in (
        lambda column: any(map(numbers.is_number, column.cells)),
        lambda column: column.name,
        lambda column: axes.entries == "probabilities" and column.words & _PROBABILITY,
        lambda column: column.is_rate,
        lambda column: column.words == {"rate"},
        lambda column: column.words & _VALUE and not column.words & _DERIVED,
        lambda column: column.place > 0 or not _are_row_numbers(column.cells),
    ):
        columns = list(filter(test, columns)) or columns
    number = (columns[0].name and _only(columns, "rate", where)) or columns[0]
    other = any(_is_no_rate(word) or units.in_word(word) or word == "p" for word in number.words)
    if axes.entries == "rates" and ("%" in number.name or (other and not number.is_rate)):
        raise FileFormatError(
            f"{where}: the column {quoted([number.name])} does not hold rates. A rate is the "
            "number of jumps per unit time, which is 1 over a mean time; convert it, and name "
            f"it rate. {for_probabilities()}"
        )
    return number


def _check_cells(body: list[Row], names: list[str], columns: list[int]) -> None:
    """Refuse a row that lacks a cell, has a number in no column, or has a unit of its own."""
    numbering = {0} if _are_row_numbers([row.cells[0] for row in body]) else set()
    known = {*columns, *(k for k, name in enumerate(names) if name), *numbering}
    called = [k for k, name in enumerate(names) if re.fullmatch(r"(?i)(rate.|time.)?units?", name)]
    seen, spare = set(), set()
    for line, cells in body:
        if len(cells) <= max(columns) or not all(cells[k] for k in columns):
            raise FileFormatError(f"line {line}: an edge needs a from-state, a to-state and a rate")
        others = [(k, cell) for k, cell in enumerate(cells) if cell and k not in columns]
        if stray := [cell for k, cell in others if k not in known and numbers.is_number(cell)]:
            raise FileFormatError(
                f"line {line}: {quoted(stray)} is in no named column; if a comma is the decimal "
                "mark, put the number in quotes"
            )
        own = tuple(cell for k, cell in others if k in called or _is_unit(cell))
        seen |= {own} if own else set()
        spare |= {k for k, cell in others if re.search(r"\d", cell) and not _is_unit(cell)}
        if len(seen) > 1:
            raise FileFormatError(f"line {line} has another unit; give all rates in one unit")
    # Numbers beside a rate may scale it, unless they are known to be its error or its evidence.
    found = [names[k] for k in sorted(spare - numbering) if k < len(names)]
    if found := [name for name in found if not any(map(_is_no_rate, words(name)))]:
        warn(f"the column {quoted(found)} was not used; if it scales the rates, write them in full")


def _is_no_rate(word: str) -> bool:
    return word in _DERIVED or word == "n" or bool(_NO_RATE.fullmatch(word))


def _is_unit(cell: str) -> bool:
    return bool(_UNIT.fullmatch(cell) or (units.in_word(cell) and not cell.isupper()))


def _check_note(row: Row, states: Sequence[str], count: int, is_above: bool) -> None:
    """Refuse a line outside the list that could be a damaged edge."""
    names = {word for name in states for word in name.split() if not numbers.is_number(word)}
    text = caption(row).text
    if is_above and is_size_or_date(text, len(states), count):
        return
    start = (said := re.split(r"[\s,;|]+", text))[:2]
    short = len(said) <= 3 and (
        not names.isdisjoint(start) or (numbers.is_number(start[0]) and not is_above)
    )
    edge = re.fullmatch(r"[^\t,;|]+([\t,;|])[^\t,;|]+\1 ?[\d.,e-]+", text)
    if short or edge or all(word in names or numbers.is_number(word) for word in start):
        raise FileFormatError(
            f"{caption(row)} is neither a whole row of the table nor a title; mend it, or make it "
            "a comment with #"
        )
