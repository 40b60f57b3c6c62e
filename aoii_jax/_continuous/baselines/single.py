"""The best single threshold: a line search over the table, with all estimates at one age."""

import jax
import jax.numpy as jnp
from jax import lax

from aoii_jax._continuous.baselines import line_search
from aoii_jax._continuous.baselines.line_search import BINDING, Point, Progress
from aoii_jax._continuous.estimate.first_guess import overspends
from aoii_jax._continuous.estimate.growth import extend
from aoii_jax._continuous.estimate.resolution import narrower
from aoii_jax._continuous.estimate.table import AREA, LENGTH, SAMPLES, Table, table_cycles
from aoii_jax._model.arrays import Carry, Index, Scalar
from aoii_jax._model.errors import Status
from aoii_jax._numerics.loops import first_true, select
from aoii_jax._smdp.evaluation import Evaluation, determine_values
from aoii_jax._smdp.goal import Goal
from aoii_jax._smdp.solver import Stage

_POINTS_PER_PANEL = 12


def grow(table: Table, goal: Goal, old: Progress) -> tuple[Table, Progress]:
    """Extend the table until the budget is met, and then until no longer threshold can win.

    That is so where one estimate is as good as never left, since longer thresholds only keep it
    there, or where every estimate by itself costs more than the costliest did at the budget.
    """

    real = table.problem.real

    def too_short(table: Table, to_beat: Scalar) -> jax.Array:
        age, costs, problem = table.last.age, table.last.costs, table.problem
        running = problem.least_weights.min() * problem.height(age)
        cheaper = jnp.minimum(costs[AREA] / costs[LENGTH], running) < to_beat
        return (overspends(goal, costs) | cheaper).any(where=real) & ~(
            table.last.ended & real
        ).any()

    def extended(_: Index, carry: Carry) -> Carry:
        table, to_beat, _ = carry
        table, full = extend(table, old.resolution, lambda t: too_short(t, to_beat) & old.running)
        costs = table.last.costs
        own = (costs[AREA] + goal.price * costs[SAMPLES]) / costs[LENGTH]
        return table, jnp.where(real, own, 0.0).max(), full

    table, _, full = lax.fori_loop(0, 2, extended, (table, jnp.zeros(()), jnp.asarray(False)))
    status = first_true((~old.running, old.status), (full, Status.TABLE_FULL))
    return table, old._replace(best=old.best._replace(status=status))


def search(table: Table, goal: Goal, old: Progress, _: Index) -> Progress:
    """Over all of the table."""
    real = table.problem.real
    longest = jnp.where(real, table.last.age, jnp.inf).min()

    def grid(k: Index) -> Scalar:
        index, point = jnp.divmod(k, _POINTS_PER_PANEL)
        start, end = (jnp.minimum(table.edges[index + i], longest) for i in range(2))
        return start + (end - start) * point / _POINTS_PER_PANEL

    def evaluate(threshold: Scalar) -> Evaluation:
        return determine_values(table_cycles(table, threshold * real))

    count, record = table.used * _POINTS_PER_PANEL + 1, old.best.record
    x, record = line_search.minimise(
        lambda x: Point.of(x, evaluate(x), goal), grid, count, goal, record
    )
    best = line_search.optimum_at(evaluate, x, goal, record, x >= longest * BINDING)
    best = best._replace(status=jnp.maximum(best.status, old.status))
    resolution, too_wide = narrower(table, x * real, best.answer.mean)
    new = Progress(best, resolution, too_wide & (best.status == Status.OK))
    return select(old.running, new, old)


STAGE = Stage(line_search.begin, grow, search, heavy=True)
