"""The best policies seen over and under the budget.

In the plane of rate and mean, the mixtures of two policies lie on the line between them. Both
have the same cost `mean + lambda rate` at the multiplier

    tie = (mean_under - mean_over) / (rate_over - rate_under).

If no policy costs less there, their mixture that spends the budget is the optimum.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from aoii_jax._model.arrays import Actions, Index, Scalar, Vector
from aoii_jax._numerics.loops import select
from aoii_jax._smdp.cycles import Cycles

# Relative costs that tie. The newcomer wins a tie, since its actions are the more accurate.
_SAME_COST = 1e-11
_ALIKE = 1e-4  # actions of the two ends that differ by a smaller share are meant to be the same


class Candidate(NamedTuple):
    """A policy that was evaluated, and may become the answer or a part of it."""

    known: jax.Array
    policy: Actions
    multiplier: Scalar  # at which it was evaluated
    mean: Scalar
    rate: Scalar
    mean_aoii: Scalar
    frequency: Vector
    reference: Index
    cycles: Cycles | None  # for `verification`, unless the model finds them again

    @staticmethod
    def unknown(policy: Actions, cycles: Cycles | None = None) -> "Candidate":
        """None yet, for a policy and cycles of these shapes."""
        nan, frequency = jnp.full((), jnp.nan, float), jnp.zeros(len(policy))
        no, zero = jnp.asarray(False), jnp.zeros((), int)
        return Candidate(no, policy, jnp.zeros(()), nan, nan, nan, frequency, zero, cycles)

    @property
    def averages(self) -> jax.Array:
        """(3,) the mean, the rate and the mean AoII."""
        return jnp.stack([self.mean, self.rate, self.mean_aoii])

    def cost(self, multiplier: Scalar) -> Scalar:
        return self.mean + multiplier * self.rate


class Bracket(NamedTuple):
    """Its two ends, of which either may be unknown."""

    over: Candidate
    under: Candidate

    @property
    def known(self) -> jax.Array:
        return self.over.known & self.under.known

    @property
    def tie(self) -> Scalar:
        """The multiplier at which both ends cost the same."""
        over, under = self
        return jnp.maximum((under.mean - over.mean) / (over.rate - under.rate), 0.0)

    def mean_at(self, budget: Scalar) -> Scalar:
        """Of their mixture that spends the budget."""
        return self.under.mean - self.tie * (budget - self.under.rate)

    def cost_difference(self, multiplier: Scalar) -> Scalar:
        """Between the two ends, at a multiplier."""
        difference = jnp.abs(multiplier - self.tie) * (self.over.rate - self.under.rate)
        return jnp.where(self.known, difference, 0.0)

    def tightened(self, new: Candidate, budget: Scalar) -> "Bracket":
        """A candidate replaces the end on its side of the budget if it lies below the line."""
        tie = jnp.where(self.known, self.tie, new.multiplier)
        is_over = new.rate > budget
        rival = select(is_over, self.over, self.under)
        cheaper = new.cost(tie) <= rival.cost(tie) * (1 + _SAME_COST)
        wins = new.known & jnp.isfinite(new.cost(tie)) & (cheaper | ~rival.known)
        return Bracket(
            select(wins & is_over, new, self.over), select(wins & ~is_over, new, self.under)
        )

    def is_optimal(self, optimum: Candidate, tolerance: Scalar) -> jax.Array:
        """Whether both ends cost no more than `optimum`, the best policy at its multiplier."""
        at_tie = self.cost_difference(optimum.multiplier) <= tolerance
        below_line = self.under.cost(self.tie) - optimum.cost(self.tie)
        return self.known & at_tie & (below_line <= tolerance)

    def opposite_aligned(self, end: Candidate, budget: Scalar) -> Actions:
        """The policy across the budget, with the actions of `end` wherever they nearly agree."""
        other = jnp.where(end.rate > budget, self.under.policy, self.over.policy)
        return jnp.where(jnp.abs(other - end.policy) <= _ALIKE * other, end.policy, other)
