"""A sender that does not watch the source. One step runs to the next jump, sample or delivery.

Nothing aborts its transmission, so an update may arrive stale, and is adopted all the same. The
time to the next jump has no memory, so each step draws it afresh.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from aoii_jax._model.arrays import Scalar
from aoii_jax._simulation.draws import uniform
from aoii_jax._simulation.records import Stay, System


class State(NamedTuple):
    """The system before the samples and deliveries that are due."""

    source: jax.Array
    estimate: jax.Array
    age: Scalar
    aoi: Scalar
    carried: jax.Array  # the state in the last sample
    carried_age: Scalar
    until_sample: Scalar
    until_delivery: Scalar  # infinite if nothing is under way


def in_sync(source: jax.Array) -> State:
    zero = jnp.zeros(())
    return State(source, source, zero, zero, source, zero, zero, zero + jnp.inf)


def staggered(system: System, runs: State) -> State:
    """With the first samples of the runs spread evenly over one interval.

    Otherwise all would stop at the same point of a long interval, and share the bias of that.
    """
    assert system.timer is not None
    wait = system.timer.interval * jnp.arange(runs.age.size) / runs.age.size
    return runs._replace(until_sample=wait if system.clock is None else jnp.floor(wait))


def step(system: System, now: State, bits: jax.Array) -> tuple[State, Stay]:
    now, first = _delivered(now)
    samples = now.until_sample <= 0
    now = jax.tree.map(lambda a, b: jnp.where(samples, a, b), _sampled(system, now, bits), now)
    now, second = _delivered(now)  # on an instant channel

    source, wrong = now.source, now.source != now.estimate
    age, peak = jnp.where(wrong, now.age, 0.0), jnp.where(wrong, 0.0, now.age)
    until_jump = system.until_jump(source, bits)
    duration = jnp.minimum(until_jump, jnp.minimum(now.until_sample, now.until_delivery))
    stay = Stay(
        source=source,
        estimate=now.estimate,
        age=age,
        duration=duration,
        sent=jnp.where(samples, 0.0, jnp.inf),
        delivered=jnp.full((), jnp.inf),  # within the step
        samples=samples,
        deliveries=first | second,
        aoi=duration * (now.aoi + duration / 2),
        peak=peak,
    )
    new = now._replace(
        source=jnp.where(until_jump <= duration, system.following(source, bits), source),
        age=age + wrong * duration,
        aoi=now.aoi + duration,
        carried_age=now.carried_age + duration,
        until_sample=now.until_sample - duration,
        until_delivery=now.until_delivery - duration,
    )
    return new, stay


def _delivered(now: State) -> tuple[State, jax.Array]:
    """With the update adopted if it is due, and whether it was."""
    due = now.until_delivery <= 0
    new = now._replace(
        estimate=jnp.where(due, now.carried, now.estimate),
        aoi=jnp.where(due, now.carried_age, now.aoi),
        until_delivery=jnp.where(due, jnp.inf, now.until_delivery),
    )
    return new, due


def _sampled(system: System, now: State, bits: jax.Array) -> State:
    """With a new sample, which replaces any under way."""
    assert system.timer is not None
    (interval, waits), delay = system.timer, system.delay(bits)
    if system.clock is None:
        interval = jnp.where(waits, jnp.maximum(interval, delay), interval)
    else:  # the whole part of the draw counts the attempts that would fail
        lost, whole = delay >= 1, jnp.floor(interval + uniform(bits[2]))
        interval, delay = (
            jnp.where(waits & lost, 1.0, whole),
            jnp.where(lost, jnp.inf, system.clock.lag),
        )
    return now._replace(
        carried=now.source, carried_age=jnp.zeros(()), until_sample=interval, until_delivery=delay
    )
