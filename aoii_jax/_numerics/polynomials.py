"""Stacks of polynomials on [-1, 1], with the powers along the first axis.

They are truncated Chebyshev series whose terms fall faster than 2.42^-k, and for those the
monomial form is as accurate as the Chebyshev one.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from aoii_jax._model.arrays import Carry, Polynomials
from aoii_jax._numerics.packing import stack

GRID = np.linspace(-1.0, 1.0, 32)  # XLA splits a reduction over more
_STEP = 2 / (GRID.size - 1)
_NEWTON_STEPS = 5


def value(poly: Polynomials, s: jax.Array | float) -> jax.Array:
    """Horner's rule; `s` broadcasts against `poly[0]`."""
    total = lax.index_in_dim(poly, len(poly) - 1, keepdims=False)
    for k in range(len(poly) - 2, -1, -1):
        total = total * s + lax.index_in_dim(poly, k, keepdims=False)
    return total


def stored_value(poly: Polynomials, s: jax.Array) -> jax.Array:
    """`value` for several uses. XLA would repeat Horner's rule in each, but not a sum."""
    return (jnp.moveaxis(poly, 0, -1) * jnp.moveaxis(powers(s, len(poly)), 0, -1)).sum(-1)


def powers(x: jax.Array, count: int) -> jax.Array:
    """(count, *x.shape) by binary digits: one fused operation, with derivatives at zero."""
    k, total = np.arange(count).reshape(-1, *[1] * x.ndim), jnp.ones(())
    for digit in range((count - 1).bit_length()):
        total, x = total * jnp.where(k >> digit & 1, x, 1.0), x * x
    return total


def on_grid(poly: Polynomials) -> jax.Array:
    """Values at every point of `GRID`, along the first axis."""
    return _apply(np.vander(GRID, len(poly), increasing=True), poly)


def integral(poly: Polynomials) -> Polynomials:
    """The integral from -1, one term longer."""
    k = np.arange(1.0, len(poly) + 1)
    return _apply(np.vstack([-((-1.0) ** k) / k, np.diag(1 / k)]), poly)


def padded(poly: Polynomials, terms: int) -> Polynomials:
    """The same polynomials with `terms` coefficients."""
    return jnp.pad(poly, [(0, terms - len(poly))] + [(0, 0)] * (poly.ndim - 1))


def derivatives(poly: Polynomials, s: jax.Array) -> jax.Array:
    """The values at `s` and their first two derivatives, on a new first axis."""
    k, spare = np.arange(len(poly)), [1] * (poly.ndim - 1)
    scaled = poly[:, None] * np.stack([k**0, k, k * (k - 1)], 1).reshape(-1, 3, *spare)
    order = np.arange(3).reshape(3, *spare)
    total = value(scaled[2:], s)
    for power in (1, 0):
        total = jnp.where(order > power, total, total * s + scaled[power])
    return total


def lower_bound(poly: Polynomials) -> jax.Array:
    """A cheap bound from below on [-1, 1]: the grid, less what can sag between its points."""
    k = np.arange(len(poly))
    sag = np.tile(k * (k - 1) * _STEP**2 / 8, (GRID.size, 1))
    matrix = np.hstack([np.vander(GRID, len(poly), increasing=True), -sag])
    return _apply(matrix, jnp.concatenate([poly, jnp.abs(poly)])).min(0)


def two_lowest_minima(
    curves: Polynomials, limit: jax.Array, place: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Of (terms, curves, N) polynomials, where the first curve has its best minima on [-1, limit].

    Returns those two and the given `place` as (3, N), and their (3, curves, 3, N) `derivatives`.
    Two are kept because the grid cannot rank minima that nearly tie, and a tie is exactly what
    the multiplier search converges to at a jump.
    """
    # Without the constant term, a nearly flat curve keeps its relative accuracy.
    heights = _apply(np.vander(GRID, len(curves), True)[:, 1:], curves[1:, 0])
    heights = jnp.where(GRID[:, None] <= limit + _STEP / 2, heights, jnp.inf)
    fenced = jnp.pad(heights, ((1, 1), (0, 0)), constant_values=jnp.inf)
    dips = jnp.where((heights <= fenced[:-2]) & (heights <= fenced[2:]), heights, jnp.inf)
    first = jnp.argmin(dips, 0)
    second = jnp.argmin(jnp.where(np.arange(GRID.size)[:, None] == first, 1e308, dips), 0)
    around = np.array([0, -1, 1])[:, None, None]
    brackets = (jnp.stack([first, second]) + around) * 2 / (GRID.size - 1) - 1
    brackets = jnp.clip(brackets, -1.0, limit)
    brackets = jnp.concatenate([brackets, jnp.broadcast_to(place, (3, 1, len(place)))], 1)

    def newton(_: jax.Array, carry: Carry) -> Carry:
        (s, low, high), found = carry
        _, slope, curvature = found[:, 0]
        low, high = jnp.where(slope < 0, s, low), jnp.where(slope > 0, s, high)
        guess = s - slope / curvature
        inside = (curvature > 0) & (guess >= low) & (guess <= high)
        new = stack([jnp.where(inside, guess, (low + high) / 2), low, high])
        return new, derivatives(curves[:, :, None], new[0])

    # On a flat parabola, the first step stays where it is.
    flat = jnp.zeros((3, curves.shape[1], *brackets.shape[1:])) + (around[..., None] > 0)
    brackets, found = lax.fori_loop(0, _NEWTON_STEPS + 1, newton, (brackets, flat))
    return brackets[0], found


def _apply(matrix: np.ndarray, poly: Polynomials) -> jax.Array:
    return jnp.tensordot(matrix, poly, 1)
