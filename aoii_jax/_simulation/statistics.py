"""From the totals of independent replications to estimates, errors and doubts."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from aoii_jax._model.arrays import Floats

_SIGNIFICANT = 4.5  # standard errors
_FEWEST_DELIVERIES = 10


def ratio(totals: Floats, times: Floats, resolution: float = 0.0) -> tuple[float, float]:
    """The time average over all replications, and its standard error.

    `resolution` is a relative error that all of them may share, so that their spread hides it.
    """
    if not times.any():
        return 0.0, 0.0
    mean = totals.sum() / times.sum()
    error = (totals - mean * times).std(ddof=1) / times.mean() / np.sqrt(len(times))
    return float(mean), float(np.hypot(error, resolution * mean))


def quantiles(stays: Floats, levels: Sequence[float]) -> dict[float, float]:
    """Quantiles of the AoII over time, from rows of (age, time out of sync, duration)."""
    total = stays[:, 2].sum()
    age, wrong = stays[stays[:, 1] > 0, :2].T
    # The time spent at or below x is piecewise linear, with a slope that changes at these ages.
    corners = np.concatenate([[0.0], age, age + wrong])
    order = np.argsort(corners, kind="stable")
    slopes = np.cumsum(np.concatenate([[0], np.ones(age.size), -np.ones(age.size)])[order])
    below = np.concatenate([[0.0], np.cumsum(slopes[:-1] * np.diff(corners[order]))])
    shares = (below + total - wrong.sum()) / total
    return {q: float(np.interp(q, shares, corners[order], left=0.0)) for q in levels}


def doubt(
    area: Floats,
    time: Floats,
    deliveries: Floats,
    silent: NDArray[np.bool_],
    resolution: float,
    what: str,
) -> str | None:
    """Why the run was too short, if it was. The arrays are (replications, two halves)."""
    count = len(area)
    if np.mean((deliveries.sum(1) < _FEWEST_DELIVERIES) & ~silent) > 0.1:
        return f"many replications saw fewer than {_FEWEST_DELIVERIES} deliveries"
    if not area.any():
        return None
    mean, error = ratio(area.sum(1), time.sum(1), resolution)
    if error > 0.1 * mean:
        return f"the standard error is over a tenth of the mean {what}"
    first, second = (area - mean * time).T
    change, unresolved = second - first, resolution * area.sum(1).mean()
    if abs(change.mean()) > _SIGNIFICANT * change.std(ddof=1) / np.sqrt(count) + 2 * unresolved:
        return f"the mean {what} still drifts between the two halves of the run"
    if min(first.std(), second.std()) <= unresolved:
        return None
    if np.corrcoef(first, second)[0, 1] > max(0.3, _SIGNIFICANT / np.sqrt(count)):
        return "each replication still remembers where it started"
    return None
