"""Pair thresholds under `late`, where the best rule may send a pair when young and not when old.

The sweep *offers* two sets of thresholds in place of that rule. Each is evaluated, and undone if it
costs more. When neither helps, improvement has ended, and the rule's residual only weakens the
bound. Any relative values give a bound, so value iteration, `v_j <- v_j + advantage_j`, then makes
it as tight as it can. That certifies thresholds that fall short only where no cycle comes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from aoii_jax._model.arrays import Index, Matrix, Scalar
from aoii_jax._numerics.loops import select
from aoii_jax._slotted.forward import Trace
from aoii_jax._slotted.pair import BestRule, best_rule
from aoii_jax._slotted.values import Equation, greedy_of
from aoii_jax._smdp.evaluation import Evaluation
from aoii_jax._smdp.model import Improvement

_SAME_COST = 1e-11  # a relative change that may be rounding
_OFFERS = 2  # `Sweep.thresholds`, and then `Sweep.weighted`
_MOST_SWEEPS = 200  # of value iteration
_ENOUGH = 1e-10  # a residual, over the mean, at which it ends
_STILL_FALLING = 0.995  # the residual over the one before


class Best(NamedTuple):
    """The thresholds with the least cost at the present multiplier."""

    thresholds: Matrix
    cost: Scalar
    multiplier: Scalar
    failed_offers: Index

    @staticmethod
    def none(size: int) -> "Best":
        never = jnp.full((), jnp.inf, float)
        return Best(jnp.zeros((size, size)), never, never, jnp.zeros((), int))


class _Iteration(NamedTuple):
    sweeps: Index
    equation: Equation  # with the values so far
    rule: BestRule
    going: jax.Array


def improve_late_pairs(
    equation: Equation, thresholds: Matrix, evaluation: Evaluation, trace: Trace, best: Best
) -> tuple[Improvement, Best]:
    """A cycle passes through other estimates, so all rows change together."""
    multiplier = equation.price[0]
    cost = evaluation.cost(multiplier)
    least = jnp.where(best.multiplier == multiplier, best.cost, jnp.inf)
    fell, rose = cost < least * (1 - _SAME_COST), cost > least * (1 + _SAME_COST)
    failed = jnp.where(fell, 0, best.failed_offers + (thresholds == best.thresholds).all())
    best = select(rose, best, Best(thresholds, jnp.minimum(cost, least), multiplier, failed))
    ended = ~rose & (failed >= _OFFERS)

    # If classes of estimates differ in their cost, the values are so far apart that a sweep through
    # several of them has no digits. Sending at once leads from the dearer ones to the cheapest.
    eta = equation.average[0]
    dearer = (eta > eta.min() * (1 + _SAME_COST)) & equation.problem.wrong
    split = dearer.any()

    rule = _value_iteration(equation, thresholds, evaluation, trace, ended & ~split)
    offer = jnp.where(failed == 0, rule.sweep.thresholds, rule.sweep.weighted)
    offer = jnp.where(split, jnp.where(dearer, 1.0, thresholds), offer)
    policy = jnp.where((rule.better.any() | split) & ~ended, offer, thresholds)
    policy = jnp.where(rose, best.thresholds, policy)
    residual = jnp.where(split, cost, rule.residual)  # which leaves the bound zero
    advantages = jnp.where(split | ended, 0.0, rule.advantages)
    searched = jnp.where(ended, 0.0, residual)
    greedy = greedy_of(equation, evaluation, thresholds, policy, advantages, searched)
    return greedy._replace(unsearched=rule.unsearched + residual - searched), best


def _value_iteration(
    equation: Equation, thresholds: Matrix, evaluation: Evaluation, trace: Trace, wanted: jax.Array
) -> BestRule:
    """The last sweep. Unless more are `wanted`, there is one."""

    def sweep(old: _Iteration) -> _Iteration:
        rule, sweeps = best_rule(old.equation, thresholds, evaluation, trace), old.sweeps + 1
        change = rule.advantages[:, None] - rule.advantages[..., None]
        falls = (sweeps <= 3) | (rule.residual < _STILL_FALLING * old.rule.residual)
        going = wanted & falls & (rule.residual > _ENOUGH * evaluation.mean)
        new = equation._replace(differences=old.equation.differences + change)
        return _Iteration(sweeps, new, rule, going & (sweeps < _MOST_SWEEPS))

    shapes = jax.eval_shape(best_rule, equation, thresholds, evaluation, trace)
    blank = jax.tree.map(jnp.zeros_like, shapes)
    first = _Iteration(jnp.zeros((), int), equation, blank, jnp.asarray(True))
    return lax.while_loop(lambda old: old.going, sweep, first).rule
