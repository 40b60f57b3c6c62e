"""The `values` of sending in every slot from some age on, as a per-estimate threshold does.

Past the last break they are the polynomial of the `tail`. Before it, they are swept back from it.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from aoii_jax._model.arrays import Scalar
from aoii_jax._numerics.loops import batch_any
from aoii_jax._slotted.tail import Tail
from aoii_jax._slotted.values import AtAge, Equation, tail_values


class Sending(NamedTuple):
    """The values are those of the `equation`, plus the `offset`."""

    equation: Equation
    tail: Tail
    offset: jax.Array  # (2, N, 1)

    @staticmethod
    def of(equation: Equation) -> "Sending":
        """A late update that is sure to arrive stale makes an estimate that no cycle ends in.

        Its relative value may be huge, and would be added and taken off again. So that of a state
        which can end a cycle stands in for it.
        """
        problem, states = equation.problem, jnp.arange(len(equation.rounding))
        own = jnp.where(problem.always_stale, jnp.argmax(problem.stays), states)
        offset = equation.differences[:, states, own][..., None]
        equation = equation._replace(
            differences=equation.differences[:, own][..., own], average=equation.average[:, own]
        )
        return Sending(equation, equation.tail(jnp.ones((len(own),) * 2, bool)), offset)

    def values(self, age: Scalar) -> jax.Array:
        """(2, N, N) at `age`."""
        problem = self.equation.problem
        start = jnp.maximum(age, problem.last_break)
        values = tail_values(self.tail, problem.taylor_coefficients(start)[:, 0])
        if problem.cost is not None:
            step, oldest = partial(_toward, self.equation, age), AtAge(values, start)
            values = lax.while_loop(lambda later: later.age > age, step, oldest).values
        return values + self.offset * (1 - jnp.eye(len(problem.rates)))


def _toward(equation: Equation, age: Scalar, later: AtAge) -> AtAge:
    """One slot back, and before it all but the last of a long stretch."""
    (values, now), shortest = later, equation.shortest_span
    everything = jnp.ones(values.shape[1:], bool)
    if math.isfinite(shortest):
        count = now - jnp.maximum(age, equation.problem.piece_start(now - 1)) - 1
        count = jnp.where(count >= shortest, count, 0.0)
        far = partial(equation.many_back, everything, age=now, count=count)
        values, now = lax.cond(batch_any(count > 0), far, lambda same: same, values), now - count
    return AtAge(equation.one_back(everything, values, now - 1), now - 1)
