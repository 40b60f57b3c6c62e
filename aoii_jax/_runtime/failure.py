"""Compiled code cannot raise: it swaps a bad problem for a harmless one, and returns NaN."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from aoii_jax._model.arrays import Index, Scalar
from aoii_jax._model.errors import Status
from aoii_jax._numerics.loops import first_true
from aoii_jax._numerics.settings import exact
from aoii_jax._smdp.goal import Goal
from aoii_jax._smdp.optimum import Optimum, judged
from aoii_jax._smdp.solver import Solver, Task

Tree = TypeVar("Tree")


def screened(solver: Solver, given: Any, task: Task) -> tuple[Any, Task, Index]:
    """A valid problem and task in place of the caller's, and what was wrong with those."""
    too_small = task.goal.is_too_small(given.problem(True).fastest)
    status = solver.screen(given, task.valid & ~too_small)
    problem, goal = harmless(given, task.goal, status == Status.OK)
    return problem, task._replace(goal=goal), status


def harmless(given: Any, goal: Goal, valid: jax.Array) -> tuple[Any, Goal]:
    """The problem and the goal if they are `valid`, and otherwise ones that are quickly solved."""
    return given.problem(valid), goal._replace(
        amount=jnp.where(valid, goal.amount, jnp.inf)
    ).finite()


def finished(solver: Solver, problem: Any, task: Task, progress: Any, status: Index) -> Optimum:
    """The solver's optimum with its final status, given that of `screened`."""
    best = solver.finish(problem, task.goal, progress)
    extreme = task.goal.is_too_dear(
        problem.fastest, jnp.fmax(best.answer.mean, best.answer.mean_aoii)
    )
    status = first_true(
        (status != 0, status), (extreme, Status.INVALID_PARAMETER), (True, best.status)
    )
    best = best._replace(status=status)
    best = judged(best, task.goal, task.tolerance, solver.has_bound)
    # Without a mean no policy was found, and its first guess must not pass for one.
    failure = jnp.where(jnp.isnan(best.answer.mean), Status.INVALID_SOURCE, best.status)
    answer, time = void((best.answer, best.settling_time), failure)
    return best._replace(answer=answer, record=void(best.record, best.status), settling_time=time)


def void(tree: Tree, status: Index, *inputs: Any) -> Tree:
    """NaN for the values of a failed problem, and for their derivatives in `inputs` too."""
    floats = [x for x in jax.tree.leaves(inputs) if x.dtype.kind == "f"]
    addend = _tied(jnp.where(status >= Status.INVALID_SOURCE, jnp.nan, 0.0), floats)
    return jax.tree.map(lambda leaf: leaf + addend, tree)


@jax.custom_jvp
def _tied(zero_or_nan: Scalar, inputs: list[jax.Array]) -> Scalar:
    """The value, which is also its own derivative in every input."""
    return zero_or_nan


@_tied.defjvp
@exact()
def _tied_jvp(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Scalar, Scalar]:
    return primals[0], primals[0] * sum(jnp.sum(tangent) for tangent in tangents[1])
