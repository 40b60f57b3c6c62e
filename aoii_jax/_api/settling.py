"""The warning for averages that no real run would show.

A policy's *settling time* is the longest that a run may need, on average, to reach the estimates
that make up the long run, if it has other averages until then. It is infinite if the first estimate
decides. It is *out of reach* if it dwarfs the time in which the source itself forgets its start.
"""

import numpy as np

from aoii_jax._model.arrays import Floats, Integers, Value
from aoii_jax._model.errors import warn

_OUT_OF_REACH = 1e6  # times the source's own
_NEVER = 1e50  # the same; slotted time joins classes by restarts at 1e-60


def out_of_reach(times: Value, generators: Floats, source: Integers | int = 0) -> Floats:
    """Each of the settling `times` over that of its `source`; zero where it is within reach."""
    times, source = np.broadcast_arrays(times, source)
    with np.errstate(all="ignore"):
        own = 1 / np.maximum(generators, 0.0).sum(-1).min(-1)  # the longest stay
        for k in np.unique(source[times > _OUT_OF_REACH * own[source]]):
            spectrum = np.sort(np.abs(np.linalg.eigvals(generators[k])))
            own[k] = max(own[k], 1 / max(spectrum[1], 1e-16 * spectrum[-1]))
        ratios = times / own[source]
    return np.where(ratios > _OUT_OF_REACH, ratios, 0.0)


def warn_if_unsettled(
    times: Value, generator: Floats, subject: str = "the averages", warned_of_start: bool = False
) -> None:
    """For one policy, or for the rows of a frontier."""
    ratios = out_of_reach(times, generator[None])
    ratios = np.where(warned_of_start & (ratios > _NEVER), 0.0, ratios)
    if not ratios.any():
        return
    subject += f" of rows {np.flatnonzero(ratios).tolist()}" if np.ndim(times) else ""
    if ratios.max() > _NEVER:
        warn(
            f"{subject} depend on the first estimate, since some estimates never lead to the "
            "others in any run; it is taken from the source's stationary distribution"
        )
    else:
        warn(
            f"{subject} rest on a rare event: a run may need about {np.max(times):.1e} units of "
            "time to come to the estimates that give them, and has other averages until then; "
            "simulate shows what a real run sees"
        )
