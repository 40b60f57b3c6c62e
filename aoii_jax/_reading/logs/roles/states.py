"""Which column holds the state."""

import re

import numpy as np
import pandas as pd

from aoii_jax._model.errors import InputError, warn
from aoii_jax._model.options import option
from aoii_jax._reading.logs import names
from aoii_jax._reading.logs.options import Options
from aoii_jax._reading.logs.roles import ends
from aoii_jax._reading.logs.roles.plan import Column, Plan, listed
from aoii_jax._reading.logs.types.kinds import Kind

_READING = re.compile(r"(?i)(?:^|[\W_])(?:value|reading|wert|valeur|valor)$")
_MOST_STATES = 20  # a column with more values holds readings, counts or free text
_FEWEST_ROWS = 8  # in fewer, any column may happen to change at every row


def by_name(free: list[Column], options: Options) -> Column | None:
    """The one column that is called the state, or with bins the reading."""
    if any(column.kind == Kind.LABEL for column in free):  # spaces may have shifted the names
        free = [column for column in free if column.kind != Kind.DATE]
    readings = [column for column in free if options.bins and _READING.search(column.name)]
    called = [column for column in free if column.hint == "state"]
    found = readings or [c for c in called if len(names.subject(c.name)) == 1] or called
    return found[0] if len(found) == 1 else None


def earlier(free: list[Column], head: pd.DataFrame) -> list[Column]:
    """Columns that are named as the state before the row, beside one that has the same labels."""
    called = [column for column in free if column.has_labels and names.is_earlier(column.name)]
    seen = {column: set(head[column.place]) - {""} for column in free if called}
    return [c for c in called if any(len(seen[c] & seen[o]) > 1 for o in free if o not in called)]


def by_cells(plan: Plan, free: list[Column], head: pd.DataFrame, options: Options) -> Column | None:
    """The one column whose labels change and come back. Intervals can do without one."""
    free = [column for column in free if column.kind <= Kind.NUMBER or len(free) == 1]
    if not plan.has_intervals:  # a length may well be that of the stay before the row
        before = earlier(free, head)
        free = [column for column in free if column not in before]
    found = _candidates(free, head, options) or (free if len(free) == 1 else [])
    may_be_bare = plan.time and plan.has_intervals and not options.bins
    if may_be_bare and not _are_stays(found, plan, head, options):
        if free and options.gap_state is None:
            warn(
                "no state column was found, so the states are 'active' within the intervals and "
                f"'inactive' between them; give {option('state')} if one of {listed(free)} is it"
            )
        return None
    if len(found) != 1:
        raise InputError(
            f"name the state column with {option('state')}; it may be "
            f"{listed(found or free) or 'missing'}"
        )
    warn_of_others(found[0], free)
    return found[0]


def warn_of_others(state: Column, free: list[Column]) -> None:
    """Name the other columns that vary, as any of them may be the state."""
    others = [c for c in free if c != state and c.distinct > 1 and c.hint != "device"]
    if others := [column for column in others if column.kind <= Kind.NUMBER]:
        warn(
            f"{listed([state])} was taken as the state; give {option('state')} if it is "
            + listed(others)
        )


def _candidates(free: list[Column], head: pd.DataFrame, options: Options) -> list[Column]:
    """Each test narrows the columns down, unless none passes it."""
    found = [column for column in free if column.distinct > 1 and column.hint != "device"]
    if options.bins:
        return [column for column in found if column.kind == Kind.NUMBER]
    for test in (
        lambda column: column.hint == "state",
        lambda column: column.has_labels and column.distinct < len(head),
        lambda column: column.hint == "mode",
        lambda column: column.filled > 0.5,
        lambda column: column.distinct <= _MOST_STATES,
        lambda column: len(head) >= _FEWEST_ROWS and _logs_changes(head[column.place]),
    ):
        found = list(filter(test, found)) or found
    return found


def _logs_changes(cells: pd.Series) -> bool:
    """Whether each row has another label than the last, and not in turn as devices may."""
    codes, labels = pd.factorize(cells)
    in_turn = (codes[len(labels) :] == codes[: -len(labels)]).all()
    return len(labels) <= len(codes) / 2 and (np.diff(codes) != 0).all() and not in_turn


def _are_stays(found: list[Column], plan: Plan, head: pd.DataFrame, options: Options) -> bool:
    """Whether intervals are of several states, and not incidents that have labels."""
    for column in found:
        cells = head[column.place].to_numpy()
        changes = column.distinct > 1 and np.mean(cells[1:] != cells[:-1]) > 0.9
        if column.hint in ("state", "mode") or (
            changes and column.distinct < min(len(head), _MOST_STATES)
        ):
            return True
    trial = ends.try_plan(plan, head, options)
    return bool(found and trial and trial.share_meeting >= ends.ENOUGH)
