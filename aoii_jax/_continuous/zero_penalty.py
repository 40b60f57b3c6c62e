"""A mean penalty of exactly zero, which policy iteration would only approach.

With a grace or an instant channel, a sensor that sends early enough is never penalised. Where
samples are free, all such policies are optimal, and the one to take is that which waits longest.
And an estimate whose weights are all zero costs nothing if it is simply kept.
"""

import jax.numpy as jnp

from aoii_jax._continuous.problem import BOUNDARY_LAYER, Problem
from aoii_jax._model.arrays import Scalar, Thresholds
from aoii_jax._model.endings import Ending
from aoii_jax._numerics.loops import select
from aoii_jax._numerics.m_matrix import off_diagonal
from aoii_jax._smdp.cycles import Cycles
from aoii_jax._smdp.model import Improvement
from aoii_jax._smdp.search import Search


def without_penalty_if_free(
    problem: Problem, thresholds: Thresholds, greedy: Improvement, multiplier: Scalar
) -> Improvement:
    """At the multiplier zero: the present thresholds, cut to the age that avoids all penalty."""
    if problem.law is not None:  # no grace hides its delay
        return greedy
    safe_age = problem.grace - BOUNDARY_LAYER * (1 + 1e-9) * problem.delay
    penalised = problem.weights[0] > 0
    if thresholds.ndim == 1:
        penalised = penalised.any(1)
    else:  # with a delay, a state of no weight must be sent too, before it turns into another
        penalised |= penalised.any(1, keepdims=True) & (problem.delay > 0)
    cut = jnp.where(penalised, jnp.minimum(thresholds, safe_age), thresholds)
    return greedy._replace(
        policy=jnp.where((multiplier == 0) & (safe_age >= 0), cut, greedy.policy)
    )


def unless_trivial(problem: Problem, search: Search) -> Search:
    """A search that is over before it starts, if some estimate never costs anything."""
    if problem.cost is None:
        return search
    free, zero = ~(problem.weights[0] > 0).any(1), jnp.zeros(())
    j = jnp.argmax(free)
    # The others send at once, and so come to j. `never_sending` fills in the rest.
    ones = jnp.ones(len(free))
    to_j = off_diagonal(jnp.zeros_like(problem.rates).at[:, j].set(1.0))
    kept = search.last._replace(
        known=jnp.asarray(True),
        mean=zero,
        rate=zero,
        frequency=search.last.frequency.at[j].set(1.0),
        reference=j,
        cycles=Cycles(0 * ones, 0 * ones, ones, to_j, 0 * ones, 0 * ones),
    )
    over = search._replace(last=kept, ending=jnp.asarray(Ending.ZERO_COST, int))
    return select(free.any(), over, search)
