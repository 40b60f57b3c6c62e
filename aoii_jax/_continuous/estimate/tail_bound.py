"""A lower bound on the advantage of every threshold past the end T of a table.

All of them wait until T, which costs `a_wait - eta d_wait`. What is still out of sync then, x(T).1,
can gain in only two ways: by a delivery to the best estimate, and by running on at a penalty below
the average cost eta. So

    advantage >= a_wait - eta d_wait + x(T).1 (min(0, least value of a delivery) - most gain).

For the plain age the most gain is `(eta - T)^2 / 2` while T < eta, and zero from then on.
"""

from typing import NamedTuple

import jax.numpy as jnp

from aoii_jax._continuous.estimate.table import AREA, LEAVING, LENGTH, Table, area_slope
from aoii_jax._continuous.last_phase import own_inverse
from aoii_jax._continuous.problem import Problem
from aoii_jax._model.arrays import Scalar, Vector
from aoii_jax._numerics.m_matrix import diagonal


class LongRun(NamedTuple):
    """What the weights of each estimate add up to while the source runs on."""

    mean: Vector  # under the stationary distribution
    bias_span: Vector  # the most by which their integral up to any stop falls short of the mean's
    return_time: Vector  # at least the mean time until the source comes back, from any state


def long_run_weights(problem: Problem) -> LongRun | None:
    """From the times that the source spends in each state before it reaches state 0."""
    if problem.cost is None:
        return None
    n, weights = len(problem.rates), problem.weights[0]
    times = own_inverse(problem.rates, jnp.zeros(n), jnp.zeros((), int)) * problem.real[:, None]
    shares = (problem.rates[0] @ times).at[0].set(1.0)
    shares /= shares.sum()
    mean, longest = weights @ shares, times.sum(1).max()
    bias = (weights - mean[:, None]) @ times.T
    rounding = 1e-14 * longest * weights.max(1)
    return LongRun(
        mean=mean,
        bias_span=bias.max(1) - bias.min(1) + rounding,
        return_time=longest + diagonal(times) / jnp.maximum(shares, 1e-300),
    )


def bound_past_table(
    table: Table, long_run: LongRun | None, cost: Scalar, least_delivery: Vector
) -> Vector:
    """The bound for each estimate, at the average cost `cost`."""
    problem, last = table.problem, table.last
    waiting_area = last.costs[AREA] - problem.delay * sum(area_slope(table, last))
    waiting_length = last.costs[LENGTH] - problem.delay * last.costs[LEAVING]
    if table.last_phase is not None:
        waiting_length, waiting_area = table.last_phase.waiting(problem, last)
    out_of_sync = jnp.abs((last.moves * (1 + problem.delay * problem.rates.T)).sum(1))
    if long_run is None:
        gain = jnp.maximum(cost - last.age, 0.0) ** 2 / 2
    else:
        # The penalty never falls, so it is at least what it is now: times the least weight at
        # every moment, and times the mean weight up to the bias.
        height, time = problem.height(last.age), long_run.return_time
        gain = jnp.minimum(
            jnp.maximum(cost - height * problem.least_weights, 0.0) * time,
            jnp.maximum(cost - height * long_run.mean, 0.0) * time + height * long_run.bias_span,
        )
    to_come = out_of_sync * (jnp.minimum(least_delivery, 0.0) - gain)
    return waiting_area - cost * waiting_length + to_come
