"""A log in JSON or JSON lines, as a table. Nested keys become columns such as `data.state`."""

import json
import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

from aoii_jax._files.files import parse_json
from aoii_jax._model.errors import FileFormatError, warn
from aoii_jax._model.limits import JSON_DEPTH
from aoii_jax._model.options import option
from aoii_jax._model.text import quoted
from aoii_jax._reading.logs import names

Record = dict[str, Any]
_NO_ROWS = "found no list of rows to select; build a data frame, and pass that"
_NESTED = "[...]"  # the cell that stands for a list of rows within a row


def is_json(text: str) -> bool:
    """Whether the text starts as JSON does, and not as a time in brackets."""
    return bool(re.match(r'\s*(?:\{\s*"|\[\s*[\[{]|\[\s*(?:"[^"\n]*"|[-\d.]+)\s*,)', text[:1000]))


def table(text: str, select: str | None) -> pd.DataFrame:
    """Rows are numbered by line in JSON lines, and otherwise from 1."""
    is_lines = re.match(r"\s*(?:\{.*\}|\[.*\])\s*\n\s*[\[{]", text[: 2**20])
    lines = _lines(text) if is_lines else {}
    found: dict[str, list[Record]] = {}
    for path, rows in _tables(list(lines.values()) if is_lines else parse_json(text), "", 1):
        found.setdefault(path, []).extend(rows)
    path = _chosen(found, select)
    numbers = list(lines) if len(lines) == len(found[path]) else range(1, len(found[path]) + 1)
    return pd.DataFrame(found[path], numbers, dtype=object)


def stated_units(text: str) -> tuple[str, ...]:
    """Entries such as `"unit": "ms"`, which stand before or after the rows."""
    return tuple(re.findall(r'(?i)"?units?"\s*:\s*"\w+"', text[:1000] + text[-1000:]))


def _lines(text: str) -> dict[int, Any]:
    records, lines = {}, text.split("\n")
    for number, line in enumerate(lines, 1):
        try:
            if line.strip():
                records[number] = json.loads(line)
        except (ValueError, RecursionError):
            if number < len(lines):
                raise FileFormatError(f"line {number} is not a whole JSON value") from None
            warn(f"line {number}, the last, is cut short and was left out")
    return records


def _chosen(found: dict[str, list[Record]], select: str | None) -> str:
    """A list that has one row, or holds no time, is only a wrapper of the lists within it."""
    paths = [path for path in found if select is None or f".{select}." in f"{path}."]
    if f".{select}" in found:
        return f".{select}"
    rows = [p for p in paths if len(found[p]) > 1 and any(map(_has_time, found[p][:100]))] or paths
    outer = [p for p in rows if not any(p.startswith(f"{other}.") for other in rows)]
    outer = [p for p in outer if p.count(".") == 1] or outer  # beside pandas' schema.fields
    if len(outer) != 1:
        keys = quoted(path[1:] for path in outer or found if path)
        problem = f"there are no rows under {quoted([select])}; " if select and not outer else ""
        remedy = f"choose the key of the rows with {option('select')}: {keys}" if keys else _NO_ROWS
        raise FileFormatError(problem + remedy)
    return outer[0]


def _has_time(row: Record) -> bool:
    return any(re.search(r"^\d|\d:\d", str(row[key])) for key in row if names.hint(key) != "device")


def _tables(content: Any, path: str, depth: int) -> Iterator[tuple[str, list[Record]]]:
    """Every list of rows, with the keys that lead to it."""
    JSON_DEPTH.check(depth)
    if isinstance(content, dict):
        if isinstance(content.get("columns"), list) and _is_rows(content.get("data")):
            yield f"{path}.data", _records(content["data"], content["columns"])
        elif columns := _columns(content):
            yield path, _records(list(map(list, zip(*columns, strict=True))), list(content))
        else:
            for key, value in content.items():
                yield from _tables(value, f"{path}.{key}", depth + 1)
    elif _is_rows(content) and all(part == [] or _is_rows(part) for part in content):
        for part in content:  # a list for each device, which only its first row may name
            for own, rows in _tables(part, path, depth + 1):
                named = {k: v for k, v in rows[0].items() if names.hint(k) == "device"}
                yield own, [named | row for row in rows]
    elif _is_rows(content):
        records = _records(content, None)
        yield path, records
        for item, record in zip(content, records, strict=True):
            if _NESTED in record.values():
                inherited = {key: value for key, value in record.items() if _is_label(key, value)}
                for own, rows in _tables(item, path, depth + 1):
                    yield own, [inherited | row for row in rows if own != path]


def _is_label(key: str, value: Any) -> bool:
    """What an outer record says of all the rows in it, which its times and totals do not."""
    text = isinstance(value, str) and value != _NESTED and not value[:1].isdigit()
    return names.hint(key) == "device" or (text and names.hint(key) != "state")


def _is_rows(value: Any) -> bool:
    return isinstance(value, list) and any(isinstance(item, list | dict) for item in value[:1])


def _columns(content: Record) -> list[list[Any]] | None:
    """The values, if they are columns of one length: lists, or objects with the same keys."""
    parts = list(content.values())
    if all(isinstance(part, dict) and part.keys() == parts[0].keys() for part in parts):
        parts = [[part[key] for key in parts[0]] for part in parts]
    plain = all(isinstance(part, list) and part and not _is_rows(part) for part in parts)
    return parts if plain and len(parts) > 1 and len(set(map(len, parts))) == 1 else None


def _records(items: list[Any], keys: list[Any] | None) -> list[Record]:
    rows = []
    for number, item in enumerate(items, 1):
        if isinstance(item, list):
            if keys and len(keys) != len(item):
                raise FileFormatError(f"row {number} does not have one value for each column")
            item = dict(zip(map(str, keys or range(1, len(item) + 1)), item, strict=True))
        if not isinstance(item, dict):
            raise FileFormatError(f"row {number} is neither an object nor a list")
        rows.append(_flat(item, "", 1))
    return rows


def _flat(record: Record, prefix: str, depth: int) -> Record:
    JSON_DEPTH.check(depth)
    row: Record = {}
    for key, value in record.items():
        if isinstance(value, dict):
            row |= _flat(value, f"{prefix}{key}.", depth + 1)
        else:
            row[prefix + key] = _NESTED if _is_rows(value) else value
    return row
