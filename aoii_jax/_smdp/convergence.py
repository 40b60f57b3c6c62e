"""Whether policy iteration has converged at the present multiplier.

The textbook's test is that the Bellman residual is zero. In floating point it may stop short of
that, and with continuous actions a residual of 1e-12 fixes them only to its square root.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from aoii_jax._model.arrays import Index, Scalar
from aoii_jax._smdp.evaluation import Evaluation
from aoii_jax._smdp.model import Improvement

_SMALL_SAVING = 0.05  # of the cost; past it, the frequencies of the states change too
_SMALL_RESIDUAL = 1e-9  # of the mean; it is accepted once it no longer halves
_SAME_COST, _SAME_MULTIPLIER = 1e-10, 1e-7  # relative changes that are rounding
_PATIENCE = 6  # iterations without a change, besides one for every two states
_STILL_FALLING = 0.8  # the residual over the one before


class Convergence(NamedTuple):
    """How near the evaluated policy is to the optimum at its multiplier, and what led up to it."""

    near: jax.Array  # the greedy policy saves little
    optimal_cost: jax.Array
    optimal_policy: jax.Array
    fixed_point: jax.Array  # improvement returns this same policy again and again
    stalled: jax.Array  # iterations only go round ties or rounding
    residual: Scalar
    unchanged: Index  # iterations in a row that changed neither the cost nor the multiplier

    @staticmethod
    def none() -> "Convergence":
        no = jnp.asarray(False)
        return Convergence(no, no, no, no, no, jnp.full((), jnp.inf, float), jnp.zeros((), int))


def is_near(evaluation: Evaluation, greedy: Improvement, multiplier: Scalar) -> jax.Array:
    """Whether the greedy policy is so similar that its rate can be predicted."""
    return _saving(evaluation, greedy) <= _SMALL_SAVING * evaluation.cost(multiplier)


def saves_anything(evaluation: Evaluation, greedy: Improvement) -> jax.Array:
    """Whether it does better, past rounding, in the states that the policy comes to."""
    return _saving(evaluation, greedy) > _SMALL_RESIDUAL * evaluation.mean


def _saving(evaluation: Evaluation, greedy: Improvement) -> Scalar:
    """Of cost per unit time, if the states kept their frequencies."""
    return -evaluation.frequency @ greedy.advantage


def is_repeated(cost: Scalar, multiplier: Scalar, old_cost: Scalar, old: Scalar) -> jax.Array:
    """Whether an iteration has the cost and the multiplier of the one before."""
    same_cost = jnp.abs(old_cost / cost - 1) <= _SAME_COST
    return same_cost & (jnp.abs(multiplier - old) <= _SAME_MULTIPLIER * old)


def assess(
    old: Convergence,
    evaluation: Evaluation,
    greedy: Improvement,
    multiplier: Scalar,
    repeated: jax.Array,
    tolerance_factor: float,
) -> Convergence:
    """A stalled policy counts as optimal. Its residual still shows as a gap to the bound."""
    residual = greedy.residual
    unchanged = (old.unchanged + 1) * repeated
    # An improvement may have to travel through the states before it shows in the cost.
    patience = _PATIENCE + len(evaluation.frequency) // 2
    stalled = (unchanged > patience) & ~(residual < _STILL_FALLING * old.residual)

    small = _SMALL_RESIDUAL * tolerance_factor * evaluation.mean
    at_rounding = (residual <= greedy.tolerance) | (
        (residual <= small) & (residual > old.residual / 2)
    )
    optimal_cost = at_rounding | stalled | (evaluation.cost(multiplier) == 0)
    optimal_cost &= jnp.logical_not(greedy.approximate)
    # Actions that still change get one more iteration, which squares their error.
    settled = ~greedy.changed | (old.residual <= jnp.maximum(small, greedy.tolerance)) | stalled
    return Convergence(
        near=is_near(evaluation, greedy, multiplier),
        optimal_cost=optimal_cost,
        optimal_policy=optimal_cost & settled,
        fixed_point=stalled | (optimal_cost & repeated & ~greedy.changed),
        stalled=stalled,
        residual=residual,
        unchanged=unchanged,
    )
