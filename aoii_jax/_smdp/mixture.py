"""The mixture of two policies that spends the budget.

To use the policy over the budget for a share s of the time gives the averages
`(1 - s) under + s over`. A stationary policy has the same averages if in state j it draws that
policy's action with probability

    s f_over[j] / (s f_over[j] + (1 - s) f_under[j]),

where f are the cycles per unit time in each state.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from aoii_jax._model.arrays import Actions, Scalar, Vector
from aoii_jax._model.endings import Ending
from aoii_jax._numerics.loops import select
from aoii_jax._smdp.bracket import Bracket
from aoii_jax._smdp.goal import Goal, headroom
from aoii_jax._smdp.search import Search

# Actions this close are replaced by their mean. That moves the averages by the square of it, which
# is far less than the headroom under the budget.
_SAME_ACTION = 1e-6


class Mixture(NamedTuple):
    """State j uses `alternative[j]` with `probability[j]`, and `policy[j]` otherwise."""

    policy: Actions
    alternative: Actions
    probability: Vector
    averages: jax.Array  # (3,) the mean, the rate and the mean AoII

    @staticmethod
    def pure(policy: Actions, averages: jax.Array, size: int) -> "Mixture":
        return Mixture(policy, policy, jnp.zeros(size), averages)

    def cost(self, price: Scalar) -> Scalar:
        return self.averages[0] + price * self.averages[1]

    def simplified(self, same: float = _SAME_ACTION) -> "Mixture":
        """Without the draws that make no difference. For discrete actions, `same` is zero."""
        return Mixture(*jax.vmap(partial(_simplified, same))(*self[:3]), self.averages)


def best_policies(search: Search) -> Bracket:
    """What a search has to offer, finished or not. The end `over` is known only if mixing pays."""
    over, under = search.bracket
    single = ~search.running & (search.ending < Ending.MIXTURE)
    pays = ~single & (over.mean < under.mean)
    return Bracket(over._replace(known=pays), select(single, search.last, under))


def best_mixture(search: Search, goal: Goal) -> Mixture:
    """The best policy within the budget that a search has seen; NaN if there was none."""
    return spend_budget(best_policies(search), goal.budget, search.final_multiplier)


def spend_budget(ends: Bracket, budget: Scalar, multiplier: Scalar) -> Mixture:
    """The mixture of this module's equation, or the end `under` alone if the other is unknown."""
    under, over = ends.under, select(ends.over.known, ends.over, ends.under)
    target = budget * (1 - headroom(ends.mean_at(budget), multiplier * budget))
    share = jnp.clip((target - under.rate) / (over.rate - under.rate), 0.0, 1.0)
    share = jnp.where(ends.over.known, share, 0.0)
    probability = draw_probability(share, jnp.stack([under.frequency, over.frequency]))
    averages = under.averages + share * (over.averages - under.averages)
    return Mixture(under.policy, over.policy, probability, averages)


def draw_probability(share: Scalar, frequencies: jax.Array) -> Vector:
    """The draw per cycle that equals using the second of two policies for `share` of the time."""
    second = share * frequencies[1]
    total = second + (1 - share) * frequencies[0]
    return second / jnp.where(total > 1e-150, total, 1.0)  # its square must not underflow


def _simplified(
    same: float, first: Actions, second: Actions, probability: Scalar
) -> tuple[Actions, Actions, Scalar]:
    difference = jnp.where(first == second, 0.0, second - first)  # both may be infinite
    close = ~(jnp.abs(difference) > same * jnp.minimum(first, second))
    mean = first + probability * difference
    first, second = jnp.where(close, mean, first), jnp.where(close, mean, second)
    first = jnp.where(probability >= 1, second, first)
    draws = ~close.all() & (probability > 0) & (probability < 1)
    return first, jnp.where(draws, second, first), jnp.where(draws, probability, 0.0)
