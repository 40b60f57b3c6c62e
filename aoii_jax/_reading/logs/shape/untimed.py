"""A slotted log that has no times, so that the order of its cells is the order of its slots."""

import csv
import re
from collections.abc import Mapping, Sequence
from itertools import islice
from statistics import median_high
from typing import Any

import numpy as np
import pandas as pd

from aoii_jax._files.files import foreign_errors, parse_json
from aoii_jax._model.errors import warn
from aoii_jax._model.limits import CELLS
from aoii_jax._model.options import option
from aoii_jax._model.text import quoted
from aoii_jax._reading import cells, numbers
from aoii_jax._reading.logs.options import Options
from aoii_jax._reading.logs.shape import grids, json_log, sequences
from aoii_jax._reading.logs.shape.grids import HEAD_ROWS, Grid
from aoii_jax._reading.logs.shape.header import REMARK
from aoii_jax._reading.logs.types import labels

_MOST_TITLES = 10


def grid(content: Any, options: Options) -> Grid | None:
    """The grid of what `grids.unpacked` gives; None if a column holds times or durations."""
    if options.time or options.end or options.duration:
        return None
    if isinstance(content, str) and not json_log.is_json(content):
        return _of_text(content, options)
    if isinstance(content, grids.Sheet):
        rows = dict(content.rows())
        lines = range(min(rows, default=1), max(rows, default=1) + 1)
        frame, header, titles = _under_header({line: rows.get(line, []) for line in lines})
        return _with_titles(_of_table(frame, header, options), titles)
    if isinstance(content, str) and _are_json_lists(content, options):
        content = parse_json(content)
    elif isinstance(content, str):
        content = json_log.table(content, options.select)
    if lists := _lists(content):
        frame = _frame({k: list(map(_text, row)) for k, row in enumerate(lists, 1)})
        header = [str(k + 1) for k in frame]
        if places := sequences.across(frame, header, options, are_lists=True):
            return sequences.unrolled(frame, header, places, options)
    table = grids.from_table(content)
    found = _of_table(next(table.chunks), table.names, options)
    index = content.index if isinstance(content, pd.DataFrame | pd.Series) else pd.Index([])
    is_unused = found and found.by_row and not any(index.names)
    if is_unused and (index.nlevels > 1 or index.has_duplicates):
        warn(
            "the index has levels or repeats, and was not used; if it separates sequences, give "
            f"them a column, and name that with {option('device')}"
        )
    return found


def _of_table(frame: pd.DataFrame, header: list[str], options: Options) -> Grid | None:
    if places := sequences.across(frame, header, options):
        return sequences.unrolled(frame, header, places, options)
    if sequences.has_time(frame[:HEAD_ROWS], header, options):
        return None
    return Grid(header, iter([frame]), by_row=True)


def _of_text(text: str, options: Options) -> Grid | None:
    text, declared = cells.declared_delimiter(text.rstrip())
    delimiter = declared or _delimiter(grids.first_lines(text), options)
    head, header, titles = _under_header(_split(text, delimiter, HEAD_ROWS))
    if places := sequences.across(head, header, options):
        whole = _frame(_split(text, delimiter, None)).loc[head.index[0] :]
        more = range(len(header), whole.shape[1])  # later lines may be longer
        places += more if places[-1] == len(header) - 1 else []
        header += [str(k + 1) for k in more]
        return _with_titles(sequences.unrolled(whole, header, places, options), titles)
    if head.empty or sequences.has_time(head, header, options):
        return None
    chunks = grids.chunks(text, delimiter, len(header), head.index[0])
    return _with_titles(Grid(header, chunks, delimiter, by_row=True), titles)


def _with_titles(found: Grid | None, titles: list[str]) -> Grid | None:
    """Without times, nothing in the cells could show that a title is harmless."""
    if found and titles:
        warn(f"{quoted(title[:60] for title in titles)} was taken for a title, and left out")
    return found


def _delimiter(head: str, options: Options) -> str:
    lines = [line for line in head.split("\n") if line.strip() and not REMARK.match(line)]
    for mark in "\t;|,":
        if mark != options.decimal and 2 * sum(mark in line for line in lines) >= len(lines):
            return mark
    # A space may be within a label. Then lines come back, and differ in their first and last words.
    spaced = [words for words in map(str.split, lines) if len(words) > 1]
    firsts, lasts = ({words[k] for words in spaced} for k in (0, -1))
    top = spaced[0] if len(spaced) == len(lines) > 0 and lines.count(lines[0]) == 1 else []
    is_table = options.state in top or (_has_state(top) and max(len(firsts), len(top)) > 2)
    are_cells = is_table or len(set(lines)) > len(lines) / 2 or len(firsts & lasts) > 1
    return " " if are_cells and 2 * len(spaced) >= len(lines) else "\t"


def _split(text: str, delimiter: str, most: int | None) -> dict[int, list[str]]:
    """The cells of the first lines, but for comments. A blank line has none."""
    found = enumerate(islice(re.finditer(r".*\n|.+", text), most), 1)
    lines = {k: match[0] for k, match in found if not REMARK.match(match[0])}
    if delimiter == " ":
        lines = {k: " ".join(line.split()) for k, line in lines.items()}
    with foreign_errors("delimited text file"):
        rows = (next(csv.reader([line], delimiter=delimiter), []) for line in lines.values())
        return {k: [cell.strip() for cell in row] for k, row in zip(lines, rows, strict=True)}


def _frame(rows: Mapping[int, Sequence[str]]) -> pd.DataFrame:
    width = max(map(len, rows.values()), default=0)
    CELLS.check(width * len(rows))
    block = np.full((len(rows), width), "", object)
    for own, row in zip(block, rows.values(), strict=True):
        own[: len(row)] = row
    return pd.DataFrame(block, np.array(list(rows), int), dtype=object)


def _under_header(rows: dict[int, list[str]]) -> tuple[pd.DataFrame, list[str], list[str]]:
    """The rows of slots, the names of their columns, and the titles."""
    filled = [line for line, row in rows.items() if any(row)]
    width = median_high([len(rows[line]) for line in filled] or [0])
    frame, above = _frame(rows), []
    for line in filled[:-1][:_MOST_TITLES]:
        if not _is_heading(rows[line], frame.loc[line + 1 :].to_numpy()):
            break
        above.append(line)
        if sum(map(bool, rows[line])) >= max(2, width - 1):
            break
    header = rows[above[-1]] if above and len(rows[above[-1]]) >= min(width, 2) else []
    frame = frame.loc[min(filled[len(above) :], default=1) :]
    numbered = [str(k + 1) for k in range(len(header), frame.shape[1])]
    titles = [" ".join(rows[line]) for line in above[: len(above) - bool(header)]]
    return frame, header + numbered, titles


def _is_heading(row: list[str], below: np.ndarray) -> bool:
    """Whether the cells number the columns, or are words that do not come back as states must."""
    own = [cell for cell in row if cell]
    if len(set(own)) < len(own):
        return False
    if _has_state(own):  # a header comes back where files were joined
        below = below[(below[:, : len(row)] != row).any(1)]
    seen = set(below.ravel())
    is_new = np.array([cell not in seen for cell in own])
    if len(own) > 2 and all(map(str.isdecimal, own[1:])):
        counts = (np.diff([int(cell[:18]) for cell in own[1:]]) == 1).all()
        if counts and (is_new[1:].any() or len(own) > 3):
            return True
    has_word = own == ["0"] or not all(map(numbers.is_number, own))
    comes_back = any(cell and cell in below[:, k] for k, cell in enumerate(row))
    return has_word and not comes_back and bool(is_new.mean() >= 0.5)


def _has_state(header: list[str]) -> bool:
    return any(cell.casefold() in ("state", "status") for cell in header)


def _are_json_lists(text: str, options: Options) -> bool:
    """Whether it is one value, and has only lists in it, or lists of several lengths by name."""
    if options.select or text.lstrip().rfind("{") > 0 or re.search(r"\]\s*\[", text):
        return False
    return text.lstrip()[0] == "[" or bool(_lists(parse_json(text)))


def _lists(content: Any) -> list[Any]:
    """The lists in a list. Those of a mapping are columns, unless they differ in length."""
    is_mapping = isinstance(content, Mapping)
    if not (is_mapping or isinstance(content, list | tuple | pd.Series)):
        return []
    rows = content.values() if is_mapping else content
    if not all(isinstance(row, list | tuple | np.ndarray | pd.Series) for row in rows):
        return []
    return [] if is_mapping and len(set(map(len, rows))) == 1 else list(rows)


def _text(cell: Any) -> str:
    return "" if pd.isna(cell) is True else labels.label(cell)
