"""Spans of time, such as 1,5 h, 1h 30min, 1h30, PT90M, 01:30:00 or 2 days 01:30:00."""

import re

import numpy as np

from aoii_jax._model import units

_AMOUNT = r"\d+(?:[.,]\d+)?(?:e[-+]\d+)?"
_PART = re.compile(rf"\s*({_AMOUNT})\s*([^\W\d_]+)[.,]?")
_CLOCK = re.compile(rf"\s*(?:(\d+)[-.:](?=\d+:\d+:))?(\d+):(?:(\d\d?):)?({_AMOUNT})(?: ?h)?")


def seconds(text: str, leading: str | None) -> float:
    """NaN for other text. `leading` is the unit of 1 in 1:30, which is no span without one."""
    text = re.sub(r"^P(?:(\d+D)?T)?(?=\d)", r"\1", text.strip()[:100])
    text = re.sub(r"(?<=\d)( ?h ?\d\d)$", r"\1min", text)
    total, at = 0.0, 0
    while part := _PART.match(text, at):
        unit = "min" if part[2] in "mM" else units.in_word(part[2])
        if unit is None or re.fullmatch(r"[1-9]\d{0,2},\d{3}", part[1]):  # perhaps thousands
            return np.nan
        total, at = total + _amount(part[1]) * units.factor(unit, "s"), part.end()
    if at and at == len(text):
        return total
    if not (clock := _CLOCK.fullmatch(text, at)):
        return np.nan
    days, first, middle, last = (_amount(field or "0") for field in clock.groups())
    if clock[3]:
        return total + 86400 * days + 3600 * first + 60 * middle + last
    leading = "h" if at or text.endswith("h") else leading
    return total + (first + last / 60) * {"h": 3600, "min": 60}.get(leading or "", np.nan)


def _amount(text: str) -> float:
    return float(text.replace(",", "."))
