"""Optimal per-estimate thresholds: the search of `_smdp`, over a table that grows on demand.

To evaluate is to look the cycles up, and to improve is to minimise over the table. When a threshold
past the table might win, the search pauses, the table gains a panel, and the search resumes.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp

from aoii_jax._continuous.estimate.first_guess import first_guess, overspends
from aoii_jax._continuous.estimate.growth import Extent, extend
from aoii_jax._continuous.estimate.improvement import improve
from aoii_jax._continuous.estimate.resolution import deeper, narrower, rate_is_inaccurate
from aoii_jax._continuous.estimate.table import Resolution, Table, table_cycles
from aoii_jax._continuous.estimate.tail_bound import long_run_weights
from aoii_jax._continuous.never_sending import with_never_sending
from aoii_jax._continuous.problem import Problem
from aoii_jax._continuous.zero_penalty import unless_trivial, without_penalty_if_free
from aoii_jax._model.arrays import Index, Scalar, Vector
from aoii_jax._model.endings import Ending
from aoii_jax._model.errors import Status
from aoii_jax._numerics.loops import batch_max, first_true, select
from aoii_jax._smdp import search as smdp
from aoii_jax._smdp.bracket import Bracket
from aoii_jax._smdp.convergence import is_near
from aoii_jax._smdp.cycles import Cycles
from aoii_jax._smdp.evaluation import Evaluation
from aoii_jax._smdp.goal import Goal
from aoii_jax._smdp.history import Record
from aoii_jax._smdp.mixture import best_mixture, best_policies
from aoii_jax._smdp.model import Improvement, Model
from aoii_jax._smdp.optimum import Optimum, optimum_of
from aoii_jax._smdp.search import Search
from aoii_jax._smdp.solver import Stage, Task
from aoii_jax._smdp.verification import verified

_MAX_ITERATIONS = 300
_NEAR_BUDGET = 0.3  # a relative miss below which a policy may ask for longer thresholds
_RARE_RETURN, _MOST_HEADROOM = 1e-6, 1e-7
_UNEXPLAINED = 1e-9  # of the mean: a gap that an optimal policy leaves only if rows end too early


class TableState(NamedTuple):
    """What the last improvement step has found out about the table."""

    needs_longer_table: jax.Array
    unsearched: Scalar  # as in `Improvement`
    multichain: jax.Array  # with finite thresholds, only a nearly reducible source causes that

    @staticmethod
    def none() -> "TableState":
        return TableState(jnp.asarray(False), jnp.zeros(()), jnp.asarray(False))


class Progress(NamedTuple):
    """The search, and the table that it needs. Before the first guess, that ends at zero."""

    search: Search
    extent: Extent
    table_full: jax.Array

    @property
    def status(self) -> Index:
        return first_true(
            (self.search.state.multichain, Status.NEARLY_REDUCIBLE),
            (self.table_full, Status.TABLE_FULL),
        )

    @property
    def iterations(self) -> Index:
        return self.search.iterations

    @property
    def running(self) -> jax.Array:
        return self.search.running & (self.status == Status.OK)


def table_model(table: Table, goal: Goal) -> Model:
    """The model whose actions are the thresholds that the table holds."""
    long_run = long_run_weights(table.problem)

    def improve_on(
        thresholds: Vector, evaluation: Evaluation, multiplier: Scalar, _: TableState
    ) -> tuple[Improvement, TableState]:
        greedy, past_may_win = improve(table, long_run, thresholds, evaluation, multiplier)
        needed = past_may_win & _may_ask_for_panel(goal, evaluation, greedy, multiplier)
        greedy = without_penalty_if_free(table.problem, thresholds, greedy, multiplier)
        return greedy, TableState(needed, greedy.unsearched, evaluation.multichain)

    return Model(
        lambda ages, state: (table_cycles(table, ages), state), improve_on, _MAX_ITERATIONS
    )


def begin(problem: Problem, task: Task, _: None) -> Progress:
    """Before the table exists."""
    zero, record = jnp.zeros(()), Record.empty(_MAX_ITERATIONS)
    row = jnp.zeros(len(problem.rates))
    cycles = Cycles(row, row, row, jnp.zeros_like(problem.rates), row, row)
    search = smdp.start(row, zero, zero, TableState.none(), record, cycles)
    return Progress(
        unless_trivial(problem, search), Extent(zero, Resolution.usual()), jnp.asarray(False)
    )


def grow(table: Table, goal: Goal, old: Progress) -> tuple[Table, Progress]:
    """Extend the table as the search has asked, or far enough for the first guess."""
    fresh = old.extent.end == 0

    def too_short(table: Table) -> jax.Array:
        short = jnp.where(fresh, overspends(goal, table.last.costs), table.end < old.extent.end)
        return short & old.running

    table, full = extend(table, old.extent.resolution, too_short)
    guess = first_guess(table, goal, batch_max(table.used * fresh))
    search = old.search._replace(
        policy=jnp.where(fresh, guess.thresholds, jnp.minimum(old.search.policy, table.last.age)),
        multiplier=jnp.where(fresh, guess.multiplier, old.search.multiplier),
        newton=select(fresh, old.search.newton._replace(typical=guess.typical), old.search.newton),
        state=old.search.state._replace(needs_longer_table=jnp.asarray(False)),
    )
    extent, full = select(old.running, (Extent.of(table), full), (old.extent, old.table_full))
    return table, Progress(search, extent, full)


def iterate(table: Table, goal: Goal, old: Progress, limit: Index) -> Progress:
    """Search on the table as it is, and then say what table is needed to go on."""

    def pause(search: Search) -> jax.Array:
        return search.state.needs_longer_table

    def stop(search: Search) -> jax.Array:
        return (search.iterations >= limit) | search.state.multichain | old.table_full

    search = smdp.run(table_model(table, goal), goal, old.search, stop, pause)
    longer = search.state.needs_longer_table
    search = select(longer, search.resumed(), search)
    extent = select(longer, old.extent.one_panel_more(), old.extent)

    # Nothing that was found on a table that is too coarse can be trusted.
    resolution, too_coarse = _finer(table, goal, search)
    restart = too_coarse & old.running
    search = select(restart, search.restarted(), search)
    extent = select(restart, extent._replace(resolution=resolution), extent)
    return Progress(search, extent, old.table_full)


def finish(problem: Problem, goal: Goal, progress: Progress) -> Optimum:
    """The best policy within budget that the search has seen, finished or not."""
    search, multiplier = progress.search, progress.search.final_multiplier
    ends = with_never_sending(problem, goal, best_policies(search), multiplier)
    found = verified(ends, _cautious(goal, ends, multiplier), multiplier)
    found = found._replace(mixture=found.mixture.simplified())
    return optimum_of(search, goal, found, progress.status)


STAGE = Stage(begin, grow, iterate)


def _cautious(goal: Goal, ends: Bracket, multiplier: Scalar) -> Goal:
    """With more headroom for a mixture that comes back to its usual estimate by a tiny chance.

    The table has such a chance only to some 8 digits, and the rate is no better.
    """
    over, under = ends
    changes = over.frequency * cast(Cycles, over.cycles).moves.sum(1)
    doubtful = over.known & (changes[under.reference] < _RARE_RETURN * changes.sum())
    cheap = _UNEXPLAINED / 5 * under.mean / (multiplier * goal.amount)
    share = jnp.minimum(jnp.minimum(cheap, _MOST_HEADROOM), (1 - under.rate / goal.amount) / 2)
    return goal._replace(amount=goal.amount * jnp.where(doubtful, 1 - share, 1.0))


def _may_ask_for_panel(
    goal: Goal, evaluation: Evaluation, greedy: Improvement, multiplier: Scalar
) -> jax.Array:
    """A panel costs more than an iteration, so a policy that is far from the optimum may not."""
    near_goal = goal.priced | (multiplier == 0)
    near_goal |= jnp.abs(evaluation.rate / goal.amount - 1) < _NEAR_BUDGET
    at_end = (greedy.policy >= greedy.largest * (1 - 1e-9)).any()
    near = (near_goal | at_end) & is_near(evaluation, greedy, multiplier)
    return near | (greedy.residual <= _UNEXPLAINED * evaluation.mean + greedy.tolerance)


def _finer(table: Table, goal: Goal, search: Search) -> tuple[Resolution, jax.Array]:
    """A finer resolution, and whether the answer of a finished search calls for it."""
    answer = best_mixture(search, goal)
    mean = answer.averages[0]
    resolution, too_wide = narrower(table, answer.policy, mean)
    too_shallow = (search.state.unsearched > _UNEXPLAINED * mean) & (mean > 0)
    for end in search.bracket:
        too_shallow |= rate_is_inaccurate(table, end, goal.budget)
    resolution, too_shallow = deeper(resolution, too_shallow)
    finished = ~search.running & (search.ending < Ending.ITERATION_LIMIT)
    return resolution, finished & (too_wide | too_shallow)
