"""The models that the search is given: each `evaluate` with its `improve`."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from aoii_jax._model.arrays import Scalar, Thresholds, Vector
from aoii_jax._numerics.loops import select
from aoii_jax._slotted.estimate import NeverSending, improve_estimates
from aoii_jax._slotted.forward import Trace, sweep_forward
from aoii_jax._slotted.late_pairs import Best, improve_late_pairs
from aoii_jax._slotted.pair import improve_pairs
from aoii_jax._slotted.problem import Problem
from aoii_jax._slotted.restarts import costs_nothing, never_if_hardly
from aoii_jax._slotted.single import improve_single
from aoii_jax._slotted.values import Equation, greedy_of
from aoii_jax._smdp.cycles import Cycles
from aoii_jax._smdp.evaluation import Evaluation
from aoii_jax._smdp.model import Improvement, Model
from aoii_jax._smdp.multichain import with_restarts

MAX_ITERATIONS = 200
# With many states the jumps of the rate are tiny, and to find the one at the budget gains nothing.
_MANY, ENOUGH = 12, 5e-9


class State(NamedTuple):
    """What the search carries for the model from one iteration to the next."""

    trace: Trace  # of the last evaluation
    memory: Any  # of the last improvement step

    @staticmethod
    def first(problem: Problem, pairs: bool) -> "State":
        n, zeros = len(problem.rates), jnp.zeros_like(problem.stays)
        of_pairs = Best.none(n) if problem.late else jnp.full((), jnp.nan, float)
        memory = of_pairs if pairs else NeverSending.empty(n)
        return State(Trace(zeros, zeros, jnp.asarray(False)), memory)


def threshold_model(problem: Problem, restarts: Vector) -> Model:
    """For thresholds per estimate or per pair, as the shape of a policy says."""

    def evaluate(thresholds: Thresholds, state: State) -> tuple[Cycles, State]:
        cycles, trace = sweep_forward(problem, thresholds)
        return with_restarts(cycles, restarts), state._replace(trace=trace)

    def improve(
        thresholds: Thresholds, evaluation: Evaluation, multiplier: Scalar, state: State
    ) -> tuple[Improvement, State]:
        equation = Equation.of(problem, evaluation, multiplier, restarts)
        of_pairs = improve_late_pairs if problem.late else improve_pairs
        step: Any = of_pairs if thresholds.ndim == 2 else improve_estimates
        greedy, memory = step(equation, thresholds, evaluation, *state)
        if step is not improve_late_pairs:
            greedy = never_if_hardly(greedy, thresholds, evaluation.cycles)
        nothing = jnp.zeros_like(equation.in_sync), jnp.zeros(())
        same = greedy_of(equation, evaluation, thresholds, thresholds, *nothing)
        greedy = select(costs_nothing(evaluation, multiplier), same, greedy)
        residual = jnp.where(state.trace.out_of_reach, jnp.nan, greedy.residual)
        return greedy._replace(residual=residual), state._replace(memory=memory)

    enough = ENOUGH * (problem.real.sum() >= _MANY)
    return Model(evaluate, improve, MAX_ITERATIONS, discrete=True, enough=enough)


def single_model(problem: Problem, start: Vector) -> Model:
    """For one threshold; its state is the thresholds that were `Tried`."""
    return Model(
        lambda policy, tried: (tried.cycles(policy), tried),
        lambda *given: improve_single(problem, start, *given),
        MAX_ITERATIONS,
        discrete=True,
    )
