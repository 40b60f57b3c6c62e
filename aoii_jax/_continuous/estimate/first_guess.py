"""Where policy iteration starts: each estimate meets the budget by itself, `c / d <= budget`.

The multiplier starts at the trade-off `-d(a / d) / d(c / d)` of the cheapest estimate there.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from aoii_jax._continuous.estimate.table import AREA, LENGTH, SAMPLES, Table
from aoii_jax._continuous.problem import Problem
from aoii_jax._model.arrays import Index, Scalar, Vector
from aoii_jax._numerics import polynomials
from aoii_jax._smdp.goal import Goal

_HARDLY_LEFT = 0.1  # the share of an estimate's cycles that end in another


class Guess(NamedTuple):
    """The first three arguments of `search.start`."""

    thresholds: Vector
    multiplier: Scalar
    typical: Scalar


def overspends(goal: Goal, costs: jax.Array) -> jax.Array:
    """From the rows of `Table.costs`. At a price: whether the samples cost more than the area."""
    area, samples, length = costs[AREA], costs[SAMPLES], costs[LENGTH]
    return jnp.where(goal.priced, goal.amount * samples > area, samples > goal.target * length)


def first_guess(table: Table, goal: Goal, panels: Index) -> Guess:
    """From the grid points of the first `panels` panels, scanned from the last to the first."""
    rows, grid = jnp.arange(len(table.problem.rates)), jnp.asarray(polynomials.GRID)

    def scan_panel(back: Index, found: jax.Array) -> jax.Array:
        index = panels - 1 - back
        start, end = table.edges[index], table.edges[index + 1]
        ages, filled = start + (end - start) * (grid + 1) / 2, index < table.used
        costs = polynomials.on_grid(table.costs[index, :, : AREA + 1]).swapaxes(0, 1)
        samples, length, leaving, area = costs
        held_from = jnp.where((leaving < _HARDLY_LEFT) & filled, ages[:, None], jnp.inf).min(0)
        found = found.at[3].min(held_from)

        fits = ~overspends(goal, costs) & (ages[:, None] <= table.last.age)
        k = jnp.argmax(fits, 0)
        neighbours = jnp.maximum(k - 1, 0) + jnp.arange(2)[:, None]
        mean, rate = (area / length)[neighbours, rows], (samples / length)[neighbours, rows]
        price = jnp.abs((mean[1] - mean[0]) / (rate[1] - rate[0]))
        return jnp.where(
            fits.any(0) & filled, jnp.stack([ages[k], mean[1], price, found[3]]), found
        )

    age, area, length = table.last.age, table.last.costs[AREA], table.last.costs[LENGTH]
    at_end = jnp.stack([age, area / length, area, age])
    thresholds, mean, price, held_from = lax.fori_loop(0, panels, scan_panel, at_end)
    eligible = table.problem.real & ((thresholds > 0) | (thresholds == 0).all())
    best = jnp.argmin(jnp.where(eligible, mean, jnp.inf))
    typical = jnp.where(area[best] > 0, area[best], _area_of_a_stay(table.problem))
    typical = jnp.where(jnp.isfinite(price[best]) & (price[best] > 0), price[best], typical)
    multiplier = jnp.where(goal.priced, goal.amount, jnp.where(thresholds.max() > 0, typical, 0.0))
    # Several estimates that are hardly ever left would give wild relative values.
    thresholds = jnp.where(rows == best, thresholds, jnp.minimum(thresholds, held_from))
    return Guess(thresholds, multiplier, typical)


def _area_of_a_stay(problem: Problem) -> Scalar:
    """Just past the grace: the size of a multiplier where nothing else shows it."""
    stay = jnp.exp(-jnp.log(problem.exit_rates).mean(where=problem.real))
    return stay * problem.height(problem.grace + stay) * problem.weights[0].max()
