"""From a solver's optimum to the caller's `Solution`, and to the warnings that go with it."""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from aoii_jax._api.method import Method
from aoii_jax._api.results import History, Solution
from aoii_jax._continuous.problem import BOUNDARY_LAYER
from aoii_jax._model.arrays import Value
from aoii_jax._model.channels import Channel, channel_of
from aoii_jax._model.errors import LimitError, Status, warn
from aoii_jax._model.kinds import KINDS
from aoii_jax._model.penalty import Penalty
from aoii_jax._model.policies import ThresholdPolicy
from aoii_jax._model.text import numbered
from aoii_jax._smdp.optimum import Optimum

_RESOLVED = 1e-6  # the share of a mean that may be left out without a warning
# A share of the penalty at the mean AoII and the largest weight. Smaller means have lost digits.
_LEAST_ACCURATE_MEAN = 1e-12


def solution_of(
    best: Optimum,
    method: Method,
    channel: Channel,
    amount: Value,
    priced: bool,
    source: Any,
    penalty: Penalty | None,
) -> Solution:
    """For one problem, or for any leading axes. `source` may have names and a unit."""
    answer, kind, rows = best.answer, KINDS[method.policy], best.record.rows
    xp: Any = jnp if isinstance(answer.mean, jax.Array) else np
    # Solvers index pairs as [estimate, state], and users as [state, estimate].
    parts = [xp.swapaxes(part, -1, -2) if kind.axes == 2 else part for part in answer[:2]]
    policy = kind.holder(*[*parts, answer.probability][: 3 if method.solver.mixes else 1])
    history = None
    if rows.shape[-2]:
        rows = rows[..., : np.max(best.iterations), :] if xp is np else rows
        mean, rate, mean_aoii, multiplier, bound = xp.moveaxis(rows, -1, 0)
        history = History(mean_aoii, rate, multiplier, mean, xp.maximum(bound, 0.0))
    return Solution(
        policy=policy,
        mean_aoii=answer.mean_aoii,
        rate=answer.rate,
        multiplier=answer.multiplier,
        lower_bound=xp.maximum(answer.lower_bound, 0.0),
        status=best.status,
        iterations=best.iterations,
        mu=channel.mu,
        budget=None if priced else amount,
        price=amount if priced else None,
        history=history,
        states=getattr(source, "states", None) or numbered(answer.probability.shape[-1]),
        unit=getattr(source, "unit", None),
        mean_penalty=answer.mean,
        penalty=penalty,
        ending=best.ending,
    )


def delivered(result: Solution, advice: str = "") -> Solution:
    """Raise or warn as a call on one source in plain values should. `advice` is for a gap."""
    if np.all(result.status >= Status.INVALID_SOURCE):
        raise LimitError(Status(np.max(result.status)).message)
    if np.ndim(result.status):
        for code in np.unique(result.status[result.status != Status.OK]):
            rows = np.flatnonzero(result.status == code).tolist()
            warn(f"rows {rows} did not converge: {Status(code).message}")
    elif result.status == Status.OVER_BUDGET and np.isfinite(result.rate):
        excess = result.rate / result.budget - 1
        warn(f"over budget: the rate is {result.rate:.6g}, which is {100 * excess:.2g}% too high")
    elif result.status != Status.OK:
        gap = f" (gap {result.gap:.2g})" if result.lower_bound > 0 else ""
        warn(f"not converged{gap}: {result.message}{advice}")
    warn_if_unresolved(result.mean_penalty, result.rate, channel_of(result.mu), result.penalty)
    warn_if_mostly_unweighted(result)
    return without_idle_draws(result)


def without_idle_draws(result: Solution) -> Solution:
    """Without the parts of a mixture if it draws nowhere. Only plain values can drop them."""
    if isinstance(result.policy, ThresholdPolicy) and not np.any(result.mixed):
        return replace(result, policy=ThresholdPolicy(result.policy.thresholds))
    return result


def warn_if_mostly_unweighted(result: Solution) -> None:
    """A table's error is relative to the probability of all wrong states.

    If nearly all of that is in states of weight zero, the mean penalty loses digits.
    """
    if (penalty := result.penalty) is None or penalty.weights is None or penalty.grace == 0:
        return
    weights, mean = penalty.weights, result.mean_penalty
    has_zeros = np.count_nonzero(weights) < weights.size - len(weights)
    height = weights.max() * np.minimum(result.mean_aoii, penalty.cap) ** penalty.power
    has_table = channel_of(result.mu).slots is None
    if has_zeros and has_table and np.any((mean > 0) & (mean < _LEAST_ACCURATE_MEAN * height)):
        warn(
            "past the grace, nearly all errors have no weight, so only the first digits of so "
            "small a mean penalty are sure; evaluate gives the others"
        )


def warn_if_unresolved(mean: Value, rate: Value, channel: Channel, penalty: Penalty | None) -> None:
    """A message counts as delivered after `BOUNDARY_LAYER` delays, and a later penalty is left out.

    That penalty is at most the chance of so long a wait, times the area that follows a sample.
    """
    if penalty is None or penalty.grace == 0 or channel.rate is None:
        return
    weights = np.ones((2, 2)) if penalty.weights is None else penalty.weights
    delay, power = 1 / np.asarray(channel.rate), penalty.power
    height = np.minimum(math.factorial(power) * delay**power, penalty.cap**power) * weights.max()
    left_out = math.exp(-BOUNDARY_LAYER) * rate * delay * height
    cut = (penalty.grace > BOUNDARY_LAYER * delay) & (left_out > _RESOLVED * mean)
    # With a delay, only an estimate whose weights are all zero can truly cost nothing.
    vanished = (mean == 0) & (delay > 0) & weights.any(0).all()
    if count := np.count_nonzero(cut | vanished):
        which = f" of {count} problems" if np.ndim(mean) else ""
        warn(
            f"the mean penalty{which} is zero to working precision: the grace is so long that what "
            "is left is too small to resolve, and its digits mean nothing"
        )
