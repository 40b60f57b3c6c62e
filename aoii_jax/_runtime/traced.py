"""Solving under `jit`, `vmap` and `grad`: find the optimum, and then attach its derivative."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from aoii_jax._model.checks import is_traced
from aoii_jax._model.errors import Status
from aoii_jax._numerics.loops import map_lanes
from aoii_jax._numerics.settings import exact
from aoii_jax._numerics.tangents import dense, sparse, with_rule
from aoii_jax._runtime import stepwise
from aoii_jax._runtime.devices import traced_lanes
from aoii_jax._runtime.failure import harmless, void
from aoii_jax._runtime.precision import float64, to_numpy
from aoii_jax._runtime.programs import run
from aoii_jax._runtime.rounds import solve_many
from aoii_jax._runtime.whole import solve_one
from aoii_jax._smdp.optimum import Answer, Optimum
from aoii_jax._smdp.solver import Solver, Task


def solve(solver: Solver, given: Any, task: Task, at_price: bool, most: int | None) -> Optimum:
    """One problem, with a table of at `most` that capacity."""
    constants = lax.stop_gradient((given, task))
    if is_traced(constants):
        best = run(solve_one, (solver, solver.tables.ample(given.size, most), True), *constants)
    else:
        # Under `grad` alone the values are known, and the programs of a plain call serve.
        with float64():
            best = stepwise.solve_unchecked(solver, *to_numpy(constants), most)
    return run(_differentiable, (solver, at_price), best, given, task)


def solve_stack(
    solver: Solver, given: Any, tasks: Task, at_price: bool, most: int | None, memory: float | None
) -> Optimum:
    """The problems along the first axis of every array."""
    capacity = solver.tables.ample(given.size, most)
    lanes, of_derivative = traced_lanes(solver, given, capacity, memory)
    best = run(solve_many, (solver, capacity, lanes), *lax.stop_gradient((given, tasks)))
    return run(_each_differentiable, (solver, at_price, of_derivative), best, given, tasks)


def _each_differentiable(solver: Solver, at_price: bool, lanes: int, *rows: Any) -> Optimum:
    return map_lanes(partial(_differentiable, solver, at_price), lanes, *rows)


def _differentiable(
    solver: Solver, at_price: bool, best: Optimum, given: Any, task: Task
) -> Optimum:
    """The record of the search stays a constant."""
    valid = best.status < Status.INVALID_SOURCE
    answer = jax.tree.map(lambda leaf: jnp.where(valid, leaf, 0.0), best.answer)
    problem, goal = harmless(given, task.goal, valid)
    answer = with_rule(
        partial(_implicit, solver, at_price), answer, problem, task._replace(goal=goal)
    )
    return best._replace(answer=void(answer, best.status, given, task.goal.amount))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _implicit(solver: Solver, at_price: bool, answer: Answer, problem: Any, task: Task) -> Answer:
    """`answer`, known to be the optimum of the problem, with the derivatives of that optimum."""
    return answer


@exact()
def _implicit_jvp(solver: Solver, at_price: bool, primals: Any, tangents: Any) -> tuple:
    (_, problem, task), (_, d_problem, d_task) = primals, tangents
    answer = with_rule(partial(_implicit, solver, at_price), *primals)
    changes = sparse(d_problem), dense(d_task.goal.amount)
    return answer, solver.tangent(at_price, problem, task.goal, answer, *changes)


_implicit.defjvp(_implicit_jvp, symbolic_zeros=True)
