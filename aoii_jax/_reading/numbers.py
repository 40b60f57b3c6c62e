"""Numbers as people and spreadsheets write them."""

import re
from collections.abc import Iterable

from aoii_jax._model.errors import FileFormatError
from aoii_jax._model.options import option
from aoii_jax._model.text import quoted

_TYPOGRAPHY = str.maketrans(
    {**dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014\uff0d", "-"), "D": "e", "d": "e"}
)
_SPACED_GROUP = re.compile("(?<=\\d)[ \u00a0\u202f\u2009'\u2019](?=\\d{3}(?!\\d))")
_NUMBER = re.compile(
    r"[+-]?(?:(?:\d[\d.,]*|[.,]\d+)(?:e[+-]?\d+)?|\d+/\d+|nan|inf|infinity)",
    re.IGNORECASE | re.ASCII,
)
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+(?:\{other}\d*)?")
    for mark, other in (",.", ".,")
}


def tidy(cell: str) -> str:
    """A number with a plain minus and exponent, and without spaces between groups of digits."""
    return _SPACED_GROUP.sub("", cell.translate(_TYPOGRAPHY))


def is_number(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return bool(_NUMBER.fullmatch(cell) or _NUMBER.fullmatch(tidy(cell)))


def is_empty(cell: str) -> bool:
    """Whether the cell is blank or holds a dash."""
    return len(cell) <= 2 and tidy(cell) in ("", "-", "--", ".")


def is_word(cell: str) -> bool:
    """Whether the cell holds something that cannot stand for a rate."""
    return not (is_number(cell) or is_empty(cell))


def decimal_mark(cells: Iterable[str], delimiter: str) -> str:
    """The decimal mark, from the cells in which a mark cannot be a thousands separator."""
    sure: dict[str, str] = {}
    unsure: dict[str, str] = {}
    for cell in cells:
        for mark in ",.":
            if mark in cell and mark not in sure and is_number(cell):
                (unsure if _GROUPED[mark].fullmatch(tidy(cell)) else sure)[mark] = cell
    if len(sure) == 2:
        raise FileFormatError(f"decimal commas and points are mixed, as in {quoted(sure.values())}")
    doubt = unsure.get(",") or (delimiter == ";" and unsure.get("."))
    if doubt and not sure:
        raise FileFormatError(
            f"{quoted([doubt])} has either a decimal mark or a thousands separator; give "
            f"{option('decimal', ',')} or {option('decimal', '.')}"
        )
    return next(iter(sure), ".")


def parse(cell: str, decimal: str, where: str) -> float:
    """The value of a cell."""
    text, separator = cell if _NUMBER.fullmatch(cell) else tidy(cell), ",."[decimal == ","]
    try:
        if not _NUMBER.fullmatch(text) or (
            separator in text and not _GROUPED[separator].fullmatch(text)
        ):
            raise ValueError
        top, _, bottom = text.replace(separator, "").replace(",", ".").partition("/")
        return float(top) / float(bottom or 1)
    except (ValueError, ZeroDivisionError):
        raise FileFormatError(f"{where}: {quoted([cell[:40]])} is not a number") from None


def label(cell: str) -> str:
    """A name, where a whole number loses the decimals that a numeric export gives it."""
    if "." in cell and re.fullmatch(r"-?\d+\.\d+(e\+\d\d)?", cell) and float(cell).is_integer():
        return str(int(float(cell)))
    return cell
