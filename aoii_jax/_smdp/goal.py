"""What a solver is asked for: a budget, or a price per sample."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from aoii_jax._model.arrays import Scalar, Value

# Solvers aim this share under the budget, so that rounding cannot carry the rate over it.
HEADROOM = 1e-10
_RESOLVED = 1e-40  # of the fastest rate; restarts and cutoffs lie far below


def headroom(mean: Scalar, spending: Scalar) -> Scalar:
    """`HEADROOM`, or as little as 1e-13 where it would add more than 2e-9 to the mean.

    Headroom costs its share of the `spending`, the multiplier times the rate. That dwarfs the mean
    on a fast channel, at a budget that nearly allows sending at once.
    """
    return HEADROOM * jnp.fmax(jnp.fmin(20 * mean / spending, 1.0), 1e-3)


class Goal(NamedTuple):
    """Both forms are values of one type, so that one compiled program serves them."""

    amount: Value
    priced: Value  # the amount is a price, which fixes the multiplier

    @property
    def budget(self) -> Scalar:
        return jnp.where(self.priced, jnp.inf, self.amount)

    @property
    def price(self) -> Scalar:
        return jnp.where(self.priced, self.amount, 0.0)

    @property
    def target(self) -> Scalar:
        """The rate to aim for."""
        return self.budget * (1 - HEADROOM)

    @property
    def valid(self) -> Scalar:
        is_price = jnp.isfinite(self.amount) & (self.amount >= 0)
        return jnp.where(self.priced, is_price, self.amount > 0)

    def is_too_small(self, fastest: Value) -> Value:
        """Whether no model resolves such a budget beside the `fastest` rate."""
        return ~self.priced & (self.amount < _RESOLVED * fastest)

    def is_too_dear(self, fastest: Scalar, mean: Scalar) -> jax.Array:
        """Whether such a rate would still matter at this price, beside the `mean`."""
        return (self.price * fastest * _RESOLVED > mean) & (mean > 0)

    def finite(self) -> "Goal":
        """With a price of zero in place of an infinite budget, which means the same."""
        xp: Any = jnp if isinstance(self.amount, jax.Array) else np
        free = xp.isinf(self.amount)
        return Goal(xp.where(free, 0.0, self.amount), self.priced | free)
