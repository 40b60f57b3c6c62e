"""One source in plain values: Python takes it through the stages of a solver, a program at a time.

So the programs compile side by side and are shared between solvers, and a long solve can report
its progress and be interrupted. A small source is padded, so they serve other sizes too.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from aoii_jax._model.arrays import Index, Scalar
from aoii_jax._model.errors import LimitError, Status
from aoii_jax._model.progress import report
from aoii_jax._numerics.packing import Packed
from aoii_jax._numerics.padding import unpadded_array
from aoii_jax._runtime.effort import Effort
from aoii_jax._runtime.failure import finished, screened
from aoii_jax._runtime.kept import kept
from aoii_jax._runtime.precision import to_numpy
from aoii_jax._runtime.programs import (
    Program,
    default_device,
    placeholders,
    program,
    retried,
    run,
    shapes_of,
)
from aoii_jax._smdp.goal import Goal
from aoii_jax._smdp.optimum import Answer, Optimum
from aoii_jax._smdp.solver import Solver, Tables, Task

_PER_CALL = 1000  # iterations
_REPORTED_FROM = 33  # states; then an iteration without a table takes long enough to report

# Fresh memory takes a third of a large solve, so the last table's is kept for the next.
_SPARE: dict[tuple, Any] = {}
_MOST_SPARE = 4e8  # bytes


class _Stage(NamedTuple):
    begin: Program
    grow: Program | None
    iterate: Program


class _Programs(NamedTuple):
    table: tuple[Program, Program] | None  # that make an empty one, and its memory
    stages: list[_Stage]
    finish: Program


def solve(solver: Solver, given: Any, tasks: list[Task], most: int | None) -> list[Optimum]:
    """An optimum in NumPy arrays for each task, on a table of at `most` so many panels.

    The tasks are valid, and differ only in their goals.
    """

    def attempt(arrays: Any, task: Task) -> list[Optimum]:
        own = [task._replace(goal=one.goal.finite()) for one in tasks]
        problem = arrays.checked_problem()
        if any(one.goal.is_too_small(problem.fastest) for one in own):
            raise LimitError(Status.INVALID_PARAMETER.message)
        return _solve(solver, problem, given.size, own, most, Status.OK)

    return _with_padding(attempt, solver, given, tasks[0])


def solve_unchecked(solver: Solver, given: Any, task: Task, most: int | None) -> Optimum:
    """One problem in NumPy arrays. If it is not valid, its status says so."""

    def attempt(arrays: Any, task: Task) -> list[Optimum]:
        checked = run(screened, (solver,), arrays, task, effort=Effort.of(given.size))
        problem, task, status = to_numpy(checked)
        return _solve(solver, problem, given.size, [task], most, status)

    return _with_padding(attempt, solver, given, task)[0]


def _with_padding(
    attempt: Callable[[Any, Task], list[Optimum]], solver: Solver, given: Any, task: Task
) -> list[Optimum]:
    """Solve the padded problem, and if that is too stiff, the problem as it was given.

    A pair sweep chooses its steps by the number of states, so padding alone can make it fail.
    """
    padded, padded_task = solver.padded(given, task)
    found = attempt(padded, padded_task)
    too_stiff = any(best.status == Status.TOO_STIFF for best in found)
    return attempt(given, task) if too_stiff and padded.size > given.size else found


def _solve(
    solver: Solver, problem: Any, size: int, tasks: list[Task], most: int | None, status: Any
) -> list[Optimum]:
    """The answers are for the first `size` states. `status` is that of `screened`."""
    budget = min(np.inf if task.goal.priced else task.goal.amount for task in tasks)
    first = solver.tables.likely(problem, budget)
    found: dict[int, Optimum] = {}
    todo = list(range(len(tasks)))
    for capacity in solver.tables.capacities(len(problem.rates), most, first):
        optima = _on_one_table(solver, capacity, problem, budget, [tasks[k] for k in todo], status)
        found |= zip(todo, optima, strict=True)
        if not (todo := [k for k in todo if found[k].status == Status.TABLE_FULL]):
            break
    return [
        best._replace(answer=Answer._make(unpadded_array(part, size) for part in best.answer))
        for best in found.values()
    ]


@retried
def _on_one_table(
    solver: Solver, capacity: int, problem: Any, budget: float, tasks: list[Task], status: Any
) -> list[Optimum]:
    device, size = default_device(), len(problem.rates)
    programs = _programs(solver, capacity, *shapes_of((problem, tasks[0])), device)
    table, found = None, []
    if programs.table:
        start, allocate = programs.table
        memory = _SPARE.pop((size, capacity, device), None) or allocate()
        table = start(problem, np.float64(budget))._replace(memory=memory)
        problem = table.problem
    for task in tasks:
        progress = None
        for begin, grow, iterate in programs.stages:
            progress = begin(problem, task, progress)
            for limit in _limits(reported=size >= _REPORTED_FROM and not grow):
                if grow:
                    table, progress = grow(table, task.goal, progress)
                    problem = table.problem  # a grown table has used up the old one
                progress, running = iterate(table if grow else problem, task.goal, progress, limit)
                if not running:
                    break
        found.append(to_numpy(programs.finish(problem, task, progress, np.int64(status))))
    _SPARE.clear()
    if table and sum(part.nbytes for part in table.memory) <= _MOST_SPARE:
        _SPARE[size, capacity, device] = table.memory
    return found


def _limits(reported: bool) -> Iterator[np.int64]:
    """The iterations after which each call returns."""
    for limit in count(1):
        yield np.int64(limit if reported else limit * _PER_CALL)
        report(f"iteration {limit}" if reported else "")


@kept
def _programs(solver: Solver, capacity: int, tree: Any, shapes: tuple, device: Any) -> _Programs:
    """All start to compile at once, since each is traced from the shapes that the last returns."""
    problem, task = placeholders(tree, shapes)
    makers, table, progress, stages, size = None, None, None, [], problem.rates.shape[0]
    once = partial(program, effort=Effort.of(size))
    if solver.has_table:
        start = once(_empty_table, (solver.tables, capacity), problem, np.float64(0))
        makers = start, once(_memory, (solver.tables, size, capacity))
        table = start.result._replace(memory=makers[1].result)
    for stage in solver.stages:
        repeated = partial(program, effort=Effort.of(size, repeated=True, heavy=stage.heavy))
        begin = once(_begin, (stage.begin,), problem, task, progress)
        progress, grow = begin.result, None
        if stage.grow:
            grow = repeated(_grow, (stage.grow,), table, task.goal, progress, donate=(0,))
        arguments = table if stage.grow else problem, task.goal, progress, np.int64(0)
        stages.append(_Stage(begin, grow, repeated(_iterate, (stage.iterate,), *arguments)))
    finish = once(_finish, (solver,), problem, task, progress, np.int64(0))
    return _Programs(makers, stages, finish)


def _empty_table(tables: Tables, capacity: int, problem: Any, budget: Scalar) -> Any:
    return tables.empty(problem, budget, capacity)._replace(memory=None)


def _memory(tables: Tables, size: int, capacity: int) -> Any:
    return tables.memory(size, capacity)


def _begin(begin: Any, problem: Any, task: Task, earlier: Packed | None) -> Packed:
    return Packed.of(begin(problem, task, earlier and earlier.unpack()))


def _grow(grow: Any, table: Any, goal: Goal, old: Packed) -> tuple[Any, Packed]:
    table, progress = grow(table, goal, old.unpack())
    return table, Packed.of(progress)


def _iterate(iterate: Any, table: Any, goal: Goal, old: Packed, limit: Index) -> tuple[Packed, Any]:
    progress = iterate(table, goal, old.unpack(), limit)
    return Packed.of(progress), progress.running


def _finish(solver: Solver, problem: Any, task: Task, last: Packed, status: Index) -> Optimum:
    return finished(solver, problem, task, last.unpack(), status)
