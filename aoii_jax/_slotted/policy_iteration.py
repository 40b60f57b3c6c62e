"""The search of `_smdp` for each kind of thresholds: its start and its iterations."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from aoii_jax._model.arrays import Index, Scalar, Vector
from aoii_jax._model.endings import Ending
from aoii_jax._model.errors import Status
from aoii_jax._numerics.loops import first_true
from aoii_jax._slotted.models import MAX_ITERATIONS, State, single_model, threshold_model
from aoii_jax._slotted.problem import Problem
from aoii_jax._slotted.restarts import restart_rates, restarts_would_show
from aoii_jax._slotted.single import Tried, first_tries
from aoii_jax._smdp import search as smdp
from aoii_jax._smdp.evaluation import stationary
from aoii_jax._smdp.goal import Goal
from aoii_jax._smdp.history import Record
from aoii_jax._smdp.search import Search
from aoii_jax._smdp.solver import Task

_ROUNDING = 1e-12  # of a rate


class Progress(NamedTuple):
    """The search, and the chances of the first estimate."""

    search: Search
    start: Vector
    too_slow: jax.Array  # the source or the channel is so slow that restarts would bias the answer

    @staticmethod
    def of(problem: Problem, search: Search, start: Vector) -> "Progress":
        return Progress(search, start, restarts_would_show(problem, start))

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
    """From sending at once, unless that is futile."""
    start = stationary(problem.rates)
    multiplier, typical = _first_guess(problem, task.goal, start)[1:]
    policy, tried = jnp.where(problem.futile, jnp.inf, jnp.ones(1)), first_tries(problem, start)
    search = smdp.start(policy, multiplier, typical, tried, Record.empty(MAX_ITERATIONS))
    return Progress.of(problem, search, start)


def iterate(problem: Problem, goal: Goal, old: Progress, limit: Index) -> Progress:
    """Go on with the search."""
    # A round budget is often the very rate of a policy, which rounding could then carry over it.
    goal = goal._replace(amount=goal.amount * jnp.where(goal.priced, 1.0, 1 - _ROUNDING))
    if isinstance(old.search.state, Tried):
        model = single_model(problem, old.start)
    else:
        deliverable = problem.deliverable(pairs=old.search.policy.ndim == 2)
        model = threshold_model(problem, restart_rates(problem, old.start * deliverable))
    stop = lambda search: (search.iterations >= limit) | old.too_slow  # noqa: E731
    return old._replace(search=smdp.run(model, goal, old.search, stop))


def _begin(problem: Problem, goal: Goal, pairs: bool) -> Progress:
    start = stationary(problem.rates)
    threshold, multiplier, typical = _first_guess(problem, goal, start)
    # If updates cannot arrive in time, sending may never end a cycle, so start by never sending.
    threshold = jnp.where(problem.always_stale.any() | problem.futile, jnp.inf, threshold)
    policy = jnp.where(problem.wrong if pairs else problem.real, threshold, 0.0)
    state, record = State.first(problem, pairs), Record.empty(MAX_ITERATIONS)
    return Progress.of(problem, smdp.start(policy, multiplier, typical, state, record), start)


def _first_guess(problem: Problem, goal: Goal, start: Vector) -> tuple[Scalar, Scalar, Scalar]:
    """A threshold, a multiplier and a typical one, all of about the right size.

    A delivery must wait for the budget, but after some returns of the source, waiting saves no
    more. A sample is then worth about the area that the wait has cost.
    """
    length, n = problem.channel.length, problem.real.sum()
    changes = start @ problem.leaves
    samples_per_slot = goal.budget * length * problem.channel.success
    threshold = jnp.ceil(jnp.clip(0.5 / samples_per_slot - 1 / changes, 1.0, n / changes))
    area = problem.area(jnp.maximum(threshold, jnp.minimum(problem.breaks[0], 1e15)))
    area = (area * problem.wrong).sum() / n**2
    typical = jnp.where(area > 0, area, 1.0) * threshold * problem.channel.success
    return threshold, jnp.where(goal.priced, goal.price, typical), typical
