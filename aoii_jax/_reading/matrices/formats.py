"""The one reader of square tables. The content of a file shows its format."""

import os
import re
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from aoii_jax._files.files import check_version, decode, parse_json, reading
from aoii_jax._files.sources import VERSION
from aoii_jax._model.axes import Axes
from aoii_jax._model.checks import one_of
from aoii_jax._model.errors import AoIIWarning, FileFormatError, InputError, LimitError, warn
from aoii_jax._model.limits import FILE_BYTES, SOURCE_LINES
from aoii_jax._model.options import option
from aoii_jax._reading import cells, packing, workbooks
from aoii_jax._reading.matrices import binary, json_matrix, layouts, model_checkers
from aoii_jax._reading.matrices.captions import Caption
from aoii_jax._reading.matrices.drafts import Draft
from aoii_jax._reading.matrices.grid import read_grid
from aoii_jax._reading.matrices.layouts import Readings
from aoii_jax._reading.matrices.shape import Table, caption

Built = TypeVar("Built")

_STAMP = re.compile(r'"?# aoii_jax (generator|chain) version (\d+)(?: unit ([^\n]*?))?"?[,;\t]*\n')
_OWN_HEADER = re.compile('^[" ]*state[" ]*([,;\t| ])', re.MULTILINE | re.IGNORECASE)


class Options(NamedTuple):
    """See `read_source`."""

    layout: str | None
    select: str | None
    decimal: str | None
    encoding: str | None


def read_square(table: Any, options: Options, axes: Axes, build: Callable[[Draft], Built]) -> Built:
    """What `build` makes of a file or a frame. Of several possible layouts, it must accept one."""
    if options.layout is not None:
        one_of("layout", options.layout, layouts.LAYOUTS)
    if options.decimal is not None:
        one_of("decimal", options.decimal, (".", ","))
    is_file = isinstance(table, str | bytes | os.PathLike)
    with reading(table) if is_file else nullcontext(_as_csv(table)) as data:
        data, select = packing.unpack(data, options.select, FILE_BYTES)
        suffix = Path(os.fspath(table).lower().removesuffix(".gz")).suffix if is_file else ""
        found = _read(data, suffix, options._replace(select=select), axes)
        return _only_valid({"matrix": lambda: found} if isinstance(found, Draft) else found, build)


def _as_csv(frame: Any) -> bytes:
    """A data frame takes the way of a file, with the names of its axes in the corner."""
    if not hasattr(frame, "to_csv") or frame.ndim != 2:
        raise InputError("give the path of a file, or a data frame; Source and Chain take arrays")
    named = [str(axis.name) for axis in frame.axes if axis.name is not None]
    has_row_numbers = frame.index.name is None and frame.index.dtype.kind == "i"
    if has_row_numbers and frame.shape[1] == len(frame) + 1 and frame.columns[0] not in frame.index:
        return frame.to_csv(index=False).encode()  # the states are in its first column
    return frame.to_csv(index_label="\\".join(named) if len(named) == 2 else None).encode()


def _read(data: bytes, suffix: str, options: Options, axes: Axes) -> Draft | Readings:
    layout, select, decimal, encoding = options
    if data.startswith(packing.ZIP):
        if all(name.endswith(".npy") for name in packing.members(data)):
            return binary.read_npz(data, select)
        return layouts.readings(workbooks.sheet_rows(data, select), "", decimal, layout, axes)
    if re.match(rb"MATLAB \d\.\d MAT", data) or (suffix == ".mat" and b"\0" in data[:20]):
        return binary.read_mat(data, select)
    if data.startswith(b"PAR1"):
        raise FileFormatError("Parquet is read for logs only; export the table as CSV")
    if data.startswith(binary.NPY_MAGIC):
        packing.check_no_parts(select)
        return binary.read_npy(data)
    SOURCE_LINES.check(data.count(b"\n"))
    text = decode(data, encoding)
    if stamp := _STAMP.search(text[:2000]):
        packing.check_no_parts(select)
        return _own_table(text, stamp, decimal, axes)
    if suffix == ".json" or re.match(r'\s*(?:\{\s*"|\[\s*[\[{])', text):
        try:
            content = parse_json(text)
        except FileFormatError:
            if '"' in text or not cells.literal_rows(text):  # NumPy prints brackets without commas
                raise
        else:
            return json_matrix.read_json(content, select, layout, axes)
    packing.check_no_parts(select)
    return _read_text(text, suffix, options, axes)


def _read_text(text: str, suffix: str, options: Options, axes: Axes) -> Draft | Readings:
    start = text[:2000].lstrip()
    if start.lower().startswith("%%matrixmarket"):
        return binary.read_matrix_market(text)
    if suffix == ".drn" or "@nr_states" in start:
        return model_checkers.read_drn(text)
    if suffix == ".tra" or model_checkers.looks_like_tra(start):
        return model_checkers.read_tra(text)
    if re.search(r"[\[{]", start) and (rows := cells.literal_rows(text)):
        found = layouts.readings(rows, ",", ".", options.layout, axes)
        return {name: partial(_with_titles, read, text) for name, read in found.items()}
    if re.search(r"(?m)^[^#%\n]*?(\d\s*\*\s*[\w.(]*\[+\s*-?\d|\d\s*\]+\)?\s*[*/]\s*\d)", start):
        raise FileFormatError("the matrix has a scale factor; write the numbers in full")
    return layouts.readings(*cells.text_rows(text), options.decimal, options.layout, axes)


def _with_titles(read: Callable[[], Draft], code: str) -> Draft:
    titles = []
    for k, line in enumerate(code.split("\n"), 1):
        if cells.NOTE.match(line):
            titles.append(Caption(f"line {k}", line.strip(), is_title=True))
        elif comment := re.search("[#%].*", line):
            titles.append(Caption(f"line {k}", comment[0], is_comment=True))
    return read()._replace(titles=titles)


def _own_table(text: str, stamp: re.Match[str], decimal: str | None, axes: Axes) -> Draft:
    """What `write_source` wrote, perhaps saved again by a spreadsheet."""
    check_version(int(stamp[2]), VERSION)
    if (header := _OWN_HEADER.search(text, stamp.end())) is None:
        raise FileFormatError("the header that starts with 'state' is missing")
    body = "\n" * text.count("\n", 0, header.start()) + text[header.start() :]
    rows = [row for row in cells.split(body, header[1]) if any(row.cells[1:])]
    if len(rows) < 3:
        raise FileFormatError("the table is cut short")
    draft = read_grid(Table(rows, [], set(), header[1], decimal), axes, numeric_names=True)
    used = {row.line for row in rows} | {text.count("\n", 0, stamp.end())}
    added = [caption(row) for row in cells.split(text, header[1]) if row.line not in used]
    draft = draft._replace(titles=[title._replace(is_comment=True) for title in added])
    states = [name.removeprefix("'") for name in draft.states or ()]
    return draft._replace(states=states, unit=stamp[3], is_dtmc=stamp[1] == "chain")


def _only_valid(readings: Readings, build: Callable[[Draft], Built]) -> Built:
    """The one reading that builds. If none does, the likeliest one's error stands."""
    valid: dict[str, tuple[Built, list[warnings.WarningMessage]]] = {}
    errors: list[InputError] = []
    for layout, read in readings.items():
        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                valid[layout] = build(read()), caught
        except LimitError:
            raise
        except InputError as error:
            errors.append(error)
    if len(valid) > 1:
        options = " or ".join(option("layout", layout) for layout in valid)
        raise FileFormatError(f"the table can be read in more than one way; give {options}")
    if not valid:
        raise errors[0]
    ((built, caught),) = valid.values()
    for notice in caught:
        if issubclass(notice.category, AoIIWarning):
            warn(str(notice.message))
    return built
