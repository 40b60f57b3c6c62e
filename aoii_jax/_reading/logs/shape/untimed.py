"""A log that has no times, because each row is one slot."""

import io
import re
from typing import Any

import pandas as pd

from aoii_jax._files.files import decode, foreign_errors
from aoii_jax._model.limits import LOG_BYTES, LOG_ROWS
from aoii_jax._reading import cells, packing, workbooks
from aoii_jax._reading.logs import names
from aoii_jax._reading.logs.options import several
from aoii_jax._reading.logs.shape import grids, json_log
from aoii_jax._reading.logs.shape.header import REMARK

_HEAD_ROWS = 200


def table(log: Any, options: dict[str, Any]) -> pd.DataFrame | None:
    """The rows of a file's content or of a table; None if a column may hold times or durations."""
    if any(options.get(role) for role in ("time", "end", "duration")):
        return None
    if not isinstance(log, bytes):
        grid = grids.from_table(log)
        frame = next(grid.chunks).set_axis(grid.names, axis=1)
        return frame if _is_untimed(frame, options) else None
    data, select = packing.unpack(log, options.get("select"), LOG_BYTES)
    if data.startswith(b"PAR1"):
        packing.check_no_parts(select)
        return table(grids.parquet_table(data), options)
    if data.startswith(packing.ZIP):
        rows = {row.line: row.cells for row in workbooks.sheet_rows(data, select, any_cells=True)}
        lines = range(min(rows, default=1), max(rows, default=1) + 1)
        frame = _named(pd.DataFrame([rows.get(line, [""]) for line in lines]).fillna(""))
        return frame if _is_untimed(frame, options) else None
    LOG_ROWS.check(data.count(b"\n"))
    text = decode(data, options.get("encoding"))
    if json_log.is_json(text):
        return table(json_log.table(text, select), options)
    packing.check_no_parts(select)
    return _delimited(text, options)


def _delimited(text: str, options: dict[str, Any]) -> pd.DataFrame | None:
    text, declared = cells.declared_delimiter(text)
    text = text.strip()
    head = [line for line in text[: 2**20].split("\n")[:_HEAD_ROWS] if not REMARK.match(line)]
    marks = [mark for mark in "\t;|," if mark != options.get("decimal")]
    delimiter = declared or next((m for m in marks if any(m in line for line in head)), None)
    # A space may be within a label. If it stands beside a time, no line comes back.
    if (
        delimiter is None
        and len(set(head)) > len(head) / 2
        and re.search(r"\d\s|\s\d", "_".join(head))
    ):
        return None
    rows = [row.cells for row in cells.split("\n".join(head), delimiter or "\t")]
    if len(set(map(len, rows))) != 1 or not _is_untimed(_named(pd.DataFrame(rows)), options):
        return None
    with foreign_errors("delimited text file"):
        frame = pd.read_csv(
            io.StringIO(re.sub(rf"(?m)^(?:{REMARK.pattern}).*\n?", "", text)),
            sep=delimiter or "\t",
            header=None,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,  # a blank line is a slot whose state is unknown
            skipinitialspace=True,
        )
    return _named(frame)


def _named(frame: pd.DataFrame) -> pd.DataFrame:
    """The first row is a header if it has a word that never comes back, as every state must."""
    first = [str(cell).strip() for cell in frame.iloc[0]]
    is_new = (frame.iloc[1:] != frame.iloc[0]).all()
    if any(new and re.search(r"[^\W\d]", cell) for new, cell in zip(is_new, first, strict=True)):
        return frame.iloc[1:].set_axis(first, axis=1)
    return frame.set_axis([str(k + 1) for k in range(len(first))], axis=1)


def _is_untimed(frame: pd.DataFrame, options: dict[str, Any]) -> bool:
    """Whether no column has digits, but for the state and those that the options name."""
    header = list(frame.columns)
    given = [options.get("state"), options.get("device"), *several(options.get("ignore"))]
    known = {str(name).casefold() for name in given if name}
    free = [k for k, name in enumerate(header) if not {name.casefold(), str(k + 1)} & known]
    if not options.get("state"):
        called = [k for k in free if names.hint(header[k]) == "state"]
        if called or len(free) == 1:
            free.remove((called or free)[0])
    head = frame.iloc[:_HEAD_ROWS, free].astype(str)
    return not re.search(r"\d", "".join(head.to_numpy().ravel()))
