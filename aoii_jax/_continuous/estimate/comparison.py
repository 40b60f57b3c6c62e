"""What the paper's method and gradient descent share: both run after policy iteration.

They read its table, and have no bound of their own, so their gap is taken against its bound.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from aoii_jax._continuous.estimate import policy_iteration
from aoii_jax._continuous.estimate.growth import Extent, extend
from aoii_jax._continuous.estimate.table import Table
from aoii_jax._continuous.problem import Problem
from aoii_jax._model.arrays import Index, Scalar, Vector
from aoii_jax._model.endings import Ending
from aoii_jax._model.errors import Status
from aoii_jax._numerics.loops import first_true, select
from aoii_jax._smdp.goal import Goal
from aoii_jax._smdp.history import Record
from aoii_jax._smdp.mixture import Mixture, best_mixture
from aoii_jax._smdp.optimum import Answer, Optimum, optimum_of
from aoii_jax._smdp.verification import Verified


class Found(NamedTuple):
    """Thresholds that a method has evaluated."""

    thresholds: Vector
    averages: jax.Array  # (3,) the mean, the rate and the mean AoII
    multiplier: Scalar
    settling_time: Scalar


class Run(NamedTuple):
    """The progress of either method."""

    state: Any  # its own
    found: Found  # its answer so far
    iterations: Index
    ending: Index
    record: Record
    extent: Extent
    table_full: jax.Array
    # Of policy iteration:
    failure: Index
    optimal_mean: Scalar
    least_cost: Scalar  # the bound on `mean + price * rate`

    @property
    def status(self) -> Index:
        return first_true((self.failure != 0, self.failure), (self.table_full, Status.TABLE_FULL))

    @property
    def running(self) -> jax.Array:
        return (self.ending == Ending.NONE) & (self.failure < Status.INVALID_SOURCE)

    def after(self, found: Found) -> "Run":
        """With one more iteration in its record."""
        record = self.record.with_row(self.iterations, *found[1:3], self.least_cost)
        return self._replace(iterations=self.iterations + 1, record=record)


def begin(goal: Goal, earlier: policy_iteration.Progress, capacity: int) -> Run:
    """With a record of this capacity, and no state yet."""
    search, zero = earlier.search, jnp.zeros((), int)
    best = optimum_of(
        search, goal, Verified(best_mixture(search, goal), jnp.zeros(()), zero)
    ).answer
    return Run(
        state=None,
        found=Found(search.policy, jnp.full(3, jnp.nan, float), goal.price, jnp.zeros(())),
        iterations=zero,
        ending=zero,
        record=Record.empty(capacity),
        extent=earlier.extent,
        table_full=jnp.asarray(False),
        failure=earlier.status,
        optimal_mean=best.mean,
        least_cost=best.lower_bound + goal.price * best.rate,
    )


def grow(table: Table, goal: Goal, run: Run) -> tuple[Table, Run]:
    """Extend the table as the method has asked, as far as it can be."""
    asked = run.extent
    table, full = extend(table, asked.resolution, lambda t: (t.end < asked.end) & run.running)
    new = run._replace(extent=Extent.of(table), table_full=run.table_full | full)
    return table, select(run.running, new, run)


def finish(problem: Problem, goal: Goal, run: Run) -> Optimum:
    """The method's answer, with the bound of policy iteration."""
    thresholds, averages, multiplier, settling_time = run.found
    bound = run.least_cost - goal.price * averages[1]
    answer = Answer.of(Mixture.pure(thresholds, averages, thresholds.size), multiplier, bound)
    record = run.record.with_bounds(bound)
    return Optimum(answer, run.iterations, run.ending, run.status, record, settling_time)
