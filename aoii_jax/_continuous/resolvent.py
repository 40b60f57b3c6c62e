"""A stretch of age for all estimates at once through the shared resolvent: O(N^3) in all.

It computes the same x and moments as `exponential`, from one `panel` after another.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from numpy.polynomial import legendre

from aoii_jax._continuous import exponential, panel
from aoii_jax._continuous.exponential import Crossed
from aoii_jax._continuous.problem import BOUNDARY_LAYER, Problem
from aoii_jax._model.arrays import Matrix, Vector
from aoii_jax._numerics import polynomials
from aoii_jax._numerics.loops import bounded_while, redo_rows, select
from aoii_jax._numerics.m_matrix import off_diagonal

# Rows are held to relative accuracy until this much of them is left.
_FLOOR = 1e-8
_LEAST_WEIGHTED_SHARE = 1e-5  # of a row; a smaller weighted sum loses digits
_LEVELS = (16, 16)


class _Sweep(NamedTuple):
    control: panel.StepControl
    x: Matrix
    moments: jax.Array
    open: jax.Array  # (N,) rows that have not reached their end


def cross_all(problem: Problem, x: Matrix, spans: Vector, decay: Vector) -> Crossed:
    """As `exponential.cross_all`, which takes the rows that the series cannot vouch for."""
    n, rates = len(x), problem.rates
    norms = lax.stop_gradient(jnp.stack([jnp.ones(n), problem.exit_rates], 1))
    floor = _FLOOR * lax.stop_gradient(x) @ norms + 1e-300
    # Exact for the polynomials, with more nodes where they decay by up to exp(-BOUNDARY_LAYER).
    count = (panel.TERMS + problem.degree + 1) // 2 + (problem.cost is not None) * int(
        BOUNDARY_LAYER / 2
    )
    nodes, shares = legendre.leggauss(count)

    def live(sweep: _Sweep) -> jax.Array:
        return sweep.open & (sweep.x.sum(1) >= floor[:, 0])

    def step(old: _Sweep) -> _Sweep:
        start, width, rows = old.control.start, old.control.width(norms[:, 1].max()), live(old)
        poly, miss, _ = panel.expand(rates, old.x, width, panel.new_buffer(n))
        arrives = spans <= start + width
        span = jnp.where(rows, jnp.where(arrives, spans - start, width), 0.0)
        x = off_diagonal(polynomials.value(poly, 2 * span[:, None] / width - 1))
        sizes = [jnp.maximum(jnp.abs(end) @ norms, floor) for end in (old.x, x)]
        error = jnp.where(rows, panel.error(poly, miss, norms, *sizes), 0.0).max()

        # Quadrature, unlike an antiderivative, stays accurate on a short span.
        offsets = jnp.outer(nodes + 1, span / 2)
        weighted = (poly[:, None] * problem.weights).sum(-1)[:, :, None]
        mass = polynomials.value(weighted, 2 * offsets / width - 1)
        mass *= shares[:, None] * span / 2 * jnp.exp(-decay * (start + offsets))
        moments = [(mass * (start + offsets) ** k).sum(1).T for k in range(problem.degree + 1)]
        rows &= error <= 1
        return _Sweep(
            control=select(
                live(old).any(),
                old.control.after(start + width, error, norms[:, 1].max()),
                old.control,
            ),
            x=jnp.where(rows[:, None], x, old.x),
            moments=old.moments + jnp.where(rows[:, None, None], jnp.stack(moments, 1), 0.0),
            open=old.open & ~(rows & arrives),
        )

    moments = jnp.zeros((n, problem.degree + 1, len(problem.weights)))
    first = _Sweep(panel.StepControl.zero(), x, moments, jnp.ones(n, bool))
    end = bounded_while(live, step, first, _LEVELS)
    redo = end.open | (end.x.sum(1) < floor[:, 0])
    if problem.cost is not None:  # a panel's error is relative to a row's sum, without weights
        weights = problem.weights[0]
        redo |= (end.x * weights).sum(1) < _LEAST_WEIGHTED_SHARE * end.x.sum(1) * weights.max(1)
    return redo_rows(
        lambda j: exponential.cross(problem, x, spans, decay, j),
        redo,
        Crossed(end.x * jnp.exp(-decay * spans)[:, None], jnp.zeros(n), end.moments),
    )
