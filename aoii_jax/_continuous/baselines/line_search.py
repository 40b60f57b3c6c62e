"""The search over one parameter x that both baselines make.

It minimises a cost among the x within budget: a scan of a grid, then golden-section search around
the best point. A point over the budget loses to all within it, and to those less far over, so the
same steps find the edge of the budget.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from aoii_jax._continuous.estimate.table import Resolution
from aoii_jax._continuous.problem import Problem
from aoii_jax._model.arrays import Carry, Index, Scalar
from aoii_jax._model.endings import Ending
from aoii_jax._model.errors import Status
from aoii_jax._numerics.loops import first_true, select, unstacked
from aoii_jax._smdp.evaluation import Evaluation
from aoii_jax._smdp.goal import Goal
from aoii_jax._smdp.history import Record
from aoii_jax._smdp.mixture import Mixture
from aoii_jax._smdp.optimum import Answer, Optimum
from aoii_jax._smdp.solver import Task

BINDING = 1 - 1e-6  # a rate from this share of the budget on spends it
_NEGLIGIBLE = 1e-8  # a share of the cost
_GOLDEN = 0.381966
_STEPS = 62  # which narrow a bracket to 1e-13 of its width
_SAME = 1e-12  # the compiler may round one point of the grid differently in two places


class Point(NamedTuple):
    """One value of the parameter, evaluated."""

    x: Scalar
    excess: Scalar  # of the rate over the budget
    cost: Scalar
    averages: jax.Array  # (3,) the mean, the rate and the mean AoII

    @staticmethod
    def of(x: Scalar, evaluation: Evaluation, goal: Goal) -> "Point":
        excess = jnp.maximum(evaluation.rate - goal.target, 0.0)
        return Point(x, excess, evaluation.cost(goal.price), evaluation.averages)

    def beats(self, other: "Point") -> jax.Array:
        cheaper = self.cost < other.cost - 2e-15 * jnp.abs(other.cost)
        return (self.excess < other.excess) | ((self.excess == other.excess) & cheaper)


class Progress(NamedTuple):
    """One search is enough, unless its answer calls for a finer table."""

    best: Optimum
    resolution: Resolution
    running: jax.Array

    @property
    def status(self) -> Index:
        return self.best.status

    @property
    def iterations(self) -> Index:
        return jnp.zeros_like(self.best.iterations)  # a search cannot be cut short


def begin(problem: Problem, task: Task, _: None) -> Progress:
    """Before the search."""
    zero, none = jnp.zeros(()), jnp.zeros((), int)
    answer = Answer.of(Mixture.pure(zero, jnp.zeros(3), len(problem.rates)), zero, zero)
    best = Optimum(answer, none, none, none, Record.empty(_STEPS), zero)
    # Several estimates can be nearly never left at once, and their tails decide between them.
    return Progress(best, Resolution.usual().accurate_to_the_end(), jnp.asarray(True))


def finish(problem: Problem, goal: Goal, progress: Progress) -> Optimum:
    """The answer of the last search."""
    return progress.best


def minimise(
    point: Callable[[Scalar], Point],
    grid: Callable[[Index], Scalar],
    count: Index,
    goal: Goal,
    record: Record,
) -> tuple[Scalar, Record]:
    """The best x, and the record of the best point after each step. The grid is not negative.

    The first point within the budget is refined too, since the cost may dip just there.
    """

    def scan(k: Index, carry: tuple[Point, Point]) -> tuple[Point, Point]:
        (best, first), new = carry, point(grid(k))
        return select(new.beats(best), new, best), select(new.excess < first.excess, new, first)

    def refine(start: Point) -> tuple[Point, Record]:
        def neighbours(k: Index, ends: Carry) -> Carry:
            x = grid(k)
            below, above = x < start.x * (1 - _SAME), x > start.x * (1 + _SAME)
            low = jnp.fmax(ends[0], jnp.where(below, x, jnp.nan))
            return low, jnp.fmin(ends[1], jnp.where(above, x, jnp.nan))

        def probe(k: Index, carry: Carry) -> Carry:
            low, best, high, record = carry
            far = jnp.where(high - best.x > best.x - low, high, low)
            new = point(best.x + _GOLDEN * (far - best.x))
            best, loser = select(new.beats(best), (new, best), (best, new))
            low = jnp.where(loser.x < best.x, loser.x, low)
            high = jnp.where(loser.x > best.x, loser.x, high)
            return low, best, high, record.with_row(k, best.averages, goal.price, jnp.zeros(()))

        ends = lax.fori_loop(0, count, neighbours, (jnp.nan * start.x,) * 2)
        low, high = (jnp.where(jnp.isnan(end), start.x, end) for end in ends)
        steps = jnp.where(jnp.isfinite(start.cost), _STEPS, 0)
        return lax.fori_loop(0, steps, probe, (low, start, high, record))[1::2]

    nothing = Point._make([*jnp.array([0.0, jnp.inf, jnp.inf]), jnp.zeros(3)])
    best, first = lax.fori_loop(0, count, scan, (nothing, nothing))
    starts = jax.tree.map(lambda *x: jnp.stack(x), best, select(first.x == best.x, nothing, first))
    one, other = unstacked(lax.map(refine, starts))
    best, record = select(other[0].beats(one[0]), other, one)
    return best.x, record


def optimum_at(
    evaluate: Callable[[Scalar], Evaluation],
    x: Scalar,
    goal: Goal,
    record: Record,
    rarest: jax.Array,
) -> Optimum:
    """At the budget, the multiplier is the trade-off of the mean for the rate along x.

    If x is the `rarest` sampling that was tried, a high price may call for less still.
    """
    found, slope = jax.jvp(evaluate, (x,), (jnp.ones(()),))
    multiplier = jnp.where(
        found.rate >= goal.budget * BINDING, -slope.mean / slope.rate, goal.price
    )
    mixture = Mixture.pure(x, found.averages, len(found.frequency))
    return Optimum(
        answer=Answer.of(mixture, multiplier, jnp.zeros(())),
        iterations=jnp.asarray(_STEPS, int),
        ending=jnp.asarray(Ending.GOLDEN_SECTION, int),
        status=first_true(
            (found.multichain, Status.NEARLY_REDUCIBLE),
            (rarest & (goal.price * found.rate > _NEGLIGIBLE * found.mean), Status.GAP_TOO_LARGE),
        ),
        record=record,
        settling_time=found.settling_time,
    )
