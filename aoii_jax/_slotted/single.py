"""The model of a single threshold: one state, whose actions are the thresholds.

An action's cycle has the length one, and the long-run averages as its costs. To improve is to find
the least `mean + lambda rate`: among thresholds on a geometric grid, and then by bisection next to
the best one. That certifies nothing, since a narrow minimum elsewhere would be missed.

Never sending is tried too. It mixes with no other threshold, since it may keep estimates that those
never come to.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from aoii_jax._model.arrays import Index, Scalar, Vector
from aoii_jax._slotted.forward import NEGLIGIBLE, sweep_forward
from aoii_jax._slotted.problem import Problem
from aoii_jax._slotted.restarts import long_run
from aoii_jax._smdp.cycles import Cycles
from aoii_jax._smdp.evaluation import Evaluation
from aoii_jax._smdp.model import Improvement
from aoii_jax._smdp.multichain import highest_rate

CAPACITY = 1024
_GROWTH = 1.125  # from one point of the grid to the next
_SAME_COST = 1e-12


class Tried(NamedTuple):
    """The thresholds that have been evaluated, in the first `used` rows."""

    used: Index
    thresholds: jax.Array
    averages: jax.Array  # (capacity, 3) the mean, the rate and the mean AoII
    frequency: jax.Array  # (capacity, N)
    highest_rate: jax.Array  # of the classes of estimates
    settling_time: jax.Array
    beyond: Scalar  # about the least mean that a threshold past the longest can have
    failed: jax.Array

    @staticmethod
    def empty(size: int) -> "Tried":
        return Tried(
            jnp.zeros((), int),
            jnp.full(CAPACITY, jnp.nan, float),
            jnp.zeros((CAPACITY, 3)),
            jnp.zeros((CAPACITY, size)),
            jnp.zeros(CAPACITY),
            jnp.zeros(CAPACITY),
            jnp.zeros(()),
            jnp.asarray(False),
        )

    def row(self, threshold: jax.Array) -> Index:
        return jnp.argmax(self.thresholds == threshold)

    def costs(self, multiplier: Scalar) -> jax.Array:
        costs = self.averages[:, 0] + multiplier * self.averages[:, 1]
        return jnp.where(jnp.isnan(self.thresholds), jnp.inf, costs)

    @property
    def finite(self) -> "Tried":
        """Without the infinite threshold."""
        return self._replace(thresholds=self.thresholds.at[0].set(jnp.nan))

    def cycles(self, policy: Vector) -> Cycles:
        mean, rate, aoii = self.averages[self.row(policy)][:, None]
        return Cycles(mean, rate, jnp.ones(1), jnp.zeros((1, 1)), jnp.zeros(1), aoii)


def first_tries(problem: Problem, start: Vector) -> Tried:
    """Never sending, and then sending at once unless that is futile."""
    return lax.fori_loop(
        0,
        2 - problem.futile,
        lambda k, old: with_threshold(problem, start, old, jnp.where(k == 0, jnp.inf, 1.0)),
        Tried.empty(len(start)),
    )


def with_threshold(problem: Problem, start: Vector, old: Tried, threshold: Scalar) -> Tried:
    """Evaluate one more.

    A cycle's own mean is the lower of what it has had so far and what it will go on at. Once a
    cycle hardly ever sends, longer thresholds only keep its estimate.
    """
    cycles, trace = sweep_forward(problem, threshold)
    evaluation, k = long_run(problem, start, cycles), old.used
    wrong = problem.weights[-1] > 0
    going_on = jnp.where(wrong, problem.area(threshold), jnp.inf).min()
    so_far = jnp.where(problem.real, cycles.area / cycles.length, jnp.inf).min()
    beyond = jnp.minimum(so_far, going_on / problem.channel.length)
    hardly_sends = evaluation.rate <= NEGLIGIBLE * evaluation.frequency.sum()
    beyond = jnp.where(hardly_sends, evaluation.mean * (1 + _SAME_COST), beyond)
    longest = ~(old.finite.thresholds > threshold).any()
    return Tried(
        used=k + 1,
        thresholds=old.thresholds.at[k].set(threshold),
        averages=old.averages.at[k].set(evaluation.averages),
        frequency=old.frequency.at[k].set(evaluation.frequency),
        highest_rate=old.highest_rate.at[k].set(highest_rate(cycles, evaluation.frequency)),
        settling_time=old.settling_time.at[k].set(evaluation.settling_time),
        beyond=jnp.where(longest, beyond, old.beyond),
        failed=old.failed | trace.out_of_reach | (k + 1 == CAPACITY),
    )


def improve_single(
    problem: Problem,
    start: Vector,
    policy: Vector,
    evaluation: Evaluation,
    multiplier: Scalar,
    tried: Tried,
) -> tuple[Improvement, Tried]:
    """The best threshold at this multiplier. The residual is NaN if one was out of reach."""

    def next_threshold(tried: Tried) -> Scalar:
        """Zero if none is left to try."""
        costs, thresholds = tried.finite.costs(multiplier), tried.finite.thresholds
        best = thresholds[jnp.argmin(costs)]
        below = jnp.where(thresholds < best, thresholds, 0.0).max()
        above = jnp.where(thresholds > best, thresholds, jnp.inf).min()
        far = jnp.where(jnp.isfinite(above) & (above - best > best - below), above, below)
        between = jnp.where(jnp.abs(far - best) > 1, (far + best) // 2, 0.0)
        longer = jnp.ceil(_GROWTH * jnp.nanmax(thresholds))
        return jnp.where(tried.beyond < costs.min(), longer, between) * ~(
            tried.failed | problem.futile
        )

    tried = lax.while_loop(
        lambda tried: next_threshold(tried) > 0,
        lambda tried: with_threshold(problem, start, tried, next_threshold(tried)),
        tried,
    )
    costs, cost = tried.finite.costs(multiplier), evaluation.cost(multiplier)
    better = costs.min() < cost * (1 - _SAME_COST)
    best = jnp.where(better, jnp.argmin(costs), tried.row(policy))[None]
    greedy = Improvement(
        policy=tried.thresholds[best],
        advantage=tried.costs(multiplier)[best] - cost,
        sample_advantage=tried.averages[best, 1] - evaluation.rate,
        residual=jnp.where(tried.failed, jnp.nan, better * (cost - costs.min())),
        tolerance=_SAME_COST * cost,
        changed=better,
        unsearched=jnp.inf,
    )
    return greedy, tried
