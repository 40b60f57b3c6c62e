"""What a solver answers: a policy, its averages, and the lower bound that certifies it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from aoii_jax._model.arrays import Actions, Index, Scalar, Value, Vector
from aoii_jax._model.errors import Status
from aoii_jax._numerics.loops import first_true
from aoii_jax._smdp.goal import HEADROOM, Goal, headroom
from aoii_jax._smdp.history import BOUND, Record
from aoii_jax._smdp.mixture import Mixture
from aoii_jax._smdp.search import Search
from aoii_jax._smdp.verification import Verified

# The bound gives up this share of the cost for the error of the cycles behind it.
MODEL_ERROR = 2e-11


class Answer(NamedTuple):
    """The part of an optimum that has derivatives. The first three are as in `Mixture`."""

    policy: Actions
    alternative: Actions
    probability: Vector
    mean: Scalar
    rate: Scalar
    mean_aoii: Scalar
    multiplier: Scalar
    lower_bound: Scalar  # at a price, the bound on the cost less `price * rate`, so maybe negative

    @staticmethod
    def of(mixture: Mixture, multiplier: Scalar, lower_bound: Scalar) -> "Answer":
        mean, rate, mean_aoii = mixture.averages
        return Answer(*mixture[:3], mean, rate, mean_aoii, multiplier, lower_bound)


class Optimum(NamedTuple):
    """An answer, and how it was reached."""

    answer: Answer
    iterations: Index
    ending: Index  # an `Ending`
    status: Index  # a `Status`: the model's own failure, until it is `judged`
    record: Record
    settling_time: Scalar  # as in `Evaluation`


def optimum_of(search: Search, goal: Goal, found: Verified, status: Value = 0) -> Optimum:
    """The mixture that a search has led to, with the bounds that the search has found."""
    mixture, status = found.mixture, first_true((status != 0, status), (True, found.status))
    (mean, rate, _), multiplier = mixture.averages, search.final_multiplier
    spending = multiplier * rate
    error = MODEL_ERROR * (mean + headroom(mean, spending) / HEADROOM * spending)

    def on_mean(bound: jax.Array) -> jax.Array:
        """At a price, the search bounds the cost, which is never negative."""
        return jnp.clip(bound - error, 0.0, mean + goal.price * rate) - goal.price * rate

    bound = jnp.minimum(on_mean(search.lower_bound), mean)
    # A search that had to start again does not vouch for its earlier bounds.
    bounds = jnp.minimum(on_mean(search.record.rows[:, BOUND]), bound)
    answer = Answer.of(mixture, multiplier, bound)
    record = search.record.with_bounds(bounds)
    return Optimum(answer, search.iterations, search.ending, status, record, found.settling_time)


def judged(best: Optimum, goal: Goal, tolerance: Scalar, has_bound: bool = True) -> Optimum:
    """With its final status. A method without a bound is trusted unless it reports a failure."""
    mean, rate, bound = best.answer.mean, best.answer.rate, best.answer.lower_bound
    if has_bound:
        good = mean - jnp.maximum(bound, 0.0) <= tolerance * mean
    else:
        good = (best.status == Status.OK) & jnp.isfinite(mean)
    status = first_true(
        (best.status >= Status.INVALID_SOURCE, best.status),
        (good & (rate <= goal.budget) & (best.status != Status.OVER_BUDGET), Status.OK),
        (best.status != Status.OK, best.status),
        (~(rate <= goal.budget), Status.OVER_BUDGET),
        (True, Status.GAP_TOO_LARGE),
    )
    return best._replace(status=status)
