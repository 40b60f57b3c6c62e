"""Taylor steps of N linear equations that share their rates, each with a step of its own.

Row j solves

    y' = y @ coupling - y * exit_rates - y * damped / delay + forcing

without its entry j, at one matrix product per term for all rows. Large systems save work in two
ways. Terms that are small enough are multiplied in single precision, in half the time. And a
damping that is far faster than the rates, which would make the steps tiny, is taken exactly: the
solution is a polynomial plus a transient (see `series`), and a few passes make the two consistent.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from aoii_jax._model.arrays import Carry, Matrix, Scalar, Value, Vector
from aoii_jax._numerics.blocks import block_rows
from aoii_jax._numerics.loops import batch_any, item
from aoii_jax._numerics.series import TERMS, TRANSIENT_TERMS, Series

# Term k of the forcing, as a polynomial in the time over `unit`.
Forcing = Callable[[jax.Array, Vector], jax.Array]
_Drift = Callable[[jax.Array], jax.Array]

TOLERANCE = 1e-12
# A step spans up to so many shortest holding times, for which `TERMS` are always enough.
_REACH = 3.0
_LOOSE = 1e6  # a tolerance that is this much looser allows twice that
_FIXED_REACH, _FIXED_TERMS = 1.0, 21  # reverse mode needs a fixed number of terms
_LEAST_GAIN = 0.02  # a pass cuts the error by a factor of the delay times the fastest rate
_PASS_TOLERANCE = 0.03 * TOLERANCE  # passes end some thirty times above their tolerance
LARGE = 33  # states; for fewer, the ways to save products are not worth their compilation
_SINGLE = 3e5  # times the negligible; a smaller term rounds by less than that in single precision


class System(NamedTuple):
    """The equations. With no delay, a damped entry stays zero, and its terms hold its inflow."""

    coupling: Matrix
    exit_rates: Vector
    delay: Scalar
    damped: jax.Array  # (rows, N)
    differentiable: bool = False  # in every mode, which is slower
    looseness: Value = 1.0  # a factor on the tolerance
    offset: jax.Array | None = None  # the rates act on y plus this, and the damping on y alone
    rows: Any = slice(None)  # the equations that are left, as an index

    def only(self, rows: Any) -> "System":
        return self._replace(damped=self.damped[rows], rows=rows)

    @property
    def others(self) -> jax.Array:
        index = jnp.arange(len(self.coupling))
        return index[self.rows, None] != index

    @property
    def large(self) -> bool:
        return len(self.coupling) >= LARGE and not self.differentiable

    @property
    def passes(self) -> jax.Array:
        """How many the damping needs to be taken exactly; zero if it is not fast enough."""
        gain = jnp.log(jnp.clip(self.delay * self.exit_rates.max(), 1e-100, 0.5))
        passes = jnp.ceil(jnp.log(_PASS_TOLERANCE * self.looseness) / gain).astype(int)
        fast = (self.delay > 0) & (passes <= TRANSIENT_TERMS) & (gain < np.log(_LEAST_GAIN))
        return jnp.where(self.large & fast, passes, 0)

    @property
    def reach(self) -> Vector:
        """The longest step of each row."""
        stiff = (self.delay > 0) & (self.passes == 0)
        damped = jnp.where(stiff, self.exit_rates + 1 / jnp.where(stiff, self.delay, 1.0), 0.0)
        rates = jnp.where(self.damped & (self.passes == 0), damped, self.exit_rates)
        fastest = jnp.maximum((rates * self.others).max(1), self.exit_rates.min())
        spans = _FIXED_REACH if self.differentiable else _REACH * (1 + (self.looseness >= _LOOSE))
        return spans / lax.stop_gradient(fastest)

    def drift(self, y: jax.Array, product: jax.Array | None = None) -> jax.Array:
        product = y @ self.coupling if product is None else product
        return (product - y * self.exit_rates) * self.others


def new_buffer(system: System, y: jax.Array) -> jax.Array:
    """For the terms. A sweep carries it along, since clearing it costs as much as a step."""
    count = 0 if system.differentiable else TERMS + system.large * TRANSIENT_TERMS
    n = len(system.coupling)
    return jnp.zeros((count, *y.shape[:-2], block_rows(n) if system.large else n, n))


def expand(
    system: System,
    y: jax.Array,
    step: Vector,
    forcing: Forcing,
    least: int,
    size: jax.Array,
    buffer: jax.Array,
) -> Series:
    """The solution from `y` over `step`, in `least` terms or all that `TOLERANCE * size` needs."""
    instant, size = system.damped & (system.delay == 0), system.looseness * size
    damping = jnp.where(
        system.damped & ~instant, 1 / jnp.where(system.delay > 0, system.delay, 1.0), 0.0
    )

    def following(k: jax.Array, term: jax.Array, drift: _Drift, unit: Vector) -> Carry:
        inflow = drift(term) + forcing(k, unit)
        later = jnp.where(instant, 0.0, inflow - damping * term) * (unit[:, None] / (k + 1))
        return later, jnp.where(instant, inflow, term)

    start = jnp.where(instant, 0.0, y)
    if system.differentiable:
        unit = system.reach
        terms: jax.Array = lax.scan(
            lambda term, k: following(k, term, system.drift, unit), start, jnp.arange(_FIXED_TERMS)
        )[1]
        return Series(terms, _FIXED_TERMS, 0, unit, system.delay)

    # One of the two ways takes no turn. A `cond` between them would copy the buffer twice.
    plain, unit = system.passes == 0, jnp.maximum(step, 1e-30 * system.reach)
    negligible = jnp.where(plain, TOLERANCE * size, jnp.inf)
    buffer, order = _series(
        system, partial(following, unit=unit), start, least * plain, negligible, buffer
    )
    if system.large:
        # The damping weighs term k by k! (delay / unit)^k, which must not magnify those left out.
        unit = jnp.where(plain, unit, jnp.maximum(step, TRANSIENT_TERMS * system.delay))
        buffer, order = _with_transient(system, y, unit, forcing, least, size, (buffer, order))
    return Series(buffer, order, system.passes, unit, system.delay)


def _series(
    system: System,
    following: Callable[[jax.Array, jax.Array, _Drift], Carry],
    start: jax.Array,
    least: jax.Array | int,
    negligible: jax.Array,
    buffer: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Store terms until the next is negligible. `following` gives that and the one to store."""
    weights = 1 / (negligible + 1e-300)
    # These keep single precision within its range.
    scale, fastest = negligible.max(-1, keepdims=True) + 1e-300, system.exit_rates.max()
    coupling = (system.coupling / fastest).astype(np.float32)

    def single(y: jax.Array) -> jax.Array:
        return (y * (1 / scale)).astype(np.float32) @ coupling * (scale * fastest)

    def add(carry: Carry) -> Carry:
        k, term, excess, buffer = carry

        def drift(y: jax.Array) -> jax.Array:
            y = y if system.offset is None else jnp.where(k == 0, y + system.offset, y)
            if not system.large:
                return system.drift(y)
            double = batch_any(excess > _SINGLE)
            return system.drift(y, lax.cond(double, lambda y: y @ system.coupling, single, y))

        later, stored = following(k, term, drift)
        buffer = lax.dynamic_update_index_in_dim(buffer, stored, k, 0)
        return k + 1, later, (jnp.abs(later) * weights).max(), buffer

    def running(carry: Carry) -> jax.Array:
        k, _, excess, _ = carry
        return (k < TERMS) & ((k < least) | batch_any(excess > 1))

    # The first term is far larger than what it changes by on a stiff source, so it is exact.
    first = jnp.zeros((), int), start, jnp.where(least > 0, jnp.inf, 0.0), buffer
    order, *_, buffer = lax.while_loop(running, add, first)
    return buffer, order


def _with_transient(
    system: System,
    y: jax.Array,
    unit: Vector,
    forcing: Forcing,
    least: int,
    size: jax.Array,
    buffer_and_order: Carry,
) -> Carry:
    """Damped entries follow the polynomial without inertia, and the others follow the transient."""
    damped, delay, passes = system.damped, system.delay, system.passes

    def one_pass(done: jax.Array, carry: Carry) -> Carry:
        # Under vmap a problem may have taken idle turns of the plain series, which do not count.
        before, order = carry
        known = order * (done > 0)

        def last(k: jax.Array, first: int, count: jax.Array) -> jax.Array:
            return jnp.where(k < count, item(before, first + k), 0.0)

        def slow(k: jax.Array, free: jax.Array, drift: _Drift) -> Carry:
            inflow = drift(jnp.where(damped, last(k, 0, known), free)) + forcing(k, unit)
            held = delay * (inflow - (k + 1) / unit[:, None] * last(k + 1, 0, known))
            later = jnp.where(damped, 0.0, inflow) * (unit[:, None] / (k + 1))
            return later, jnp.where(damped, held, free)

        def fast(k: jax.Array, carry: Carry) -> Carry:
            free, buffer = carry
            inflow = delay * system.drift(jnp.where(damped, free, last(k, TERMS, done)))
            stored = jnp.where(damped, free, -inflow)
            return inflow / (k + 1), lax.dynamic_update_index_in_dim(buffer, stored, TERMS + k, 0)

        def lowered(i: jax.Array, buffer: jax.Array) -> jax.Array:
            """In the others, each term of the transient takes in the slope of the next."""
            k = done - i
            term = item(buffer, TERMS + k - 1) + jnp.where(damped, 0.0, k * item(buffer, TERMS + k))
            return lax.dynamic_update_index_in_dim(buffer, term, TERMS + k - 1, 0)

        # An early pass need be no more accurate than its input.
        ahead = (delay * system.exit_rates.max()) ** (done + 1.0 - passes)
        negligible = _PASS_TOLERANCE * size * ahead
        start = y - last(0 * done, TERMS, done)
        buffer, order = _series(system, slow, start, least, negligible, before)
        _, buffer = lax.fori_loop(0, done + 1, fast, (y - buffer[0], buffer))
        return lax.fori_loop(0, done, lowered, buffer), order

    return lax.fori_loop(0, passes, one_pass, buffer_and_order)
