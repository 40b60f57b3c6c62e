"""The same slot K times, in log K steps. With the moments `S_m = sum over u < K of u^m A^u`,

    A^2K = A^K A^K,        S_m(2K) = S_m + A^K sum_k binomial(m, k) K^(m - k) S_k.

A is formed as a matrix: one block for each estimate, or one for all pairs if they are coupled. Its
rows are rescaled to conserve probability after each squaring, or rounding would double every time.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from aoii_jax._model.arrays import Scalar, Value
from aoii_jax._numerics.loops import loop, select
from aoii_jax._numerics.squaring import shifted_moments
from aoii_jax._slotted.problem import Problem
from aoii_jax._slotted.slot import Slot, delivered, forward, returned

State = TypeVar("State")

_MOST_ENTRIES, _WIDEST = 2**21, 1024  # of all blocks, and of one; past them, no span is formed
_LEVELS = (8, 7)  # which bound the number of squarings
# In multiply-adds: what starting the kernels of one slot costs, and those of one squaring.
_SLOT_OVERHEAD, _SQUARING_OVERHEAD = 3e4, 1e5


class Span(NamedTuple):
    """Matrices are (blocks, M, M), where M is N or N^2."""

    length: Scalar
    power: jax.Array  # A^K over exp(log_scale)
    log_scale: jax.Array  # (blocks,)
    moments: jax.Array  # (degree + 1, blocks, M, M)

    @property
    def scale(self) -> jax.Array:
        return jnp.exp(self.log_scale)[:, None, None]


def shortest_span(size: int, blocks: int, coupled: bool) -> float:
    """The number of slots from which a span costs less than they do; infinite if it is too big."""
    width = size**2 if coupled else size
    if blocks * width**2 > _MOST_ENTRIES or width > _WIDEST:
        return float("inf")
    return break_even(size, blocks, width)


def break_even(size: Value, blocks: int, width: Value) -> Value:
    """That number, for blocks of this width, however big."""
    squaring = _SQUARING_OVERHEAD + 6.0 * blocks * width**3
    return (10 * squaring / (_SLOT_OVERHEAD + 2 * size**3) + 0.5) // 1


class _Digits(NamedTuple):
    span: Span  # of 2^k slots, at the binary digit k
    left: Scalar  # the count without its k lowest digits
    state: Any


def through_spans(
    problem: Problem,
    slot: Slot,
    count: Scalar,
    apply: Callable[[Span, State], State],
    state: State,
    differentiable: bool = False,
) -> State:
    """Apply a span for each binary digit of `count` that is one. The slot is `by_cycle`."""
    first, exits = _one_slot(problem, slot)

    def digit(old: _Digits, going: jax.Array) -> _Digits:
        span, left, state = old
        state = select(left % 2 == 1, apply(span, state), state)
        return select(going, _Digits(_doubled(span, exits), left // 2, state), old)

    start = _Digits(first, count, state)
    return loop(lambda old: old.left > 0, digit, start, _LEVELS, differentiable).state


def _one_slot(problem: Problem, slot: Slot) -> tuple[Span, jax.Array]:
    """And the (blocks, M) probability that the cycle ends in it."""
    blocks, rows, n = slot.sent.shape
    identity, coupled = jnp.eye(rows * n), rows > 1
    images = forward(problem, slot, identity.reshape(-1, 1, rows, n))
    matrix = images.reshape(rows * n, blocks, -1).swapaxes(0, 1)
    moments = jnp.zeros((problem.degree + 1, *matrix.shape)).at[0].set(identity)
    exits = (slot.synced if coupled else delivered(problem, slot)) + returned(
        problem, slot, coupled
    )
    return Span(jnp.ones(()), matrix, jnp.zeros(blocks), moments), exits.reshape(blocks, -1)


def _doubled(old: Span, exits: jax.Array) -> Span:
    moments = old.moments + old.scale * (old.power @ shifted_moments(old.moments, old.length))
    power = old.power @ old.power
    total = old.scale**2 * power.sum(-1, keepdims=True) + moments[0] @ exits[..., None]
    peak = lax.stop_gradient(power.max((1, 2), keepdims=True))
    peak = jnp.where(peak > 1e-150, peak, 1.0)
    power /= peak * jnp.where(total > 0, total, 1.0)
    return Span(2 * old.length, power, 2 * old.log_scale + jnp.log(peak.ravel()), moments)
