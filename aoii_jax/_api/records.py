"""Solutions as records, one for each problem: the rows of a data frame or of a command's table."""

from typing import Any

import numpy as np

from aoii_jax._model.endings import message_of
from aoii_jax._model.errors import Status
from aoii_jax._model.kinds import KINDS, POISSON
from aoii_jax._model.slots import Slots
from aoii_jax._numerics.padding import unpadded_array

Record = dict[str, Any]

_NUMBERS = ("mu", "budget", "price", "mean_aoii", "rate", "multiplier", "lower_bound", "gap")
_PARTS = ("thresholds", "alternative", "probability", "intensity")
_LAST = "mean_penalty"  # so that the other columns keep their places


def records(solution: Any) -> list[Record]:
    """In row-major order. Those of a batch begin with the number of the source, and its size."""
    shape, names = np.shape(solution.status), (*_NUMBERS, "status", "mixed", "iterations")
    columns = {name: getattr(solution, name) for name in (*names, _LAST, "ending", "source")}
    columns |= {"mu": None} if isinstance(solution.mu, Slots) else {}
    columns |= {name: getattr(solution.policy, name, None) for name in _PARTS}
    columns = {name: np.asarray(x) for name, x in columns.items() if x is not None}
    axes = np.ndim(solution.policy[0]) - len(shape)
    kind = POISSON if "intensity" in columns else next(k for k in KINDS.values() if k.axes == axes)

    def record(index: tuple[int, ...]) -> Record:
        row = {name: column[index] for name, column in columns.items()}
        status, (states, _) = Status(row["status"]), solution._labels(row.get("source"))
        unused = () if row["mixed"] else ("alternative", "probability")
        used = row.keys() - (_PARTS if np.isnan(row[_LAST]) else unused)
        return {
            **({"source": row["source"], "size": len(states)} if "source" in row else {}),
            "policy": kind.name,
            **{name: row.get(name) for name in names},
            "status": status.name.lower(),
            "converged": status == Status.OK,
            "message": message_of(status, row["ending"]),
            **{x: unpadded_array(row[x], len(states)) if x in used else None for x in _PARTS},
            _LAST: row[_LAST],
            **channel_fields(solution.mu, index),
        }

    return [record(index) for index in np.ndindex(shape)]


def frame(rows: list[Record]) -> Any:
    """As a pandas data frame, in which a missing number is NaN."""
    import pandas as pd

    return pd.DataFrame(rows).astype(dict.fromkeys((*_NUMBERS, "intensity"), float))


def failed_record(kind: str, status: Status, message: str, mu: Any, **goal: float) -> Record:
    """The record of a problem that never reached the solver."""
    outcome = {"status": status.name.lower(), "mixed": False, "iterations": 0, "converged": False}
    numbers = dict.fromkeys(_NUMBERS) | {"mu": None if isinstance(mu, Slots) else mu} | goal
    parts = dict.fromkeys((*_PARTS, _LAST))
    return {"policy": kind, **numbers, **outcome, "message": message, **parts, **channel_fields(mu)}


def channel_fields(mu: Any, index: tuple[int, ...] = ()) -> Record:
    """What a record adds for a slotted channel, or for one of a batch of them."""
    if not isinstance(mu, Slots):
        return {}
    return {"success": np.asarray(mu.success)[index], "timing": mu.timing, "slot": mu.slot}
