"""Policy evaluation: the cycles of thresholds, by a sweep forward in age.

From `x(1) = beta`, with `x(t + 1) = x(t) A(t)` and the `slot` that the thresholds give at age t,

    a = sum_t x . (charged weights g(t)),    c = sum_t x . sent,
    d = 1 / (1 - P[j, j]) + sum_t x . charged,

and p adds up the ends of the cycle. Between thresholds A stays the same, so a long stretch is taken
by `span`. After the last threshold and the last break, `tail` gives the rest.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from aoii_jax._model.arrays import Index, Matrix, Scalar, Thresholds, Vector
from aoii_jax._model.slots import first_slot_from
from aoii_jax._numerics.loops import batch_any, loop, select
from aoii_jax._numerics.m_matrix import off_diagonal
from aoii_jax._slotted.problem import OLDEST, Problem
from aoii_jax._slotted.slot import Slot, by_cycle, forward, returned, slot_of
from aoii_jax._slotted.span import Span, shortest_span, through_spans
from aoii_jax._slotted.tail import LEAK, tail_of
from aoii_jax._smdp.cycles import Cycles

_LEVELS = (64, 64, 64)
MOST_STEPS = math.prod(_LEVELS)  # of any sweep
NEGLIGIBLE = 1e-15  # of a cycle's cost; a cycle has *faded* when what is left is no more
_UNREACHED = 100.0  # mean lengths of a tail
_ENDLESS = 1e-3 / LEAK  # slots


class Trace(NamedTuple):
    """What a sweep has seen of the ages that matter."""

    faded: Vector  # the age at which each cycle had faded; infinite if not before its tail
    longest_tail: Vector  # the most slots that a pair of each estimate can expect in the tail
    out_of_reach: jax.Array


class _Sweep(NamedTuple):
    """Until a cycle can end in another state, x is rescaled, so that it cannot underflow."""

    age: Scalar
    x: jax.Array  # [cycle, estimate, state], over exp(log_scale)
    ends: Matrix  # over the same
    log_scale: Vector
    costs: jax.Array  # (2 + measures, N): samples, charged slots and areas
    faded: Vector
    steps: Index


def threshold_cycles(problem: Problem, ages: Thresholds) -> tuple[Cycles, jax.Array]:
    """For thresholds in the unit of time; and whether they were out of reach."""
    thresholds = first_slot_from(*lax.stop_gradient((ages, problem.channel.length)), jnp)
    cycles, trace = sweep_forward(problem, thresholds, differentiable=True)
    endless = cycles.length.max() > _ENDLESS * problem.channel.length / problem.leaves.min()
    return cycles, trace.out_of_reach | (problem.late & endless)


def is_coupled(late: bool, pairs: bool, penalised: bool) -> bool:
    """Whether an estimate can change before the tail, so that a slot costs N products, not one."""
    return late and (pairs or penalised)


def sweep_forward(
    problem: Problem, thresholds: Thresholds, differentiable: bool = False
) -> tuple[Cycles, Trace]:
    """The thresholds count slots: one for all, one for each cycle, or one for each pair."""
    n, pairs = len(problem.rates), thresholds.ndim == 2
    coupled = is_coupled(problem.late, pairs, problem.cost is not None)
    wrong = by_cycle(jnp.asarray(problem.wrong, float), coupled)
    if pairs:
        table = jnp.where(wrong > 0, by_cycle(thresholds, coupled), 1.0)
    else:
        table = jnp.broadcast_to(thresholds, n)[:, None, None]
    latest = jnp.where(jnp.isinf(table), 1.0, table).max((1, 2))
    tail_age = jnp.maximum(latest, problem.last_break) * jnp.ones(n)
    shortest = shortest_span(n, len(table), coupled)
    hopeless = tail_age.max() > (OLDEST if math.isfinite(shortest) else MOST_STEPS)

    def running(sweep: _Sweep) -> jax.Array:
        return (sweep.age < tail_age.max()) & (sweep.steps < MOST_STEPS) & ~hopeless

    def slot_at(age: Scalar, going: jax.Array) -> tuple[Slot, jax.Array]:
        """And the cycles that take it."""
        return slot_of(problem, table <= age, wrong), going & (age < tail_age)

    def one_slot(old: _Sweep, going: jax.Array) -> _Sweep:
        new = _after_slot(problem, *slot_at(old.age, going), old)
        return new._replace(age=old.age + going, steps=old.steps + going)

    def stretch(count: Scalar, going: jax.Array, old: _Sweep) -> _Sweep:
        slot, active = slot_at(old.age, going)
        apply = partial(_after_span, problem, slot, active)
        return through_spans(problem, slot, count, apply, old, differentiable)

    def step(old: _Sweep, going: jax.Array) -> _Sweep:
        """All but the last slot of a long stretch, and then one slot or a block of them."""
        if math.isfinite(shortest):
            events = jnp.concatenate([table.ravel(), problem.breaks])
            count = jnp.where(events > old.age, events, tail_age.max()).min() - old.age - 1
            count = jnp.where(going & (count >= shortest), count, 0.0)
            old = lax.cond(batch_any(count > 0), partial(stretch, count, going), lambda x: x, old)
        if (block := problem.channel.block) == 1:
            return one_slot(old, going)
        return lax.fori_loop(0, block, lambda _, x: one_slot(x, going & running(x)), old)

    beta, zeros = problem.first_jump, jnp.zeros(n)
    first = _Sweep(
        age=jnp.ones(()),
        x=jnp.eye(n)[:, :, None] * beta if coupled else beta[:, None],
        ends=jnp.zeros((n, n)),
        log_scale=zeros,
        costs=jnp.zeros((2 + len(problem.weights), n)),
        faded=jnp.full(n, jnp.inf, float),
        steps=jnp.zeros((), int),
    )
    last = loop(running, step, first, _LEVELS, differentiable)
    costs, ends, longest = _tails(problem, thresholds, last.x, tail_age)
    samples, slots, *areas = last.costs + jnp.exp(last.log_scale) * costs
    length = (1 / problem.leaves + slots) * problem.channel.length
    moves = jnp.where(problem.real[:, None], off_diagonal(last.ends + ends), beta)
    log_scale = last.log_scale * problem.real  # an added estimate is left at once
    cycles = Cycles(areas[0], samples, length, moves, log_scale, areas[-1])
    reaches_dropped = problem.drops_break & (tail_age.max() + _UNREACHED * longest.max() > OLDEST)
    return cycles, Trace(last.faded, longest, (last.age < tail_age.max()) | reaches_dropped)


def _after_slot(problem: Problem, slot: Slot, active: jax.Array, old: _Sweep) -> _Sweep:
    x = forward(problem, slot, old.x)
    return _advanced(problem, slot, active, old, old.x[None], x, jnp.zeros_like(old.log_scale))


def _after_span(problem: Problem, slot: Slot, active: jax.Array, span: Span, old: _Sweep) -> _Sweep:
    rows, shape = old.x.reshape(len(old.x), 1, -1), old.x.shape
    moments, x = (rows @ span.moments).reshape(-1, *shape), (rows @ span.power).reshape(shape)
    new = _advanced(problem, slot, active, old, moments, x, span.log_scale)
    return new._replace(age=old.age + span.length)


def _advanced(
    problem: Problem,
    slot: Slot,
    active: jax.Array,
    old: _Sweep,
    moments: jax.Array,
    x: jax.Array,
    log_decay: jax.Array,
) -> _Sweep:
    """Add slots that had the `moments` `sum_u u^m x(age + u)`, and left `x exp(log_decay)`."""
    coupled, slots = x.shape[1] > 1, moments[0]
    heights = problem.taylor_coefficients(old.age)[: len(moments), :, None, None, None]
    areas = (heights * moments[:, None]).sum(0) * by_cycle(problem.weights, coupled)
    costs = jnp.concatenate(
        [jnp.stack([slots * slot.sent, slots * slot.charged]), areas * slot.charged]
    )
    costs = old.costs + jnp.exp(old.log_scale) * costs.sum((-1, -2))
    ends = old.ends + (slots * slot.synced).sum(1)
    if coupled:
        ends = off_diagonal(ends + (slots * returned(problem, slot, coupled)).sum(-1))

    unchanged, mass = lax.stop_gradient((ends.sum(1) == 0, x.sum((1, 2))))
    norm = jnp.where(unchanged & (mass > 1e-150), mass, 1.0)
    log_scale = old.log_scale + jnp.where(unchanged, log_decay + jnp.log(norm), 0.0)
    x *= jnp.where(unchanged, 1 / norm, jnp.exp(log_decay))[:, None, None]
    left = jnp.exp(old.log_scale + log_decay) * mass * old.age * problem.area(old.age).max()
    faded = jnp.where(left < NEGLIGIBLE * costs[2], jnp.minimum(old.faded, old.age), jnp.inf)
    new = x, ends, log_scale, faded
    x, ends, log_scale, faded = jax.vmap(select)(active, new, (*old[1:4], old.faded))
    return _Sweep(
        old.age, x, ends, log_scale, jnp.where(active, costs, old.costs), faded, old.steps
    )


def _tails(
    problem: Problem, thresholds: Thresholds, x: jax.Array, age: Vector
) -> tuple[jax.Array, Matrix, Vector]:
    """The costs and the ends from x on, where each cycle has its own age; and the longest tails."""
    n, coupled = len(x), x.shape[1] > 1

    def own(sending: jax.Array, x: jax.Array) -> tuple[jax.Array, Matrix, Vector]:
        slot = slot_of(problem, sending)
        tail = tail_of(problem, sending, jnp.stack([slot.sent, slot.charged]), x)
        sums, moments = (
            (x * by_cycle(part, coupled)).sum((-1, -2)) for part in (tail.sums, tail.moments)
        )
        areas = (problem.taylor_coefficients(age) * moments).sum(0)
        return jnp.concatenate([sums, areas]), tail.ends, tail.sums[1].max(1)  # type: ignore[return-value]

    if thresholds.ndim == 2:
        return own(jnp.isfinite(thresholds), x)

    # A cycle that sends does so whatever its estimate becomes, so there are two tails.
    def of_those(sends: jax.Array) -> tuple[jax.Array, Matrix, Vector]:
        those = (jnp.isfinite(thresholds) == sends) & jnp.ones(n, bool)
        nothing = jnp.zeros((2 + len(problem.weights), n)), jnp.zeros((n, n)), jnp.zeros(n)
        given = jnp.full((n, n), sends), x * those[:, None, None]
        return lax.cond(batch_any(those), lambda: own(*given), lambda: nothing)

    costs, ends, longest = lax.map(of_those, jnp.array([True, False]))
    return costs.sum(0), ends.sum(0), longest.max(0)
