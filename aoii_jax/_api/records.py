"""Solutions as records, one for each problem: the rows of a data frame or of a command's table."""

from typing import Any

import numpy as np

from aoii_jax._model.channels import Channel, channel_of
from aoii_jax._model.endings import message_of
from aoii_jax._model.errors import Status
from aoii_jax._model.kinds import KINDS, POISSON
from aoii_jax._numerics.padding import unpadded_array

Record = dict[str, Any]

_NUMBERS = ("mu", "budget", "price", "mean_aoii", "rate", "multiplier", "lower_bound", "gap")
_PARTS = ("thresholds", "alternative", "probability", "intensity")
_LAST = "mean_penalty"  # so that the other columns keep their places


def records(solution: Any) -> list[Record]:
    """In row-major order. Those of a batch begin with the number of the source, and its size."""
    shape, names = np.shape(solution.status), (*_NUMBERS, "status", "mixed", "iterations")
    channel = channel_of(solution.mu)
    columns = {name: getattr(solution, name) for name in (*names, _LAST, "ending", "source")}
    columns |= {"mu": channel.rate}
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
            **channel.fields(index),
        }

    return [record(index) for index in np.ndindex(shape)]


def frame(rows: list[Record]) -> Any:
    """As a pandas data frame, in which a missing number is NaN."""
    import pandas as pd

    return pd.DataFrame(rows).astype(dict.fromkeys((*_NUMBERS, "intensity"), float))


def failed_record(
    kind: str, status: Status, message: str, channel: Channel, **goal: float
) -> Record:
    """The record of a problem that never reached the solver."""
    outcome = {"status": status.name.lower(), "mixed": False, "iterations": 0, "converged": False}
    numbers = dict.fromkeys(_NUMBERS) | {"mu": channel.rate} | goal
    parts = dict.fromkeys((*_PARTS, _LAST))
    return {"policy": kind, **numbers, **outcome, "message": message, **parts, **channel.fields()}
