"""The labels of a log's states and devices as numbers."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from aoii_jax._model.arrays import Integers
from aoii_jax._model.errors import FileFormatError, LogError, warn
from aoii_jax._model.options import option
from aoii_jax._model.text import composed, quoted
from aoii_jax._reading.logs.options import Options
from aoii_jax._reading.logs.types.times import read_numbers

MISSING, BLANK = -1, -2  # codes of a state: unknown by its label, and not given
_FAR_CODE = 2  # nearer to the others, a number may follow a state that the log never shows
_LOOKS_MISSING = {"na", "n/a", "nan", "null", "#n/a", "?", "-", "unknown", "unavailable"}


def label(value: object) -> str:
    """The same name for 2, "2.0" and " 2"."""
    text = composed(str(value)).strip().replace("\u2212", "-")
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", text)


def codes(
    column: pd.Series, absent: Sequence[object] = (), extra: Sequence[str] = ()
) -> tuple[Integers, list[str]]:
    """Numbers for the labels, and for `extra` ones, in sorted order."""
    raw, uniques = pd.factorize(column)
    labels, index = list(map(label, uniques)), dict.fromkeys(map(label, absent), MISSING)
    names = sorted({*labels, *extra} - {*index, ""})
    if all(re.fullmatch(r"-?\d+(\.\d+)?", name) for name in names):
        names.sort(key=float)
    index |= {"": BLANK} | {name: k for k, name in enumerate(names)}
    return np.array([index[name] for name in labels] + [BLANK])[raw], names


def binned(column: pd.Series, options: Options) -> tuple[Integers, list[str]]:
    """The bin of each reading. One that is on an edge belongs to the bin above it."""
    state, edges = codes(column, options.missing)[0], options.bins
    try:
        values = read_numbers(column[state >= 0], options) if (state >= 0).any() else np.zeros(0)
    except FileFormatError as error:
        raise LogError(f"{error}; if it means no reading, give {option('missing')}") from None
    state[state >= 0] = np.where(np.isnan(values), MISSING, np.digitize(values, edges))
    texts = [f"{edge:.15g}" for edge in edges]
    middle = [f"{low} to {high}" for low, high in pairwise(texts)]
    return state, [f"below {texts[0]}", *middle, f"{texts[-1]} and above"]


def warn_of_doubtful(states: Sequence[str], state: Integers) -> None:
    """Warn of labels that are probably not states of their own."""
    odd = [name for name in states if name.casefold() in _LOOKS_MISSING]
    # As -999 or "." among words, and as "." or "*" among numbers.
    for usual, most in ((str.isalpha, 1), (str.isalnum, 2)):
        signs = [name for name in states if not any(map(usual, name)) and name not in odd]
        odd += signs if len(signs) <= most and 2 * len(signs) < len(states) else []
    if odd := odd + _stray_codes(states, state):
        warn(
            f"{quoted(odd)} was taken as a state; if it means that the state is unknown, give "
            + option("missing", *odd)
        )
    counts = Counter(map(_letters, states))
    if alike := [name for name in states if counts[_letters(name)] > 1]:
        warn(
            f"the states {quoted(alike)} differ only in case, punctuation or the width of their "
            "letters, and were kept apart"
        )


def _stray_codes(states: Sequence[str], state: Integers) -> list[str]:
    """As -1, 9 or 255 beside the states 0 to 4. In -1, 0, 1 it must be rare as well."""
    if len(states) < 3 or not all(re.fullmatch(r"-?\d{1,18}", name) for name in states):
        return []
    values = np.array(list(map(int, states)))
    usual = np.sort(values[values >= 0])
    usual = usual[usual < usual[:1].sum() + usual.size + _FAR_CODE]
    if usual.size < max(2, len(states) - 2) or np.ptp(usual) >= usual.size:
        return []
    counts = np.bincount(state, minlength=len(states))
    if values.min() == -values.max() and counts[values.argmin()] > counts[values.argmax()] / 3:
        return []
    return [name for name, value in zip(states, values, strict=True) if value not in usual]


def _letters(name: str) -> str:
    """Without punctuation and spaces, except in a number, where they count."""
    name = unicodedata.normalize("NFKC", name).casefold()
    letters = "".join(c for c in name if unicodedata.category(c)[0] not in "PZC")
    return name if not letters or letters.isdigit() else letters
