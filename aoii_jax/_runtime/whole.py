"""A solver as one compiled program, for one problem. It never fails."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from aoii_jax._model.arrays import Carry
from aoii_jax._numerics.loops import batch_any
from aoii_jax._runtime.failure import finished, screened
from aoii_jax._smdp.goal import Goal
from aoii_jax._smdp.history import without_records
from aoii_jax._smdp.optimum import Optimum
from aoii_jax._smdp.solver import UNLIMITED, Solver, Stage, Task


def solve_one(solver: Solver, capacity: int, records: bool, given: Any, task: Task) -> Optimum:
    """The optimum of the caller's arrays, with its history if `records` are wanted."""
    problem, task, status = screened(solver, given, task)
    table = solver.tables.empty(problem, task.goal.budget, capacity)
    progress = None
    for stage in solver.stages:
        progress = stage.begin(problem, task, progress)
        progress = progress if records else without_records(progress)
        table, progress = advance(stage, problem, table, task.goal, progress)
    return finished(solver, problem, task, progress, status)


def advance(
    stage: Stage, problem: Any, table: Any, goal: Goal, progress: Any, limit: Any = UNLIMITED
) -> Carry:
    """The table and the progress at the end of a stage, or after `limit` iterations in all."""
    grow, limit = stage.grow, jnp.asarray(limit)
    if grow is None:
        return table, stage.iterate(problem, goal, progress, limit)

    def going(carry: Carry) -> jax.Array:
        _, progress = carry
        return batch_any(progress.running & (progress.iterations < limit))

    def grow_and_iterate(carry: Carry) -> Carry:
        table, progress = carry
        table, progress = grow(table, goal, progress)
        return table, stage.iterate(table, goal, progress, limit)

    return lax.while_loop(going, grow_and_iterate, (table, progress))
