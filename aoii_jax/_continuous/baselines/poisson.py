"""Poisson sampling: out of sync and idle, the sensor samples at the intensity gamma.

A preempted sensor goes back to being idle. Eliminating the N busy states leaves the source with the
rate of delivery `gamma mu / (gamma + mu + sigma_i)` in state i, at every age. So the whole cycle
is a `last_phase`, and one shared inverse serves all estimates.
"""

import jax
import jax.numpy as jnp
from jax import lax

from aoii_jax._continuous.baselines import line_search
from aoii_jax._continuous.baselines.line_search import BINDING, Point, Progress
from aoii_jax._continuous.last_phase import Solve, cycles_of, first_jump, with_inverses
from aoii_jax._continuous.problem import Problem
from aoii_jax._model.arrays import Carry, Index, Scalar, Vector
from aoii_jax._model.errors import Status
from aoii_jax._numerics.loops import first_true
from aoii_jax._smdp.cycles import Cycles
from aoii_jax._smdp.evaluation import Evaluation, determine_values
from aoii_jax._smdp.goal import Goal
from aoii_jax._smdp.solver import Stage

_POINTS = 48
_AS_GOOD_AS_INFINITE = 32.0  # the log of an intensity over the fastest rate


def poisson_cycles(problem: Problem, intensity: Scalar) -> tuple[Cycles, jax.Array]:
    """For an intensity in (0, inf], and a penalty of one piece. None is out of reach."""
    rates, delay, idle = problem.rates, problem.delay, 1 / intensity
    n, scale = len(rates), delay + idle
    busy_share = delay / jnp.where(scale > 0, scale, 1.0)
    exits = 1 / (1 + problem.exit_rates * idle * busy_share)  # the rate of delivery, times `scale`
    busy = busy_share * exits  # the share of the time in a state

    def powers(solve: Solve, weights: jax.Array, scale: Vector) -> jax.Array:
        """Moments from an idle start. Beside each goes its excess over that from a busy one."""

        def step(carry: Carry, _: None) -> tuple[Carry, jax.Array]:
            lower, excess = carry
            moment = solve(scale * (lower - busy * excess))
            return (moment, (1 - busy_share) * exits * (delay * excess + moment)), moment

        return lax.scan(step, (weights, 0 * weights), length=problem.degree + 1)[1]

    x = first_jump(rates)
    ahead, tails = with_inverses(
        problem, exits, x, problem.weights, powers, jnp.full((n, n), scale)
    )
    derivatives = problem.derivatives(jnp.zeros(n), jnp.ones(n, int))
    cycles = cycles_of(
        problem,
        areas=(derivatives * (x * tails).sum(-1)).sum(0),
        time=scale * ahead.sum(1),
        moves=ahead * exits,
        log_scale=jnp.zeros(n),
    )
    return cycles, jnp.asarray(False)


def search(problem: Problem, goal: Goal, old: Progress, _: Index) -> Progress:
    """The greatest intensity within the budget, or the best one at a price, by its logarithm x."""
    exit_rates = problem.exit_rates
    fastest = exit_rates.max() + problem.mu
    # The rate never exceeds the intensity.
    least = jnp.where(goal.priced, 1e-14 * exit_rates.min(), jnp.minimum(goal.amount, fastest) / 2)
    top = jnp.log(fastest / least) + _AS_GOOD_AS_INFINITE + 4

    def evaluate(x: Scalar) -> Evaluation:
        return determine_values(poisson_cycles(problem, least * jnp.exp(x))[0])

    def point(x: Scalar) -> Point:
        found = Point.of(x, evaluate(x), goal)
        return found._replace(cost=jnp.where(goal.priced, found.cost, -x))

    def grid(k: Index) -> Scalar:
        """From the top down, so that a tie goes to the infinite intensity."""
        return top * (_POINTS - 1 - k) / (_POINTS - 1)

    x, record = line_search.minimise(point, grid, jnp.asarray(_POINTS), goal, old.best.record)
    best = line_search.optimum_at(evaluate, x, goal, record, x < 1e-6)
    intensity = jnp.where(x > top - 4, jnp.inf, least * jnp.exp(x))
    spent = goal.priced | (best.answer.rate >= goal.budget * BINDING) | jnp.isinf(intensity)
    best = best._replace(
        answer=best.answer._replace(policy=intensity, alternative=intensity),
        status=first_true((best.status != 0, best.status), (~spent, Status.GAP_TOO_LARGE)),
    )
    return Progress(best, old.resolution, jnp.asarray(False))


STAGE = Stage(line_search.begin, None, search, heavy=True)
