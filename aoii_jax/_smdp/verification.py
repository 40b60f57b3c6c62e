"""The policy that a search returns, with the averages of that very policy.

The formula of `mixture` holds if the mixed policy has one recurrent class, and if no probability
rounds to 1. So the mixture is evaluated, and its odds are corrected by bisection until it spends
the budget. Mostly the first trial does.

If the two policies have no recurrent state in common, no odds per state join them. Instead each
very rarely draws an action that leads out of its class. The ratio of those two probabilities sets
the share of time in each class, and so the rate.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from aoii_jax._model.arrays import Index, Scalar, Vector
from aoii_jax._model.errors import Status
from aoii_jax._numerics.loops import first_true, select, unstacked
from aoii_jax._smdp.bracket import Bracket
from aoii_jax._smdp.cycles import Cycles, mix
from aoii_jax._smdp.evaluation import Evaluation, determine_values
from aoii_jax._smdp.goal import Goal, headroom
from aoii_jax._smdp.mixture import Mixture, spend_budget
from aoii_jax._smdp.multichain import WayOut, highest_rate, in_one_class, recurrent_states

_RARE = 32  # a draw has at most this power of 1/2 as its probability, and costs about that share
_WIDEST_RATIO, _BISECTIONS = 150.0, 47  # in powers of two; they fix the ratio to 3e-12
_COARSE = 1e-7
_SAME_MEAN = 1e-10  # a trial this near the formula's mean ends the bisection
_SHORT_OF_SEARCH = 1e-8  # a cost this far over the search's is not the one that it found


class Verified(NamedTuple):
    """A mixture whose averages come from its own evaluation."""

    mixture: Mixture
    settling_time: Scalar  # as in `Evaluation`
    status: Index  # whether a class is over the budget, or the cost over the search's


class _Bisection(NamedTuple):
    least: Scalar  # of the log ratio
    most: Scalar
    trials: Index
    best: Verified


def verified(
    ends: Bracket,
    goal: Goal,
    multiplier: Scalar,
    way_out: WayOut | None = None,
    evaluate: Callable[[Cycles], Evaluation] = determine_values,
) -> Verified:
    """The mixture of the `ends`, which have their cycles.

    Without a `way_out`, each of the two policies is the way out of the other's class.
    """
    promised, mixed = spend_budget(ends, goal.budget, multiplier), ends.over.known
    (under, over), (to_low, to_high) = _unichain(ends, goal.budget, multiplier)
    usual = spend_budget(Bracket(over._replace(known=mixed), under), goal.budget, multiplier)
    low, high = recurrent_states(under), recurrent_states(over)
    apart = ~(low & high).any()
    if way_out:
        under = way_out.unless(jnp.where(apart, low, to_low), under)
        over = way_out.unless(jnp.where(apart, high, to_high), over)
    else:
        either = mixed & ~to_low & (over.frequency == 0)
        usual = usual._replace(probability=jnp.where(either, 0.5, usual.probability))
    least_mean = jnp.minimum(promised.averages[0], usual.averages[0])
    limit = goal.budget * (1 - mixed * headroom(least_mean, multiplier * goal.budget) / 2)

    def trial(old: _Bisection) -> _Bisection:
        log_ratio = (old.least + old.most) / 2
        probability = jnp.where(
            apart, _rare_draws(low, high, log_ratio), _scaled_odds(usual.probability, log_ratio)
        )
        # Without a way out, one class may be dearer to reach than several are to keep.
        as_promised = (old.trials == 0) & (way_out is None)
        probability = jnp.where(as_promised, promised.probability, probability)
        cycles = mix(under.cycles, over.cycles, probability)
        evaluation = evaluate(cycles)
        within = jnp.maximum(evaluation.rate, highest_rate(cycles, evaluation.frequency)) <= limit
        excess = evaluation.cost(goal.price) / promised.cost(goal.price) - 1
        status = first_true(
            (~within, Status.OVER_BUDGET), (excess > _SHORT_OF_SEARCH, Status.GAP_TOO_LARGE)
        )
        mixture = Mixture(under.policy, over.policy, probability, evaluation.averages)
        new = Verified(mixture, evaluation.settling_time, status)
        done = ~mixed | (within & (evaluation.mean <= least_mean * (1 + _SAME_MEAN)))
        better = (old.best.status == Status.OVER_BUDGET) | (
            within & (evaluation.mean <= old.best.mixture.averages[0])
        )
        return _Bisection(
            least=jnp.where(within & ~as_promised, log_ratio, old.least),
            most=jnp.where(within | as_promised, old.most, log_ratio),
            trials=jnp.where(done, _BISECTIONS, old.trials + 1),
            best=select(better, new, old.best),
        )

    widest, zero = jnp.full((), _WIDEST_RATIO, float), jnp.zeros((), int)
    none = Verified(usual, jnp.zeros(()), zero + int(Status.OVER_BUDGET))
    first = _Bisection(-widest, widest, jnp.where(under.known, zero, _BISECTIONS), none)
    return lax.while_loop(lambda old: old.trials < _BISECTIONS, trial, first).best


def _unichain(ends: Bracket, budget: Scalar, multiplier: Scalar) -> tuple[list[Any], jax.Array]:
    """The ends under and over the budget with one class each, and the states that lead to those.

    A policy that stands alone may keep several classes, if all keep the budget.
    """
    both = jax.tree.map(lambda *x: jnp.stack(x), ends.under, select(ends.over.known, *ends))
    others = jax.tree.map(lambda leaf: leaf[::-1], both)
    reduced, leading = lax.map(
        lambda x: in_one_class(x[0], x[1], budget, multiplier), (both, others)
    )
    highest = highest_rate(ends.under.cycles, ends.under.frequency)  # type: ignore[arg-type]
    needed = ends.over.known | (highest > budget)
    return unstacked(select(needed, reduced, both)), leading | ~needed


def _scaled_odds(probability: Vector, log_ratio: Scalar) -> Vector:
    """A probability next to 1 could only move in coarse steps, so it stays."""
    scaled, stays = probability * 2**log_ratio, (log_ratio == 0) | (probability > 1 - _COARSE)
    return jnp.where(stays, probability, scaled / (scaled + (1 - probability)))


def _rare_draws(low: jax.Array, high: jax.Array, log_ratio: Scalar) -> Vector:
    """For the (N,) states of the classes under and over the budget."""
    # One less a power of two is exact.
    leaves_high = 0.5 ** jnp.minimum(_RARE + jnp.ceil(jnp.maximum(log_ratio, 0.0)), 52)
    leaves_low = jnp.minimum(leaves_high * 2**log_ratio, 1.0)
    return jnp.where(high, 1 - leaves_high, jnp.where(low, leaves_low, 0.5))
