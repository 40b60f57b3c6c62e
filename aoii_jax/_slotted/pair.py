"""The model of pair thresholds: to evaluate is to sweep forward, and to improve is to sweep back.

The residual is that of the best of all rules, so the bound holds for every policy. Under `late`,
thresholds may be unable to follow that rule; see `late_pairs`.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from aoii_jax._model.arrays import Matrix, Scalar, Vector
from aoii_jax._slotted.forward import MOST_STEPS, Trace
from aoii_jax._slotted.pair_sweep import Sweep, sweep_back
from aoii_jax._slotted.problem import OLDEST
from aoii_jax._slotted.terminal import Terminal, terminal_condition
from aoii_jax._slotted.values import Equation, greedy_of
from aoii_jax._smdp.evaluation import Evaluation
from aoii_jax._smdp.model import Improvement

_FADING = 32.0  # mean lengths of a tail, after which its chance is 1e-14
_FURTHER = 1.25  # a factor on an age, to get safely past it
_HARDLY_SENT = 1e-6  # samples per cycle
_NEAR = 0.1  # a multiplier that moves by less is likely to leave the terminal values exact


class BestRule(NamedTuple):
    """The best of all rules for one cycle."""

    sweep: Sweep
    exact: jax.Array  # (N,) as in `Terminal`
    advantages: jax.Array  # (2, N)
    better: jax.Array  # (N,) than the evaluated policy, beyond rounding
    residual: Scalar  # NaN if the sweep took too many steps
    unsearched: Scalar  # infinite if the terminal values are no bound


def improve_pairs(
    equation: Equation, thresholds: Matrix, evaluation: Evaluation, trace: Trace, exact_at: Scalar
) -> tuple[Improvement, Scalar]:
    """The greedy thresholds. An estimate keeps its own unless they are worse beyond rounding.

    `exact_at` is the last step's multiplier if its terminal values were exact, and otherwise NaN.
    """
    multiplier = equation.price[0]
    short = jnp.abs(multiplier - exact_at) <= _NEAR * multiplier
    rule = best_rule(equation, thresholds, evaluation, trace, short)
    # After a short sweep, values that are only a bound would mislead the thresholds.
    taken = rule.better & (rule.exact | ~short)
    policy = jnp.where(taken[:, None], rule.sweep.thresholds, thresholds)
    greedy = greedy_of(equation, evaluation, thresholds, policy, rule.advantages, rule.residual)
    exact_at = jnp.where(rule.exact.all(), multiplier, jnp.nan)
    return greedy._replace(unsearched=rule.unsearched), exact_at


def best_rule(
    equation: Equation,
    thresholds: Matrix,
    evaluation: Evaluation,
    trace: Trace,
    short: jax.Array | bool = False,
) -> BestRule:
    """By a sweep from an age that suits the evaluated thresholds."""
    problem, length = equation.problem, equation.problem.channel.length
    oldest = _oldest_age(equation, thresholds, trace, short)
    terminal = terminal_condition(equation, jnp.isfinite(thresholds), oldest)
    # A cycle that has faded because it was sent says nothing of one that is not.
    faded = (trace.faded <= oldest) & (evaluation.cycles.samples < _HARDLY_SENT) | ~problem.real
    unsent = _unsent(thresholds, terminal, oldest, faded & faded.all() if problem.late else faded)
    unsent = jnp.where(problem.wrong, unsent, 0.0)
    wrong_slots = evaluation.cycles.length / length - 1 / problem.leaves
    sweep = sweep_back(equation, terminal, oldest, unsent, 1 / jnp.maximum(wrong_slots, 1.0))

    advantages = equation.in_sync + (problem.first_jump * sweep.values).sum(-1)
    saving = -advantages[0] - equation.rounding
    residual = jnp.maximum(saving * problem.leaves / length, 0.0).max()  # over the shortest cycle
    residual = jnp.where(sweep.age == 1, residual, jnp.nan)
    unsearched = jnp.where(terminal.found, 0.0, jnp.inf)
    return BestRule(sweep, terminal.exact, advantages, saving > 0, residual, unsearched)


def _oldest_age(
    equation: Equation, thresholds: Matrix, trace: Trace, short: jax.Array | bool
) -> Scalar:
    """Where the sweep starts.

    With exact terminal values, a `short` sweep will do. Inexact ones are only a lower bound, so the
    age must be one that almost no cycle reaches. One that is too young only leaves a residual.
    """
    latest = jnp.where(jnp.isinf(thresholds), 1.0, thresholds).max(1)
    far = jnp.minimum(2 * latest + _FADING * trace.longest_tail, trace.faded)
    oldest = jnp.where(short, _FURTHER * latest + 2, far).max()
    limit = OLDEST / 2 if math.isfinite(equation.shortest_span) else MOST_STEPS / 2
    return jnp.maximum(jnp.minimum(jnp.ceil(oldest), limit), equation.problem.last_break)


def _unsent(old: Matrix, terminal: Terminal, oldest: Scalar, faded: Vector) -> Matrix:
    """The thresholds of pairs that the sweep does not send.

    They may be due at a later age, so they grow by iterations. A finite one also lets the next
    evaluation see the cycle fade.
    """
    silent = faded & ~terminal.sending.any(1)
    never = (terminal.exact | silent)[:, None] | jnp.isinf(old)
    return jnp.where(never & ~terminal.sending, jnp.inf, jnp.ceil(_FURTHER * oldest) + 1)
