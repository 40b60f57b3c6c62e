"""A sheet of an .xlsx workbook as rows of text cells."""

import io
import re
import zipfile
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

from aoii_jax._files.files import foreign_errors
from aoii_jax._model.errors import FileFormatError
from aoii_jax._model.limits import CELLS, SHEET_ROWS
from aoii_jax._model.options import option
from aoii_jax._model.text import composed, quoted
from aoii_jax._reading import numbers
from aoii_jax._reading.cells import Row

_HEAD = 200  # rows that show whether a sheet holds a table
_FORMULA_WITHOUT_VALUE = re.compile(
    rb'<(?:\w+:)?c\b(?![^<>]*t="str")[^<>]*>\s*<(?:\w+:)?f\b[^<>]*(?:/>|>[^<]*</(?:\w+:)?f>)\s*'
    rb"(?:<(?:\w+:)?v ?(?:/>|></(?:\w+:)?v>)\s*)?</"
)


def sheet_rows(data: bytes, sheet: str | None, any_cells: bool = False) -> Iterator[Row]:
    """The rows of the named sheet, or of the only one with numbers in it. Blanks end no row.

    With `any_cells`, a sheet that is named or alone is read even if it has no numbers.
    """
    from openpyxl import load_workbook

    with foreign_errors("Excel workbook"):
        archive = zipfile.ZipFile(io.BytesIO(data))
        lacks_values = False
        for xml in (archive.read(name) for name in archive.namelist() if "worksheets/" in name):
            # Counting tags is fast, so a large workbook is refused before it is parsed.
            SHEET_ROWS.check(xml.count(b"row>") - xml.count(b"<row>"))
            CELLS.check(xml.count(b"c>") - xml.count(b"<c>"))
            lacks_values |= bool(_FORMULA_WITHOUT_VALUE.search(xml))
        book = load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        if sheet is not None and sheet not in book.sheetnames:
            raise FileFormatError(
                f"there is no sheet {quoted([sheet])}, only {quoted(book.sheetnames)}"
            )
        pages = [book[sheet]] if sheet else book.worksheets
        is_given = any_cells and len(pages) == 1
        names = [page.title for page in pages if is_given or _holds_table(page)]
        if len(names) != 1:
            raise FileFormatError(
                f"choose one of the sheets {quoted(names)} with {option('select')}"
                if names
                else "no sheet holds a table"
            )
        if lacks_values:  # perhaps only on another sheet
            formulas = load_workbook(io.BytesIO(data), read_only=True)
            _check_formulas(book[names[0]], formulas[names[0]])
        yield from _rows(book[names[0]])


def _check_formulas(values: Any, formulas: Any) -> None:
    """openpyxl gives a formula without a value as a blank. One whose value is "" has a type."""
    formulas.reset_dimensions()
    for value, formula in zip(*map(chain.from_iterable, (values, formulas)), strict=True):
        if formula.data_type == "f" and value.value is None and value.data_type != "str":
            raise FileFormatError(
                f"cell {formula.coordinate} holds a formula without a stored value; open and save "
                "the workbook in a spreadsheet program"
            )


def _holds_table(page: Any) -> bool:
    head = islice(_rows(page), _HEAD)
    return sum(any(c[:1].isdigit() or numbers.is_number(c) for c in row.cells) for row in head) > 1


def _rows(page: Any) -> Iterator[Row]:
    page.reset_dimensions()  # what a sheet says of its size may be stale, or vast
    for line, cells in enumerate(page.iter_rows(), 1):
        SHEET_ROWS.check(line)
        if cells and any(texts := ["" if c.value is None else _text(c) for c in cells]):
            yield Row(line, Row(line, texts).filled)


def _text(cell: Any) -> str:
    """An elapsed time, in a format such as [h]:mm, becomes a span in seconds."""
    if cell.data_type == "d" and re.search(r"(?i)\[[hms]+\]", cell.number_format):
        from openpyxl.utils.datetime import to_excel

        # Before 3.1.5, openpyxl takes it for a date or a time of day.
        return f"{to_excel(cell.value, cell.parent.parent.epoch) * 86400:.3f} s"
    return composed(str(cell.value)).strip()
