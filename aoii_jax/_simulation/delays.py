"""Drawing a delay of any law: a component of the mixture, and then a quantile of its gamma law.

The quantile at `1 - exp(-E)`, for an exponential draw E, is interpolated in a table of its
logarithm against that of E. That curve is smooth, and straight at both ends.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import gammainccinv, gammaincinv

from aoii_jax._model.arrays import Floats, Scalar, Vector
from aoii_jax._simulation.draws import at, category, cumulative_of

_GRID = np.linspace(-23.0, 3.2, 4096)  # of log E, over all that 32 random bits can give
_SHORTEST = 1e-30  # of the mean; in float32 less may be zero, and then an error would have no peak


class Delays(NamedTuple):
    """A gamma mixture."""

    cumulative: jax.Array  # (1, a power of two) distribution function of the component
    means: Vector
    rows: jax.Array  # of the table, by component
    log_quantiles: jax.Array  # (shapes, points) at the mean 1

    @staticmethod
    def of(means: Floats, shapes: Floats, weights: Floats) -> "Delays":
        distinct, rows = np.unique(shapes, return_inverse=True)
        table = np.stack([_log_quantiles(shape) for shape in distinct])
        return Delays._make((cumulative_of(weights[None]), means, rows, table))

    def draw(self, exponential: Scalar, uniform: Scalar) -> Scalar:
        component = category(self.cumulative, jnp.zeros((), jnp.int32), uniform)
        place = (jnp.log(exponential.astype(jnp.float32)) - _GRID[0]) / (_GRID[1] - _GRID[0])
        row, point = at(self.rows, component), place.astype(jnp.int32)
        low, high = (at(self.log_quantiles, row, point + k) for k in (0, 1))
        log_quantile = low + (high - low) * (place - point)
        return at(self.means, component) * jnp.exp(log_quantile.astype(jnp.float32))


def _log_quantiles(shape: float) -> Floats:
    if np.isinf(shape):
        return np.zeros_like(_GRID)
    e = np.exp(_GRID)
    quantiles = np.where(e < 1, gammaincinv(shape, -np.expm1(-e)), gammainccinv(shape, np.exp(-e)))
    return np.log(np.maximum(quantiles / shape, _SHORTEST))
