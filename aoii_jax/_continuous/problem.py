"""What is to be solved, as one pytree: a source, a channel and a penalty."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from aoii_jax._model.arrays import Index, Matrix, Scalar, Value, Vector
from aoii_jax._problem.cost import Cost, degree_of, taylor_coefficients, weights_of
from aoii_jax._problem.given import real_states, wrong_pairs

# In mean delays. A message is still under way after so long with probability exp(-40) = 4e-18, so a
# break that lies further past a threshold counts as never reached.
BOUNDARY_LAYER = 40.0
_FARTHEST = 2.0**100  # in shortest holding times; a break that is farther is none


class Problem(NamedTuple):
    """See `_problem/cost.py` for the measures, pieces and breaks of the penalty."""

    rates: Matrix  # the generator with a zero diagonal
    delay: Scalar  # 1 / mu; zero on an instant channel, and beside a `law`
    cost: Cost | None = None
    real_size: Index | None = None  # see `_problem/given.py`
    law: Any = None  # of a delay that is not exponential, which `_delay` adds to an instant channel

    @property
    def real(self) -> Value:
        """(N,) the states that are no padding."""
        return real_states(len(self.rates), self.real_size)

    @property
    def wrong(self) -> Value:
        """(N, N) the pairs of estimate and state that a mismatch can be in."""
        return wrong_pairs(self.real)

    @property
    def fastest(self) -> Scalar:
        """The highest rate of change."""
        return self.exit_rates.max()

    @property
    def exit_rates(self) -> Vector:
        return self.rates.sum(1)

    @property
    def typical_stay(self) -> Scalar:
        """The mean holding time at the median exit rate."""
        return 1 / jnp.nanmedian(jnp.where(self.real, self.exit_rates, jnp.nan))

    @property
    def mu(self) -> Scalar:
        """The channel's rate, and zero in place of infinity."""
        return jnp.where(self.delay > 0, 1 / jnp.where(self.delay > 0, self.delay, 1.0), 0.0)

    @property
    def attempts(self) -> Vector:
        """The samples taken in each state for one that is delivered there."""
        return self.exit_rates * self.delay + 1

    @property
    def degree(self) -> int:
        return degree_of(self.cost)

    @property
    def weights(self) -> jax.Array:
        """(measures, N, N) as [estimate, state], with a zero diagonal."""
        return weights_of(self.cost, len(self.rates))

    @property
    def breaks(self) -> jax.Array:
        """The age at which each piece ends; infinite for the last, and for all of a plain age."""
        if self.cost is None:
            return jnp.full(3, jnp.inf)
        _, power, grace, cap = self.cost
        ends = jnp.stack([grace, jnp.where(power > 0, grace + cap, jnp.inf), jnp.inf])
        return jnp.where(ends * lax.stop_gradient(self.exit_rates.max()) < _FARTHEST, ends, jnp.inf)

    @property
    def least_weights(self) -> Vector:
        """Of each estimate, over the states that it is wrong in."""
        return jnp.where(jnp.eye(len(self.rates), dtype=bool), jnp.inf, self.weights[0]).min(1)

    @property
    def grace(self) -> Value:
        return 0.0 if self.cost is None else self.cost.grace

    def height(self, age: jax.Array) -> jax.Array:
        """The penalty at `age`, before it is weighted."""
        return self.taylor_coefficients(age, self.piece(age))[0, 0]

    def piece(self, age: jax.Array) -> jax.Array:
        """The piece that holds from `age` on."""
        return (self.breaks[:2] <= age[..., None]).sum(-1)

    def taylor_coefficients(self, age: jax.Array, piece: jax.Array) -> jax.Array:
        """(degree + 1, measures, *age.shape) Taylor coefficients of a piece at `age`."""
        return taylor_coefficients(self.cost, age, piece)

    def derivatives(self, age: jax.Array, piece: jax.Array) -> jax.Array:
        """`taylor_coefficients` times the factorials."""
        terms = self.taylor_coefficients(age, piece)
        factorials = np.array([math.factorial(k) for k in range(len(terms))], float)
        return terms * factorials.reshape(-1, *[1] * (terms.ndim - 1))
