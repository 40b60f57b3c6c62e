"""Policies that split the states into recurrent classes, so that the start matters.

With f the cycles per unit time in each state, a class C has the rate `f_C . c / f_C . d`. A run
stays in one class, so a policy keeps the budget only if each of its classes does.
"""

from dataclasses import replace
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp

from aoii_jax._model.arrays import Actions, Matrix, Scalar, Vector
from aoii_jax._numerics.loops import closure, select
from aoii_jax._numerics.m_matrix import off_diagonal
from aoii_jax._smdp.bracket import Candidate
from aoii_jax._smdp.cycles import Cycles

_RECURRENT = 1e-12  # of a policy's changes of state; a smaller share may be the model's rounding
_SAME_COST = 1e-10
_TRANSIENT = 1e-40  # a share of the time that only restarts explain


class WayOut(NamedTuple):
    """A policy that can lead from every state to every other."""

    policy: Actions
    cycles: Cycles

    def unless(self, kept: jax.Array, end: Candidate) -> Candidate:
        """The candidate in the (N,) `kept` states, and this policy in the others."""
        # Its cost has next to no weight, so the model need not know it.
        cycles = replace(self.cycles, area=end.mean * self.cycles.length)
        both: Any = (end.policy, end.cycles), (self.policy, cycles)
        policy, cycles = jax.vmap(select)(kept, *both)
        return end._replace(policy=policy, cycles=cycles)


def with_restarts(cycles: Cycles, rates: Vector) -> Cycles:
    """The process also jumps to each state at these `rates`, which are too small to show.

    So each class has the share of time with which it is reached from a start drawn in proportion to
    them, and the relative values are finite.
    """
    moves = cycles.moves * jnp.exp(cycles.log_scale)[:, None] + cycles.length[:, None] * rates
    return replace(cycles, moves=off_diagonal(moves), log_scale=jnp.zeros_like(rates))


def without_restarts(frequency: Vector, cycles: Cycles) -> Vector:
    """Zero for the states that only restarts lead to."""
    return jnp.where(frequency * cycles.length > _TRANSIENT, frequency, 0.0)


def highest_rate(cycles: Cycles, frequency: Vector) -> Scalar:
    """Of all classes."""
    return jnp.nanmax(_class_averages(_reachable(cycles), cycles, frequency)[1])


def in_one_class(
    end: Candidate, other: Candidate, budget: Scalar, multiplier: Scalar
) -> tuple[Candidate, jax.Array]:
    """With only its cheapest class; and the (N,) states that lead there.

    Of classes that tie, it prefers its own side of the budget, and then one that the `other` policy
    comes to. A policy within the budget stays so.
    """
    cycles = cast(Cycles, end.cycles)
    reachable = _reachable(cycles)
    means, rates = _class_averages(reachable, cycles, end.frequency)
    own_side = jnp.where(end.rate > budget, rates > budget, rates <= budget)
    allowed = own_side | (rates < end.rate)
    costs = jnp.where(allowed, means + multiplier * rates, jnp.inf)
    cheapest = allowed & (costs <= costs.min() * (1 + _SAME_COST))
    chosen = jnp.argmax(cheapest * (1 + 2 * own_side + recurrent_states(other)))
    leads_there = (reachable[:, chosen] > 0) | ~allowed.any()
    new = with_frequency(end, reachable[chosen] * end.frequency)
    return select(leads_there.all(), end, new), leads_there


def with_frequency(end: Candidate, weights: Vector) -> Candidate:
    """With the averages of cycles in these proportions."""
    cycles = cast(Cycles, end.cycles)
    frequency = weights / (weights @ cycles.length)
    mean, rate, aoii = jnp.stack([cycles.area, cycles.samples, cycles.age_area]) @ frequency
    reference = jnp.argmax(frequency * cycles.length)
    return end._replace(
        frequency=frequency, mean=mean, rate=rate, mean_aoii=aoii, reference=reference
    )


def recurrent_states(candidate: Candidate) -> jax.Array:
    """(N,) the state that it holds longest, and those that it surely comes to."""
    cycles = cast(Cycles, candidate.cycles)
    changes = candidate.frequency * cycles.moves.sum(1) * jnp.exp(cycles.log_scale)
    is_reference = jnp.arange(changes.size) == candidate.reference
    return (changes > _RECURRENT * changes.sum()) | is_reference


def _class_averages(reachable: Matrix, cycles: Cycles, frequency: Vector) -> jax.Array:
    """(2, N) the mean and the rate of each state's class; NaN for a transient state."""
    sums = (frequency * jnp.stack([cycles.area, cycles.samples, cycles.length])) @ reachable.T
    return jnp.where(without_restarts(frequency, cycles) > 0, sums[:2] / sums[2], jnp.nan)


def _reachable(cycles: Cycles) -> Matrix:
    """One at [j, i] if state j can lead to state i, by squaring."""
    steps = (cycles.moves + jnp.eye(len(cycles.moves)) > 0).astype(float)
    return closure(lambda known: jnp.sign(known @ known), steps)
