"""All that the search asks of a model: evaluate this policy, and improve on these values.

A policy is an array of numbers that are not negative, with a row of them for each state: its
action there. The search does not know what they mean. Costs and samples must not be negative, and
some policy must keep the budget.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from aoii_jax._model.arrays import Actions, Scalar, Value, Vector
from aoii_jax._smdp.cycles import Cycles
from aoii_jax._smdp.evaluation import Evaluation


class Improvement(NamedTuple):
    """The greedy policy, which has the least advantage in every state, and what it shows.

    The *Bellman residual* is `max over j and u of -advantage_j(u) / d_j(u)`. No policy has an
    average cost below that of the evaluated one less the residual.
    """

    policy: Actions
    advantage: Vector  # of the greedy action; not positive
    sample_advantage: Vector  # its derivative in the multiplier, `c - rate d + p.(v_i - v_j)`
    residual: Scalar  # over the actions that were searched
    tolerance: Scalar  # a residual that may be rounding alone
    changed: jax.Array  # the greedy policy differs by more than rounding
    # What actions that were not searched may add to the residual. It weakens only the bound.
    unsearched: Value = 0.0
    # For actions that move smoothly with the multiplier, and so allow Newton's method:
    policy_slope: Value = 0.0  # the derivative of `policy` in the multiplier
    sample_slope: Value = 0.0  # that of `sample_advantage`
    largest: Value = float("inf")  # the most that an action may become along its slope
    # The iteration was cheap and inexact. It guides the search, but gives no answer and no bound.
    approximate: Value = False


class Model(NamedTuple):
    """Both functions take the model's own state last, and return it beside their result.

    The search carries that state from call to call without looking inside.
    """

    evaluate: Callable[[Actions, Any], tuple[Cycles, Any]]
    improve: Callable[[Actions, Evaluation, Scalar, Any], tuple[Improvement, Any]]
    max_iterations: int
    tolerance_factor: float = 1.0  # a factor on the tolerances, where an iteration is expensive
    discrete: bool = False  # the rate moves only in jumps, so it has no slope
    enough: Value = 0.0  # a relative gap at which a mixture ends the search, optimal or not
