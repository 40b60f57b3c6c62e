"""Many problems in one program. Side by side under vmap, each has a *lane*.

Problems finish at different times, so the work goes in rounds. A round builds the tables of some
unfinished problems again, and takes them a few iterations further. Wide rounds with short tables
come first. Narrow ones take what is left, and all problems that need a long table.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from aoii_jax._model.errors import Status
from aoii_jax._numerics.loops import map_chunks, map_lanes, select
from aoii_jax._runtime.failure import finished, screened
from aoii_jax._runtime.whole import advance, solve_one
from aoii_jax._smdp.goal import Goal
from aoii_jax._smdp.history import without_records
from aoii_jax._smdp.optimum import Optimum
from aoii_jax._smdp.solver import Solver, Stage, Tables, Task

_NARROWER = 16  # times
_SHORT = 8  # the capacity of a short table


class _Queue(NamedTuple):
    """A row for each problem."""

    progress: Any
    waiting: jax.Array  # for another round


def lanes_within(memory: float, solver: Solver, given: Any, capacity: int, most: int) -> int:
    """The `most` lanes, halved until they fit, for problems like those `given`."""
    while most > 1 and bytes_of_lanes(solver, given, capacity, most) > memory:
        most = (most + 1) // 2
    return most


def bytes_of_lanes(solver: Solver, given: Any, capacity: int, lanes: int) -> float:
    """The working memory of `solve_many`: that of its wide or its narrow rounds."""
    short, long = (solver.working_bytes(given, own) for own in (min(capacity, _SHORT), capacity))
    return max(lanes * short, (lanes // _NARROWER if lanes > _NARROWER else lanes) * long)


def solve_many(solver: Solver, capacity: int, lanes: int, given: Any, tasks: Task) -> Optimum:
    """`solve_one` along the first axis of every array, up to `lanes` at a time."""
    if (lanes := min(lanes, len(tasks.tolerance))) == 1:
        return map_lanes(partial(solve_one, solver, capacity, False), 1, given, tasks)
    return map_chunks(partial(_side_by_side, solver, capacity), lanes, given.side_by_side(), tasks)


def _side_by_side(solver: Solver, capacity: int, given: Any, tasks: Task) -> Optimum:
    lanes = len(tasks.tolerance)
    problems, tasks, status = jax.vmap(partial(screened, solver))(given, tasks)
    progress = None
    for stage in solver.stages:
        progress = jax.vmap(partial(_begin, stage))(problems, tasks, progress)
        rounds = partial(_rounds, solver.tables, stage, problems, tasks.goal)
        if wide := lanes > _NARROWER:
            progress = rounds(min(capacity, _SHORT), lanes, progress, last=False)
        progress = rounds(capacity, lanes // _NARROWER if wide else lanes, progress, last=True)
    return jax.vmap(partial(finished, solver))(problems, tasks, progress, status)


def _begin(stage: Stage, problem: Any, task: Task, earlier: Any) -> Any:
    return without_records(stage.begin(problem, task, earlier))


def _rounds(
    tables: Tables,
    stage: Stage,
    problems: Any,
    goals: Goal,
    capacity: int,
    lanes: int,
    progress: Any,
    last: bool,
) -> Any:
    """Unless they are the `last`, they stop while half their lanes can still be filled."""

    def one(problem: Any, goal: Goal, old: Any) -> _Queue:
        table = tables.empty(problem, goal.budget, capacity) if stage.grow else None
        new = advance(stage, problem, table, goal, old, old.iterations + stage.per_round)[1]
        put_off = (new.status == Status.TABLE_FULL) & (not last)
        return _Queue(select(put_off, old, new), new.running & ~put_off)

    # Problems whose tables are likely to be of one length share a round.
    rank = jnp.argsort(jnp.argsort(goals.budget / problems.rates.sum(-1).max(-1)))

    def round_(queue: _Queue) -> _Queue:
        rows = jnp.argsort(jnp.where(queue.waiting, rank, rank.size))[:lanes]
        chosen = jax.tree.map(lambda leaf: leaf[rows], (problems, goals, queue.progress))
        return jax.tree.map(lambda old, new: old.at[rows].set(new), queue, jax.vmap(one)(*chosen))

    least, first = 0 if last else lanes // 2, _Queue(progress, progress.running)
    return lax.while_loop(lambda queue: queue.waiting.sum() > least, round_, first).progress
