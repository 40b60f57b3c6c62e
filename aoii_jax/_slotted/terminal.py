"""The values at the oldest age of the pair sweep, which must not exceed those of any rule.

If one set of pairs is sent for ever, its values and margins are polynomials in the age. If all the
coefficients of each margin have the sign that the set calls for, it is the best at every later age,
and those values are *exact*.

Otherwise the penalty is *frozen* at its height at the oldest age. Then no age differs from another,
and policy iteration finds the best set. Its values are a lower bound, as the penalty never falls.
That takes an inverse for each estimate, so with many states `Equation.floor` serves where it holds.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from aoii_jax._model.arrays import Index, Matrix, Scalar
from aoii_jax._numerics.loops import select
from aoii_jax._slotted.tail import Tail
from aoii_jax._slotted.values import Choice, Equation, choice_of, tail_values

_MAX_ITERATIONS = 50


class Terminal(NamedTuple):
    """One slot past the oldest age."""

    values: jax.Array
    sending: jax.Array
    exact: jax.Array  # (N,) by estimate
    found: jax.Array  # policy iteration has ended, so the values are a lower bound


class _Iteration(NamedTuple):
    steps: Index
    terminal: Terminal

    def goes_on(self) -> jax.Array:
        return ~self.terminal.found & (self.steps < _MAX_ITERATIONS)


def terminal_condition(equation: Equation, sending: jax.Array, oldest: Scalar) -> Terminal:
    """`sending` is a guess at the set. The `oldest` age is past the breaks."""
    problem, n = equation.problem, len(sending)
    true = problem.taylor_coefficients(oldest + 1)[:, 0]
    frozen = problem.taylor_coefficients(oldest)[:, 0] * (np.arange(len(true)) == 0)

    def improved(old: _Iteration) -> _Iteration:
        sending = old.terminal.sending
        tail = equation.tail(sending)
        values, lower = tail_values(tail, true), tail_values(tail, frozen)
        exact = _agrees(equation.choice(values, oldest), sending)
        exact &= _agrees(_growth(equation, tail, oldest), sending).all(0)
        exact = exact & exact.all() if problem.late else exact
        better = jnp.where(exact[:, None], sending, equation.choice(lower, oldest).sending(sending))
        if math.isinf(equation.shortest_span):  # only a skip needs values that never fall
            floor = equation.floor(oldest)[:, None]
            crude = jnp.stack([floor, 0 * floor]) * problem.wrong
            lower, better = select(jnp.isfinite(floor), (crude, sending), (lower, better))
        values = jnp.where(exact[:, None], values, lower)
        return _Iteration(old.steps + 1, Terminal(values, better, exact, (better == sending).all()))

    sending &= (problem.arrives > 0) & problem.wrong
    first = Terminal(jnp.zeros((2, n, n)), sending, jnp.zeros(n, bool), jnp.asarray(False))
    start = _Iteration(jnp.zeros((), int), first)
    return lax.while_loop(_Iteration.goes_on, improved, start).terminal


def _growth(equation: Equation, tail: Tail, oldest: Scalar) -> Choice:
    """The coefficients of u, u^2, ... in the terms of the margins at the age `oldest + u`."""
    problem = equation.problem
    now, later = (problem.taylor_coefficients(oldest + k)[:, 0] for k in range(2))

    def of_order(k: int) -> Choice:
        heights = jnp.stack([math.comb(m, k) * later[m] for m in range(k, len(later))])
        values: Matrix = jnp.tensordot(heights, tail.moments[: len(heights), :1], 1)
        return choice_of(problem, values, problem.weights[0] * now[k], 0 * values[0], 0 * oldest)

    orders = [of_order(k) for k in range(1, len(later))]
    keep, deliver = (jnp.stack([one[part] for one in orders]) for part in (1, 2))
    return orders[0]._replace(keep=keep, deliver=deliver)


def _agrees(choice: Choice, sending: jax.Array) -> jax.Array:
    """(..., N) whether no margin of an estimate speaks against the set."""
    against = jnp.where(sending, -choice.margin, choice.margin) > choice.rounding
    return ~against.any(-1)
