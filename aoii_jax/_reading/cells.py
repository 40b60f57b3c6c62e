"""Text as rows of cells: delimited, or a matrix as a programming language writes it."""

import csv
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from aoii_jax._files.files import foreign_errors
from aoii_jax._model.limits import LINE_LENGTH
from aoii_jax._reading import numbers

DELIMITERS = "\t;|, "  # on a tie the earlier wins: a file with semicolons may have decimal commas
COMMENT = re.compile(r"(?!#(?:DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!))(?:#+|%+|//)\s*")
TOTAL = re.compile(
    r"(?i)(?:grand |sub|row |column )?(?:total\w*|totaux|sum|summe|somme|suma|gesamt\w*|"
    r"insgesamt|totaal|razem|итого|всего|[合总總][计計]|Σ)\b(?![-_ ]?[^\W\d])"
)
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?\s*\n', re.IGNORECASE)
_TWO_NUMBERS = re.compile(r"\d\s+[-+\u2212]?\d")
_END_COMMENT = re.compile(r"^([^\"#\n]*[\s,;|][-+.\deE]*[\d.]) +(?:#|//) .*$", re.MULTILINE)
_LITERAL = re.compile(
    r"\s*(?:\w+\s*(?:=|<-)\s*)?(?:[\w.]+\()?\s*([\[{].*[\]}])(?:,\s*dtype=[\w.]+)?\s*\)?;?\s*", re.S
)
NOTE = re.compile(r"(?m)^[^\W\d]{3}[^\n\[\]{}=<]*$")  # a line of words beside such a matrix


class Row(NamedTuple):
    """The cells of one row, and the line of the file on which it starts."""

    line: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        """The cells up to the last that is not blank."""
        end = len(self.cells)
        while end and not self.cells[end - 1]:
            end -= 1
        return self.cells[:end]

    def padded(self, width: int) -> list[str]:
        """Exactly so many cells."""
        return self.cells[:width] + [""] * (width - len(self.cells))


def declared_delimiter(text: str) -> tuple[str, str | None]:
    """The text with Excel's `sep=` line blanked, and the delimiter that it declares."""
    match = _SEPARATOR_LINE.match(text)
    return ("\n" + text[match.end() :], match[1]) if match else (text, None)


def split(text: str, delimiter: str) -> Iterator[Row]:
    """The rows that are not blank. A space as the delimiter stands for any run of blanks."""

    def lines() -> Iterable[str]:
        for match in re.finditer(r"[^\n]*\n|[^\n]+", text):
            LINE_LENGTH.check(match.end() - match.start())
            yield " ".join(match[0].split()) + "\n" if delimiter == " " else match[0]

    reader, line = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True), 1
    with foreign_errors("delimited text file"):
        for cells in reader:
            if any(cells := [cell.strip().strip("\u200b\ufeff") for cell in cells]):
                yield Row(line, cells)
            line = reader.line_num + 1


def text_rows(text: str) -> tuple[Iterator[Row], str]:
    """The rows of a matrix or an edge list, and the delimiter."""
    if " # " in text or " // " in text:
        text = _END_COMMENT.sub(r"\1", text)
    text, declared = declared_delimiter(text)
    head = text[: 2 * LINE_LENGTH.most].split("\n")[:400]
    sample = "\n".join([line for line in head if re.search(r"\d", line[:2000])][:40])

    def numeric_rows(delimiter: str) -> int:
        count = 0
        for _, cells in split(sample, delimiter):
            whole = not any(_TWO_NUMBERS.search(c) and not numbers.is_number(c) for c in cells[-2:])
            is_wide = len(cells) > 2 or (len(cells) == 2 and " " not in cells[0])
            count += is_wide and whole and any(map(numbers.is_number, cells))
        return count

    # Names and titles have spaces in them, so spaces come last.
    counts = {mark: numeric_rows(mark) for mark in DELIMITERS}
    best = max(DELIMITERS[:-1], key=counts.__getitem__)
    is_spaced = counts[" "] > counts[best] and (counts[best] < 2 or counts[" "] > 3 * counts[best])
    delimiter = declared or (" " if is_spaced else best)
    return split(text, delimiter), delimiter


def literal_rows(text: str) -> list[Row] | None:
    """The rows of `Q = [-1 1; 2 -2];` or of nested brackets; None for any other text."""
    if rows := _literal_rows(text):
        return rows
    rows = _literal_rows(NOTE.sub("", text)) or []
    return rows if sum(numbers.is_number(row.cells[-1]) for row in rows) > 1 else None


def _literal_rows(text: str) -> list[Row] | None:
    text = re.sub(r"(?m)^(?:>>>? \w*|In \[\d+\]:.*|Out\[\d+\]:)", "", text)  # prompts
    match = _LITERAL.fullmatch(re.sub(r"(?m)(^|(?<=[;,\[\]]))[ \t]*[#%].*$", "", text))
    if match is None:
        return None
    inside = match[1].replace("{", "[").replace("}", "]")[1:-1]
    nested = re.fullmatch(r"(?:[\s,]*\[[^\[\]]*\])+[\s,]*", inside)
    if not nested and re.search(r"[\[\]]", inside):
        return None
    rows: list[Row] = []
    line, seen = 1 + match.string.count("\n", 0, match.start(1)), 0
    for part in re.finditer(r"(?<=\[)[^\]]*" if nested else r"[^;\n]+", inside):
        line, seen = line + inside.count("\n", seen, part.start()), part.start()
        if cells := part[0].replace(",", " ").split():
            rows.append(Row(max([line] + [row.line + 1 for row in rows[-1:]]), cells))
    return rows
