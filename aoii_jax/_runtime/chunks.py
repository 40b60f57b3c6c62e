"""A batch of plain values: in chunks that fit a memory limit, sharded over devices and hosts.

A few problems on a CPU take the programs of a single solve, which cost less than a new compilation.
"""

from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from aoii_jax._model.arrays import Integers
from aoii_jax._model.errors import Status
from aoii_jax._model.threads import in_threads
from aoii_jax._numerics.loops import unstacked
from aoii_jax._runtime import stepwise
from aoii_jax._runtime.devices import Hardware, Layout
from aoii_jax._runtime.kept import kept
from aoii_jax._runtime.precision import float64, stacked
from aoii_jax._runtime.programs import run
from aoii_jax._runtime.rounds import solve_many
from aoii_jax._smdp.goal import Goal
from aoii_jax._smdp.history import Record
from aoii_jax._smdp.optimum import Optimum
from aoii_jax._smdp.solver import Solver, Tables, Task

_SPLIT = PartitionSpec("problems")


class Batch(NamedTuple):
    """Sources are looked up by number, so that one source is not copied for every budget."""

    sources: Any  # a `Given` with a row for each source, and None for its channel
    source: Integers  # (problems,)
    channels: Any  # with a row for each problem
    task: Task  # its goal has an amount for each problem; all else is shared

    def rows(self, rows: Integers) -> tuple[Any, Task]:
        """Some problems, along the first axis of every array. They may be traced."""
        given = jax.tree.map(lambda part: part[self.source[rows]], self.sources)
        given = given._replace(channel=jax.tree.map(lambda part: part[rows], self.channels))
        shared = self.task._replace(goal=Goal(None, self.task.goal.priced))
        task = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (len(rows), *leaf.shape)), shared)
        goal = task.goal._replace(amount=self.task.goal.amount[rows])
        return given, task._replace(goal=goal)


def solve_in_chunks(
    solver: Solver,
    batch: Batch,
    most: int | None,
    hardware: Hardware,
    done: Callable[[int], Any] = lambda count: None,
) -> Optimum:
    """The problems whose table fills up are solved again, with the next capacity, up to `most`.

    `done` hears the number of problems that each chunk has finished.
    """
    count, like = len(batch.source), batch.rows(np.zeros(1, int))[0]
    singly = hardware.solves_singly(count)
    capacities = _capacities(solver.tables, like, most, hardware)
    result: Any = None
    todo = np.arange(count)
    for capacity in capacities[:1] if singly else capacities:
        layout = hardware.layout(solver, like, capacity, todo.size)
        chunks = np.split(todo, range(layout.chunk, todo.size, layout.chunk))
        solve = (
            partial(_solve_singly, solver, most, batch, hardware)
            if singly
            else partial(_solve_chunk, solver, capacity, batch, hardware, layout)
        )
        # The first call compiles, and goes alone so that it does so once.
        parts = chain(map(solve, chunks[:1]), in_threads(solve, chunks[1:], layout.threads))
        for rows, solved in zip(chunks, parts, strict=True):
            result = result or jax.tree.map(
                lambda leaf: np.empty((count, *leaf.shape[1:]), leaf.dtype), solved
            )
            for stored, leaf in zip(*map(jax.tree.leaves, (result, solved)), strict=True):
                stored[rows] = leaf
            done(np.sum(solved.status != Status.TABLE_FULL))
        if (todo := np.flatnonzero(result.status == Status.TABLE_FULL)).size == 0:
            break
    return result


def _capacities(tables: Tables, given: Any, most: int | None, hardware: Hardware) -> list[int]:
    """Every other one, since each is a long compilation."""
    # Rounds give a long table only to the problems that need it.
    least = tables.ample(given.size, most) if hardware.side_by_side else tables.usual(given)
    capacities = tables.capacities(given.size, most, least)
    return capacities[:-1:2] + capacities[-1:]


def _solve_singly(
    solver: Solver, most: int | None, batch: Batch, hardware: Hardware, rows: Integers
) -> Optimum:
    problems = unstacked(batch.rows(rows))
    with float64(), jax.default_device(hardware.devices[0]):
        found = [stepwise.solve_unchecked(solver, *one, most) for one in problems]
    return stacked([best._replace(record=Record(best.record.rows[:0])) for best in found])


def _solve_chunk(
    solver: Solver, capacity: int, batch: Batch, hardware: Hardware, layout: Layout, rows: Integers
) -> Optimum:
    given, tasks = batch.rows(np.pad(rows, (0, layout.chunk - rows.size)))
    given.matrix[rows.size :] = 0  # no source, so these rows are turned away at little cost
    with float64():  # the settings are per thread
        if len(hardware.devices) == 1:
            with jax.default_device(hardware.devices[0]):
                solved = run(solve_many, (solver, capacity, layout.lanes), given, tasks)
        else:
            solved = _sharded(solver, capacity, layout.lanes, tuple(hardware.devices))(given, tasks)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[: rows.size], solved)


@kept
def _sharded(solver: Solver, capacity: int, lanes: int, devices: tuple) -> Callable[..., Optimum]:
    """Devices never wait for each other inside a chunk."""
    mesh, solve = (
        Mesh(np.array(devices), tuple(_SPLIT)),
        partial(solve_many, solver, capacity, lanes),
    )
    sharding = NamedSharding(mesh, _SPLIT)
    compiled = jax.jit(
        jax.shard_map(solve, mesh=mesh, in_specs=_SPLIT, out_specs=_SPLIT, check_vma=False)
    )

    def placed(part: np.ndarray) -> jax.Array:
        return jax.make_array_from_callback(part.shape, sharding, part.__getitem__)

    def call(*arguments: Any) -> Optimum:
        solved = compiled(*jax.tree.map(placed, arguments))
        if sharding.is_fully_addressable:
            return solved
        return multihost_utils.process_allgather(solved, tiled=True)

    return call
