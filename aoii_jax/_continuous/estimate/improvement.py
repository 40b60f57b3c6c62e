"""Policy improvement over a table. For each estimate j it minimises, over the threshold tau,

    advantage(tau) = a(tau) + lambda c(tau) - eta d(tau) + p(tau) . (v - v_j).

On each panel that is a polynomial. It can have several local minima, so all panels are searched.
By the implicit function theorem, an interior minimum moves with the multiplier at the rate

    dtau / dlambda = -(d^2 advantage / dtau dlambda) / (d^2 advantage / dtau^2).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from aoii_jax._continuous.estimate.table import AREA, LENGTH, Table, locate
from aoii_jax._continuous.estimate.tail_bound import LongRun, bound_past_table
from aoii_jax._model.arrays import Index, Polynomials, Scalar, Vector
from aoii_jax._numerics import polynomials
from aoii_jax._numerics.loops import batch_any, batch_max, select, unstacked
from aoii_jax._smdp.evaluation import Evaluation
from aoii_jax._smdp.model import Improvement

_ROUNDING = 4e-15  # of the terms of an advantage
_SLOPE_ROUNDING = 100  # that of a slope, over that of a height
_TOLERANCE = 1e-12  # of the mean: a residual that the table's own error may explain
_NEAR = 1e-3  # places on a panel that are this close are compared by slopes
_SAME_THRESHOLD = 1e-9  # of the longest


class _Best(NamedTuple):
    """The best threshold of each estimate so far, with the fields of `Improvement`."""

    advantage: Vector
    threshold: Vector
    threshold_slope: Vector
    sample_advantage: Vector
    sample_slope: Vector


def advantages(
    table: Table, index: Index, evaluation: Evaluation, multiplier: Scalar
) -> Polynomials:
    """(terms, 2, N) on one panel: the advantage, and its derivative in the multiplier."""
    samples, length, _, area = table.costs[index, :, : AREA + 1].swapaxes(0, 1)
    ahead = (table.memory.moves[index][:, None] * evaluation.differences).sum(-1)
    own = jnp.stack([area - evaluation.mean * length, samples - evaluation.rate * length], 1)
    of_area, of_samples = (own + polynomials.padded(ahead, len(area))).swapaxes(0, 1)
    return jnp.stack([of_area + multiplier * of_samples, of_samples], 1)


def improve(
    table: Table,
    long_run: LongRun | None,
    thresholds: Vector,
    evaluation: Evaluation,
    multiplier: Scalar,
) -> tuple[Improvement, jax.Array]:
    """The greedy thresholds within the table, and whether one past it might do better."""
    cost, (here, place) = evaluation.cost(multiplier), locate(table, thresholds)
    real, differences = table.problem.real, evaluation.differences
    least_value = jnp.where(real, differences[0] + multiplier * differences[1], 0.0).min(1)
    rounding = _ROUNDING * evaluation.advantage_terms(multiplier)
    if table.last_phase is not None:  # then the table holds x in place of p
        expected = table.last_phase.expected(table.problem, differences)
        evaluation = evaluation._replace(differences=expected)

    def search_panel(index: Index, carry: tuple[_Best, Vector]) -> tuple[_Best, Vector]:
        best, residual = carry
        curves = advantages(table, index, evaluation, multiplier)
        found = _minima(table, index, curves, place, here == index, rounding)
        for one in unstacked(found):
            best = select(one.advantage < best.advantage, one, best)
        # The length grows with the threshold, so it is least at the start of the panel.
        shortest = polynomials.stored_value(table.costs[index, :, LENGTH], -jnp.ones(()))
        return best, jnp.fmax(residual, -found.advantage.min(0) / jnp.abs(shortest))

    def consider(index: Index, carry: tuple[_Best, Vector]) -> tuple[_Best, Vector]:
        """Most panels lose even if every delivery led to the best estimate, and p goes unread."""
        samples, length, leaving, area = table.costs[index, :, : AREA + 1].swapaxes(0, 1)
        at_best = area + multiplier * samples - cost * length + leaving * least_value
        may_win = polynomials.lower_bound(at_best) <= rounding
        may_win &= table.last.age > table.edges[index]
        wanted = batch_any(may_win | ((here == index) & real))
        return lax.cond(wanted, search_panel, lambda _, same: same, index, carry)

    zeros = jnp.zeros_like(thresholds)
    unchanged = _Best(rounding + 1e-300, thresholds, zeros, zeros, zeros)
    best, residual = lax.fori_loop(0, batch_max(table.used), consider, (unchanged, zeros))

    length = table.last.costs[LENGTH]
    past = bound_past_table(table, long_run, cost, multiplier + least_value) + rounding
    past = jnp.where(real, past, jnp.inf)
    past_may_win = past < best.advantage - _TOLERANCE * evaluation.mean * length
    greedy = Improvement(
        policy=best.threshold,
        advantage=best.advantage,
        sample_advantage=best.sample_advantage,
        residual=residual.max(),
        tolerance=_TOLERANCE * evaluation.mean + _ROUNDING * cost,
        changed=jnp.abs(best.threshold - thresholds).max() > _SAME_THRESHOLD * thresholds.max(),
        unsearched=jnp.maximum((-past / length).max() - residual.max(), 0.0),
        policy_slope=best.threshold_slope,
        sample_slope=best.sample_slope,
        largest=table.last.age,
    )
    return greedy, (past_may_win & ~table.last.ended).any()


def _minima(
    table: Table,
    index: Index,
    curves: Polynomials,
    place: Vector,
    on_panel: jax.Array,
    rounding: Vector,
) -> _Best:
    """(2, N) the two lowest minima on a panel. If `on_panel`, the threshold is now at `place`."""
    start, end = table.edges[index], table.edges[index + 1]
    half = (end - start) / 2
    limit = jnp.minimum((table.last.age - start) / half - 1, 1.0)
    places, derivatives = polynomials.two_lowest_minima(curves, limit, place)
    s, present_slopes = places[:2], derivatives[1, :, 2:]
    heights, slopes, (curvature, _) = derivatives[:, :, :2]

    # The present threshold has the advantage zero. Next to it, the trapezoid rule avoids the
    # rounding of the heights; elsewhere an advantage must stand clear of that rounding.
    near = on_panel & (jnp.abs(s - place) < _NEAR)
    by_slopes = (slopes + present_slopes) / 2 * (s - place)
    of_slopes = _SLOPE_ROUNDING * rounding * jnp.abs(s - place)
    advantage = jnp.where(near, by_slopes[0] + of_slopes, heights[0] + rounding)
    interior = (curvature > 0) & (s > -1) & (s < limit)
    response = jnp.where(interior, -slopes[1] / curvature, 0.0)
    return _Best(
        advantage=jnp.where(table.last.age > start, advantage, jnp.inf),
        threshold=jnp.where(s < 1, start + half * (s + 1), end),
        threshold_slope=half * response,
        sample_advantage=jnp.where(near, by_slopes[1], heights[1]),
        sample_slope=slopes[1] * response,
    )
