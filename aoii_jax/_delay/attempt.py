"""One attempt to send, which ends when the delay D is over or the source jumps.

In a state with the exit rate sigma, let M count the events of that rate within D. Then

    s   = E exp(-sigma D)                                   = P(M = 0),
    h_l = integral of u^l / l! exp(-sigma u) P(D > u) du    = P(M > l) / sigma^(l + 1).

For a gamma law of shape k and `z = sigma * mean`, M is negative binomial, and for a fixed time it
is Poisson. Both have `P(m + 1) / P(m) = z (1 + m / k) / ((m + 1) (1 + z / k))`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from aoii_jax._model.arrays import Value, Vector

# A state keeps this chance of a delivery where the true one is less, and so stays reachable. With a
# far smaller one, relative values grow until they call for thresholds that no table can hold.
_LEAST_SUCCESS = 1e-45
# A small tail is summed term by term. Far out, each term is then at most a third of the last.
_SUMMED_UP_TO, _TERMS = 2.0, 48


class Law(NamedTuple):
    """The (components,) of a gamma mixture. A fixed time has an infinite shape."""

    means: Vector
    shapes: Vector
    weights: Vector


class Attempt(NamedTuple):
    """By state."""

    success: Vector  # s
    moments: jax.Array  # (degree + 1, N) h; the first is the mean time of an attempt

    @staticmethod
    def of(law: Law, exit_rates: Vector, degree: int) -> "Attempt":
        success = jnp.exp(log_success(law, exit_rates)) @ law.weights
        moments = _moments(law, exit_rates[:, None], degree) @ law.weights
        return Attempt(jnp.maximum(success, _LEAST_SUCCESS), moments)


def log_success(law: Law, exit_rates: Vector, xp: Any = jnp) -> Value:
    """(N, components) the logarithm of s."""
    z, fixed = exit_rates[:, None] * law.means, xp.isinf(law.shapes)
    shapes = xp.where(fixed, 1.0, law.shapes)
    return -xp.where(fixed, z, shapes * xp.log1p(z / shapes))


def _moments(law: Law, sigma: jax.Array, degree: int) -> jax.Array:
    """(degree + 1, N, components) h."""
    z, log_none = sigma * law.means, log_success(law, sigma[:, 0])
    summed = z <= jnp.minimum(_SUMMED_UP_TO, law.shapes / 2)
    small = jnp.where(summed, z, 0.0)

    def ratio(m: Value) -> jax.Array:
        """`P(m + 1) / P(m)`, over z."""
        return (1 + m / law.shapes) / ((m + 1) * (1 + z / law.shapes))

    def horner(rest: jax.Array, m: Value) -> tuple[jax.Array, jax.Array]:
        """From `P(M > m) / P(m + 1)` to the same for m - 1."""
        return (1 + small * ratio(m) * rest,) * 2

    _, rests = lax.scan(horner, jnp.ones_like(z), jnp.arange(1.0, _TERMS + 1), reverse=True)
    chance, tail, moments = jnp.exp(log_none), -jnp.expm1(log_none), []
    scaled = chance  # P(m) / sigma^m, in which a short delay neither underflows nor divides by zero
    for m in range(degree + 1):
        chance, scaled = chance * z * ratio(m), scaled * law.means * ratio(m)
        moments.append(jnp.where(summed, scaled * rests[m], tail / sigma ** (m + 1)))
        tail -= chance
    return jnp.stack(moments)
