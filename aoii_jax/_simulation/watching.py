"""A sender that watches the source. One step is one stay of the source, with all that it holds.

In slots a stay lasts a geometric number of them, so a run costs the same however short they are.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from aoii_jax._model.arrays import Scalar
from aoii_jax._simulation.draws import at, exponential, uniform
from aoii_jax._simulation.records import Stay, System
from aoii_jax._simulation.slots import attempts


class State(NamedTuple):
    """The system just after the source has jumped."""

    source: jax.Array
    estimate: jax.Array
    age: Scalar
    aoi: Scalar
    alternative: jax.Array  # this cycle uses the alternative thresholds
    agreed: jax.Array  # in slots, the state on which source and monitor last agreed


class _Sending(NamedTuple):
    """In one stay. Times are infinite for what does not happen."""

    first: Scalar  # when the first sample is taken
    samples: Scalar
    taken: Scalar  # when the delivered sample was taken
    delivered: Scalar


def in_sync(source: jax.Array) -> State:
    return State(source, source, jnp.zeros(()), jnp.zeros(()), jnp.asarray(False), source)


def step(system: System, now: State, bits: jax.Array) -> tuple[State, Stay]:
    source, agreed, alternative = now.source, now.agreed, now.alternative
    duration, following = system.until_jump(source, bits), system.following(source, bits)
    sending = (_timed if system.clock is None else _slotted)(system, now, duration, bits)
    arrives = jnp.isfinite(sending.delivered)
    estimate = jnp.where(arrives, source, now.estimate)
    # A stale update arrives as the stay ends, too late to end the cycle.
    synced = (now.estimate == source) | (sending.delivered < duration)
    if system.clock is not None:
        agreed = jnp.where(synced, source, agreed)
    if system.probability is not None:
        drawn = uniform(bits[2]) < at(system.probability, estimate)
        alternative = jnp.where(synced, drawn, alternative)

    ends, until = synced | (following == estimate), jnp.minimum(sending.delivered, duration)
    peak = jnp.where(ends & (now.estimate != source), now.age + until, 0.0)
    fall = jnp.where(arrives, now.aoi + sending.taken, 0.0)  # of the AoI
    aoi = duration * (now.aoi + duration / 2) - fall * (duration - until)
    ages = jnp.where(ends, 0.0, now.age + duration), now.aoi + duration - fall
    times = duration, sending.first, sending.delivered
    stay = Stay(source, now.estimate, now.age, *times, sending.samples, arrives, aoi, peak)
    return State(following, estimate, *ages, alternative, agreed), stay


def _timed(system: System, now: State, duration: Scalar, bits: jax.Array) -> _Sending:
    sent = jnp.maximum(_threshold(system, now, now.estimate) - now.age, 0.0)
    if system.idle is not None:
        sent += exponential(bits[2]) * system.idle
    sent = jnp.where((now.source != now.estimate) & (sent < duration), sent, jnp.inf)
    # A jump before the transmission ends preempts it.
    delivered = sent + system.delay(bits)
    delivered = jnp.where(delivered < duration, delivered, jnp.inf)
    return _Sending(sent, jnp.isfinite(sent), sent, delivered)


def _slotted(system: System, now: State, duration: Scalar, bits: jax.Array) -> _Sending:
    """The slots of the stay are numbered from 0, and slot k has the age `now.age + k + 1`."""
    clock = system.clock
    assert clock is not None
    column = jnp.where(clock.by_agreement, now.agreed, now.estimate)
    sent = jnp.maximum(_threshold(system, now, column) - now.age - 1, 0.0)
    sent = jnp.where((now.source != now.estimate) & (sent < duration), sent, jnp.inf)
    samples, delivered = attempts(clock, sent, jnp.floor(system.delay(bits)), duration)
    return _Sending(sent, samples, delivered - clock.lag, delivered)


def _threshold(system: System, now: State, column: jax.Array) -> Scalar:
    threshold = at(system.thresholds, now.source, column)
    if system.alternative is None:
        return threshold
    return jnp.where(now.alternative, at(system.alternative, now.source, column), threshold)
