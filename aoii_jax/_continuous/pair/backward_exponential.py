"""An exponential step of the backward sweep: one estimate goes to just before its next threshold.

While the set of sent states is fixed, the equation of `stopping_problem` is linear, and a span h
takes the excess y to `exp(h B) y + (the integral of the running cost)`. The margins only fall on
the way back. So the span doubles until one of them is negative, and the squarings that this leaves
behind serve a binary search. A Taylor step then finds the threshold itself.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from aoii_jax._continuous.pair.stepping import own_rates
from aoii_jax._continuous.pair.stopping_problem import Stopping
from aoii_jax._continuous.problem import Problem
from aoii_jax._model.arrays import Index, Scalar
from aoii_jax._numerics import squaring
from aoii_jax._numerics.loops import batch_any, select

_KEPT = 36  # squarings; with them a search finds the age to 1e-11 of the span
_LEFT_TO_TAYLOR = 3  # the last halvings
_RESOLVED = 1e-10  # of the age: a span so short may cross a threshold


class Place(NamedTuple):
    """Where a step ends."""

    gone: Scalar  # how far back
    excess: jax.Array  # (2, N) there


class _Doubling(NamedTuple):
    turns: Index  # of the loop, which under vmap go on for the sake of other rows
    span: squaring.Span
    shorter: squaring.Span  # the last `_KEPT` spans, stacked
    doublings: Index
    all_positive: jax.Array  # are the margins at the end of the span


def exponential_step_back(
    problem: Problem,
    stopping: Stopping,
    j: Index,
    sending: jax.Array,
    piece: Index,
    age: Scalar,
    most: Scalar,
    excess: jax.Array,
) -> Place:
    """Estimate j goes back from `age`, at `most` so far."""
    rates, exits, lasting = own_rates(problem, sending, j)
    base, weights = stopping.level[:, j] * sending, problem.weights[0, j]
    constant = base @ problem.rates.T - base * problem.exit_rates - stopping.average_cost[:, None]
    # On an instant channel the states that are sent have no rates, but their margins still move.
    fastest = jnp.maximum(rates.sum(1) + exits, sending * problem.exit_rates).max()
    count = squaring.squarings_for(most, fastest)
    forcing = jnp.concatenate([constant, weights[None]]) * lasting
    first = squaring.first_span(rates, exits, forcing, most * 0.5**count, problem.degree, True)

    def back(span: squaring.Span, gone: Scalar, excess: jax.Array) -> tuple[Place, jax.Array]:
        """One span further back, and whether all states that are sent still should be."""
        gone += span.length
        penalty = problem.taylor_coefficients(age - gone, piece)[:, 0]
        excess = jnp.exp(span.log_scale) * excess @ span.survive.T + span.moments[0, :2]
        excess = excess.at[0].add(penalty @ span.moments[:, 2])
        instant = constant[0] + penalty[0] * weights + problem.rates @ excess[0]
        margin = jnp.where(problem.delay > 0, excess[0], instant)
        return Place(gone, excess), ((margin >= -stopping.rounding[j]) | ~sending).all()

    start, zero = Place(jnp.zeros(()), excess), jnp.zeros((), int)

    def goes_on(old: _Doubling) -> jax.Array:
        return old.all_positive & (old.turns < count)

    def double(old: _Doubling) -> _Doubling:
        going, k = goes_on(old), old.turns % _KEPT
        shorter = jax.tree.map(
            lambda kept, one: kept.at[k].set(jnp.where(going, one, kept[k])), old.shorter, old.span
        )
        longer = squaring.doubled(old.span, True)
        new = longer, back(longer, *start)[1]
        span, all_positive = select(going, new, (old.span, old.all_positive))
        return _Doubling(old.turns + 1, span, shorter, old.doublings + going, all_positive)

    blank = jax.tree.map(lambda leaf: jnp.zeros((_KEPT, *leaf.shape)), first)
    _, whole, spans, doublings, no_threshold = lax.while_loop(
        lambda old: batch_any(goes_on(old)),
        double,
        _Doubling(zero, first, blank, zero, jnp.asarray(True)),
    )

    def kept(k: Index) -> squaring.Span:
        return jax.tree.map(lambda leaf: leaf[k % _KEPT], spans)

    def halve(k: Index, place: Place) -> Place:
        further, positive = back(kept(doublings - 1 - k), *place)
        return select(positive, further, place)

    finest = jnp.maximum(doublings - _KEPT, _LEFT_TO_TAYLOR)
    place = lax.fori_loop(0, jnp.where(no_threshold, 0, doublings - finest), halve, start)
    # Where the squarings run out, the next step searches on, unless the age has no more digits.
    crosses = (finest > _LEFT_TO_TAYLOR) & (kept(finest).length <= _RESOLVED * (age - place.gone))
    place = select(crosses, back(kept(finest), *place)[0], place)
    return select(no_threshold, back(whole, *start)[0]._replace(gone=most), place)
