"""Explicit steps of N linear equations that share their rates, each with a step of its own.

Row j solves `y' = y @ coupling - y * exit_rates - y * drained / delay + forcing` without its entry
j, at one matrix product per Taylor term for all rows. A drain that is far faster than the rates
would make the steps tiny. It is then taken exactly: the solution is a polynomial, plus another one
times `exp(-t / delay)`, and a few passes make the two consistent. Terms that are small enough are
multiplied in single precision, in half the time.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from aoii_jax._model.arrays import Carry, Matrix, Scalar, Value, Vector
from aoii_jax._numerics.loops import batch_any

# Term k of the forcing, as a polynomial in the time over `unit`.
Forcing = Callable[[jax.Array, Vector], jax.Array]
_Drift = Callable[[jax.Array], jax.Array]

TOLERANCE = 1e-12
# A step spans up to so many shortest holding times, and so many terms are always enough for it.
_REACH, TERMS = 3.0, 36
_SMOOTH_REACH, _SMOOTH_TERMS = 1.0, 21  # reverse mode needs a fixed number of terms
_PASSES, _LEAST_GAIN = 7, 0.02  # each gains a factor of the delay times the fastest rate
LARGE = 33  # states; for fewer, the ways to save products are not worth their compilation
_SINGLE = 3e5  # a term that exceeds the negligible by less rounds by less in single precision
_BLOCKS = 4
_AT_ONCE = 4  # terms that are summed in one pass through memory


class System(NamedTuple):
    """The equations. With no delay, a drained entry stays zero, and its terms hold its inflow."""

    coupling: Matrix
    exit_rates: Vector
    delay: Scalar
    drained: jax.Array  # (rows, N)
    smooth: bool = False  # differentiable in every mode, and slower
    looser: Value = 1.0  # a factor on the tolerance
    offset: jax.Array | None = None  # the rates act on y plus this, and the drain on y alone
    rows: Any = slice(None)  # the equations that are left, as an index

    def only(self, rows: Any) -> "System":
        return self._replace(drained=self.drained[rows], rows=rows)

    @property
    def others(self) -> jax.Array:
        index = jnp.arange(len(self.coupling))
        return index[self.rows, None] != index

    @property
    def large(self) -> bool:
        return len(self.coupling) >= LARGE and not self.smooth

    @property
    def passes(self) -> jax.Array:
        """How many the drain needs to be taken exactly; zero if it is not fast enough."""
        gain = jnp.log(jnp.clip(self.delay * self.exit_rates.max(), 1e-100, 0.5))
        passes = jnp.ceil(jnp.log(TOLERANCE * self.looser) / gain).astype(int)
        fast = (self.delay > 0) & (passes <= _PASSES) & (gain < np.log(_LEAST_GAIN))
        return jnp.where(self.large & fast, passes, 0)

    @property
    def reach(self) -> Vector:
        """The longest step of each row."""
        stiff = (self.delay > 0) & (self.passes == 0)
        drained = jnp.where(stiff, self.exit_rates + 1 / jnp.where(stiff, self.delay, 1.0), 0.0)
        rates = jnp.where(self.drained & (self.passes == 0), drained, self.exit_rates)
        fastest = jnp.maximum((rates * self.others).max(1), self.exit_rates.min())
        return (_SMOOTH_REACH if self.smooth else _REACH) / lax.stop_gradient(fastest)

    def drift(self, y: jax.Array, product: jax.Array | None = None) -> jax.Array:
        product = y @ self.coupling if product is None else product
        return (product - y * self.exit_rates) * self.others


class Curve(NamedTuple):
    """A solution. Its terms are in `t / unit`, and then those of the layer in `t / delay`."""

    terms: jax.Array  # (count, ..., rows, N), of which most are stale
    order: jax.Array | int
    layer_order: jax.Array | int
    unit: Vector
    delay: Scalar

    def totals(self, *factors: jax.Array) -> list[jax.Array]:
        """The sum of the terms times each of the (count, rows) factors."""
        if isinstance(self.order, int):
            return [(own[..., None] * self.terms).sum(0) for own in factors]
        plain, layer = (-(-count // _AT_ONCE) for count in (self.order, self.layer_order))
        k = np.arange(len(self.terms))[:, None]
        used = (k < self.order) | ((k >= TERMS) & (k < TERMS + self.layer_order))
        factors = tuple(jnp.where(used, own, 0.0) for own in factors)

        def add(first: jax.Array, own: jax.Array, total: jax.Array) -> jax.Array:
            for k in range(_AT_ONCE):
                factor, term = _item(own, first + k)[:, None], _item(self.terms, first + k)
                total += jnp.where(factor == 0, 0.0, factor * term)
            return total

        def step(i: jax.Array, totals: list[jax.Array]) -> list[jax.Array]:
            first = jnp.where(i < plain, i * _AT_ONCE, (i - plain) * _AT_ONCE + TERMS)
            return list(map(partial(add, first), factors, totals))

        return lax.fori_loop(0, plain + layer, step, [jnp.zeros_like(self.terms[0])] * len(factors))

    def basis(self, t: Vector) -> jax.Array:
        """(count, 2, N): the factor of each term at the time t, and its derivative."""
        powers = _powers(t / self.unit, min(len(self.terms), TERMS))
        found = jnp.stack([powers, _derivative(powers) / self.unit], 1)
        found = jnp.where(np.arange(len(found))[:, None, None] < self.order, found, 0.0)
        if len(self.terms) <= TERMS:
            return found
        delay, z = self._layer_time(t)
        powers = _powers(z, _PASSES + 1) * jnp.exp(-z)
        layer = jnp.stack([powers, (_derivative(powers) - powers) / delay], 1)
        layer = jnp.where(np.arange(len(layer))[:, None, None] < self.layer_order, layer, 0.0)
        return jnp.concatenate([found, layer])

    def integrals(self, t: Vector, degree: int) -> jax.Array:
        """(count, degree + 1, N): the integral up to t of each factor times each power of time."""
        count, m = min(len(self.terms), TERMS), np.arange(degree + 1)
        sums = (np.arange(1.0, count + 1)[:, None] + m)[:, :, None]
        found = _powers(t / self.unit, count)[:, None] * t * _powers(t, degree + 1) / sums
        if len(self.terms) <= TERMS:
            return found
        # Rounding grows in this recurrence, but less than the terms shrink.
        delay, z = self._layer_time(t)
        gammas, powers = [-jnp.expm1(-z)], _powers(z, _PASSES + degree + 1) * jnp.exp(-z)
        for k in range(1, len(powers)):
            gammas.append(k * gammas[-1] - powers[k])
        layer = jnp.stack(gammas)[np.arange(_PASSES + 1)[:, None] + m] * delay ** (m[:, None] + 1)
        return jnp.concatenate([found, layer])

    def _layer_time(self, t: Vector) -> tuple[Scalar, Vector]:
        delay = jnp.where(self.delay > 0, self.delay, 1.0)
        return delay, jnp.minimum(t / delay, 200.0)


def workspace(system: System, y: jax.Array) -> jax.Array:
    """Room for the terms. A sweep carries it along, since clearing it costs as much as a step."""
    count = 0 if system.smooth else TERMS + system.large * (_PASSES + 1)
    n = len(system.coupling)
    return jnp.zeros((count, *y.shape[:-2], -(-n // _BLOCKS) if system.large else n, n))


def by_blocks(
    system: System, function: Callable[[Any, jax.Array], Carry], step: Vector, room: jax.Array
) -> Carry:
    """`function(rows, room)`, which returns arrays of shape (..., rows, any) and the room.

    Rows with steps of like length need as many terms, and a block of them stays in the cache.
    """
    if not system.large:
        return function(slice(None), room)
    n, width = len(step), room.shape[-2]
    spare, order = _BLOCKS * width - n, jnp.argsort(step)
    blocks = jnp.pad(order, (spare, 0), "edge").reshape(_BLOCKS, width)
    stacked: Any
    room, stacked = lax.scan(lambda room, rows: function(rows, room)[::-1], room, blocks)
    place = jnp.argsort(order) + spare

    def joined(leaf: jax.Array) -> jax.Array:
        return take(jnp.moveaxis(leaf, 0, -3).reshape(*leaf.shape[1:-2], -1, leaf.shape[-1]), place)

    return jax.tree.map(joined, stacked), room


def take(y: jax.Array, rows: Any) -> jax.Array:
    """`y[..., rows, :]`, without the checks that would slow it."""
    return y.at[..., rows, :].get(mode="clip", wrap_negative_indices=False)


def expand(
    system: System,
    y: jax.Array,
    step: Vector,
    forcing: Forcing,
    least: int,
    size: jax.Array,
    room: jax.Array,
) -> Curve:
    """The solution from `y` over `step`, in `least` terms or all that `TOLERANCE * size` needs."""
    instant, size = system.drained & (system.delay == 0), system.looser * size
    drain = jnp.where(
        system.drained & ~instant, 1 / jnp.where(system.delay > 0, system.delay, 1.0), 0.0
    )

    def following(k: jax.Array, term: jax.Array, drift: _Drift, unit: Vector) -> Carry:
        inflow = drift(term) + forcing(k, unit)
        later = jnp.where(instant, 0.0, inflow - drain * term) * (unit[:, None] / (k + 1))
        return later, jnp.where(instant, inflow, term)

    start = jnp.where(instant, 0.0, y)
    if system.smooth:
        unit = system.reach
        terms: jax.Array = lax.scan(
            lambda term, k: following(k, term, system.drift, unit), start, jnp.arange(_SMOOTH_TERMS)
        )[1]
        return Curve(terms, _SMOOTH_TERMS, 0, unit, system.delay)

    # One of the two ways takes no turn. A `cond` between them would copy the room twice.
    plain, unit = system.passes == 0, jnp.maximum(step, 1e-30 * system.reach)
    negligible = jnp.where(plain, TOLERANCE * size, jnp.inf)
    room, order = _series(
        system, partial(following, unit=unit), start, least * plain, negligible, room
    )
    if system.large:
        unit = jnp.where(plain, unit, jnp.maximum(step, system.delay))
        room, order = _layered(system, y, unit, forcing, least, size, (room, order))
    return Curve(room, order, system.passes, unit, system.delay)


def _series(
    system: System,
    following: Callable[[jax.Array, jax.Array, _Drift], Carry],
    start: jax.Array,
    least: jax.Array | int,
    negligible: jax.Array,
    room: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Store terms until the next is negligible. `following` gives that and the one to store."""
    weights = 1 / (negligible + 1e-300)
    # These keep single precision within its range.
    scale, fastest = negligible.max(-1, keepdims=True) + 1e-300, system.exit_rates.max()
    coupling = (system.coupling / fastest).astype(np.float32)

    def single(y: jax.Array) -> jax.Array:
        return (y * (1 / scale)).astype(np.float32) @ coupling * (scale * fastest)

    def add(carry: Carry) -> Carry:
        k, term, excess, room = carry

        def drift(y: jax.Array) -> jax.Array:
            y = y if system.offset is None else jnp.where(k == 0, y + system.offset, y)
            if not system.large:
                return system.drift(y)
            double = batch_any(excess > _SINGLE)
            return system.drift(y, lax.cond(double, lambda y: y @ system.coupling, single, y))

        later, stored = following(k, term, drift)
        room = lax.dynamic_update_index_in_dim(room, stored, k, 0)
        return k + 1, later, (jnp.abs(later) * weights).max(), room

    def running(carry: Carry) -> jax.Array:
        k, _, excess, _ = carry
        return (k < TERMS) & ((k < least) | batch_any(excess > 1))

    # The first term is far larger than what it changes by on a stiff source, so it is exact.
    first = jnp.zeros((), int), start, jnp.where(least > 0, jnp.inf, 0.0), room
    order, *_, room = lax.while_loop(running, add, first)
    return room, order


def _layered(
    system: System,
    y: jax.Array,
    unit: Vector,
    forcing: Forcing,
    least: int,
    size: jax.Array,
    room_and_order: Carry,
) -> Carry:
    """Drained entries follow the polynomial without inertia, and the others follow the layer."""
    drained, delay, passes = system.drained, system.delay, system.passes

    def one_pass(done: jax.Array, carry: Carry) -> Carry:
        # Under vmap a problem may have taken idle turns of the plain series, which do not count.
        before, known = carry[0], carry[1] * (done > 0)

        def last(k: jax.Array, first: int, count: jax.Array) -> jax.Array:
            return jnp.where(k < count, _item(before, first + k), 0.0)

        def slow(k: jax.Array, free: jax.Array, drift: _Drift) -> Carry:
            inflow = drift(jnp.where(drained, last(k, 0, known), free)) + forcing(k, unit)
            held = delay * (inflow - (k + 1) / unit[:, None] * last(k + 1, 0, known))
            later = jnp.where(drained, 0.0, inflow) * (unit[:, None] / (k + 1))
            return later, jnp.where(drained, held, free)

        def fast(k: jax.Array, carry: Carry) -> Carry:
            free, room = carry
            inflow = delay * system.drift(jnp.where(drained, free, last(k, TERMS, done)))
            stored = jnp.where(drained, free, (k + 1) * last(k + 1, TERMS, done) - inflow)
            return inflow / (k + 1), lax.dynamic_update_index_in_dim(room, stored, TERMS + k, 0)

        # An early pass need be no more accurate than its input.
        negligible = TOLERANCE * size * (delay * system.exit_rates.max()) ** (done + 1.0 - passes)
        start = y - last(0 * done, TERMS, done)
        room, order = _series(system, slow, start, least, negligible, before)
        return lax.fori_loop(0, done + 1, fast, (y - room[0], room))[1], order

    return lax.fori_loop(0, passes, one_pass, room_and_order)


def _powers(x: Vector, count: int) -> jax.Array:
    """(count, N) by binary digits, which is one fused operation and has derivatives at zero."""
    k, total = np.arange(count)[:, None], jnp.ones(())
    for digit in range((count - 1).bit_length()):
        total, x = total * jnp.where(k >> digit & 1, x, 1.0), x * x
    return total


def _derivative(powers: jax.Array) -> jax.Array:
    return jnp.roll(powers, 1, 0) * np.arange(len(powers))[:, None]


def _item(stack: jax.Array, k: jax.Array) -> jax.Array:
    return lax.dynamic_index_in_dim(stack, k, keepdims=False, allow_negative_indices=False)
