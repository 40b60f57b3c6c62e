"""Compiled replications. One step is one stay of the source, with all that happens during it.

In slots a stay lasts a geometric number of them, so a run costs the same however short they are.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from aoii_jax._model.arrays import Matrix, Scalar, Vector
from aoii_jax._model.penalty import accrued
from aoii_jax._simulation.delays import Delays
from aoii_jax._simulation.draws import at, category, exponential, fine_uniform, uniform
from aoii_jax._simulation.slots import Clock, attempts, summed_penalty

BLOCK = 31  # stays per draw of random numbers; a prime, so kept stays miss no phase of a cycle
KEPT = 128  # stays kept per replication for the quantiles


class System(NamedTuple):
    """The source, the channel and the policy.

    In slots, the whole parts of the two exponential times count the further slots of a stay, and
    the attempts that fail.
    """

    holding: Vector  # mean time in each state
    cumulative: jax.Array  # (N, a power of two) distribution function of the next state
    service: Scalar  # mean time of a transmission
    thresholds: Matrix  # [state, estimate]
    alternative: Matrix | None
    probability: Vector | None
    idle: Scalar | None  # mean wait of a Poisson sampler
    penalty: tuple[Matrix, Scalar, Scalar, Scalar] | None  # weights, power, grace and cap
    clock: Clock | None  # None in continuous time
    delays: Delays | None = None  # in place of `service`, unless they are exponential

    def delay(self, bits: jax.Array) -> Scalar:
        """The time of a transmission, from the upper halves of two words."""
        if self.delays is None:
            return exponential(bits[1] >> 32) * self.service
        return self.delays.draw(exponential(bits[1] >> 32), uniform(bits[2] >> 32))


class State(NamedTuple):
    """The system just after the source has jumped."""

    source: jax.Array
    estimate: jax.Array
    age: Scalar
    alternative: jax.Array  # this cycle uses the alternative thresholds
    agreed: jax.Array  # in slots, the state on which source and monitor last agreed


class Totals(NamedTuple):
    """Sums over stays."""

    time: Scalar
    area: Scalar
    penalty: Scalar
    wrong: Scalar
    samples: Scalar
    deliveries: Scalar


class Stay(NamedTuple):
    """What happened before the source jumped again. Times count from the start of the stay."""

    source: jax.Array
    estimate: jax.Array
    age: Scalar
    duration: Scalar
    sent: Scalar  # infinite if nothing was
    delivered: Scalar
    samples: Scalar

    @property
    def wrong(self) -> Scalar:
        """The time out of sync."""
        wrong = jnp.minimum(self.duration, self.delivered)
        return jnp.where(self.source == self.estimate, 0.0, wrong)

    def totals(self, system: System) -> Totals:
        wrong, clock = self.wrong, system.clock
        # A slot is charged the age at its end.
        area = penalty = wrong * (self.age + (wrong if clock is None else wrong + 1) / 2)
        if system.penalty is not None:
            weights, power, grace, cap = system.penalty
            if clock is None:
                ages = self.age, self.age + wrong
                before, after = (accrued(age, power, grace, cap, xp=jnp) for age in ages)
                cost = after - before
            else:
                cost = summed_penalty(self.age, wrong, clock.length, power, grace, cap)
            penalty = at(weights, self.source, self.estimate) * cost
        deliveries = jnp.isfinite(self.delivered)
        return Totals(self.duration, area, penalty, wrong, self.samples, deliveries)


class Runs(NamedTuple):
    """Replications under way, along the last axis."""

    state: State
    totals: Totals
    kept: jax.Array  # (KEPT, 3, replications) age, time out of sync and duration of some stays


def new_key(seed: jax.Array) -> jax.Array:
    """Philox is the fastest generator on a CPU, but older releases of JAX lack it."""
    seed -= jax.config.values["jax_random_seed_offset"]  # which would be compiled in, and stored
    try:
        return jax.random.key(seed, impl="philox4x32")
    except ValueError:
        return jax.random.key(seed, impl="threefry2x32")


def split_key(count: int, key: jax.Array) -> jax.Array:
    """The data of `count` independent keys."""
    return jax.random.key_data(jax.random.split(key, count))


def begin(sources: jax.Array) -> Runs:
    """Each replication in sync on its source state."""
    totals = Totals(*jnp.zeros((len(Totals._fields), sources.size)))
    return Runs(jax.vmap(_in_sync)(sources), totals, jnp.zeros((KEPT, 3, sources.size)))


def advance(system: System, runs: Runs, key: jax.Array, span: jax.Array, kept: jax.Array) -> Runs:
    """Run the blocks from `span[0]` to `span[1]`. Stays are kept evenly over the span `kept`."""
    stay = jax.vmap(partial(_stay, system), (0, 1))

    def step(carry: tuple[State, Totals], draws: jax.Array) -> tuple[tuple[State, Totals], None]:
        state, done = stay(carry[0], draws)
        return (state, jax.tree.map(jnp.add, carry[1], done.totals(system))), None

    def block(k: jax.Array, runs: Runs) -> Runs:
        draws = _draws(system, jax.random.fold_in(key, k), (BLOCK, runs.state.age.size))
        _, first = stay(runs.state, draws[0])
        slot = jnp.maximum(k - kept[0], 0) * KEPT // (kept[1] - kept[0])
        stays = runs.kept.at[slot].set(jnp.stack([first.age, first.wrong, first.duration]))
        return Runs(*lax.scan(step, runs[:2], draws)[0], stays)

    return lax.fori_loop(span[0], span[1], block, runs)


def record(count: int, system: System, source: jax.Array, key: jax.Array) -> Stay:
    """Every stay of one short run."""
    draws = _draws(system, key, (count, 1))[:, :, 0]
    return lax.scan(partial(_stay, system), _in_sync(source), draws)[1]


def _in_sync(source: jax.Array) -> State:
    return State(source, source, jnp.zeros(()), jnp.asarray(False), source)


def _draws(system: System, key: jax.Array, shape: tuple[int, int]) -> jax.Array:
    """(stays, words, replications) random bits; a third word only where it is used."""
    words = 2 if all(x is None for x in (system.probability, system.idle, system.delays)) else 3
    return jax.random.bits(key, (shape[0], words, shape[1]), jnp.uint64)


def _stay(system: System, now: State, bits: jax.Array) -> tuple[State, Stay]:
    stay = (_timed if system.clock is None else _slotted)(system, now, bits)
    source, agreed, alternative = now.source, now.agreed, now.alternative
    estimate = jnp.where(jnp.isfinite(stay.delivered), source, now.estimate)
    # A stale update arrives as the stay ends, too late to end the cycle.
    synced = (now.estimate == source) | (stay.delivered < stay.duration)
    if system.clock is not None:
        agreed = jnp.where(synced, source, agreed)
    if system.probability is not None:
        alternative = jnp.where(
            synced, uniform(bits[2]) < at(system.probability, estimate), alternative
        )
    following = category(system.cumulative, source, fine_uniform(bits[0]))
    age = jnp.where(synced | (following == estimate), 0.0, now.age + stay.duration)
    return State(following, estimate, age, alternative, agreed), stay


def _timed(system: System, now: State, bits: jax.Array) -> Stay:
    duration = exponential(bits[1]) * at(system.holding, now.source)
    sent = jnp.maximum(_threshold(system, now, now.estimate) - now.age, 0.0)
    if system.idle is not None:
        sent += exponential(bits[2]) * system.idle
    sent = jnp.where((now.source != now.estimate) & (sent < duration), sent, jnp.inf)
    # A jump before the transmission ends preempts it.
    delivered = sent + system.delay(bits)
    delivered = jnp.where(delivered < duration, delivered, jnp.inf)
    return Stay(now.source, now.estimate, now.age, duration, sent, delivered, jnp.isfinite(sent))


def _slotted(system: System, now: State, bits: jax.Array) -> Stay:
    """The slots of the stay are numbered from 0, and slot k has the age `now.age + k + 1`."""
    clock = system.clock
    assert clock is not None
    duration = 1 + jnp.floor(exponential(bits[1]) * at(system.holding, now.source))
    column = jnp.where(clock.by_agreement, now.agreed, now.estimate)
    sent = jnp.maximum(_threshold(system, now, column) - now.age - 1, 0.0)
    sent = jnp.where((now.source != now.estimate) & (sent < duration), sent, jnp.inf)
    failures = jnp.floor(system.delay(bits))
    samples, delivered = attempts(clock, sent, failures, duration)
    return Stay(now.source, now.estimate, now.age, duration, sent, delivered, samples)


def _threshold(system: System, now: State, column: jax.Array) -> Scalar:
    threshold = at(system.thresholds, now.source, column)
    if system.alternative is None:
        return threshold
    return jnp.where(now.alternative, at(system.alternative, now.source, column), threshold)
