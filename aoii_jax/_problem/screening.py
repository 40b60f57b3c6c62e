"""The checks of a problem that must also work inside compiled code, where nothing can raise."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from aoii_jax._model.arrays import Index, Matrix, Value
from aoii_jax._model.errors import Status
from aoii_jax._model.source import EXACT, ROUNDED
from aoii_jax._numerics.loops import closure, first_true
from aoii_jax._numerics.m_matrix import off_diagonal
from aoii_jax._problem.given import Arrays, real_states


def status_of(given: Arrays, is_source: Callable[..., jax.Array], valid: jax.Array) -> Index:
    """Of a problem, where `valid` is the verdict on the channel and the other arguments."""
    cost, real = given.cost, real_states(given.size, given.real_size)
    if cost is not None:
        weights = off_diagonal(cost.weights)
        valid &= ((weights >= 0) & jnp.isfinite(weights)).all() & (weights > 0).any()
        valid &= (cost.grace >= 0) & jnp.isfinite(cost.grace) & (cost.cap > 0)
    return first_true(
        (~is_source(given.matrix, real), Status.INVALID_SOURCE),
        (~_irreducible(off_diagonal(given.matrix) > 0, real), Status.REDUCIBLE_SOURCE),
        (~valid, Status.INVALID_PARAMETER),
    )


def is_stochastic(P: Matrix, real: Value) -> jax.Array:
    """Whether its rows are probabilities, as far as rounding allows."""
    P = jnp.where(real[:, None], P, jnp.eye(len(P)))
    row_miss, column_miss = (jnp.abs(P.sum(axis) - 1).max() for axis in (1, 0))
    transposed = (column_miss <= EXACT) & (row_miss > EXACT)
    return (P >= 0).all() & (row_miss <= ROUNDED) & ~transposed


def is_generator(Q: Matrix, real: Value) -> jax.Array:
    """Whether its rows sum to zero as far as rounding allows, or its diagonal is left out."""
    Q = jnp.where(real[:, None], Q, 0.0)
    rates, diagonal = off_diagonal(Q), jnp.diagonal(Q)
    row_miss, column_miss = (
        (jnp.abs(rates.sum(axis) + diagonal) / jnp.maximum(rates.sum(axis), 1e-300)).max()
        for axis in (1, 0)
    )
    transposed = (column_miss <= EXACT) & (row_miss > EXACT)
    balanced = (diagonal == 0).all() | ((row_miss <= ROUNDED) & ~transposed)
    return jnp.isfinite(Q).all() & (rates >= 0).all() & balanced


def _irreducible(links: jax.Array, real: Value) -> jax.Array:
    """Whether state 0 reaches every real state, and every such state reaches it."""
    both = jnp.stack([links, links.T]) & real
    start = jnp.stack([~real, ~real]).at[:, 0].set(True)
    return closure(lambda seen: seen | (both & seen[:, None]).any(-1), start).all()
