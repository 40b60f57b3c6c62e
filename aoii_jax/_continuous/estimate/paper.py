"""Algorithms 1 and 2 of the paper, with their misprints corrected.

Algorithm 1 is policy iteration at a fixed multiplier, from zero thresholds. Its improvement step
bisects on the slope in tau of

    (a(tau) + lambda c(tau) + p(tau) . (v - v_j)) / d(tau).

Algorithm 2 bisects on the multiplier until the rate is near the budget. Both tolerances are
absolute. The stage follows policy iteration, whose table it reads and whose bound it is held to.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from aoii_jax._continuous.estimate import comparison, policy_iteration
from aoii_jax._continuous.estimate.comparison import Run
from aoii_jax._continuous.estimate.improvement import advantages
from aoii_jax._continuous.estimate.table import LENGTH, Table, locate, table_cycles
from aoii_jax._continuous.problem import Problem
from aoii_jax._model.arrays import Carry, Index, Scalar, Value, Vector
from aoii_jax._model.endings import Ending
from aoii_jax._numerics import polynomials
from aoii_jax._numerics.loops import first_true, loop, select
from aoii_jax._smdp.evaluation import Evaluation, determine_values
from aoii_jax._smdp.goal import Goal
from aoii_jax._smdp.solver import Stage, Task

_MAX_IMPROVEMENTS = 50  # at one multiplier
_MAX_MULTIPLIERS = 151
_BISECTIONS = 60
_CLOSED = 1e-12  # the relative width of a bracket that holds nothing but a jump


class Tolerances(NamedTuple):
    """The method's options: the paper's epsilons."""

    cost: Value
    rate: Value


class _Bisection(NamedTuple):
    """The state of Algorithm 2."""

    tolerances: Tolerances
    multiplier: Scalar  # to try next
    low: Scalar
    high: Scalar
    within_budget: comparison.Found  # at `high`
    tried: Index


def begin(problem: Problem, task: Task, earlier: policy_iteration.Progress) -> Run:
    """The first multiplier is zero, or the price."""
    run = comparison.begin(task.goal, earlier, _MAX_MULTIPLIERS * (_MAX_IMPROVEMENTS + 1))
    zero, far = jnp.zeros(()), jnp.full((), jnp.inf, float)
    state = _Bisection(task.options, task.goal.price, zero, far, run.found, run.iterations)
    return run._replace(state=state)


def iterate(table: Table, goal: Goal, run: Run, limit: Index) -> Run:
    """Algorithm 2. A multiplier that needs a longer table is tried again once that has grown."""

    def going(run: Run) -> jax.Array:
        return run.running & (run.iterations < limit) & (run.extent.end <= table.end)

    def try_multiplier(old: Run) -> Run:
        new, cut_short = _policy_iteration(table, old)
        new = _bisect(goal, new._replace(table_full=old.table_full | cut_short))
        again = old._replace(extent=old.extent._replace(end=table.end).one_panel_more())
        return select(cut_short & ~table.full, again, new)

    return lax.while_loop(going, try_multiplier, run)


STAGE = Stage(begin, comparison.grow, iterate, per_round=50)


def _bisect(goal: Goal, run: Run) -> Run:
    """Narrow the bracket by the policy that was found, and test."""
    old, (mean, rate, _) = run.state, run.found.averages
    over = rate >= goal.budget
    low = jnp.where(over, old.multiplier, old.low)
    high, within = select(over, (old.high, old.within_budget), (old.multiplier, run.found))
    # The paper gives no bracket, so it grows until it holds.
    doubled = jnp.where(low > 0, 2 * low, mean / rate)
    following = jnp.where(jnp.isinf(high), doubled, (low + high) / 2)
    ending = first_true(
        (~jnp.isfinite(mean + rate), Ending.NOT_FINITE),
        ((old.tried == 0) & (rate <= goal.budget), Ending.PAPER_WITHIN_BUDGET),
        (jnp.abs(rate - goal.budget) <= old.tolerances.rate, Ending.PAPER_RATE_TOLERANCE),
        # The rate jumps across the budget here, and the published loop would never end.
        (low >= high * (1 - _CLOSED), Ending.PAPER_JUMP),
        (old.tried + 1 >= _MAX_MULTIPLIERS, Ending.ITERATION_LIMIT),
    )
    return run._replace(
        state=_Bisection(old.tolerances, following, low, high, within, old.tried + 1),
        found=select(ending == Ending.PAPER_JUMP, within, run.found),
        ending=ending,
    )


def _policy_iteration(table: Table, run: Run) -> tuple[Run, jax.Array]:
    """Algorithm 1, and whether an improved threshold lay past the table.

    The paper tests after it improves, so the last improvement is kept, and evaluated here.
    """
    multiplier, tolerance = run.state.multiplier, run.state.tolerances.cost

    class Iterate(NamedTuple):
        run: Run
        thresholds: Vector
        cost: Scalar
        cost_change: Scalar
        cut_short: jax.Array
        done: jax.Array

    def step(old: Iterate) -> Iterate:
        evaluation = determine_values(table_cycles(table, old.thresholds))
        found = comparison.Found(
            old.thresholds, evaluation.averages, multiplier, evaluation.settling_time
        )
        improved = _improved(table, evaluation, multiplier)
        at_end = (improved > table.last.age * (1 - 1e-9)) & ~table.last.ended
        done = old.cost_change <= tolerance
        done |= old.run.iterations - run.iterations == _MAX_IMPROVEMENTS
        done |= at_end.any() & ~table.full
        cost, new = evaluation.cost(multiplier), old.run.after(found)._replace(found=found)
        change = jnp.abs(cost - old.cost)
        return Iterate(new, improved, cost, change, old.cut_short | at_end.any(), done)

    nan, no = jnp.full((), jnp.nan, float), jnp.asarray(False)
    first = Iterate(run, jnp.zeros(len(table.problem.rates)), nan, nan, no, no)
    last = lax.while_loop(lambda state: ~state.done, step, first)
    return last.run, last.cut_short


def _improved(table: Table, evaluation: Evaluation, multiplier: Scalar) -> Vector:
    """Double each threshold until the ratio rises, and then bisect."""

    def with_advantage(k: Index, curves: jax.Array) -> jax.Array:
        return curves.at[k, :, 0].set(advantages(table, k, evaluation, multiplier)[:, 0])

    # The advantage differs from the ratio's numerator by eta d, which changes no slope.
    curves = lax.fori_loop(
        0, table.used, with_advantage, table.costs[:, :, LENGTH - 1 : LENGTH + 1]
    )
    longest = table.last.age

    def rising(ages: Vector) -> jax.Array:
        index, s = locate(table, ages)
        own = jnp.moveaxis(curves[index, :, :, jnp.arange(s.size)], 0, -1)
        (advantage, length), (d_advantage, d_length), _ = polynomials.derivatives(own, s)
        return d_advantage * length >= advantage * d_length

    high = loop(
        lambda high: ~rising(high) & (high < longest),
        lambda high, rows: jnp.where(rows, jnp.minimum(2 * high, longest), high),
        jnp.minimum(1 / table.problem.exit_rates, longest),
    )

    def bisect(_: Index, ends: Carry) -> Carry:
        middle = (ends[0] + ends[1]) / 2
        return select(rising(middle), (ends[0], middle), (middle, ends[1]))

    return lax.fori_loop(0, _BISECTIONS, bisect, (0 * high, high))[0]
