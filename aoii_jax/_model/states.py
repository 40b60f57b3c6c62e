"""Matching two lists of state names."""

import re
from collections.abc import Sequence
from itertools import product, takewhile
from typing import NamedTuple

from aoii_jax._model.errors import InputError
from aoii_jax._model.text import numbered, quoted


def state_order(own: Sequence[str], states: Sequence[str], what: str) -> list[int]:
    """Where each of `states` is among `own`: by name if both have names, and else by position."""
    if set(own) == set(states):
        places = {name: k for k, name in enumerate(own)}
        return [places[name] for name in states]
    if any(tuple(names) == numbered(len(names)) for names in (own, states)):
        return list(range(len(own)))
    raise InputError(
        f"the {what} and the source differ in state {quoted(sorted(set(own) ^ set(states)))}"
    )


class Matched(NamedTuple):
    """The states of a table, and the column of each.

    `axes` has the text that all names of the rows share, and that of the columns, as in "to_".
    """

    states: list[str]
    order: list[int]
    axes: tuple[str, str] = ("", "")


def column_order(rows: list[str], columns: list[str]) -> Matched | None:
    """How the two sides of a square table name the same states; None if they do not."""
    (own, first), (other, second) = _without_affixes(rows), _without_affixes(columns)
    sides = [
        (rows, columns, ("", "")),
        (rows, other, ("", second)),
        (own, columns, (first, "")),
        (own, other, (first, second)),
    ]
    sides = sides[::-1] if "->" in first else sides  # an arrow is no part of a name
    for (left, top, axes), key in product(sides, (str, str.casefold, _as_exported)):
        places = {key(name): k for k, name in enumerate(top)}
        if sorted(map(key, left)) == sorted(places) and len(places) == len(top):
            return Matched(left, [places[key(name)] for name in left], axes)
    same = list(range(len(rows)))
    for counter, named in ((rows, columns), (columns, rows)):
        digits = [re.sub(r"^([VXc]|\[,?)|,?\]$", "", name) for name in counter]
        counts = any(digits == [str(k + base) for k in same] for base in (0, 1))
        if counts and not share_names(rows, columns):
            return Matched(named, same)
    return None


def share_names(rows: list[str], columns: list[str]) -> bool:
    """Whether any state is on both sides, where 1.0 is 1."""
    left, top = ({name.removesuffix(".0").casefold() for name in side} for side in (rows, columns))
    return bool(left & top)


def different_states(rows: list[str], columns: list[str]) -> str:
    """The message for a table that `column_order` cannot match."""
    odd = sorted(set(rows) ^ set(columns)) or rows
    return f"the rows and columns name different states: {quoted(odd)}"


def _as_exported(name: str) -> str:
    """R puts X before a number and points for spaces, and a column of floats writes 1 as 1.0."""
    return re.sub(r"^X(?=\d)|(?<=\d)\.0+$|(?!^-\d)\W", "", name).casefold()


def _shared_start(names: list[str]) -> str:
    letters = takewhile(lambda own: len(set(own)) == 1, zip(*names, strict=False))
    shared = "".join(own[0] for own in letters)
    before_capital = re.fullmatch(r"([a-z]+)[A-Z]\w*", shared)  # as in fromS1 and fromS2
    return before_capital[1] if before_capital else re.sub(r"[^\W_]+$", "", shared)


def _without_affixes(names: list[str]) -> tuple[list[str], str]:
    """The names without the whole words that they all start or end with, and those words."""
    start, end = (_shared_start([name[::way] for name in names]) for way in (1, -1))
    bare = [name[len(start) : len(name) - len(end)] for name in names]
    return (bare, start + end[::-1]) if all(bare) else (names, "")
