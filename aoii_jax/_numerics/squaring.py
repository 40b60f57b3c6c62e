"""The exponential of a sub-generator by squaring: its cost is the logarithm of the stiffness.

The squarings use only non-negative terms, so even a probability of 1e-300 has full relative
accuracy. Rows are rescaled to conserve probability after each one; without that, rounding would
double every time.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from aoii_jax._model.arrays import Carry, Matrix, Scalar, Vector
from aoii_jax._numerics.loops import loop, select

_TERMS = 12
_FIRST_STEP = 0.125  # in units of the shortest mean holding time
_LEVELS = (16, 16)  # which bound the number of squarings


class Span(NamedTuple):
    """What happens within one span of time."""

    length: Scalar
    survive: Matrix  # the exponential, over exp(log_scale)
    log_scale: Scalar
    gone: Vector  # the probability of an exit, by the state at the start
    moments: jax.Array  # (degree + 1, vectors, N): integrals of s^k times the vectors at time s


def squarings_for(span: Scalar, fastest: Scalar) -> jax.Array:
    """How often `span` must be halved for `first_span`."""
    steps = lax.stop_gradient(span * fastest) / _FIRST_STEP
    return jnp.ceil(jnp.log2(jnp.maximum(steps, 1.0))).astype(int)


def first_span(
    rates: Matrix, exits: Vector, vectors: jax.Array, length: Scalar, degree: int, columns: bool
) -> Span:
    """By a Taylor series. The `vectors` are rows, or with `columns` stand to the right."""
    step = length * (rates - jnp.diag(rates.sum(1) + exits))
    identity = jnp.eye(len(rates))

    def add_term(k: jax.Array, carry: Carry) -> Carry:
        series, lost, terms, moments = carry
        moments += terms / (k + 1 + np.arange(degree + 1.0))[:, None, None]
        terms = terms @ (step.T if columns else step) / (k + 1)
        # Horner's rule runs from the last term.
        lost = exits + step @ lost / (_TERMS + 1 - k)
        return identity + step @ series / (_TERMS - k), lost, terms, moments

    start = identity, exits, vectors, jnp.zeros((degree + 1, *vectors.shape))
    survive, lost, _, moments = lax.fori_loop(0, _TERMS, add_term, start)
    moments *= length * _powers(length, degree)[:, None, None]
    survive = jnp.where(survive < 0, 0.0, survive)
    return Span(length, survive, jnp.zeros(()), length * lost, moments)


def shifted_moments(moments: jax.Array, shift: Scalar) -> jax.Array:
    """From those of s^k along the first axis, those of (s + shift)^k."""
    k = np.arange(len(moments))
    binomials = np.array([[math.comb(a, b) for b in k] for a in k], float)
    factors = binomials * _powers(shift, len(k) - 1)[np.maximum(k[:, None] - k, 0)]
    return (factors.reshape(factors.shape + (1,) * (moments.ndim - 1)) * moments).sum(1)


def doubled(old: Span, columns: bool) -> Span:
    """The span of twice the length."""
    scale, later = jnp.exp(old.log_scale), shifted_moments(old.moments, old.length)
    gone = old.gone + scale * (old.survive @ old.gone)
    survive = old.survive @ old.survive
    total = scale**2 * survive.sum(1) + gone
    peak = lax.stop_gradient(jnp.maximum(survive.max(), 1e-300))
    return Span(
        length=2 * old.length,
        survive=survive / (peak * total[:, None]),
        log_scale=2 * old.log_scale + jnp.log(peak),
        gone=gone / total,
        moments=old.moments + scale * (later @ (old.survive.T if columns else old.survive)),
    )


def flow(
    rates: Matrix, exits: Vector, x: Vector, span: Scalar, degree: int, differentiable: bool = True
) -> tuple[Vector, Scalar, jax.Array]:
    """The row `x` after `span` over a scale, the log of that, and its (degree + 1, N) moments."""
    whole = span_of(rates, exits, x, span, degree, differentiable)
    return x @ whole.survive, whole.log_scale, whole.moments[:, 0]


class _Squaring(NamedTuple):
    span: Span
    left: jax.Array  # squarings


def span_of(
    rates: Matrix, exits: Vector, x: Vector, span: Scalar, degree: int, differentiable: bool = True
) -> Span:
    """The `Span` of the length `span`, with the moments of the row `x`."""
    count = squarings_for(span, (rates.sum(1) + exits).max())
    first = first_span(rates, exits, x[None], span * 0.5**count, degree, columns=False)

    def square(old: _Squaring, going: jax.Array) -> _Squaring:
        return select(going, _Squaring(doubled(old.span, columns=False), old.left - 1), old)

    start = _Squaring(first, count)
    return loop(lambda old: old.left > 0, square, start, _LEVELS, differentiable).span


def _powers(x: Scalar, degree: int) -> jax.Array:
    return jnp.stack([jnp.ones_like(x)] + [x**k for k in range(1, degree + 1)])
