"""Text beside a square table, and whether it says that the numbers are scaled, or are no rates."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from aoii_jax._model.errors import FileFormatError, warn
from aoii_jax._model.source import for_probabilities, for_rates
from aoii_jax._model.text import quoted


class Caption(NamedTuple):
    """Text beside the numbers, and where the file has it."""

    where: str
    text: str
    is_comment: bool = False

    def __str__(self) -> str:
        return f"{self.where}: {quoted([self.text[:60]])}"


_SAYS_RATES = re.compile(r"\brates?\b|intensit|generator|\bctmc\b|\bq.matrix", re.IGNORECASE)
_SAYS_OTHER = re.compile(
    r"\bprobab|\bprobs?\b|\bdtmc\b|discrete.time|\bcounts\b|\bmt[tb][fr]\b|\bpercent|wahrscheinl|"
    r"\b(?:mean|average|holding|sojourn|dwell|waiting)[\w ]{0,12}(?:time|duration)",
    re.IGNORECASE,
)
_FACTOR = (
    r"(?<![\d.,])(?:10\s*(?:\^|\*\*|[⁻¹²³⁴-⁹])[-+(){}\d¹²³⁴-⁹]*+|(?:1(?:[.,]0*)?|10)e[-+]?\d++|"
    r"(?:10{2,}|1(?:[, .']000)+|0?[.,]0*1)(?![.,]?\d))"
)
_SCALES = (
    # "in 1e-3" and "(1e-3)", but neither "in 1000 runs" nor "(1000 t)"
    rf"(?:^|[(\[](?!100)|\b(?:in|rates?|values?)\s)\s*{_FACTOR}(?! ?[^\W\d]{{2}})",
    # "per 1000", "x 1000" and "1/1000"
    rf"(?:\b(?:per|pro|par|por|pour|je|times|mal)\s|(?<![^\W\d])(?-i:x)|[*\u00d7]|(?:\b1|\D)/)\s*"
    rf"{_FACTOR}",
    # "1e-3/h", and MATLAB's "1.0e+03 *"
    rf"(?!100){_FACTOR}\s*(?:/|per\b)|\d\s*[*\u00d7]\s*$",
    r"\b(?:scaled?|fa[ck]tor|multipl\w+|divided?|units?(?:\sof|(?=:)))(?:\sby)?[\s:=]*"
    r"(?!1(?:\.0)?(?![\w.]))\.?\d",
    r"\b(?:per|in)\s+(?:hundred|thousand|million|billion|mille|cent\b)|\bin %\W*$|‰|"
    r"\btausend(?:stel|en)?\b|\bpromille|\bmilli\b",
)
_SCALE = re.compile("|".join(_SCALES), re.IGNORECASE)
_POSSIBLE_SCALE = re.compile(rf"(?i)(?<![^\W\d]){_FACTOR}|[^\d\s%]\s*%")
_NUMBERED = re.compile(r"(?i)\b(model|table|line|n|tolerance|seed)[\s:=]+\S+")


def check_scale(caption: Caption) -> None:
    """Refuse a factor that stands apart from the numbers, and quote what may be one."""
    is_scale = _SCALE.search(caption.text)
    if is_scale and not caption.is_comment:
        raise FileFormatError(
            f"{caption} looks like a scale factor; write the numbers in full, and remove that text"
        )
    if is_scale or _POSSIBLE_SCALE.search(_NUMBERED.sub("", caption.text)):
        warn(f"{caption} may hold a scale factor, which was not applied")


def check_rates(captions: Sequence[Caption]) -> None:
    """Refuse numbers that the captions call something else, and never rates."""
    if not any(_SAYS_RATES.search(caption.text.replace("_", " ")) for caption in captions):
        for caption in captions:
            if _SAYS_OTHER.search(caption.text.replace("_", " ")):
                raise FileFormatError(
                    f"{caption} says that the numbers are probabilities, times or counts, and a "
                    f"source needs rates; if they are rates, say so there. {for_probabilities()}"
                )


def check_not_rates(captions: Sequence[Caption]) -> None:
    """Refuse numbers that the captions call rates, and never probabilities."""
    texts = [caption.text.replace("_", " ") for caption in captions]
    if not any(map(_SAYS_OTHER.search, texts)):
        for caption, text in zip(captions, texts, strict=True):
            if _SAYS_RATES.search(text):
                raise FileFormatError(f"{caption} says that the numbers are rates; {for_rates()}")
