"""Policy improvement for pair thresholds: the `stopping_problem`, swept back from old age to zero.

Going back, the states stop being sent one by one, each at the zero of its margin. At age zero,

    advantage_j = beta . W(0) - eta / sigma_j

is that of the best of all sending rules for one cycle, so its residual bounds every policy. A
threshold moves with the multiplier at the rate `-(dmargin / dlambda) / (dmargin / dt)`. Each unit
of that changes the sample advantage by the flux of deliveries there times `dmargin / dlambda`.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from aoii_jax._continuous.last_phase import first_jump
from aoii_jax._continuous.pair import stepping
from aoii_jax._continuous.pair.accuracy import Accuracy, tolerance_factor
from aoii_jax._continuous.pair.backward_exponential import Place, exponential_step_back
from aoii_jax._continuous.pair.backward_taylor import (
    Crossing,
    backward_system,
    expand_back,
    first_crossing,
)
from aoii_jax._continuous.pair.forward import Trace
from aoii_jax._continuous.pair.stopping_problem import Stopping, stopping_problem
from aoii_jax._continuous.pair.terminal import Terminal, frozen_from, terminal_condition
from aoii_jax._continuous.problem import BOUNDARY_LAYER, Problem
from aoii_jax._model.arrays import Index, Matrix, Scalar, Vector
from aoii_jax._numerics import taylor
from aoii_jax._numerics.blocks import by_blocks, take
from aoii_jax._numerics.m_matrix import off_diagonal
from aoii_jax._smdp.evaluation import Evaluation
from aoii_jax._smdp.model import Improvement

_ROUNDING, _LEVEL_ROUNDING = 2e-13, 2e-15  # of a whole sweep, and of one addition
_SAME_THRESHOLD = 1e-6  # relative, and weighted by the mass that reaches it
_OVERSHOOT = 1.25  # a step aims this far past the next threshold that the slopes predict
_SAME_AGE = 1e-7  # thresholds within this share of a step are passed at once


class _Sweep(NamedTuple):
    age: Vector
    piece: jax.Array  # (N,) of the penalty, just before that age
    excess: jax.Array  # (2, N, N) as in `stopping_problem`
    sending: jax.Array
    next_length: Vector  # of a step
    thresholds: Matrix
    margin_slope: Matrix  # at each threshold, in the multiplier
    threshold_slope: Matrix
    steps: Index
    buffer: jax.Array  # of the Taylor steps


class _Thresholds(NamedTuple):
    """The thresholds that a step has passed at once, as (N, N) matrices."""

    offset: Matrix  # from the age at which the step ends
    slope: Matrix  # in the multiplier
    oversent: jax.Array  # (2, N, N) what the cost-to-go gets back


@jax.jit
def improve_pairs(
    problem: Problem,
    tails: jax.Array,
    thresholds: Matrix,
    trace: Trace,
    evaluation: Evaluation,
    multiplier: Scalar,
    accuracy: Accuracy,
) -> Improvement:
    """The greedy thresholds. The residual is NaN if a sweep would take too many steps."""
    problem, n = stepping.resolvable(problem), len(thresholds)
    stopping = stopping_problem(problem, evaluation, multiplier, tolerance_factor(n))
    latest = jnp.where(jnp.isinf(thresholds), frozen_from(problem), thresholds).max(1)
    horizon = _horizon(problem, latest, trace.faded, accuracy)
    terminal = terminal_condition(problem, tails, stopping, latest, horizon, accuracy.approximate)
    hopeless = trace.unfinished | stepping.out_of_reach(problem, terminal.age, thresholds.min(1))

    at_zero = lax.while_loop(
        lambda sweep: (sweep.age > 0).any() & (sweep.steps < stepping.max_steps(n)) & ~hopeless,
        partial(_step, problem, stopping, accuracy),
        _at_old_age(problem, terminal),
    )

    beta, in_sync = first_jump(problem.rates), 1 / problem.exit_rates
    cost_to_go = at_zero.excess + at_zero.sending * stopping.level
    of_sync = stopping.average_cost[:, None] * in_sync
    advantage, sample_advantage = (beta * cost_to_go).sum(-1) - of_sync
    rounding = _rounding(problem, stopping, evaluation, multiplier)
    shortest_cycle = in_sync + (beta * tails[0, -1]).sum(1)  # sending at once
    residual = jnp.max(-(advantage + rounding) / shortest_cycle, initial=0.0, where=problem.real)
    greedy = jnp.where(problem.wrong, at_zero.thresholds, 0.0)
    flux = stepping.delivery_rate(problem) * trace.density
    return Improvement(
        policy=greedy,
        advantage=advantage,
        sample_advantage=sample_advantage,
        residual=jnp.where(hopeless | (at_zero.age > 0).any(), jnp.nan, residual),
        tolerance=stopping.allowance,
        changed=_changed(thresholds, greedy, trace.density),
        unsearched=stopping.allowance,
        policy_slope=at_zero.threshold_slope,
        sample_slope=(flux * at_zero.margin_slope * at_zero.threshold_slope).sum(1),
        largest=off_diagonal(jnp.maximum(horizon[:, None], greedy)),
        approximate=accuracy.approximate,
    )


def _horizon(problem: Problem, latest: Vector, faded: Vector, accuracy: Accuracy) -> Vector:
    """The oldest age that is looked at. One that is too young only leaves a gap to close.

    It is twice the sum of the latest threshold, the longest mean stay and 40 delays; an approximate
    iteration takes a typical stay and 4 delays. With many states, where `accuracy.fading` is over
    1, it is just past the age at which the cycle has `faded` to next to nothing. With few, it is
    the latest threshold if the cycle has faded before that.
    """
    longest = BOUNDARY_LAYER * problem.delay + 1 / problem.exit_rates.min()
    typical = 4 * problem.delay + problem.typical_stay
    beyond = 2 * (latest + jnp.where(accuracy.approximate, typical, longest))
    # Fading after the last threshold proves nothing: that threshold may be an earlier horizon.
    safe = jnp.where(faded < latest, latest, beyond)
    return jnp.where(accuracy.fading > 1, jnp.minimum(beyond, 1.1 * faded), safe) * problem.real


def _rounding(
    problem: Problem, stopping: Stopping, evaluation: Evaluation, multiplier: Scalar
) -> Vector:
    """Of each advantage. On an estimate that is rarely held, it is a balance of large values.

    It grows with the terms of the cycle, with every sample, whose margin is rounded, and with the
    levels that turn margins back into excess at age zero.
    """
    cycles = evaluation.cycles
    samples = jnp.exp(cycles.log_scale)[:, None] * cycles.moves * problem.attempts
    margins = samples * stopping.rounding * (problem.delay > 0)
    levels = _LEVEL_ROUNDING * first_jump(problem.rates) * jnp.abs(stopping.level[0])
    return _ROUNDING * evaluation.advantage_terms(multiplier) + (margins + levels).sum(1)


def _changed(old: Matrix, new: Matrix, density: Matrix) -> jax.Array:
    """Whether a threshold that matters has moved, or an infinite one has become finite."""
    moved = jnp.where(new == old, 0.0, density * jnp.minimum(jnp.abs(new - old), 1e100))
    size = (density * jnp.where(jnp.isinf(old), 0.0, old)).max()
    return (moved.max() > _SAME_THRESHOLD * size) | (jnp.isinf(old) & (new != old)).any()


def _piece_before(problem: Problem, age: Vector) -> jax.Array:
    return (problem.breaks[:2] < age[:, None]).sum(1)


def _at_old_age(problem: Problem, terminal: Terminal) -> _Sweep:
    """States that are still sent at age zero keep the threshold zero."""
    age, sending, excess, unsent = terminal
    return _Sweep(
        age=age,
        piece=_piece_before(problem, age),
        excess=excess,
        sending=sending,
        next_length=jnp.full(len(age), jnp.nan),
        thresholds=jnp.where(sending, 0.0, unsent[:, None]),
        margin_slope=jnp.zeros(sending.shape),
        threshold_slope=jnp.zeros(sending.shape),
        steps=jnp.zeros((), int),
        buffer=taylor.new_buffer(backward_system(problem, sending), excess),
    )


def _step(problem: Problem, stopping: Stopping, accuracy: Accuracy, old: _Sweep) -> _Sweep:
    """Each row goes back as far as a step may, to its next threshold, or to the next break."""
    system = backward_system(problem, old.sending, accuracy.looseness)
    piece_start = jnp.concatenate([jnp.zeros(1), problem.breaks[:2]])[old.piece]
    left, reach = old.age - piece_start, system.reach

    # 1. Rows with far to go take an exponential step.
    gone, excess = _exponential_steps(problem, stopping, old, left, reach)
    left = jnp.maximum(left - gone, 0.0)

    # 2. All rows take a Taylor step, which ends at a threshold if there is one in it.
    length = jnp.fmin(jnp.minimum(left, reach), old.next_length)
    merge_width = jnp.minimum(accuracy.spacing * (piece_start + left), reach) / 2

    def by_taylor(rows: Any, buffer: jax.Array) -> tuple[Crossing, jax.Array]:
        own, age, span = stopping.only(rows), (piece_start + left)[rows], length[rows]
        series = expand_back(
            problem, own, system.only(rows), take(excess, rows), age, old.piece[rows], span, buffer
        )
        near = jnp.maximum(merge_width[rows], _SAME_AGE * span)
        return first_crossing(series, old.sending[rows], own.rounding, span, near), series.terms

    end, buffer = by_blocks(by_taylor, length, old.buffer)
    left = jnp.where(end.length[:, 0] >= left, 0.0, left - end.length[:, 0])
    age, sending = piece_start + left, old.sending & ~end.crossed

    # 3. States whose margin is zero have their threshold here, and are not sent at younger ages.
    found, margin = _thresholds_near(problem, end, merge_width, left), end.excess
    excess = jnp.where(old.sending & (problem.delay == 0), 0.0, end.excess)
    return _Sweep(
        age=age,
        piece=jnp.where(left > 0, old.piece, _piece_before(problem, age)),
        excess=excess + end.crossed * (stopping.level + found.oversent),
        sending=sending,
        next_length=_next_length(stopping, end, sending, merge_width, age, old.next_length),
        thresholds=jnp.where(end.crossed, age[:, None] + found.offset, old.thresholds),
        margin_slope=jnp.where(end.crossed, margin[1], old.margin_slope),
        threshold_slope=jnp.where(end.crossed, found.slope, old.threshold_slope),
        steps=old.steps + 1,
        buffer=buffer,
    )


def _exponential_steps(
    problem: Problem, stopping: Stopping, old: _Sweep, left: Vector, reach: Vector
) -> tuple[Vector, jax.Array]:
    """How far each row gets, of the age that is `left` in its piece; and the excess there."""
    long = stepping.takes_exponential(jnp.minimum(left, old.next_length) / reach, old.age / reach)

    def one_row(j: Index) -> Place:
        most, row = jnp.where(long[j], left[j], 0.0), old.excess[:, j]
        return exponential_step_back(
            problem, stopping, j, old.sending[j], old.piece[j], old.age[j], most, row
        )

    unmoved = Place(jnp.zeros_like(left), old.excess.swapaxes(0, 1))
    gone, excess = stepping.with_exponentials(one_row, long, unmoved)
    return gone, excess.swapaxes(0, 1)


def _thresholds_near(
    problem: Problem, end: Crossing, merge_width: Vector, left: Vector
) -> _Thresholds:
    """Thresholds within `merge_width` of the end of a step are passed there, and then put right."""
    margin = end.excess
    # A margin that a break has turned negative gives a threshold that stays on the break.
    age_per_margin = jnp.where((end.slope < 0) & (end.length > 0), -1 / end.slope, 0.0)
    lowest = -jnp.minimum(merge_width, left)[:, None]
    offset = jnp.clip(-margin[0] * age_per_margin, lowest, merge_width[:, None])
    # The state was sent for `offset` too long. The cost-to-go gets back mu times the margin over
    # that time: a triangle, and for its derivative a rectangle.
    oversent = stepping.delivery_rate(problem) * offset * margin * jnp.array([[[0.5]], [[1.0]]])
    return _Thresholds(offset, -margin[1] * age_per_margin, oversent)


def _next_length(
    stopping: Stopping,
    end: Crossing,
    sending: jax.Array,
    merge_width: Vector,
    age: Vector,
    last: Vector,
) -> Vector:
    """Step control: just past the next threshold that the slopes of the margins predict.

    Without a threshold in it, a step at least doubles, whatever a margin near zero predicts.
    """
    margin, falling = end.excess[0], sending & (end.slope < 0)
    ahead = jnp.where(falling, (margin + stopping.rounding) / -end.slope, jnp.inf).min(1)
    aim = jnp.maximum(
        jnp.maximum(_OVERSHOOT * ahead, ahead + merge_width / _OVERSHOOT), 1e-12 * age
    )
    return jnp.where(end.crossed.any(1), aim, jnp.fmax(aim, 2 * last))
