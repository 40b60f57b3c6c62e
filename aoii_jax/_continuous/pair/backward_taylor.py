"""A Taylor step of the backward sweep, which ends early at the first zero of a margin.

In the time s back from the present age t, the excess y of `stopping_problem` solves

    y' = (y + level sending) A^T - mu sending y + weights g(t - s) - eta.

Its series is cheap to sum at any s, so a bracketed Newton iteration finds that zero.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from aoii_jax._continuous.pair.stopping_problem import Stopping
from aoii_jax._continuous.problem import Problem
from aoii_jax._model.arrays import Index, Matrix, Value, Vector
from aoii_jax._numerics import taylor
from aoii_jax._numerics.blocks import take
from aoii_jax._numerics.series import Series

# The derivative in the multiplier only guides the search, and may be this much less accurate.
_DERIVATIVE_LOOSENESS = 1e4
_ROUNDS, _NEWTON_STEPS = 8, 5
_FIRST_ONLY = np.array([1.0, 0.0])[:, None, None]


class Crossing(NamedTuple):
    """Where the step of each row ends."""

    length: jax.Array  # (rows, 1)
    excess: jax.Array  # (2, rows, N)
    slope: Matrix  # of its first matrix, per unit of time back
    crossed: jax.Array  # (rows, N) the states whose threshold is here


class _Trial(NamedTuple):
    """A time within the step of each row, which may still lie past a threshold."""

    rounds: Index
    t: Vector
    excess: jax.Array
    slope: Matrix


class _Root(NamedTuple):
    """Newton's iterate for one margin of each row, and its bracket."""

    steps: Index
    moving: jax.Array
    t: Vector
    low: Vector
    high: Vector


def backward_system(problem: Problem, sending: jax.Array, looseness: Value = 1.0) -> taylor.System:
    """The homogeneous part of the equation."""
    rates, exits = problem.rates.T, problem.exit_rates
    return taylor.System(rates, exits, problem.delay, sending, looseness=looseness)


def expand_back(
    problem: Problem,
    stopping: Stopping,
    system: taylor.System,
    excess: jax.Array,
    age: Vector,
    piece: jax.Array,
    length: Vector,
    buffer: jax.Array,
) -> Series:
    """The excess of the system's rows, over `length` back from `age`."""
    penalty = problem.taylor_coefficients(age, piece)[:, 0]
    weights, base = take(problem.weights[0], system.rows), stopping.level * system.damped
    constant = -stopping.average_cost[:, None, None] * system.others

    def forcing(k: jax.Array, unit: Vector) -> jax.Array:
        term = sum(jnp.where(k == m, part * (-unit) ** m, 0.0) for m, part in enumerate(penalty))
        return jnp.where(k == 0, constant, 0.0) + _FIRST_ONLY * jnp.asarray(term)[:, None] * weights

    running = (
        jnp.abs(stopping.average_cost)[:, None, None] + _FIRST_ONLY * penalty[0][:, None] * weights
    )
    size = jnp.abs(excess + base) + system.reach[:, None] * running
    size *= np.array([1.0, _DERIVATIVE_LOOSENESS])[:, None, None]
    system = system._replace(offset=base)
    return taylor.expand(system, excess, length, forcing, problem.degree + 2, size, buffer)


def first_crossing(
    series: Series, sending: jax.Array, rounding: Matrix, length: Vector, near: Vector
) -> Crossing:
    """Per row, the first time within `length` at which a margin is zero, to within `near`.

    Each round takes the zero of one margin, and checks that no other is negative by then.
    """
    before = series.start[0]

    def shorten(old: _Trial) -> _Trial:
        margin = old.excess[0]
        negative = sending & (margin < -rounding)
        t = jnp.where(old.rounds > 0, _first_zero(series, negative, margin, old.t, near), old.t)
        excess, slopes = series.totals(*series.basis(t).swapaxes(0, 1))
        return _Trial(old.rounds + 1, t, excess, slopes[0])

    def overshot(trial: _Trial) -> jax.Array:
        negative = trial.excess[0] < -rounding - jnp.abs(trial.slope) * near[:, None]
        late = sending & negative & (trial.t[:, None] > 0)
        return (trial.rounds == 0) | (late.any() & (trial.rounds < _ROUNDS))

    # A break of the penalty may have made a margin negative from the start.
    t = jnp.where((sending & (before < -rounding)).any(1), 0.0, length)
    first = _Trial(jnp.zeros((), int), t, jnp.zeros((2, *before.shape)), jnp.zeros_like(before))
    _, t, excess, slope = lax.while_loop(overshot, shorten, first)

    margin, moved, cut_short = excess[0], t[:, None] > 0, (t < length)[:, None]
    about_to = (margin + slope * near[:, None] < -rounding) & moved
    at_zero = jnp.where(slope < 0, margin <= rounding, (margin <= 0) & ~moved)
    crossed = sending & ((margin < -rounding) | about_to | (cut_short & at_zero))
    return Crossing(t[:, None], excess, slope, crossed)


def _first_zero(
    series: Series, negative: jax.Array, after: Matrix, t: Vector, near: Vector
) -> Vector:
    """Of the margins that are `negative` at t, that which a straight line takes to zero first."""
    before = series.start[0]
    shares = jnp.where(negative, before / (before - after), jnp.inf)
    share, terms = shares.min(1), series.terms[:, 0, jnp.arange(len(t)), jnp.argmin(shares, 1)]

    def newton(old: _Root) -> _Root:
        basis = series.basis(old.t)
        height, slope = jnp.where(basis == 0, 0.0, basis * terms[:, None]).sum(0)
        low, high = jnp.where(height > 0, old.t, old.low), jnp.where(height > 0, old.high, old.t)
        guess = old.t - height / slope
        guess = jnp.where((guess >= low) & (guess <= high), guess, (low + high) / 2)
        moves = (share > 0) & (share <= 1) & (jnp.abs(guess - old.t) > near)
        return _Root(old.steps + 1, moves.any(), guess, low, high)

    first = _Root(jnp.zeros((), int), jnp.asarray(True), t * jnp.clip(share, 0, 1), 0 * t, t)
    found = lax.while_loop(lambda root: root.moving & (root.steps < _NEWTON_STEPS), newton, first).t
    return jnp.where(share > 1, t, jnp.where(share > 0, found, 0.0))
