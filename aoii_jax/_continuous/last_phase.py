"""The last phase of a cycle, in which the rates of delivery no longer change.

From x on, with `M = mu diag(sending) - A` and the penalty g of the age t,

    time in each state = x M^-1,        p = mu x M^-1 diag(sending),
    area = sum_k (the k-th derivative of g at t) x M^-(k + 1) weights.

All formulas are kept in the delay 1 / mu, so that they hold on an instant channel too: the inverse
that is formed is that of `delay * M`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from aoii_jax._continuous.problem import Problem
from aoii_jax._model.arrays import Matrix, Value, Vector
from aoii_jax._numerics.loops import map_rows, redo_rows
from aoii_jax._numerics.m_matrix import diagonal, inverse, off_diagonal
from aoii_jax._smdp.cycles import Cycles

# Up to this size N small inverses cost no more than one shared inverse with its safeguard.
SEPARATE_UP_TO = 12
# The shared inverse may cancel this factor of accuracy before a row gets an inverse of its own.
_MAX_CANCELLATION = 1e4

# Multiplies the columns along the last axis by a deleted inverse.
Solve = Callable[[jax.Array], jax.Array]


class Rest(NamedTuple):
    """What follows from x on, as [estimate, state]."""

    moves: Matrix  # the probability of a delivery in each state
    spent: Matrix  # the time in each state
    tails: jax.Array  # (degree + 1, measures, N, N): M^-(k + 1) times the weights

    def areas(self, x: Matrix, derivatives: jax.Array) -> jax.Array:
        """(measures, N) from `x` on, under a polynomial with these derivatives at its start."""
        return (derivatives * (x * self.tails).sum(-1)).sum(0)


def first_jump(rates: Matrix) -> Matrix:
    """Row j is beta: where the source goes when it leaves j."""
    return rates / rates.sum(1, keepdims=True)


def drift(rates: Matrix, x: Matrix) -> Matrix:
    """Row j is `x[j] A_j`, the derivative of x in the age."""
    return off_diagonal(x @ rates - x * rates.sum(1))


def delete(product: Matrix, resolvent: Matrix) -> Matrix:
    """Turn `x @ G` into the rows `x[j] (sI - A_j)^-1`, for `G = (sI - Q)^-1`.

    Deleting row and column j is a change of rank one, `(x G)[j] - (x G)[j, j] G[j] / G[j, j]`.
    """
    return product - diagonal(product)[:, None] * (resolvent / diagonal(resolvent)[:, None])


def own_inverse(rates: Matrix, exits: Vector, j: jax.Array) -> Matrix:
    """`(diag(exits) - A_j)^-1`, with zeros in row and column j."""
    keep = jnp.arange(len(rates)) != j
    both = keep[:, None] & keep
    exits = jnp.where(keep, exits + rates[:, j], 1.0)
    return jnp.where(both, inverse(jnp.where(both, rates, 0.0), exits), 0.0)


def with_inverses(
    problem: Problem,
    exits: Vector,
    x: Matrix,
    columns: jax.Array,
    chain: Callable[[Solve, jax.Array, Vector], jax.Array],
    scales: Matrix,
    stops: jax.Array | None = None,
    separate: bool = False,
    shared: Matrix | None = None,
) -> tuple[Matrix, jax.Array]:
    """Each row of `x` times its deleted inverse, and `chain(solve, columns, scales)`.

    The matrix of estimate j has the rates out of state i times `scales[j, i]`, and further exits
    where `stops[j, i]`. Rows that stop everywhere have one scale, and share one inverse. It is
    computed here unless it is given as `shared`.
    """
    n, rates, weights = len(problem.rates), problem.rates, problem.weights[0]

    def own(j: jax.Array) -> tuple[Vector, jax.Array]:
        times = own_inverse(
            rates * scales[j, :, None], exits * (1 if stops is None else stops[j]), j
        )
        return x[j] @ times, chain(lambda u: u @ times.T, columns[:, j], scales[j])

    if separate or n <= SEPARATE_UP_TO:
        ahead, solved = map_rows(own, n)
        return ahead, jnp.moveaxis(solved, 0, -2)
    scale = scales[0, 0]
    resolvent = inverse(rates * scale, exits) if shared is None else shared

    def solve(u: Matrix) -> Matrix:
        return off_diagonal(delete(u @ resolvent.T, resolvent.T))

    product = x @ resolvent
    ahead = jnp.maximum(off_diagonal(delete(product, resolvent)), 0.0)
    norms = jnp.stack(jnp.broadcast_arrays(weights, 1.0, exits, rates.sum(1)))
    redo = ((product * norms).sum(-1) > _MAX_CANCELLATION * (ahead * norms).sum(-1)).any(0)
    redo |= False if stops is None else ~stops.all(1)
    return redo_rows(own, redo, (ahead, chain(jax.vmap(solve), columns, scale)), axis=-2)


def rest_of_cycle(
    problem: Problem, x: Matrix, sending: jax.Array | None = None, separate: bool = False
) -> Rest:
    """When the (N, N) entries of `sending`, by default all, are sent from now on."""
    n = len(x)
    stops = None if sending is None else sending | jnp.eye(n, dtype=bool)
    scales = (
        jnp.broadcast_to(problem.delay, (n, n))
        if stops is None
        else jnp.where(stops, problem.delay, 1.0)
    )

    def powers(solve: Solve, weights: jax.Array, scale: Vector) -> jax.Array:
        return lax.scan(lambda u, _: (solve(scale * u),) * 2, weights, length=problem.degree + 1)[1]

    ahead, tails = with_inverses(
        problem, jnp.ones(n), x, problem.weights, powers, scales, stops, separate
    )
    return Rest(ahead if stops is None else ahead * stops, ahead * scales, tails)


def cycles_of(
    problem: Problem, areas: Value, time: Vector, moves: Matrix, log_scale: Vector
) -> Cycles:
    """From the (measures, N) areas and the time out of sync."""
    samples = jnp.exp(log_scale) * (moves @ problem.attempts)
    return Cycles(areas[0], samples, 1 / problem.exit_rates + time, moves, log_scale, areas[-1])


def sending_at_once(problem: Problem) -> tuple[Cycles, jax.Array]:
    """The cycles of zero thresholds, and their tails. The areas know only the first piece."""
    x, zeros = first_jump(problem.rates), jnp.zeros(len(problem.rates))
    rest = rest_of_cycle(problem, x)
    areas = rest.areas(x, problem.derivatives(zeros, problem.piece(zeros)))
    return cycles_of(problem, areas, rest.spent.sum(1), rest.moves, zeros), rest.tails
