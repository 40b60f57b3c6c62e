"""What one wrong slot does. With u = s where the sensor sends and 0 elsewhere, in state i:

    timing     charged   keeps its estimate, and moves to k   cycle ends in i   arrives stale
    preempt    1         P[i, k];  (1 - u) P[i, i] for k = i  u P[i, i]
    instant    1 - u     (1 - u) P[i, k]                      u
    late       1         (1 - u) P[i, k]                      u P[i, i]         u P[i, k]

A stale update makes i the estimate while the source is in k. A move to the estimate itself ends the
cycle too. Together that is a linear map A, which takes the chances x of the wrong pairs from one
slot to the next, `x A`, and their values from one slot to the one before, `A values`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from aoii_jax._model.arrays import Matrix
from aoii_jax._slotted.problem import Problem


class Slot(NamedTuple):
    """The table above as [..., estimate, state], with zeros where the two agree."""

    wrong: jax.Array  # one where they differ
    sent: jax.Array
    charged: jax.Array
    moves: jax.Array  # the factor on P[i, k]
    stays: jax.Array
    synced: jax.Array
    stale: jax.Array  # the factor on P[i, k]

    def by_cycle(self, coupled: bool) -> "Slot":
        return Slot(*(by_cycle(part, coupled) for part in self))


def by_cycle(matrix: jax.Array, coupled: bool) -> jax.Array:
    """[estimate, state] as [cycle, estimate, state], where a cycle is named by its first estimate.

    Only if the estimates are `coupled` by stale updates does a cycle need a row for each.
    """
    return matrix[..., None, :, :] if coupled else matrix[..., None, :]


def slot_of(problem: Problem, sending: jax.Array, wrong: jax.Array | None = None) -> Slot:
    """The slot in which these pairs are sent. `wrong` replaces the usual mask of wrong pairs."""
    wrong = jnp.asarray(problem.wrong, float) if wrong is None else wrong
    sent, instant = sending * wrong, problem.channel.instant
    through = sent * problem.channel.success
    lost = wrong - through
    return Slot(
        wrong=wrong,
        sent=sent,
        charged=jnp.where(instant, lost, wrong),
        moves=jnp.where(instant | problem.late, lost, wrong),
        stays=lost * problem.stays,
        synced=through * jnp.where(instant, 1.0, problem.stays),
        stale=through if problem.late else jnp.zeros_like(through),
    )


def delivered(problem: Problem, slot: Slot) -> jax.Array:
    """The probability that the state becomes the estimate, stale or not."""
    return slot.sent * problem.arrives


def returned(problem: Problem, slot: Slot, coupled: bool | None = None) -> jax.Array:
    """The probability that the source moves to the estimate. `coupled` is for a slot `by_cycle`."""
    back = problem.rates.T
    return slot.moves * (back if coupled is None else by_cycle(back, coupled))


def forward(problem: Problem, slot: Slot, x: jax.Array) -> jax.Array:
    """`x A`, as [..., cycle, estimate, state]. One product serves all estimates.

    Under `late`, cycles with one row send only in their tail, so they have no stale updates here.
    """
    moved = (x * slot.moves) @ problem.rates + x * slot.stays
    if problem.late and x.shape[-2] > 1:
        moved += (x * slot.stale).sum(-2)[..., None] * problem.rates
    return moved * slot.wrong


def after_move(problem: Problem, values: jax.Array) -> jax.Array:
    """`sum over k other than i of P[i, k] values[j, k]`: the one product of a step back."""
    return values @ problem.rates.T


def backward(problem: Problem, slot: Slot, values: jax.Array) -> Matrix:
    """`A values`, as [..., estimate, state]."""
    moved = after_move(problem, values)
    kept = slot.moves * moved + slot.stays * values
    return kept + slot.stale * own_row(moved) if problem.late else kept


def own_row(matrix: jax.Array) -> jax.Array:
    """(..., 1, N) for each state i, the entry of the estimate i."""
    return jnp.diagonal(matrix, axis1=-2, axis2=-1)[..., None, :]
