"""What is to be solved in slots, as one pytree, and the caller's arrays that it is made from."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from aoii_jax._model.arrays import Index, Matrix, Scalar, Value, Vector
from aoii_jax._model.channels import Channel
from aoii_jax._model.slots import first_slot_from, first_slot_past, slot_length
from aoii_jax._numerics import squaring
from aoii_jax._numerics.loops import select
from aoii_jax._numerics.m_matrix import off_diagonal
from aoii_jax._problem.cost import Cost, degree_of, taylor_coefficients, weights_of
from aoii_jax._problem.given import Arrays, real_states, wrong_pairs
from aoii_jax._problem.screening import is_generator, is_stochastic, status_of

OLDEST = 2.0**52  # slots; past this age, floats cannot count them one by one
_BLOCK = 16  # slots


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SlotArrays:
    """`Slots` as arrays, so that one compiled program serves many. Only `late` needs its own."""

    success: Scalar
    length: Scalar
    instant: jax.Array
    late: bool = field(metadata={"static": True})
    block: int = field(default=1, metadata={"static": True})  # slots per turn of a sweep's loop


class Problem(NamedTuple):
    """See `_problem/cost.py` for the measures, pieces and breaks of the penalty."""

    rates: Matrix  # P with a zero diagonal
    stays: Vector  # that diagonal
    channel: SlotArrays
    cost: Cost | None = None
    real_size: Index | None = None  # see `_problem/given.py`

    @property
    def real(self) -> Value:
        """(N,) the states that are no padding."""
        return real_states(len(self.rates), self.real_size)

    @property
    def wrong(self) -> Value:
        """(N, N) the pairs of estimate and state that a mismatch can be in."""
        return wrong_pairs(self.real)

    @staticmethod
    def of(P: Any, channel: SlotArrays, cost: Cost | None, real_size: Any = None) -> "Problem":
        """From NumPy or JAX arrays."""
        P = P / P.sum(1, keepdims=True)
        return Problem(P * (1 - np.eye(len(P))), P.diagonal(), channel, cost, real_size)

    @property
    def leaves(self) -> Vector:
        """`1 - stays`, with all its digits where that is tiny."""
        return self.rates.sum(1)

    @property
    def fastest(self) -> Scalar:
        """The highest rate of change, per unit time."""
        return self.leaves.max() / self.channel.length

    @property
    def first_jump(self) -> Matrix:
        """Row j is beta: the state in the first wrong slot of a cycle."""
        return self.rates / self.leaves[:, None]

    @property
    def late(self) -> bool:
        """Whether an update can arrive stale, and so change the estimate within a cycle."""
        return self.channel.late

    @property
    def arrives(self) -> Vector:
        """The probability that sending a state makes it the estimate."""
        return self.channel.success * jnp.where(self.late | self.channel.instant, 1.0, self.stays)

    @property
    def always_stale(self) -> jax.Array:
        """(N,) the states whose updates surely arrive, and surely too late."""
        return self.late & (self.channel.success == 1) & (self.stays == 0)

    @property
    def futile(self) -> jax.Array:
        """Whether no update can ever end a cycle, if the sensor goes on sending."""
        return (self.always_stale | (self.arrives == 0)).all()

    def deliverable(self, pairs: bool) -> jax.Array:
        """(N,) the estimates that a cycle can end in; all of them if sending is futile.

        Pair thresholds can fall silent after a stale update, and wait for the source to return.
        """
        return (self.arrives > 0) & (pairs | ~self.always_stale) | self.futile

    @property
    def degree(self) -> int:
        return degree_of(self.cost)

    @property
    def weights(self) -> jax.Array:
        """(measures, N, N) times the length of a slot, so that they give a slot's area."""
        return weights_of(self.cost, len(self.rates)) * self.channel.length

    @property
    def breaks(self) -> jax.Array:
        """(2,) the first slot past the grace, and the first at the cap; infinite if it has none."""
        if self.cost is None:
            return jnp.array([1.0, jnp.inf])
        return jnp.where(self._all_breaks < OLDEST, self._all_breaks, jnp.inf)

    @property
    def drops_break(self) -> jax.Array:
        """Whether a break is too far to count, and so is taken as never reached."""
        if self.cost is None:
            return jnp.asarray(False)
        return (self._all_breaks != self.breaks).any()

    @property
    def _all_breaks(self) -> jax.Array:
        (_, power, grace, cap), length = lax.stop_gradient(
            (cast(Cost, self.cost), self.channel.length)
        )
        first = first_slot_past(grace, length, jnp)
        capped = jnp.maximum(first_slot_from(grace + cap, length, jnp), first)
        return jnp.stack([first, jnp.where(power > 0, capped, jnp.inf)])

    @property
    def last_break(self) -> Scalar:
        """From this slot on, the penalty is one polynomial."""
        return jnp.where(jnp.isinf(self.breaks), 1.0, self.breaks).max()

    def piece_start(self, age: Scalar) -> Scalar:
        """The first slot of the piece that holds at `age`."""
        return jnp.where(self.breaks <= age, self.breaks, 1.0).max()

    def taylor_coefficients(self, age: jax.Array) -> jax.Array:
        """(degree + 1, measures, *age.shape) of g in the number of slots past `age`."""
        piece, length = (self.breaks <= age[..., None]).sum(-1), self.channel.length
        terms = taylor_coefficients(self.cost, age * length, piece)
        return jnp.stack([term * length**k for k, term in enumerate(terms)])

    def area(self, age: Scalar) -> Matrix:
        """The penalty's area in one slot of this age."""
        return self.weights[0] * self.taylor_coefficients(age)[0, 0]


class Given(Arrays):
    """The matrix holds probabilities, which a generator has been turned into."""

    @staticmethod
    def of(P: Matrix, channel: Channel, cost: Cost | None) -> "Given":
        slots = channel.mu
        shared = slot_length(slots), slots.timing == "instant"
        length, instant = (np.full(np.shape(slots.success), value)[()] for value in shared)
        parts: Any = slots.success, length, instant, channel.late
        return Given(P, SlotArrays(*parts), cost)

    def problem(self, valid: jax.Array) -> Problem:
        """If they are not `valid`, a harmless one."""
        P, channel, cost, real_size = self
        uniform = jnp.ones_like(P) * real_states(len(P), real_size)
        harmless = uniform, replace(channel, success=jnp.ones(())), cost and cost.harmless()
        return Problem.of(*select(valid, (P, channel, cost), harmless), real_size)

    def checked_problem(self) -> Problem:
        """From NumPy arrays that are known to be valid."""
        return Problem.of(*self)

    @property
    def generator(self) -> Matrix:
        moves = self.matrix * (1 - np.eye(self.size))
        return (moves - np.eye(self.size) * moves.sum(-1)[..., None]) / self.channel.length.max()

    def side_by_side(self) -> "Given":
        return self._replace(channel=replace(self.channel, block=_BLOCK))

    def copied_state(self) -> int:
        """The one that stays longest, whose update can arrive in time if any can."""
        return int(np.argmax(np.diagonal(self.matrix)))


def screen(given: Given, valid: jax.Array) -> Index:
    """The status of a problem, where `valid` is the verdict on the other arguments."""
    success = given.channel.success
    return status_of(given, is_stochastic, valid & (success > 0) & (success <= 1))


def polled(Q: Matrix, length: Scalar) -> Matrix:
    """`exp(length Q)`, with all the digits of its smallest entries; NaN if Q is no generator."""
    valid, n = is_generator(Q, np.ones(len(Q), bool)), len(Q)
    rates = jnp.where(valid, off_diagonal(Q), 0.0)
    span = squaring.span_of(rates, jnp.zeros(n), jnp.zeros(n), length, degree=0)
    return jnp.where(valid, span.survive * jnp.exp(span.log_scale), jnp.nan)
