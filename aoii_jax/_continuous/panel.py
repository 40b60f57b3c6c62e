"""One time panel of all N exponentials at once, as a Laguerre series in the shared resolvent.

On a panel of width h, with `Z = (p + c) (p I - h A)^-1` and the Laguerre polynomials L_n,

    x(t + u h) = sum_n exp(-c u) L_n((p + c) u) x(t) (I - Z)^n Z,        0 <= u <= 1.

One inverse of `p I - h Q` gives the Z of every estimate (see `last_phase.delete`), so a term costs
one matrix product for all of them. The sum is returned as a polynomial in the time.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import chebyshev, laguerre

from aoii_jax._continuous.last_phase import delete
from aoii_jax._model.arrays import Floats, Matrix, Polynomials, Scalar
from aoii_jax._numerics.loops import select
from aoii_jax._numerics.m_matrix import inverse, off_diagonal

TERMS = 20  # of the polynomial in time
# The terms, p and c of the series. A larger p would amplify rounding from panel to panel.
_PRODUCTS, _POLE, _DAMPING = 28, 17.0, 5.0
_FIRST_WIDTH = 6.0  # in units of the shortest mean holding time
WIDEST = 2.0  # relative to the start of the panel: each one at most triples the horizon
_NARROWEST = 1e-6  # the same; a series that fails even there will not succeed
_SMALL = 8  # states; from JAX 0.12, a small loop without a matrix product becomes one kernel
_TOLERANCE = 2e-11  # relative to the size of a row


class StepControl(NamedTuple):
    """Where the next panel starts, and how wide it is relative to that."""

    start: Scalar
    growth: Scalar

    @staticmethod
    def zero() -> "StepControl":
        return StepControl(jnp.zeros(()), jnp.full((), WIDEST, float))

    @property
    def exhausted(self) -> jax.Array:
        return ~(self.growth >= _NARROWEST)

    def width(self, fastest: Scalar) -> Scalar:
        """The first panel resolves the rate `fastest`."""
        first = _FIRST_WIDTH / WIDEST / lax.stop_gradient(fastest)
        return self.growth * jnp.maximum(self.start, first)

    def after(self, end: Scalar, error: Scalar, fastest: Scalar) -> "StepControl":
        """Move on if the panel up to `end` was accurate; halve it if not."""
        shorter = self.growth * (end - self.start) / self.width(fastest) / 2
        longer = jnp.minimum(self.growth * jnp.where(error <= 0.03, 1.4, 1.0), WIDEST)
        return select(error <= 1, StepControl(end, longer), StepControl(self.start, shorter))


def new_buffer(size: int) -> jax.Array:
    """For `expand`. Clearing it costs as much as several products, so it is reused."""
    return jnp.zeros((_PRODUCTS + 1, size, size))


def expand(
    rates: Matrix, x: Matrix, width: Scalar, buffer: jax.Array
) -> tuple[Polynomials, Matrix, jax.Array]:
    """`x[j] exp(A_j width (s + 1) / 2)` as (TERMS, N, N) polynomials in s.

    Also returns their miss at -1, and the buffer.
    """
    resolvent = inverse(rates, jnp.full(len(rates), _POLE / width))
    step = jnp.eye(len(rates)) - (_POLE + _DAMPING) / width * resolvent

    def term(k: jax.Array, carry: tuple[Matrix, jax.Array]) -> tuple[Matrix, jax.Array]:
        last, powers = carry
        product = (last[:, :, None] * step).sum(1) if len(last) <= _SMALL else last @ step
        power = off_diagonal(delete(product, resolvent))  # a fused product can round twice
        return power, lax.dynamic_update_index_in_dim(powers, power, k + 1, 0)

    first = x, lax.dynamic_update_index_in_dim(buffer, x, 0, 0)
    miss, powers = lax.fori_loop(0, _PRODUCTS, term, first)
    return jnp.tensordot(_series_to_polynomial(), powers, 1), miss, powers


def error(
    poly: Polynomials, miss: Matrix, weights: jax.Array, first: jax.Array, last: jax.Array
) -> jax.Array:
    """Each row's error over the tolerance.

    It is measured in the norms given by the columns of `weights`, against the (N, norms) sizes
    `first` and `last` at the two ends of the panel.
    """
    # The two leading Chebyshev coefficients, scaled to stand for the first one left out.
    tail = (jnp.abs(poly[-1]) + jnp.abs(poly[-2]) / 4) / 2.0**TERMS
    relative = jnp.maximum(tail @ weights / last, jnp.abs(miss) @ weights / first)
    return lax.stop_gradient(relative.max(1)) / _TOLERANCE


@cache
def _series_to_polynomial() -> Floats:
    """Maps the powers `x (I - Z)^n` to the polynomial through the series at Chebyshev nodes."""
    nodes = chebyshev.chebpts1(TERMS)
    u = (nodes + 1) / 2
    basis = np.exp(-_DAMPING * u)[:, None] * laguerre.lagvander(
        (_POLE + _DAMPING) * u, _PRODUCTS - 1
    )
    # The series is in the differences of consecutive powers.
    basis = np.diff(basis, axis=1, prepend=0.0, append=0.0)
    series = np.linalg.solve(chebyshev.chebvander(nodes, TERMS - 1), basis)
    return np.stack([chebyshev.cheb2poly(column) for column in series.T], 1)
