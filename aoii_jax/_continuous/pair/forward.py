"""Policy evaluation for pair thresholds: a sweep forward in age. For each estimate it integrates

    x' = x (A - mu diag(sending)),        p' = mu x sending,
    d' = x . 1,                           a' = g(t) x . weights,

where state i is `sending` from its threshold on. Between two *events* of an estimate, which are its
thresholds and the breaks of the penalty g, the coefficients are constant. All rows step together,
each toward its own next event. Past the last one, `last_phase` gives the rest in closed form.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from aoii_jax._continuous.last_phase import cycles_of, first_jump, rest_of_cycle
from aoii_jax._continuous.pair import forward_step, stepping
from aoii_jax._continuous.problem import BOUNDARY_LAYER, Problem
from aoii_jax._model.arrays import Index, Matrix, Value, Vector
from aoii_jax._numerics import taylor
from aoii_jax._numerics.loops import loop
from aoii_jax._numerics.settings import exact
from aoii_jax._smdp.cycles import Cycles

_NEGLIGIBLE = 1e-15  # what is left of a cycle, beside what has been summed


class Trace(NamedTuple):
    """What the backward sweep learns from this one besides the cycles."""

    density: Matrix  # x_i at the threshold of state i
    faded: Vector  # the age from which next to nothing is out of sync, or would be at this pace
    unfinished: jax.Array  # the thresholds were out of reach


class _Events(NamedTuple):
    """(N, 2 + N): for each estimate the two breaks, and then its thresholds."""

    ages: jax.Array  # infinite for those that never come
    rank: jax.Array  # the place of each in the order of age
    ordered: jax.Array  # the ages in that order, with zero for infinity

    def sending(self, passed: jax.Array) -> jax.Array:
        """(N, N) after `passed[j]` events of each estimate."""
        return self.rank[:, 2:] < passed[:, None]

    def piece(self, passed: jax.Array) -> jax.Array:
        """(N,) of the penalty, at the same time."""
        return (self.rank[:, :2] < passed[:, None]).sum(1)


class _Sweep(NamedTuple):
    age: Vector
    passed: jax.Array  # (N,) events
    x: Matrix
    moves: Matrix
    log_scale: Vector  # of x and moves
    time: Vector
    areas: jax.Array  # (measures, N)
    density: Matrix
    faded: Vector
    steps: Index
    buffer: jax.Array  # of the Taylor steps


@jax.custom_jvp
def pair_cycles(problem: Problem, thresholds: Matrix) -> tuple[Cycles, jax.Array]:
    """The cycles of thresholds indexed [estimate, state], and whether they were out of reach."""
    return _cycles(problem, thresholds, differentiable=False)


@pair_cycles.defjvp
@exact()
def _pair_cycles_jvp(primals: tuple, tangents: tuple) -> tuple:
    return jax.jvp(partial(_cycles, differentiable=True), primals, tangents)


def _cycles(problem: Problem, thresholds: Matrix, differentiable: bool) -> tuple[Cycles, jax.Array]:
    cycles, trace = sweep_forward(problem, thresholds, jnp.zeros(len(thresholds)), differentiable)
    return cycles, trace.unfinished


def sweep_forward(
    problem: Problem,
    thresholds: Matrix,
    cutoff: Vector,
    differentiable: bool = False,
    looseness: Value = 1.0,
) -> tuple[Cycles, Trace]:
    """The cycles of a policy.

    Args:
        cutoff: a row has faded once fewer samples than this are still to come.
        differentiable: slower, and passes equal thresholds one by one, so each has a derivative.
        looseness: a factor on the tolerance of a step.
    """
    problem, n = stepping.resolvable(problem), len(thresholds)
    thresholds = jnp.where(problem.wrong, thresholds, jnp.inf)
    events, attempts = _events(problem, thresholds), lax.stop_gradient(problem.attempts)
    count, last = jnp.isfinite(events.ages).sum(1), lax.stop_gradient(events.ordered).max(1)
    hopeless = stepping.out_of_reach(*lax.stop_gradient((problem, last, thresholds.min(1))))
    highest = problem.taylor_coefficients(last, problem.piece(last))[0] * problem.weights.max(-1)
    most_area = lax.stop_gradient(last * highest)

    def system(sending: jax.Array) -> taylor.System:
        own = stepping.forward_system(problem, sending, looseness)
        return own._replace(differentiable=differentiable)

    def live(sweep: _Sweep) -> jax.Array:
        """(N,) a row is dropped once it could not matter even if it lasted to its last event."""
        left = sweep.x @ attempts / looseness
        spent = left < _NEGLIGIBLE * sweep.moves.sum(1)
        spent &= (left * jnp.exp(sweep.log_scale) * most_area <= _NEGLIGIBLE * sweep.areas).all(0)
        return (sweep.passed < count) & ~spent

    def running(sweep: _Sweep) -> jax.Array:
        return live(sweep).any() & (sweep.steps < stepping.max_steps(n)) & ~hopeless

    def step(old: _Sweep, going: jax.Array) -> _Sweep:
        moving, target = live(old) & going, events.ordered[jnp.arange(n), old.passed]
        sending, span = events.sending(old.passed), jnp.where(moving, target - old.age, 0.0)
        new, length, buffer = forward_step.advance(
            problem, system(sending), old.x, moving, span, (last - old.age) * moving, old.buffer
        )
        arrives = moving & (length >= span)
        age, passed = jnp.where(arrives, target, old.age + length), old.passed + arrives
        if not differentiable:
            passed = jnp.where(arrives, (events.ages <= age[:, None]).sum(1), passed)

        moments = jnp.exp(old.log_scale) * jnp.moveaxis(new.moments, 0, -1)
        penalty = problem.taylor_coefficients(old.age, events.piece(old.passed))
        unscaled = new.x * jnp.exp(old.log_scale + new.log_scale)[:, None]
        # Until the first delivery nothing else is in units of x, so it can be kept from underflow.
        waits, mass = ~sending.any(1), lax.stop_gradient(jnp.maximum(new.x.sum(1), 1e-300))
        return _Sweep(
            age=age,
            passed=passed,
            x=new.x * jnp.where(waits, 1 / mass, jnp.exp(new.log_scale))[:, None],
            moves=old.moves + new.delivered,
            log_scale=old.log_scale + jnp.where(waits, new.log_scale + jnp.log(mass), 0.0),
            time=old.time + moments[0, -1],
            areas=old.areas + (penalty * moments).sum(0),
            density=jnp.where(events.sending(passed) & ~sending, unscaled, old.density),
            faded=_fading_age(old, age, old.x @ attempts, unscaled @ attempts, cutoff),
            steps=old.steps + going,
            buffer=buffer,
        )

    first = _at_age_zero(problem, system(jnp.zeros((n, n), bool)))
    levels: tuple[int, ...] = (int(stepping.max_steps(n) ** (1 / 3)) + 1,) * 3
    levels = (n + 1,) if stepping.only_exponentials(n, differentiable) else levels
    end = loop(running, step, first, levels, differentiable)

    x, scale = jnp.where(end.x < 0, 0.0, end.x), jnp.exp(end.log_scale)
    rest = rest_of_cycle(problem, x, jnp.isfinite(thresholds) | ~problem.wrong)
    penalty = problem.derivatives(end.age, events.piece(end.passed))
    cycles = cycles_of(
        problem,
        areas=end.areas + scale * rest.areas(x, penalty),
        time=end.time + scale * rest.spent.sum(1),
        moves=jnp.where(end.moves < 0, 0.0, end.moves) + rest.moves,
        log_scale=end.log_scale,
    )
    return cycles, Trace(end.density, end.faded, live(end).any())


def _events(problem: Problem, thresholds: Matrix) -> _Events:
    """A break that comes long after all is delivered is left out."""
    latest = jnp.where(problem.wrong, thresholds, 0.0).max(1, keepdims=True)
    reached = problem.breaks[:2] <= latest + BOUNDARY_LAYER * problem.delay
    reached &= problem.real[:, None]
    ages = jnp.concatenate([jnp.where(reached, problem.breaks[:2], jnp.inf), thresholds], 1)
    order = jnp.argsort(lax.stop_gradient(ages), axis=1, stable=True)
    ordered = jnp.take_along_axis(jnp.where(jnp.isfinite(ages), ages, 0.0), order, 1)
    return _Events(ages, jnp.argsort(order, 1), ordered)


def _at_age_zero(problem: Problem, system: taylor.System) -> _Sweep:
    x = first_jump(problem.rates)
    zeros, blank = jnp.zeros(len(x)), jnp.zeros_like(x)
    return _Sweep(
        age=zeros,
        passed=jnp.zeros(len(x), int),
        x=x,
        moves=blank,
        log_scale=zeros,
        time=zeros,
        areas=jnp.zeros((len(problem.weights), len(x))),
        density=blank,
        faded=zeros + jnp.inf,
        steps=jnp.zeros((), int),
        buffer=taylor.new_buffer(system, x),
    )


def _fading_age(old: _Sweep, age: Vector, before: Vector, after: Vector, cutoff: Vector) -> Vector:
    """When the samples to come fall to `cutoff`, if they decay exponentially as in this step."""
    start = jnp.log(before) + old.log_scale
    fall = start - jnp.log(jnp.maximum(after, 1e-300))
    steps = jnp.where(fall > 0, (start - jnp.log(cutoff)) / fall, jnp.inf)
    found = old.age + (age - old.age) * jnp.where(start < jnp.log(cutoff), 0.0, steps)
    known = (old.faded <= old.age) | (age == old.age)
    return lax.stop_gradient(jnp.where(known, old.faded, found))
