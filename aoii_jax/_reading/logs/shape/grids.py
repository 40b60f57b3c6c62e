"""A log in any format as a grid of cells under named columns. Rows are indexed by their line."""

import io
import re
from collections.abc import Iterator
from importlib.util import find_spec
from itertools import chain, compress, islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from aoii_jax._files.files import decode, foreign_errors
from aoii_jax._model.errors import FileFormatError, InputError
from aoii_jax._model.limits import CELLS, LOG_BYTES, LOG_ROWS
from aoii_jax._reading import cells, packing, workbooks
from aoii_jax._reading.cells import Row
from aoii_jax._reading.logs.options import Options
from aoii_jax._reading.logs.shape import json_log
from aoii_jax._reading.logs.shape.header import REMARK, find_header

HEAD_ROWS = 20_000  # enough to show what each column holds
_HEAD_LINES = 200
_CHUNK_CELLS = 100_000  # the parser is quickest while its table of cells fits the cache
_SPARE_COLUMNS = 64  # for rows that are longer than any of the first lines
_SPLIT_SHARE = 0.4  # of the lines with digits; the others may be titles and footers
_DELIMITERS = [(mark, False) for mark in "\t;|,"] + [("\t", True), (" ", False)]
_MILLISECONDS = re.compile(r"[^,]*\d:\d\d:\d\d,(\d{3})[\s\]]")
_ALIGNMENT = re.compile(r"(?<=\S)(?: *\t[ \t]*|  +)(?=\S)")


class Grid(NamedTuple):
    """A column holds numbers, times, or text in which a blank is "". Some may have no name."""

    names: list[str]
    chunks: Iterator[pd.DataFrame]
    delimiter: str = ","
    titles: tuple[Row, ...] = ()
    unfinished: Row | None = None  # the last line, if it has no line end
    notes: tuple[str, ...] = ()
    by_row: bool = False  # there are no times, and each row is one slot
    spread: tuple[str, ...] = ()  # the columns that `sequences.unrolled` put below each other


class Sheet(NamedTuple):
    """A workbook, and the options that say how to read it."""

    data: bytes
    options: Options

    def rows(self) -> Iterator[Row]:
        return workbooks.sheet_rows(self.data, self.options.select, self.options.slotted)


def from_table(table: Any) -> Grid:
    """From a data frame or a mapping of columns. Rows are numbered from 1."""
    try:
        frame = pd.DataFrame(table)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"a log is a file, a data frame or a mapping of columns: {error}"
        ) from None
    if isinstance(frame.index, pd.PeriodIndex) and frame.index.is_monotonic_decreasing:
        frame = frame[::-1]  # periods are not read as times, but they show the newest row first
    if any(name is not None for name in frame.index.names) or frame.index.dtype.kind == "M":
        frame = frame.reset_index(allow_duplicates=True)
    return _in_memory(frame.set_axis(range(1, len(frame) + 1)))


def unpacked(log: Any, options: Options) -> tuple[Any, Options]:
    """The bytes of a file as text, a sheet or a table, and the options that are left to use."""
    if isinstance(log, bytes):
        log, select = packing.unpack(log, options.select, LOG_BYTES)
        options = options._replace(select=select)
        if log.startswith(packing.ZIP):
            return Sheet(log, options), options
        if log.startswith(b"PAR1"):
            log = _parquet_table(log)
        else:
            LOG_ROWS.check(log.count(b"\n"))
            log = decode(log, options.encoding)
    if not (isinstance(log, str) and json_log.is_json(log)):
        packing.check_no_parts(options.select)
    return log, options


def with_times(content: Any, options: Options) -> Grid:
    """The grid of what `unpacked` gives, in which a column shows which rows belong to the log."""
    if isinstance(content, Sheet):
        return _sheet(content.rows(), options)
    if not isinstance(content, str):
        return from_table(content)
    if json_log.is_json(content):
        table = json_log.table(content, options.select)
        return _in_memory(table)._replace(notes=json_log.stated_units(content))
    return _delimited(content, options)


def _in_memory(frame: pd.DataFrame) -> Grid:
    columns = {k: _plain(frame.iloc[:, k]) for k in range(frame.shape[1])}
    return Grid([str(name) for name in frame.columns], iter([pd.DataFrame(columns, copy=False)]))


def _plain(column: pd.Series) -> pd.Series:
    """Whatever stores the column, be it Arrow, categories or Python's objects."""
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind in "Mm":
        return column.array.__arrow_array__().to_pandas().set_axis(column.index)
    if column.dtype.kind in "Mm":
        return column
    if column.dtype.kind in "iuf":
        values = column.to_numpy(float, na_value=np.nan) if column.hasnans else column.to_numpy()
        return pd.Series(values, column.index)
    text = np.array([str(cell).replace("\0", " ") for cell in column.tolist()], object)
    return pd.Series(np.where(column.isna(), "", text), column.index, object)


def _parquet_table(data: bytes) -> pd.DataFrame:
    """The content of a Parquet file."""
    if find_spec("pyarrow") is None:
        raise FileFormatError("Parquet needs pyarrow; install it, or export the log as CSV")
    from pyarrow import BufferReader, parquet

    with foreign_errors("Parquet file"):
        file = parquet.ParquetFile(BufferReader(data))
        LOG_ROWS.check(file.metadata.num_rows)
        return file.read().to_pandas()


def _sheet(rows: Iterator[Row], options: Options) -> Grid:
    head = list(islice(rows, _HEAD_LINES))
    width = max(len(row.cells) for row in head)
    names, first = find_header([Row(row.line, row.padded(width)) for row in head], options)
    body = [row for row in chain(head, rows) if row.line >= first]
    width = max([len(names), *(len(row.cells) for row in body)])
    CELLS.check(width * len(body))
    cells = [row.padded(width) for row in body]
    frame = pd.DataFrame(cells, [row.line for row in body], range(width), object)
    return Grid(names, iter([frame]), "", tuple(row for row in head if row.line < first - 1))


def _delimited(text: str, options: Options) -> Grid:
    text, delimiter = cells.declared_delimiter(text)
    if delimiter is None:
        delimiter, aligned = _delimiter(first_lines(text))
        text = _ALIGNMENT.sub("\t", text) if aligned else text
    head = list(cells.split(first_lines(text), delimiter))
    names, first = find_header(head, options)
    last = next(cells.split(text[text.rfind("\n") + 1 :], delimiter), None)
    width = max(len(names), *(len(row.cells) for row in head))
    titles = tuple(row for row in head if row.line < first - 1)
    unfinished = last and Row(text.count("\n") + 1, last.cells)
    return Grid(names, chunks(text, delimiter, width, first), delimiter, titles, unfinished)


def first_lines(text: str) -> str:
    return "\n".join(text[: 2**20].split("\n")[:_HEAD_LINES])


def _delimiter(head: str) -> tuple[str, bool]:
    """The delimiter, and whether it is a tab that stands for any run of tabs or of spaces."""
    lines = [line for line in head.split("\n") if line.strip() and not REMARK.match(line)]
    fractions = [match[1] for match in map(_MILLISECONDS.match, lines) if match]
    if len(set(fractions)) > len(lines) / 2 and len(fractions) == len(lines):
        lines = [line.replace(",", ".", 1) for line in lines]  # a decimal mark, and no delimiter
    timed = np.array([bool(re.search(r"\d", line)) for line in lines], bool)
    if not any(line.endswith("\t") for line in compress(lines, timed)):
        lines = [line.rstrip("\t") for line in lines]  # they only align the header
    widths = {}
    for mark, aligned in _DELIMITERS:
        own = (_ALIGNMENT.sub("\t", line.strip()) if aligned else line for line in lines)
        rows = (next(cells.split(line, mark), Row(0, [])) for line in own)
        widths[mark, aligned] = np.array([len(row.cells) for row in rows], int)
    split = {trial: np.sum(own[timed] > 1) for trial, own in widths.items()}
    found = [trial for trial in split if split[trial] >= _SPLIT_SHARE * max(*split.values(), 1)]
    if not found:
        raise FileFormatError("a log needs at least two columns: a time and a state")
    if found[0][0] not in "\t ":  # times and notes have spaces, which replace only uneven tabs
        found = [trial for trial in found if trial in _DELIMITERS[:4]]

    def is_even(trial: tuple[str, bool]) -> bool:
        """Whether it splits most lines alike, from a header or from the first line on."""
        runs = np.split(np.arange(len(lines)), np.flatnonzero(np.diff(widths[trial])) + 1)
        run = max(runs, key=len)
        headed = run[0] == 0 or not timed[run[0]]
        return headed and widths[trial][run[0]] > 1 and len(run) > timed.sum() / 2

    return next(filter(is_even, found), found[0])


def chunks(text: str, delimiter: str, width: int, line: int) -> Iterator[pd.DataFrame]:
    """The rows from `line` on, with a column for each cell of the longest."""
    # Blank lines in front make the line in the parser's own messages the file's.
    above = sum(len(own.encode()) + 1 for own in text[: 2**20].split("\n")[: line - 1])
    data = b"\n" * (line - 1) + memoryview(text.encode())[above:]
    del text
    marks = _keep_only(data.replace(b"\t", b" ") if delimiter == " " else data, f"{delimiter}\n")
    most = width + _SPARE_COLUMNS
    while width < most and delimiter.encode() * width in marks:
        width += 1
    broken = b'"' in data and b'"' in _keep_only(data, '"\n').replace(b'""', b"")
    with foreign_errors("delimited text file"):
        for chunk in pd.read_csv(
            io.BytesIO(data),
            skiprows=line - 1,
            sep=r"\s+" if delimiter == " " else delimiter,
            names=range(width),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
            chunksize=max(1, _CHUNK_CELLS // width),
        ):
            heights = np.ones(len(chunk), int)
            if broken:  # a quoted cell may hold line ends
                heights += sum(chunk[k].str.count("\n").to_numpy(int) for k in chunk)
            chunk.index = line + np.cumsum(heights) - heights
            line += int(heights.sum())
            for start, row in chunk[heights > 1].iterrows():
                _check_quotes(start, row.tolist(), delimiter)
            yield chunk


def _keep_only(data: bytes, letters: str) -> bytes:
    return data.translate(None, bytes(set(range(256)) - set(letters.encode())))


def _check_quotes(line: int, row: list[str], delimiter: str) -> None:
    """A note may run over several lines, but not over lines that start like its own row."""
    start = re.sub(r"\d+", r"\\d+", re.escape(row[0].partition("\n")[0][:40]))
    if any(re.search(rf"\n{start}{re.escape(delimiter)}", cell) for cell in row):
        raise FileFormatError(f"line {line} opens a quote that swallows the rows after it")
