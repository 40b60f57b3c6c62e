"""Policy improvement for per-estimate thresholds, by a scan of the ages. With x the chances of a
cycle that has not sent yet, and U the values of `sending` from now on in every slot,

    advantage(t) = -eta / (1 - P[j, j]) + sum over u < t of x(u) . c(u) + x(t) . U(t),
    advantage(t + 1) - advantage(t) = x(t) . margin(t).

It can have several local minima, so the scan goes on until no later age can win, or the cycle has
faded. Where x changes slowly it skips ages by a span, but never past a change of that slope from
falling to rising.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from aoii_jax._model.arrays import Index, Matrix, Scalar, Vector
from aoii_jax._numerics.loops import select, while_in_blocks
from aoii_jax._slotted.forward import MOST_STEPS, NEGLIGIBLE, Trace
from aoii_jax._slotted.problem import OLDEST
from aoii_jax._slotted.sending import Sending
from aoii_jax._slotted.slot import forward, slot_of
from aoii_jax._slotted.span import Span, shortest_span, through_spans
from aoii_jax._slotted.values import Equation, greedy_of
from aoii_jax._smdp.evaluation import Evaluation
from aoii_jax._smdp.model import Improvement

_SMOOTH = 1 / 8  # the most that a skip changes the age, x, and the distance to the next break
_LEAST_CUT = 0.75  # of a skip that was too long


class NeverSending(NamedTuple):
    """The area and the length of each cycle without a sample; NaN until it has been evaluated."""

    area: Vector
    length: Vector

    @staticmethod
    def empty(size: int) -> "NeverSending":
        return NeverSending(*jnp.full((2, size), jnp.nan, float))


class _Waiting(NamedTuple):
    """The cycles at an age, if they have not sent before it."""

    age: Scalar
    x: Matrix
    area: Vector  # so far
    slots: Vector  # so far, with those in sync

    def advantages(self, equation: Equation) -> jax.Array:
        """(2, N) so far."""
        return jnp.stack([self.area, 0 * self.area]) - equation.average[..., 0] * self.slots


class _Scan(NamedTuple):
    waiting: _Waiting
    thresholds: Vector  # the best so far
    advantages: jax.Array  # (2, N) theirs
    residual: Vector  # per slot
    beaten: jax.Array  # (N,) no later age can win
    faded: jax.Array  # (N,) later ages differ by next to nothing
    steps: Index

    @property
    def open(self) -> jax.Array:
        return ~self.beaten & ~self.faded


class _Skipping(NamedTuple):
    scan: _Scan
    slots: Scalar  # that the next skip tries to wait


def improve_estimates(
    equation: Equation, thresholds: Vector, evaluation: Evaluation, _: Trace, never: NeverSending
) -> tuple[Improvement, NeverSending]:
    """The greedy thresholds. An estimate keeps its own unless it is worse beyond rounding."""
    cycles, length = evaluation.cycles, equation.problem.channel.length
    scan = _scan(equation, thresholds)

    # Never sending is the limit of a cycle that has faded. Once it has been tried, it is known.
    own = NeverSending(cycles.area, cycles.length / length)
    never = select(jnp.isinf(thresholds), own, never)
    limit = NeverSending(scan.waiting.area, scan.waiting.slots)
    area, slots = select(jnp.isnan(never.area), limit, never)
    of_never = scan.waiting._replace(area=area, slots=slots).advantages(equation)
    wins = scan.faded & (of_never[0] <= scan.advantages[0] + equation.rounding)
    advantages = jnp.where(equation.problem.real, jnp.where(wins, of_never, scan.advantages), 0.0)
    residual = jnp.maximum(scan.residual, wins * (-of_never[0] - equation.rounding) / slots)
    residual = jnp.where(equation.problem.real, residual, 0.0)

    better = advantages[0] < -equation.rounding
    policy = jnp.where(better, jnp.where(wins, jnp.inf, scan.thresholds), thresholds)
    greedy = greedy_of(
        equation, evaluation, thresholds, policy, advantages, residual.max() / length
    )
    return greedy._replace(unsearched=jnp.where(scan.open.any(), jnp.inf, 0.0)), never


def _scan(equation: Equation, thresholds: Vector) -> _Scan:
    problem, n = equation.problem, len(thresholds)
    sending, shortest = Sending.of(equation), shortest_span(n, n, False)

    def going(scan: _Scan) -> jax.Array:
        return scan.open.any() & (scan.steps < MOST_STEPS) & (scan.waiting.age < OLDEST)

    def slots_then_skips(old: _Scan) -> _Scan:
        """A skip is tried once the slots since the last have cost as much as it does.

        It starts from an age that has been tried, since that may be a minimum.
        """
        last = old.steps + shortest
        new = while_in_blocks(
            lambda scan: going(scan) & (scan.steps <= last),
            lambda scan: _one_age(equation, sending, scan, waits=scan.steps < last),
            old,
            problem.channel.block,
        )
        if math.isinf(shortest):
            return new
        return lax.while_loop(
            lambda state: going(state.scan) & (state.slots >= shortest),
            partial(_skip, equation, sending),
            _Skipping(new, _smooth_count(equation, new)),
        ).scan

    zeros, no = jnp.zeros(n), jnp.zeros(n, bool)
    waiting = _Waiting(jnp.ones(()), problem.first_jump, zeros, 1 / problem.leaves)
    first = _Scan(
        waiting,
        thresholds,
        jnp.zeros((2, n)),
        zeros,
        ~problem.real | problem.futile,
        no,
        jnp.zeros((), int),
    )
    return lax.while_loop(going, slots_then_skips, first)


def _one_age(equation: Equation, sending: Sending, old: _Scan, waits: jax.Array) -> _Scan:
    """Try the present age as the threshold, and go on to the next if it `waits`."""
    problem, (age, x, area, slots) = equation.problem, old.waiting
    advantages = old.waiting.advantages(equation) + (x * sending.values(age)).sum(-1)
    wins = advantages[0] < old.advantages[0]
    later = _waited(equation, x), area + (x * problem.area(age)).sum(1), slots + x.sum(1)
    new = old._replace(
        waiting=select(waits, _Waiting(age + 1, *later), old.waiting),
        thresholds=jnp.where(wins, age, old.thresholds),
        advantages=jnp.where(wins, advantages, old.advantages),
        residual=jnp.maximum(old.residual, (-advantages[0] - equation.rounding) / slots),
    )
    return _judged(equation, new)


def _judged(equation: Equation, scan: _Scan) -> _Scan:
    """With the cycles that need no more ages."""
    problem, (age, x, area, slots) = equation.problem, scan.waiting
    eta, mass = equation.average[0, :, 0], x.sum(1)
    bound = area - eta * slots + mass * equation.floor(age)
    beaten = bound >= scan.advantages[0] + 2 * equation.rounding

    dearest = problem.area(jnp.maximum(age, problem.last_break)).max()
    left = mass * (age * (dearest + eta) - equation.least_end)
    faded = left <= NEGLIGIBLE * (area + eta * slots)
    return scan._replace(
        beaten=scan.beaten | beaten, faded=scan.faded | faded, steps=scan.steps + 1
    )


def _skip(equation: Equation, sending: Sending, state: _Skipping) -> _Skipping:
    """Wait for `count` slots unless a minimum lies in them, and choose the next count."""
    (old, count), problem = state, equation.problem

    def apply(span: Span, waiting: _Waiting) -> _Waiting:
        age, x, area, slots = waiting
        moments, heights = (x[:, None] @ span.moments)[:, :, 0], problem.taylor_coefficients(age)
        area += (jnp.tensordot(heights[:, 0], moments, 1) * problem.weights[0]).sum(1)
        x = (x[:, None] @ (span.scale * span.power))[:, 0]
        return _Waiting(age + span.length, x, area, slots + moments[0].sum(1))

    def slope(age_and_x: tuple[Scalar, Matrix]) -> Vector:
        age, x = age_and_x
        choice = equation.choice(sending.values(age + 1), age)
        return (x * (choice.margin + choice.rounding)).sum(1)

    slot = slot_of(problem, jnp.zeros(old.waiting.x.shape, bool)).by_cycle(False)
    waiting = through_spans(problem, slot, count, apply, old.waiting)
    before, after = lax.map(
        slope, jax.tree.map(lambda *x: jnp.stack(x), old.waiting[:2], waiting[:2])
    )
    turns = old.open & (before < 0) & (after >= 0)
    reach = count * jnp.where(turns, before / (before - after), _LEAST_CUT).min()
    new = _judged(equation, select(turns.any(), old, old._replace(waiting=waiting)))
    return _Skipping(new, jnp.where(turns.any(), jnp.floor(reach), _smooth_count(equation, new)))


def _smooth_count(equation: Equation, scan: _Scan) -> Scalar:
    """The most slots over which the advantage is as smooth as a parabola."""
    (age, x, *_), breaks = scan.waiting, equation.problem.breaks
    change = jnp.abs(_waited(equation, x) - x).sum(1)
    steady = jnp.where(scan.open & (change > 0), x.sum(1) / change, jnp.inf).min()
    to_break = jnp.where(breaks > age, breaks - age, jnp.inf).min()
    return jnp.floor(_SMOOTH * jnp.minimum(jnp.minimum(age, to_break), steady))


def _waited(equation: Equation, x: Matrix) -> Matrix:
    slot = slot_of(equation.problem, jnp.zeros(x.shape, bool)).by_cycle(False)
    return forward(equation.problem, slot, x[:, None])[:, 0]
