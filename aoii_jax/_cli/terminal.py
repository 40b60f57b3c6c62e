"""Tables for people to read."""

import unicodedata
from collections.abc import Sequence
from typing import Any

from aoii_jax._model.text import printable


def number(value: Any) -> str:
    """Six significant digits; a dash for nothing."""
    return "-" if value is None or value != value else f"{value:.6g}"


def show(rows: Sequence[Sequence[object]]) -> None:
    """Print rows in aligned columns."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        padded = (c + " " * (w - _width(c)) for c, w in zip(row, widths, strict=True))
        print("  ".join(padded).rstrip())


def _width(text: str) -> int:
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(unicodedata.combining(c) > 0 for c in text)
