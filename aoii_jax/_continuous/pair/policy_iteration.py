"""Optimal pair thresholds: the search of `_smdp`, started from the per-estimate optimum.

To evaluate is to sweep forward in age, and to improve is to sweep back.
"""

from dataclasses import replace
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax

from aoii_jax._continuous.estimate import policy_iteration as per_estimate
from aoii_jax._continuous.estimate.table import cutoff_samples
from aoii_jax._continuous.last_phase import first_jump, sending_at_once
from aoii_jax._continuous.never_sending import with_never_sending
from aoii_jax._continuous.pair.accuracy import Accuracy, accuracy_for, tolerance_factor
from aoii_jax._continuous.pair.backward import improve_pairs
from aoii_jax._continuous.pair.forward import Trace, sweep_forward
from aoii_jax._continuous.problem import Problem
from aoii_jax._continuous.zero_penalty import unless_trivial, without_penalty_if_free
from aoii_jax._model.arrays import Index, Matrix, Scalar, Vector
from aoii_jax._model.endings import Ending
from aoii_jax._model.errors import Status
from aoii_jax._numerics.loops import batch_any, first_true, select
from aoii_jax._numerics.m_matrix import off_diagonal
from aoii_jax._numerics.taylor import LARGE
from aoii_jax._smdp import search as smdp
from aoii_jax._smdp.bracket import Bracket, Candidate
from aoii_jax._smdp.cycles import Cycles
from aoii_jax._smdp.evaluation import Evaluation
from aoii_jax._smdp.goal import Goal
from aoii_jax._smdp.history import Record
from aoii_jax._smdp.mixture import best_policies
from aoii_jax._smdp.model import Improvement, Model
from aoii_jax._smdp.multichain import WayOut
from aoii_jax._smdp.optimum import Optimum, optimum_of
from aoii_jax._smdp.search import Search
from aoii_jax._smdp.solver import Stage, Task
from aoii_jax._smdp.verification import verified

_MAX_ITERATIONS = 200
_CERTIFIED = 4.5e-10  # a relative gap: what the sweep's allowance and the headroom may leave
_STUCK = 3  # iterations
_UNSEEN = 40.0  # the log of a factor under the cutoff, at which no average feels a probability


class SweepState(NamedTuple):
    """What the sweeps remember of the iterations so far."""

    trace: Trace
    iterations: Index
    relative_residual: Scalar  # over the mean
    lower_bound: Scalar
    stuck: Index  # iterations in a row with the same residual, up to `_STUCK`

    @property
    def accuracy(self) -> Accuracy:
        return accuracy_for(len(self.trace.faded), self.iterations, self.relative_residual)


class Progress(NamedTuple):
    """The search over pairs, and what stays the same during it."""

    search: Search
    earlier_status: Index  # of the per-estimate search
    cutoff: Vector  # samples per cycle that count as none
    at_once: Cycles  # of zero thresholds
    tails: jax.Array  # and their `last_phase.Rest.tails`

    @property
    def status(self) -> Index:
        return first_true(
            (self.earlier_status != Status.OK, self.earlier_status),
            (self.search.ending == Ending.NOT_FINITE, Status.TOO_STIFF),
        )

    @property
    def iterations(self) -> Index:
        return self.search.iterations

    @property
    def running(self) -> jax.Array:
        return self.search.running & (self.earlier_status == Status.OK)


def sweep_model(problem: Problem, goal: Goal, cutoff: Vector, tails: jax.Array) -> Model:
    """The model whose actions are all sending rules."""
    n = len(problem.rates)
    factor = tolerance_factor(n)

    def evaluate(thresholds: Matrix, state: SweepState) -> tuple[Cycles, SweepState]:
        accuracy = state.accuracy
        # Where values differ by 1e20, even a faded cycle can hold up the residual.
        ignored = cutoff * accuracy.fading * (state.stuck < _STUCK)
        cycles, trace = sweep_forward(
            problem,
            accuracy.rounded(thresholds),
            ignored,
            False,
            accuracy.looseness,
        )
        return _never_absorbing(problem, cycles, cutoff), state._replace(trace=trace)

    def improve(
        thresholds: Matrix, evaluation: Evaluation, multiplier: Scalar, state: SweepState
    ) -> tuple[Improvement, SweepState]:
        accuracy = state.accuracy
        given = problem, tails, accuracy.rounded(thresholds), state.trace, evaluation, multiplier
        if n < LARGE:
            greedy = improve_pairs(*given, accuracy)
        else:
            # The last sweep is saved if the bound so far certifies this policy.
            gap = evaluation.cost(goal.price) - state.lower_bound
            certified = (gap <= factor * _CERTIFIED * evaluation.mean) & ~accuracy.approximate
            certified &= smdp.meets_goal(goal, evaluation, multiplier, factor)
            certified &= ~state.trace.unfinished
            blank = jax.tree.map(jnp.zeros_like, improve_pairs.eval_shape(*given, accuracy))
            kept = blank._replace(policy=thresholds, largest=thresholds, unsearched=jnp.inf)
            greedy = lax.cond(
                batch_any(~certified), lambda: improve_pairs(*given, accuracy), lambda: blank
            )
            greedy = select(certified, kept, greedy)
        bound = jnp.fmax(state.lower_bound, smdp.dual_bound(goal, evaluation, greedy, multiplier))
        residual = greedy.residual / evaluation.mean
        repeats = jnp.abs(residual / state.relative_residual - 1) < 0.01
        stuck = jnp.where(state.stuck < _STUCK, (state.stuck + 1) * repeats, _STUCK)
        state = SweepState(state.trace, state.iterations + 1, residual, bound, stuck)
        return without_penalty_if_free(problem, thresholds, greedy, multiplier), state

    return Model(evaluate, improve, _MAX_ITERATIONS, factor)


def begin(problem: Problem, task: Task, earlier: per_estimate.Progress) -> Progress:
    """Every pair starts with the threshold of its estimate."""
    found, ones = earlier.search, jnp.ones(len(problem.rates))
    under, multiplier = best_policies(found).under, found.final_multiplier
    thresholds = jnp.where(
        problem.wrong, select(under.known, under, found.last).policy[:, None], 0.0
    )
    typical = jnp.where(multiplier > 0, multiplier, found.newton.typical)
    at_once, tails = sending_at_once(problem)
    cutoff = cutoff_samples(task.goal.budget, at_once.length) * earlier.extent.resolution.depth
    trace, far = Trace(0 * at_once.moves, ones, jnp.asarray(False)), jnp.full((), jnp.inf, float)
    state = SweepState(trace, jnp.zeros((), int), far, -far, jnp.zeros((), int))
    record = Record.empty(_MAX_ITERATIONS)
    search = smdp.start(thresholds, multiplier, typical, state, record, at_once)
    return Progress(unless_trivial(problem, search), earlier.status, cutoff, at_once, tails)


def iterate(problem: Problem, goal: Goal, old: Progress, limit: Index) -> Progress:
    """Go on with the search."""
    model = sweep_model(problem, goal, old.cutoff, old.tails)
    stop = lambda search: (search.iterations >= limit) | ~old.running  # noqa: E731
    return old._replace(search=smdp.run(model, goal, old.search, stop))


def finish(problem: Problem, goal: Goal, progress: Progress) -> Optimum:
    """Infinite thresholds can keep two policies apart. Sending at once connects them."""
    search, multiplier = progress.search, progress.search.final_multiplier
    ends = Bracket(*(_absorbing_again(problem, end) for end in best_policies(search)))
    ends = with_never_sending(problem, goal, ends, multiplier)
    found = verified(
        ends, goal, multiplier, WayOut(jnp.zeros_like(search.policy), progress.at_once)
    )
    policy, alternative = map(off_diagonal, found.mixture[:2])
    mixture = found.mixture._replace(policy=policy, alternative=alternative).simplified()
    return optimum_of(search, goal, found._replace(mixture=mixture), progress.status)


STAGE = Stage(begin, None, iterate, heavy=True)


def _never_absorbing(problem: Problem, cycles: Cycles, cutoff: Vector) -> Cycles:
    """An estimate that is all but never left is left very rarely, so its value stays finite."""
    least = jnp.log(cutoff) - _UNSEEN
    absorbing = jnp.log(cycles.moves.sum(1)) + cycles.log_scale < least
    return replace(
        cycles,
        moves=jnp.where(absorbing[:, None], first_jump(problem.rates), cycles.moves),
        log_scale=jnp.where(absorbing, least, cycles.log_scale),
    )


def _absorbing_again(problem: Problem, end: Candidate) -> Candidate:
    """An estimate that never sends is truly never left."""
    cycles = cast(Cycles, end.cycles)
    never = (jnp.isinf(end.policy) | ~problem.wrong).all(1) & problem.real
    return end._replace(cycles=replace(cycles, moves=cycles.moves * ~never[:, None]))
