"""From 64 random bits to draws. Half of them are plenty for all but the jumps of the source."""

import jax
import jax.numpy as jnp
import numpy as np

from aoii_jax._model.arrays import Floats, Scalar


def uniform(bits: jax.Array) -> Scalar:
    """From the lower 32 bits."""
    return (bits.astype(jnp.uint32) + 0.5) * 2.0**-32


def fine_uniform(bits: jax.Array) -> Scalar:
    """From 53 bits, for a draw whose rare outcomes matter."""
    return (bits >> 11).astype(jnp.int64) * 2.0**-53


def exponential(bits: jax.Array) -> Scalar:
    """The float64 logarithm is not vectorized on a CPU, and 32 bits of input do not need it."""
    u = uniform(bits)
    return jnp.where(u < 0.01, u * (1 + u * (1 / 2 + u / 3)), -jnp.log((1 - u).astype(jnp.float32)))


def cumulative_of(weights: Floats) -> Floats:
    """The distribution function of each row, filled up to a power of two."""
    count, cumulative = weights.shape[1], np.cumsum(weights, 1)
    cumulative /= cumulative[:, -1:]
    return np.pad(cumulative, ((0, 0), (0, (1 << (count - 1).bit_length()) - count)), "edge")


def category(cumulative: jax.Array, row: jax.Array, level: Scalar) -> jax.Array:
    """The column in which that row passes `level`, by bisection."""
    found, stride = jnp.zeros_like(row), cumulative.shape[1]
    while stride := stride // 2:
        found += stride * (at(cumulative, row, found + stride - 1) <= level).astype(row.dtype)
    return found


def at(array: jax.Array, row: jax.Array, column: jax.Array | None = None) -> Scalar:
    """One entry, without the checks of its index."""
    index = row if column is None else row * array.shape[1] + column
    return array.reshape(-1).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
