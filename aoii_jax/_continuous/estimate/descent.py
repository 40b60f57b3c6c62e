"""Projected gradient descent on per-estimate thresholds, with any optax optimiser.

After every step the thresholds are clipped at zero and scaled by a common factor onto the budget.
The gradient of that composite is the gradient of `mean + lambda rate`, for the multiplier at which
scaling neither gains nor loses:

    lambda = -(tau . grad mean) / (tau . grad rate).

The optimiser sees `z = arcsinh(tau / typical stay)`, so that long thresholds move by a factor.
"""

from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from aoii_jax._continuous.estimate import comparison, policy_iteration
from aoii_jax._continuous.estimate.comparison import Found, Run
from aoii_jax._continuous.estimate.table import Table, table_cycles
from aoii_jax._continuous.problem import Problem
from aoii_jax._model.arrays import Index, Scalar, Value, Vector
from aoii_jax._model.endings import Ending
from aoii_jax._numerics.loops import first_true, select
from aoii_jax._numerics.padding import padded_array
from aoii_jax._smdp.evaluation import determine_values
from aoii_jax._smdp.goal import HEADROOM, Goal
from aoii_jax._smdp.solver import UNLIMITED, Stage, Task

_MAX_SCALINGS = 60
_FAR_UNDER = 0.8  # of the budget
_RESTART = 334  # steps
_RECORDED = 2**10, 2**17  # steps, at least and at most


@dataclass(frozen=True, repr=False)
class _UsersOptimizer:
    """It prints as its address, so no program with it is stored: its code may change unseen."""

    transformation: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Options:
    """The method's options. A new `optimizer` or `capacity` is compiled afresh."""

    start: Value  # (N,)
    cold: jax.Array  # start from a typical stay instead
    steps: Value
    optimizer: _UsersOptimizer | None = field(metadata={"static": True})
    capacity: int = field(metadata={"static": True})  # of the record

    @staticmethod
    def of(start: Vector | None, size: int, steps: int, optimizer: Any) -> "Options":
        capacity = min(max(1 << steps.bit_length(), _RECORDED[0]), _RECORDED[1])
        first: Any = (np.zeros(size), np.True_) if start is None else (start, np.False_)
        own = None if optimizer is None else _UsersOptimizer(optimizer)
        return Options(first[0], first[1], np.int64(min(steps, UNLIMITED)), own, capacity)

    def padded(self, size: int) -> "Options | None":
        """None with a user's optimiser, which may count on the number of thresholds."""
        return None if self.optimizer else replace(self, start=padded_array(self.start, size))

    @property
    def transformation(self) -> Any:
        return self.optimizer.transformation if self.optimizer else _default_optimizer()

    @property
    def valid(self) -> jax.Array:
        return (self.start >= 0).all()


class _Point(NamedTuple):
    found: Found
    gradients: jax.Array  # (2, N) of the mean and the rate


class _Descent(NamedTuple):
    options: Options
    good_enough: Scalar  # a cost
    proposal: Vector  # the thresholds to project next
    point: _Point
    cost_unit: Scalar
    inner: Any  # the optimiser's state
    slow: Vector | None  # the second set of parameters that `optax.lookahead` keeps


def begin(problem: Problem, task: Task, earlier: policy_iteration.Progress) -> Run:
    """The table must reach the start."""
    options = task.options
    run = comparison.begin(task.goal, earlier, options.capacity)
    start = jnp.where(options.cold | ~options.valid, problem.typical_stay, options.start)
    end = jnp.maximum(run.extent.end, jnp.where(jnp.isinf(start), 0.0, start).max())
    good_enough = run.least_cost + task.tolerance / 10 * run.optimal_mean
    point, zeros = _Point(run.found, jnp.zeros((2, start.size))), jnp.zeros_like(start)
    state = _Descent(options, good_enough, start, point, jnp.ones(()), *_initial(options, zeros))
    return run._replace(state=state, extent=run.extent._replace(end=end))


def iterate(table: Table, goal: Goal, run: Run, limit: Index) -> Run:
    """Keep the best policy within budget, until it is good enough or the steps are used up."""
    stay = table.problem.typical_stay

    def rank(found: Found) -> tuple[Scalar, Scalar]:
        mean, rate, _ = found.averages
        return jnp.maximum(rate - goal.budget, 0.0), mean + goal.price * rate

    def step(old: Run) -> Run:
        state, first = old.state, old.iterations == 0
        point = project(table, goal, state.proposal, stay)
        point = select(first | jnp.isfinite(point.found.averages).all(), point, state.point)
        state = select(first, _started(state, point, stay), state._replace(point=point))

        (excess, cost), (best_excess, best_cost) = rank(point.found), rank(old.found)
        better = first | (excess < best_excess) | ((excess == best_excess) & (cost < best_cost))
        ending = first_true(
            (~jnp.isfinite(cost), Ending.NOT_FINITE),
            ((excess == 0) & (cost <= state.good_enough), Ending.NEAR_BOUND),
            (old.iterations >= state.options.steps, Ending.ITERATION_LIMIT),
        )
        return old.after(point.found)._replace(
            state=_optimizer_step(table, state, stay),
            found=select(better, point.found, old.found),
            ending=ending,
        )

    return lax.while_loop(lambda run: run.running & (run.iterations < limit), step, run)


STAGE = Stage(begin, comparison.grow, iterate, per_round=200, heavy=True)


class _Scaling(NamedTuple):
    """The search for the factor of the thresholds `base`."""

    tries: Index
    done: jax.Array
    point: _Point  # at the last factor that was tried
    log_factor: Scalar  # the next one to try
    low: Scalar  # a log factor that is over the budget
    high: Scalar  # one that is within it
    base: Vector


def project(table: Table, goal: Goal, thresholds: Vector, stay: Scalar) -> _Point:
    """Scale the thresholds until they are within budget, and spend it all if that pays.

    That is a safeguarded Newton iteration on the log of the rate, in the log of the factor.
    """

    def rescale(old: _Scaling) -> _Scaling:
        count, _, _, log_factor, low, high, base = old
        scaled = jnp.clip(base * jnp.exp(log_factor), 0.0, table.last.age)
        averages, pull_back, time = jax.vjp(partial(_averages, table), scaled, has_aux=True)
        gradients = jax.vmap(pull_back)(jnp.eye(2, 3))[0]
        d_mean, d_rate = gradients @ jnp.where(scaled < table.last.age, scaled, 0.0)
        rate = averages[1]
        over, spent = rate > goal.budget, rate >= goal.budget * (1 - 10 * HEADROOM)
        multiplier = jnp.where(d_rate < 0, jnp.maximum(-d_mean / d_rate, 0.0), 0.0)
        # Far under the budget, it is for the optimiser to decide whether to come closer.
        slack = ~over & (count == 0) & ((multiplier == 0) | (rate < _FAR_UNDER * goal.budget))
        done = goal.priced | (spent & ~over) | slack
        found = Found(scaled, averages, jnp.where(spent, multiplier, goal.price), time)
        point = _Point(found, gradients)

        low, high = jnp.where(over, log_factor, low), jnp.where(over, high, log_factor)
        newton = jnp.log(goal.budget * (1 - 5 * HEADROOM) / rate) * rate / d_rate
        newton = jnp.where(d_rate < 0, newton, jnp.where(over, 1.0, -1.0))
        guess = log_factor + jnp.clip(newton, -1.0, 1.0)
        guess = jnp.where((guess > low) & (guess < high), guess, (low + high) / 2)
        # Scaling cannot lengthen thresholds that are zero, so they are raised if it stalls.
        stalled = ((newton > 3) & (count >= 3) & (high == jnp.inf)) | (base == 0).all()
        base = jnp.where(over & stalled, jnp.maximum(base, 0.01 * stay), base)
        return _Scaling(count + 1, done, point, guess, low, high, base)

    blank = _Point(Found(thresholds, jnp.zeros(3), *jnp.zeros(2)), jnp.zeros((2, thresholds.size)))
    zero, low, high = jnp.array([0.0, -jnp.inf, jnp.inf])
    base = jnp.maximum(thresholds, 0.0)
    first = _Scaling(jnp.zeros((), int), jnp.asarray(False), blank, zero, low, high, base)
    return lax.while_loop(lambda old: ~old.done & (old.tries < _MAX_SCALINGS), rescale, first).point


def _averages(table: Table, thresholds: Vector) -> tuple[jax.Array, Scalar]:
    """And the settling time."""
    # `clip` would halve the derivative at zero.
    inside = jnp.where(thresholds < 0, 0.0, thresholds)
    inside = jnp.where(inside > table.last.age, table.last.age, inside)
    evaluation = determine_values(table_cycles(table, inside))
    return evaluation.averages, evaluation.settling_time


@cache
def _default_optimizer() -> Any:
    """Adam without its floor: rarely held estimates have gradients of 1e-20 and must move too.

    The step decays and then starts again, so that a run that spent it on a plateau goes on.
    """
    import optax  # which is slow to import, and not needed for a program from the cache

    decay = optax.exponential_decay(0.15, 70, 0.3)
    return optax.adam(lambda step: decay(step % _RESTART), b1=0.7, b2=0.9, eps=1e-100)


def _initial(options: Options, z: Vector) -> tuple[Any, Vector | None]:
    """The optimiser's state, and its slow parameters if it has any."""
    import optax

    optimizer, both = options.transformation, optax.LookaheadParams(z, z)
    is_lookahead = lambda part: isinstance(part, optax.LookaheadState)  # noqa: E731
    parts = jax.tree.leaves(jax.eval_shape(optimizer.init, both), is_lookahead)  # as in a chain
    if any(map(is_lookahead, parts)):
        return optimizer.init(both), z
    return optimizer.init(z), None


def _started(state: _Descent, point: _Point, stay: Scalar) -> _Descent:
    """The optimiser starts from the first projection, whose mean is its unit of cost."""
    inner, slow = _initial(state.options, jnp.arcsinh(point.found.thresholds / stay))
    mean = point.found.averages[0]
    unit = jnp.where(mean > 0, mean, 1.0)
    return state._replace(point=point, cost_unit=unit, inner=inner, slow=slow)


def _optimizer_step(table: Table, state: _Descent, stay: Scalar) -> _Descent:
    import optax

    (thresholds, averages, multiplier, _), gradients = state.point
    z, weights = jnp.arcsinh(thresholds / stay), jnp.stack([1.0, multiplier]) / state.cost_unit
    gradient = weights @ gradients * stay * jnp.cosh(z)
    held_at_zero = (thresholds <= 0) & (gradient > 0)
    gradient = jnp.where(held_at_zero, 0.0, gradient)
    optimizer = optax.with_extra_args_support(state.options.transformation)
    updates, inner = optimizer.update(
        gradient,
        state.inner,
        z if state.slow is None else optax.LookaheadParams(z, state.slow),
        value=weights @ averages[:2],
        grad=gradient,
        value_fn=lambda z: weights @ _averages(table, stay * jnp.sinh(z))[0][:2],
    )
    slow = None
    if state.slow is not None:
        updates, slow = updates.fast, state.slow + updates.slow
    proposal = stay * jnp.sinh(z + jnp.where(held_at_zero, 0.0, updates))
    return state._replace(proposal=proposal, inner=inner, slow=slow)
