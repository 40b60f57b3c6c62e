"""The search of `_smdp` for each kind of thresholds: its start, its answer and its derivative."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from aoii_jax._model.arrays import Index, Scalar, Thresholds, Vector
from aoii_jax._model.endings import Ending
from aoii_jax._model.errors import Status
from aoii_jax._numerics.loops import first_true
from aoii_jax._slotted.forward import sweep_forward, threshold_cycles
from aoii_jax._slotted.models import ENOUGH, MAX_ITERATIONS, State, single_model, threshold_model
from aoii_jax._slotted.problem import Problem
from aoii_jax._slotted.restarts import restart_rates, restarts_would_show, without_restarts
from aoii_jax._slotted.single import Tried, with_threshold
from aoii_jax._smdp import search as smdp
from aoii_jax._smdp.bracket import Bracket
from aoii_jax._smdp.cycles import Cycles
from aoii_jax._smdp.derivatives import Perturbation, answer_change
from aoii_jax._smdp.evaluation import stationary
from aoii_jax._smdp.goal import Goal
from aoii_jax._smdp.history import Record
from aoii_jax._smdp.mixture import Mixture, best_policies, spend_budget
from aoii_jax._smdp.multichain import connected, with_restarts
from aoii_jax._smdp.optimum import Answer, Optimum, optimum_of
from aoii_jax._smdp.search import Search
from aoii_jax._smdp.solver import Task

_ROUNDING = 1e-12  # of a rate


class Progress(NamedTuple):
    """The search, and the rates of its restarts."""

    search: Search
    restarts: Vector
    too_slow: jax.Array  # the source or the channel is so slow that restarts would bias the answer

    @staticmethod
    def of(problem: Problem, search: Search, restarts: Vector) -> "Progress":
        return Progress(search, restarts, restarts_would_show(problem, restarts))

    @property
    def status(self) -> Index:
        failed = self.too_slow | (self.search.ending == Ending.NOT_FINITE)
        return first_true((failed, Status.TOO_MANY_SLOTS))

    @property
    def iterations(self) -> Index:
        return self.search.iterations

    @property
    def running(self) -> jax.Array:
        return self.search.running & ~self.too_slow


def begin_estimates(problem: Problem, task: Task, _: None) -> Progress:
    """From the first guess."""
    return _begin(problem, task.goal, pairs=False)


def begin_pairs(problem: Problem, task: Task, _: None) -> Progress:
    """From the first guess."""
    return _begin(problem, task.goal, pairs=True)


def begin_single(problem: Problem, task: Task, _: None) -> Progress:
    """From sending at once."""
    restarts, (multiplier, typical) = restart_rates(problem), _first_guess(problem, task.goal)[1:]
    tried = with_threshold(problem, restarts, Tried.empty(len(restarts)), jnp.ones(()))
    record = Record.empty(MAX_ITERATIONS)
    search = smdp.start(jnp.ones(1), multiplier, typical, tried, record)
    return Progress.of(problem, search, restarts)


def iterate(problem: Problem, goal: Goal, old: Progress, limit: Index) -> Progress:
    """Go on with the search."""
    # A round budget is often the very rate of a policy, which rounding could then carry over it.
    goal = goal._replace(amount=goal.amount * jnp.where(goal.priced, 1.0, 1 - _ROUNDING))
    model = single_model if isinstance(old.search.state, Tried) else threshold_model
    stop = lambda search: (search.iterations >= limit) | old.too_slow  # noqa: E731
    return old._replace(search=smdp.run(model(problem, old.restarts), goal, old.search, stop))


def finish(problem: Problem, goal: Goal, progress: Progress) -> Optimum:
    """The best policy within budget that the search has seen, finished or not."""
    search = progress.search
    ends = Bracket(*map(without_restarts, best_policies(search)))
    mixture = spend_budget(ends, goal.budget, search.final_multiplier)
    if not (problem.late and search.policy.ndim == 2):
        at_once = jnp.minimum(search.policy, 1.0)
        way_out = at_once, sweep_forward(problem, at_once)[0]
        mixture = connected(mixture, ends, goal.budget, way_out).simplified(same=0.0)
        return optimum_of(search, goal, _in_time(problem, mixture), progress.status)
    # A cycle reads the pair thresholds of other estimates too, so no row may be changed by itself.
    mixture = _in_time(problem, connected(mixture, ends, goal.budget))
    best = optimum_of(search, goal, mixture, progress.status)
    has_gap = best.answer.lower_bound < best.answer.mean * (1 - 2 * ENOUGH)
    has_gap &= best.ending < Ending.ITERATION_LIMIT
    return best._replace(ending=jnp.where(has_gap, Ending.NO_BETTER_THRESHOLDS, best.ending))


def finish_single(problem: Problem, goal: Goal, progress: Progress) -> Optimum:
    """The one state's draw becomes a draw for each estimate."""
    search, tried = progress.search, progress.search.state
    ends = Bracket(
        *(
            end._replace(policy=end.policy[0], frequency=tried.frequency[tried.row(end.policy)])
            for end in best_policies(search)
        )
    )
    mixture = _in_time(problem, spend_budget(ends, goal.budget, search.final_multiplier))
    unfinished = (search.ending == Ending.ITERATION_LIMIT) * int(Status.GAP_TOO_LARGE)
    return optimum_of(search, goal, mixture, jnp.maximum(progress.status, unfinished))


def tangent(
    at_price: bool, problem: Problem, goal: Goal, best: Answer, d_problem: Problem, d_amount: Scalar
) -> Answer:
    """Thresholds are whole slots, so only the averages, the draws and the multiplier move."""

    def cycles(problem: Problem, thresholds: Thresholds) -> tuple[Cycles]:
        return (with_restarts(threshold_cycles(problem, thresholds)[0], restart_rates(problem)),)

    return answer_change(Perturbation.of(cycles, problem, d_problem, None), goal, best, d_amount)


def _begin(problem: Problem, goal: Goal, pairs: bool) -> Progress:
    threshold, multiplier, typical = _first_guess(problem, goal)
    # If updates cannot arrive in time, sending may never end a cycle, so start by never sending.
    threshold = jnp.where(problem.always_stale.any() | problem.futile, jnp.inf, threshold)
    row, square = jnp.zeros_like(problem.stays), jnp.zeros_like(problem.rates)
    policy = jnp.where(problem.wrong if pairs else problem.real, threshold, 0.0)
    state, record = State.first(problem, pairs), Record.empty(MAX_ITERATIONS)
    cycles = Cycles(row, row, row, square, row, row)
    search = smdp.start(policy, multiplier, typical, state, record, cycles)
    return Progress.of(problem, search, restart_rates(problem))


def _first_guess(problem: Problem, goal: Goal) -> tuple[Scalar, Scalar, Scalar]:
    """A threshold, a multiplier and a typical one, all of about the right size.

    A delivery must wait for the budget, but after some returns of the source, waiting saves no
    more. A sample is then worth about the area that the wait has cost.
    """
    length, n = problem.channel.length, problem.real.sum()
    changes = stationary(problem.rates) @ problem.leaves
    samples_per_slot = goal.budget * length * problem.channel.success
    threshold = jnp.ceil(jnp.clip(0.5 / samples_per_slot - 1 / changes, 1.0, n / changes))
    area = problem.area(jnp.maximum(threshold, jnp.minimum(problem.breaks[0], 1e15)))
    area = (area * problem.wrong).sum() / n**2
    typical = jnp.where(area > 0, area, 1.0) * threshold * problem.channel.success
    return threshold, jnp.where(goal.priced, goal.price, typical), typical


def _in_time(problem: Problem, mixture: Mixture) -> Mixture:
    length = problem.channel.length
    return mixture._replace(
        policy=mixture.policy * length, alternative=mixture.alternative * length
    )
