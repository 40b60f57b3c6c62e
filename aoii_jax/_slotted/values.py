"""The optimality equation within a cycle.

Let U[j, i] be the expected advantage still to come in state i with estimate j, less v_j. With
`M = U(t + 1) P^T` and `c = weights g(t) - eta`, U(t) is the less of `c + M`, for waiting, and of
that less the *margin* `chance (keep - deliver) - lambda`, for sending:

    timing     chance       keep        deliver
    preempt    s P[i, i]    U(t + 1)    v_i - v_j
    instant    s            c + M       v_i - v_j
    late       s            M           v_i - v_j + M[i, i]

Both `keep` and `deliver` grow with the age. Only under `late` can the margin fall.

Such *values* have the shape (2, N, N): the second matrix is the derivative of the first in lambda.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from aoii_jax._model.arrays import Matrix, Scalar, Thresholds, Vector
from aoii_jax._slotted.problem import Problem
from aoii_jax._slotted.slot import Slot, after_move, backward, delivered, own_row, slot_of
from aoii_jax._slotted.span import Span, shortest_span, through_spans
from aoii_jax._slotted.tail import Tail, tail_of
from aoii_jax._smdp.evaluation import Evaluation
from aoii_jax._smdp.model import Improvement

_ROUNDING = 1e-14  # of the terms of a margin
_CYCLE_ROUNDING = 1e-12  # of the terms of an advantage


class Choice(NamedTuple):
    """The terms of the margins, as in the table above."""

    chance: Matrix  # zero for the pairs that are never wrong
    keep: Matrix
    deliver: Matrix
    price: Scalar

    @property
    def margin(self) -> Matrix:
        return self.chance * (self.keep - self.deliver) - self.price

    @property
    def rounding(self) -> Matrix:
        return _ROUNDING * (self.chance * (jnp.abs(self.keep) + jnp.abs(self.deliver)) + self.price)

    def sending(self, otherwise: jax.Array) -> jax.Array:
        """The pairs that are best sent. A tie is left as it is `otherwise`."""
        best = jnp.where(jnp.abs(self.margin) > self.rounding, self.margin > 0, otherwise)
        return best & (self.chance > 0)


class AtAge(NamedTuple):
    """Where a sweep back has come to."""

    values: jax.Array  # (2, N, N)
    age: Scalar


class Equation(NamedTuple):
    """What the equation is given. The three arrays come with their derivatives in lambda."""

    problem: Problem
    price: jax.Array  # (2,) lambda
    average: jax.Array  # (2, N, 1) eta times the length of a slot
    differences: jax.Array  # (2, N, N) v_i - v_j
    rounding: Vector  # of each cycle's advantage

    @staticmethod
    def of(
        problem: Problem, evaluation: Evaluation, multiplier: Scalar, restarts: Vector
    ) -> "Equation":
        """A restart changes the value by v_i - v_j, which is folded into eta.

        That gives an eta for each estimate. They differ between classes that only restarts join.
        """

        def with_derivative(parts: jax.Array) -> jax.Array:
            return jnp.stack([parts[0] + multiplier * parts[1], parts[1]])

        differences = with_derivative(evaluation.differences)
        average = with_derivative(evaluation.averages)[:, None] - differences @ restarts
        rounding = _CYCLE_ROUNDING * evaluation.advantage_terms(multiplier)
        price, per_slot = jnp.stack([multiplier, 1.0]), average[..., None] * problem.channel.length
        return Equation(problem, price, per_slot, differences, rounding)

    @property
    def in_sync(self) -> jax.Array:
        """(2, N) the advantage of the right slots that a cycle starts with."""
        return -self.average[..., 0] / self.problem.leaves * self.problem.real

    @property
    def least_end(self) -> Vector:
        """The least that the end of a cycle adds: nothing, or a sample and a change of value."""
        possible = (self.problem.arrives > 0) & self.problem.real
        ends = jnp.where(possible, self.price[0] + self.differences[0], 0.0)
        return jnp.minimum(ends.min(1), 0.0)

    @property
    def shortest_span(self) -> float:
        n, late = len(self.rounding), self.problem.late
        return shortest_span(n, 1 if late else n, late)

    def choice(self, later: jax.Array, age: Scalar) -> Choice:
        """At `age`, from the values one slot `later`."""
        cost = self.problem.area(age) - self.average[0]
        return choice_of(self.problem, later, cost, self.differences[0], self.price[0])

    def floor(self, age: Scalar) -> Vector:
        """A lower bound on the values of each estimate from `age` on; minus infinity if none.

        It holds once no slot costs less than eta.
        """
        problem, wrong = self.problem, self.problem.wrong
        cheapest = jnp.where(wrong, problem.area(age) - self.average[0], jnp.inf).min(1)
        cheapest = cheapest.min() if problem.late else cheapest
        return jnp.where(cheapest >= 0, self.least_end, -jnp.inf)

    def constants(self, slot: Slot) -> jax.Array:
        """(2, N, N) all that a slot adds to the values, but for the penalty."""
        own = self.price[:, None, None] * slot.sent - self.average * slot.charged
        return own + delivered(self.problem, slot) * self.differences

    def one_back(self, sending: jax.Array, later: jax.Array, age: Scalar) -> jax.Array:
        """The values at `age`, from those one slot `later`."""
        slot = slot_of(self.problem, sending)
        area = _as_values(self.problem.area(age) * slot.charged)
        return area + self.constants(slot) + backward(self.problem, slot, later)

    def many_back(
        self, sending: jax.Array, values: jax.Array, age: Scalar, count: Scalar
    ) -> jax.Array:
        """The values `count` slots before those at `age`, within one piece of the penalty."""
        problem, slot = self.problem, slot_of(self.problem, sending)
        weights, constants = problem.weights[0] * slot.charged, self.constants(slot)

        def apply(span: Span, old: AtAge) -> AtAge:
            def times(matrix: jax.Array, x: jax.Array) -> jax.Array:
                columns = x.reshape(*x.shape[:-2], len(matrix), -1, 1)
                return (matrix @ columns).reshape(x.shape)

            age = old.age - span.length
            heights = problem.taylor_coefficients(age)[:, 0]
            area = _as_values(times(jnp.tensordot(heights, span.moments, 1), weights))
            later = times(span.scale * span.power, old.values)
            return AtAge(area + times(span.moments[0], constants) + later, age)

        by_cycle = slot.by_cycle(problem.late)
        return through_spans(problem, by_cycle, count, apply, AtAge(values, age)).values

    def tail(self, sending: jax.Array) -> Tail:
        """If these pairs are sent for ever."""
        return tail_of(self.problem, sending, self.constants(slot_of(self.problem, sending)))


def tail_values(tail: Tail, heights: Vector) -> jax.Array:
    """At an age where the penalty has the Taylor coefficients `heights`."""
    return _as_values((heights[:, None, None] * tail.moments[:, 0]).sum(0)) + tail.sums


def choice_of(
    problem: Problem, later: jax.Array, cost: Matrix, differences: Matrix, price: Scalar
) -> Choice:
    """The table above, in which `cost` is c. It is linear in all but the problem."""
    moved, chance = after_move(problem, later)[0], problem.arrives * problem.wrong
    M = moved + problem.stays * later[0]
    if problem.late:
        return Choice(chance, M, differences + own_row(moved), price)
    keep = jnp.where(problem.channel.instant, cost + M, later[0])
    return Choice(chance, keep, differences, price)


def _as_values(area: Matrix) -> jax.Array:
    """An area does not depend on lambda."""
    return area * jnp.array([1.0, 0.0])[:, None, None]


def greedy_of(
    equation: Equation,
    evaluation: Evaluation,
    old: Thresholds,
    new: Thresholds,
    advantages: jax.Array,
    residual: Scalar,
) -> Improvement:
    """For the search. The (2, N) `advantages` count only where they are more than rounding."""
    advantage, sample_advantage = jnp.where(advantages[0] < -equation.rounding, advantages, 0.0)
    return Improvement(
        policy=new,
        advantage=advantage,
        sample_advantage=sample_advantage,
        residual=residual,
        tolerance=_CYCLE_ROUNDING * evaluation.cost(equation.price[0]),
        changed=(new != old).any(),
    )
