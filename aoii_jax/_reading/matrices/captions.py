"""Text beside a square table, and whether it says that the numbers are scaled, or are no rates.

Text takes effect only if it is plainly about the table. Other text is quoted, unless all its words
are known to be harmless, so a gap in these lists costs only a warning.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from aoii_jax._model import units
from aoii_jax._model.errors import FileFormatError
from aoii_jax._model.source import for_probabilities, for_rates
from aoii_jax._model.text import quoted, words
from aoii_jax._reading.cells import COMMENT


class Caption(NamedTuple):
    """Text beside the numbers, and where the file has it."""

    where: str
    text: str
    is_comment: bool = False
    is_title: bool = False  # a line of its own, and no name of a column or a key

    def __str__(self) -> str:
        return f"{self.where}: {quoted([self.text[:60]])}"


_SAYS_RATES = re.compile(r"\brates?\b|intensit|generator|\bctmc\b|\bq.matrix", re.IGNORECASE)
_SAYS_OTHER = re.compile(
    r"\bprobab(?!ilistic)|\bprobs?\b|\bdtmc\b|discrete.time|\bcounts\b|\bmt[tb][fr]\b|\bpercent|wahrscheinl|"
    r"\b(?:mean|average|holding|sojourn|dwell|waiting)[\w ]{0,12}(?:time|duration)",
    re.IGNORECASE,
)
# With @ for those words: "based on counts" and "waiting time study" tell where numbers come from.
_ORIGIN = re.compile(r"(?i)\b(on|to|from) @|@.*\b(study|analysis|model|fit)$")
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
    # "1e-3/h"
    rf"(?!100){_FACTOR}\s*(?:/|per\b)",
    # "divided by 60" and "factor: 60", but not "power factor 0.85"
    r"(?:\b(?:(?:scaled|multiplied|divided) by|scal\w+ factor(?: is| of)?|in units of)|"
    r"(?:^|[,;(]\s*)(?:scale|fa[ck]tor|multiplier|units?:)(?=\W*[-\d.,e^]+\W*\w?\W*$))[\s:=]*"
    r"(?!1(?:\.0)?(?![\w.]))\.?\d",
    r"\b(?:per|in)\s+(?:hundred|thousand|million|billion|mille|cent\b)\w*|\bin %\W*$|‰|"
    r"\btausend(?:stel|en)?\b|\bpromille|\bmilli\b",
)
_SCALE = re.compile("|".join(_SCALES), re.IGNORECASE)
_POWER_OF_TEN = r"(?:(1(?:\.0+)?e[-+]?\d{1,3})|10\^\(?([-+]?\d{1,3})\)?)"
_COMMON_FACTORS = rf"{_POWER_OF_TEN} ?[*\u00d7]", rf"Common scale factor is {_POWER_OF_TEN}"
_ABOUT_TABLE = "rate rates raten value values werte entries matrix generator table weight weights"
_HARMLESS = (
    f"{_ABOUT_TABLE} transition transitions ctmc model edges links data cost costs penalty state "
    "states name type unit version tolerance the of in per ans all rows sum to zero level var are "
    "is probability probabilities dtmc"
)
SIZE = re.compile(r"(?i)\d+ (rows|columns|states)|(rows|columns): \d+|\b(\d\d?) ?[x\u00d7] ?\3\b")
# Dates, units such as 1/h, and numbers that name something.
_NO_FACTOR = re.compile(
    r"(?i)\b(19|20)\d\d([-/.]\d+)*|\d+[./]\d+[./]\d+|\d+:[\d:]+|\b1 ?/ ?(?=\D)|[^\W\d]\^?-1\b|"
    r"created by octave.*|^columns? \d+( \w+ \d+)?:?$|"
    r"\b(model|table|line|unit|n|tolerance|seed|version)[\s:=]+\S+|(?<=[^\W\dxe_])\d\d?\b"
)


def unknown_words(text: str) -> set[str]:
    """All but harmless words, units and single letters."""
    rest = set(words(SIZE.sub("", text))) - set(_HARMLESS.split())
    return {word for word in rest if not (re.fullmatch("[a-z]", word) or units.in_word(word))}


def is_about_table(rest: str) -> bool:
    """Whether the text around a phrase leaves it no other subject."""
    return not unknown_words(rest) or not set(words(rest)).isdisjoint(_ABOUT_TABLE.split())


def common_factor(text: str) -> float | None:
    """What MATLAB and Octave print above a matrix, as in "1.0e-03 *"."""
    match = next(filter(None, (re.fullmatch(form, text) for form in _COMMON_FACTORS)), None)
    return float(match[1] or f"1e{match[2]}") if match else None


def says_scale(caption: Caption) -> bool:
    """Whether the text gives a factor for the numbers, and not one such as "Cable 3 x 1000 m"."""
    if caption.is_comment or not (match := _SCALE.search(caption.text)):
        return False
    after = words(caption.text[match.end() :])[:1]
    is_plain = any(map(units.in_word, after)) if after else re.search(r"e-|\^|⁻", match[0].lower())
    return not caption.is_title or bool(is_plain) or is_about_table(_SCALE.sub(" ", caption.text))


def may_scale(caption: Caption, known: set[str]) -> bool:
    """Whether it has a number that may be a factor or, in a title, a word that may be one."""
    text = COMMENT.sub("", caption.text, 1) if caption.is_comment else caption.text
    rest = _NO_FACTOR.sub("", SIZE.sub("", " ".join(w for w in text.split() if w not in known)))
    if _SCALE.search(text) or re.search(r"[1-9%]", rest):
        return True
    return caption.is_title and not caption.is_comment and bool(unknown_words(rest) - known)


def check_rates(captions: Sequence[Caption]) -> None:
    """Refuse numbers that the captions call something else, and never rates."""
    if not any(_SAYS_RATES.search(caption.text.replace("_", " ")) for caption in captions):
        for caption in captions:
            match = _SAYS_OTHER.search(text := caption.text.replace("_", " "))
            if match and not _ORIGIN.search(f"{text[: match.start()]}@{text[match.end() :]}"):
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
