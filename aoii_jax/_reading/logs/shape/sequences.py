"""Which way the slots of a log run: by a time, down the rows, or along each row.

A row may hold a whole sequence, or the two states of one step. Its cells then share their labels.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from aoii_jax._model.arrays import Integers
from aoii_jax._model.axes import FROM_TO
from aoii_jax._model.errors import LogError, warn
from aoii_jax._model.options import either, option
from aoii_jax._model.text import quoted, words
from aoii_jax._reading.logs import names
from aoii_jax._reading.logs.options import Options
from aoii_jax._reading.logs.shape.grids import Grid
from aoii_jax._reading.logs.types import kinds, labels, times
from aoii_jax._reading.logs.types.kinds import Kind

_TRIAL_ROWS = 2000
_TRIAL_COLUMNS = 20  # of those that are no slots
_FEW_ROWS = 5  # in fewer, a rare state may fill a column
_LINKED = 0.6  # of the changes; the others may end a sequence
_PADDING = ("NA", "NaN", "nan", "null")  # with which R, NumPy and JSON fill up short rows


class Way(NamedTuple):
    """What cells with the same labels show of the order of their slots."""

    across: bool  # a cell depends on the one to its left
    down: bool  # on the one above it, and not because the rows are sorted or linked
    link: int  # 1 if a row mostly starts as the one above it ends, -1 the other way round, or 0
    is_chain: bool  # every row does


def has_time(head: pd.DataFrame, header: list[str], options: Options) -> bool:
    """Whether a column holds times or durations. A measurement that is in no order is neither."""
    free = _free(header, options)
    state = _state(header, free, options) if len(free) > 1 else next(iter(free), None)
    return _any_time(head, header, [k for k in free if k != state], options)


def across(
    frame: pd.DataFrame, header: list[str], options: Options, are_lists: bool = False
) -> list[int]:
    """The columns along which each row holds slots, in their order; none if it holds one slot."""
    free, head = _free(header, options), frame[:_TRIAL_ROWS]
    if len(free) < 2 or head.empty:
        return []
    places, code = _alike(head, free, options, are_lists)
    if len(places) < 2 or (state := _state(header, free, options)) not in (None, *places):
        return []
    others, found = sorted(set(free) - set(places)), [header[k] for k in places]
    is_timed, named, shown = _any_time(head, header, others, options), _named_way(found), _way(code)
    if shown.is_chain and (is_timed or (state is not None and not named)):
        return []  # the other column only repeats the state, one row earlier or later

    if named and _are_steps(shown, abs(named) > 1, is_timed and not _are_distinct(code)):
        _check_counts(head, header, others, code)
        places = places[:: np.sign(named)]
        if shown.down:
            _mention_reading(header, places, others)
        return places
    # Actions and rewards are small numbers too, so they share labels with the ends of a step.
    has_step = 0 < sum(map(_names_an_end, found)) <= 2 < len(places)
    if state is None and not has_step and not (is_timed and (shown.down or len(places) == 2)):
        is_listed = are_lists or (code[:, -1] < 0).mean() >= 0.5  # rows of several lengths
        if shown.across + (not shown.down) + is_listed >= 2:
            places = _by_period(places[:: shown.link or 1], header)
            if others or shown.down or not (are_lists or len(code) == 1):
                _mention_reading(header, places, others)
            return places
        if not others:
            raise LogError(
                f"the columns {quoted(found)} hold the same labels, and do not show which way the "
                f"slots run. If each column is a sequence, choose one with {option('state')}; if "
                f"each row is one, {either('pass a list of lists', 'write one slot per line')}"
            )
    if named or has_step or (shown.across and not shown.down):
        warn(
            f"the columns {quoted(found)} hold the same labels, but only one was read, down the "
            "rows; if each row is one step or one sequence, keep only these columns, name a "
            f"step's from and to, and give no {option('state')}"
        )
    return []


def _are_steps(shown: Way, both_named: bool, is_timed: bool) -> bool:
    """Names for both ends make a step of each row. One name or a time needs support in cells."""
    if is_timed:
        return shown.across and not (shown.down or shown.link)
    return both_named or not shown.down


def _are_distinct(code: Integers) -> bool:
    """Whether no row comes twice, as in a table of counts, which may be sorted as times are."""
    return len(np.unique(code, axis=0)) == len(code)


def _by_period(places: list[int], header: list[str]) -> list[int]:
    """In the order of names such as wave10 or 2019. Those that count down may be lags, and stay."""
    values = times.ordinals(pd.Series([header[k] for k in places]))
    are_lags = (np.diff(values) < 0).all() and values.min() < times.FIRST_YEAR
    if are_lags or not (np.diff(np.sort(values)) > 0).all():
        return places
    return [places[k] for k in np.argsort(values)]


def unrolled(frame: pd.DataFrame, header: list[str], places: list[int], options: Options) -> Grid:
    """A row for each slot, with its number and that of its sequence, and what filters need."""
    cells = frame.to_numpy(object)[:, places]
    cells[pd.isna(cells) | pd.DataFrame(cells, dtype=object).isin(_PADDING).to_numpy()] = ""
    before, after = (np.cumsum(cells[:, ::way] != "", 1)[:, ::way] for way in (1, -1))
    row, column = np.nonzero((before > 0) & (after > 0))
    kept = sorted({names.place(name, header) for name, _ in options.where})
    for name in filter(None, (options.device, *options.ignore)):
        names.place(name, header)  # a row is a sequence in any case, but the column must exist
    state = pd.Series(cells[row, column]).astype(str).to_numpy(object)
    columns = [np.arange(row.size), row, state, *(frame[k].to_numpy()[row] for k in kept)]
    table = {k: pd.Series(own, frame.index[row], own.dtype) for k, own in enumerate(columns)}
    spread = tuple(header[k] for k in places)
    return Grid(
        ["", "", "", *(header[k] for k in kept)], iter([pd.DataFrame(table)]), spread=spread
    )


def _free(header: list[str], options: Options) -> list[int]:
    """The columns that no option has spent, but for the state."""
    given = options.device, *options.ignore, *(name for name, _ in options.where)
    spent = {k for name in given for k in names.matches(name, header)}
    spent -= set(names.matches(options.state, header))
    return [k for k in range(len(header)) if k not in spent]


def _state(header: list[str], free: list[int], options: Options) -> int | None:
    if options.state:
        return next(iter(names.matches(options.state, header)), -1)
    hints = {k: names.hint(header[k]) for k in free if not header[k].isdigit()}
    usual = "state" if "state" in hints.values() else "mode"
    called = [k for k, hint in hints.items() if hint == usual]
    called = [k for k in called if header[k].casefold() == "state"] or called
    return called[0] if len(called) == 1 else None


def _any_time(head: pd.DataFrame, header: list[str], places: list[int], options: Options) -> bool:
    grouping = [options.device, *(name for name, _ in options.where)]
    groups = [head[k] for name in grouping for k in names.matches(name, header)]
    for k in places[:_TRIAL_COLUMNS]:
        kind = kinds.of_column(head[k])
        is_named = names.hint(header[k]) in ("time", "start", "end", "duration")
        if kind > Kind.NUMBER or (kind >= Kind.CODE and (is_named or options.time_format)):
            return True
        if kind == Kind.NUMBER:
            values = pd.Series(times.comparable(head[k], options), head.index)
            if _counts_time(values, groups or [pd.Series(0, head.index)]):
                return True
    return False


def _counts_time(values: pd.Series, groups: list[pd.Series]) -> bool:
    """Whether numbers mostly move on in one direction, or by one step, perhaps once sorted."""
    steps, ordered = (own.groupby(groups).diff().dropna() for own in (values, values.sort_values()))
    moves = steps[steps != 0]
    if len(moves) <= len(steps) / 2:
        return False
    is_even = (ordered != 0).all() and np.isclose(ordered, ordered.median()).mean() > 0.8
    return is_even or times.is_one_way(moves) or np.isclose(steps, moves.median()).mean() > 0.6


def _alike(
    head: pd.DataFrame, free: list[int], options: Options, are_lists: bool
) -> tuple[list[int], Integers]:
    """The columns that share their labels, and their cells as numbers."""
    cells = pd.Series(head.to_numpy(object)[:, free].ravel(), dtype=object)
    code, found = labels.codes(cells, [*options.missing, *_PADDING])
    if not (are_lists or options.bins):  # readings share values by chance
        is_reading = [bool(re.fullmatch(r"-?\d*[.,]\d+", name)) for name in (*found, "", "")]
        code = np.where(np.array(is_reading)[code], len(found) + np.arange(code.size), code)
    code = code.reshape(len(head), -1)
    shared = _sharing_labels(code)
    if 1 < shared.size < len(free):  # some may share theirs only with a column of row numbers
        shared = shared[_sharing_labels(code[:, shared])]
    return [free[k] for k in shared], code[:, shared][(code >= 0).any(1)]


def _way(code: Integers) -> Way:
    on, back = (_share_linked(*code.T[::way]) if code.shape[1] == 2 else 0 for way in (1, -1))
    link = 0 if max(on, back) <= _LINKED else 1 if on >= back else -1
    is_sorted = any(np.count_nonzero(np.diff(own)) < len(set(own)) for own in code.T[:2])
    down = not (link or is_sorted) and _depends(code, np.roll(code, 1, 0), len(code))
    across = bool(link) or len(code) == 1 or _depends(code[:, 1:], code[:, :-1], code.size)
    return Way(across, down, link, max(on, back) == 1)


def _sharing_labels(code: Integers) -> Integers:
    """The columns most of whose cells hold a label of another column, if the labels come back."""
    filled, width = code >= 0, code.shape[1]
    homes = np.bincount(np.unique((code * width + np.arange(width))[filled]) // width, minlength=2)
    sizes, shared = filled.sum(0), (filled & (homes[code] > 1)).sum(0)
    is_shared = 2 * shared >= np.maximum(sizes, 1)
    if (np.diff(code[:, 0]) == 1).all() and (len(code) >= _FEW_ROWS or shared[0] < sizes[0]):
        is_shared[0] = False  # it numbers the rows
    if is_shared.sum() > 2:
        is_shared |= np.logical_or.accumulate(is_shared) & (sizes > 0) & (sizes < _FEW_ROWS)
    cells = code[:, is_shared][filled[:, is_shared]]
    return np.flatnonzero(is_shared & (2 * np.unique(cells).size <= cells.size))


def _share_linked(first: Integers, second: Integers) -> float:
    """Of the changes within rows and between them, the share that the two columns agree on."""
    known = (first[:-1] >= 0) & (second[:-1] >= 0) & (first[1:] >= 0)
    changes = known & (first != second)[:-1]
    agree = second[:-1] == first[1:]
    return 1.0 if agree[known].all() else min(agree[changes].sum() / (changes.sum() + 1), 0.99)


def _depends(code: Integers, neighbour: Integers, count: int) -> bool:
    """Whether cells say more of their neighbours than of those in a distant row, by a G-test."""

    def information(other: Integers) -> float:
        known = (code >= 0) & (other >= 0)
        a, b = code[known], other[known]
        return _entropy(a) + _entropy(b) - _entropy(a * (other.max() + 1) + b)

    gain = information(neighbour) - information(np.roll(neighbour, len(code) // 2, 0))
    return bool(count * gain > 3 * np.unique(code[code >= 0]).size)


def _entropy(code: Integers) -> float:
    shares = np.unique(code, return_counts=True)[1] / max(code.size, 1)
    return float(-shares @ np.log(shares))


def _named_way(header: list[str]) -> int:
    """2 for the names from and to, 1 for one of them, less than 0 the other way round, or 0."""
    if len(header) != 2:
        return 0
    axes = (0 if names.is_earlier(x) else FROM_TO.for_names(*header).of(x) for x in header)
    first, second = ({0: -1, 1: 1, None: 0}[axis] for axis in axes)
    return second - first if any(map(_names_an_end, header)) or (first and second) else 0


def _names_an_end(name: str) -> bool:
    """Whether it plainly is the start or the end of a step."""
    return names.is_earlier(name) or not {"next", "to"}.isdisjoint(words(name))


def _check_counts(head: pd.DataFrame, header: list[str], others: list[int], code: Integers) -> None:
    """Numbers beside a step may say how often it was taken."""
    amounts = [k for k in others if kinds.of_column(head[k]) == Kind.NUMBER and header[k]]
    if not amounts:
        return
    found = [header[k] for k in amounts]
    problem = f"each row is counted as one step, whatever number {quoted(found)} has for it"
    if _are_distinct(code):
        raise LogError(f"{problem}; divide counts by the sum of each state, and read a matrix")
    warn(f"{problem}; if it holds no counts, give {option('ignore', *found)}")


def _mention_reading(header: list[str], places: list[int], others: list[int]) -> None:
    first, last = (quoted([header[places[k]]]) for k in (0, -1))
    unused = f"; {quoted(header[k] or k + 1 for k in others)} was not used" if others else ""
    warn(
        f"each row was read as {'one step' if len(places) == 2 else 'a sequence'}, from the column "
        f"{first} to the column {last}{unused}. If one of these is no slot, give "
        f"{option('ignore')}; if each row is one slot, give {option('state')}"
    )
