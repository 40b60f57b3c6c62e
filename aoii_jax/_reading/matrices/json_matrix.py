"""A square table in JSON."""

from typing import Any

from aoii_jax._files.files import check_version
from aoii_jax._files.sources import CHAIN_FORMAT, FORMAT, VERSION
from aoii_jax._model.axes import Axes
from aoii_jax._model.errors import FileFormatError
from aoii_jax._model.options import option
from aoii_jax._model.source import check_shape
from aoii_jax._model.text import quoted
from aoii_jax._reading import numbers, packing
from aoii_jax._reading.matrices.captions import Caption
from aoii_jax._reading.matrices.drafts import Draft
from aoii_jax._reading.matrices.edges import Edge, edge_columns, from_edges
from aoii_jax._reading.matrices.grid import from_cells

_MATRIX_KEYS = ("generator", "Q", "q", "matrix", "rates", "weights", "data")
_CHAIN_KEYS = ("probabilities", "P", "p")
_EDGE_KEYS = ("edges", "transitions", "links")
_NAME_KEYS = ("states", "names", "labels", "index")


def read_json(content: Any, select: str | None, layout: str | None, axes: Axes) -> Draft:
    """Rows, a list of edges or `{from: {to: rate}}`, bare or in an object with names and a unit."""
    # States may be called "Q" or "data" too.
    if not isinstance(content, dict) or (not select and all(map(_is_flat, content.values()))):
        packing.check_no_parts(select)
        return _draft(content, None, None, layout == "edges", axes)
    if content.get("format") in (FORMAT, CHAIN_FORMAT):
        check_version(content.get("version"), VERSION)
    keys = [key for key in ([select] if select else _MATRIX_KEYS + _EDGE_KEYS) if key in content]
    steps = [] if select else [key for key in _CHAIN_KEYS if key in content]
    keys = (steps or keys) if axes.entries == "probabilities" else (keys or steps)
    if len(keys := [key for key in keys if key != "weights"] or keys) != 1:
        problem = f"there is no key {quoted([select])}; " if select else ""
        raise FileFormatError(
            f"{problem}say with {option('select')} which key holds the table: {quoted(content)}"
        )
    if content.get("directed") is False:
        raise FileFormatError("the graph is undirected; a source needs a rate in each direction")
    names = next((content[key] for key in _NAME_KEYS if key in content), None)
    unit, columns = content.get("unit"), content.get("columns")
    if not all(isinstance(x, list | None) for x in (names, columns)) or not isinstance(
        unit, str | None
    ):
        raise FileFormatError("the states must be a list, and the unit must be text")
    states, columns = (x if x is None else [str(name) for name in x] for x in (names, columns))
    titles = [Caption(f"key {quoted(keys)}", keys[0])] + [
        Caption(f"key {quoted([key])}", f"{key}: {value!s:.200}")
        for key, value in content.items()
        if not isinstance(value, list | None) and key not in ("format", "unit", keys[0])
    ]
    draft = _draft(
        content[keys[0]], states, columns, layout == "edges" or keys[0] in _EDGE_KEYS, axes
    )
    draft = draft._replace(is_dtmc=content.get("format") == CHAIN_FORMAT)
    return draft._replace(unit=unit, titles=titles, how_to_note='add the entry "rows": "{}"')


def _draft(
    content: Any, states: list[str] | None, columns: list[str] | None, as_edges: bool, axes: Axes
) -> Draft:
    if isinstance(content, dict) and all(isinstance(row, dict) for row in content.values()):
        triples = [(i, j, rate or 0) for i, row in content.items() for j, rate in row.items()]
        is_frame = all(row.keys() == content.keys() for row in content.values())
        doubt = "pandas writes this form with the columns as the outer keys" if is_frame else ""
        return _edges(triples, states)._replace(doubt=doubt)
    if isinstance(content, list) and all(isinstance(item, dict) for item in content):
        return _named_edges(content, states, axes)
    if not isinstance(content, list) or not all(isinstance(row, list) for row in content):
        raise FileFormatError("expected a list of rows, a list of edges, or {from: {to: rate}}")
    if columns and axes.are_named(columns) and sorted(columns) != sorted(states or ()):
        records = [dict(zip(columns, row, strict=False)) for row in content]
        return _named_edges(records, None, axes)
    if as_edges or all(len(row) == 3 and _is_name(row[0]) for row in content):
        return _edges(content, states)
    for k, row in enumerate(content):
        if len(row) != len(content):
            raise FileFormatError(
                f"the matrix is not square: row {k + 1} has {len(row)} entries, for {len(content)} "
                'rows; a list of edges goes under the key "edges"'
            )
    check_shape((len(content), len(content)))
    grid = {
        f"row {i + 1}": ["" if cell is None and i == j else str(cell).strip() for j, cell in row]
        for i, row in enumerate(map(enumerate, content))
    }
    return from_cells(grid, 0, ".", states, columns)


def _is_flat(row: Any) -> bool:
    return isinstance(row, dict) and not any(isinstance(cell, dict) for cell in row.values())


def _is_name(cell: Any) -> bool:
    return isinstance(cell, str) and not numbers.is_number(cell)


def _named_edges(records: list[dict[str, Any]], states: list[str] | None, axes: Axes) -> Draft:
    """The order of an object's keys means nothing, so their names must."""
    places = {}
    for keys in set(map(tuple, records)):
        if not axes.are_named(keys) or len(keys) < 3:
            raise FileFormatError(f"an edge needs the keys from, to and rate, not {quoted(keys)}")
        rows = [list(map(str, record.values())) for record in records if tuple(record) == keys]
        places[keys] = [keys[k] for k in edge_columns(keys, rows, axes, "an edge")]
    triples = [[record[key] for key in places[tuple(record)]] for record in records]
    return _edges(triples, states)._replace(has_axes=True)


def _edges(triples: list[Any], states: list[str] | None) -> Draft:
    edges = []
    for k, triple in enumerate(triples, 1):
        if len(triple) != 3:
            raise FileFormatError(f"edge {k} needs a from-state, a to-state and a rate")
        start, end, rate = map(str, triple)
        edges.append(Edge(start, end, numbers.parse(rate.strip(), ".", f"edge {k}"), f"edge {k}"))
    return from_edges(edges, states)
