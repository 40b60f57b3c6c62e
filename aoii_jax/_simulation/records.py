"""What a run is given, what it carries from step to step, and what it sums.

In slots, times and ages count slots, and a slot is charged the AoII at its end.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from aoii_jax._model.arrays import Matrix, Scalar, Vector
from aoii_jax._model.penalty import accrued
from aoii_jax._simulation.delays import Delays
from aoii_jax._simulation.draws import at, category, exponential, fine_uniform, uniform
from aoii_jax._simulation.slots import Clock, summed_penalty


class Timer(NamedTuple):
    """A sender that does not watch the source."""

    interval: Scalar  # the period, or the threshold on the AoI
    waits: jax.Array  # for each update to arrive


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
    delays: Delays | None  # in place of `service`, unless they are exponential
    timer: Timer | None  # in place of the thresholds

    def until_jump(self, source: jax.Array, bits: jax.Array) -> Scalar:
        """From the lower half of the second word."""
        time = exponential(bits[1]) * at(self.holding, source)
        return time if self.clock is None else 1 + jnp.floor(time)

    def following(self, source: jax.Array, bits: jax.Array) -> jax.Array:
        """The next state, from the first word."""
        return category(self.cumulative, source, fine_uniform(bits[0]))

    def delay(self, bits: jax.Array) -> Scalar:
        """The time of a transmission, from the upper halves of two words."""
        if self.delays is None:
            return exponential(bits[1] >> 32) * self.service
        return self.delays.draw(exponential(bits[1] >> 32), uniform(bits[2] >> 32))


class Totals(NamedTuple):
    """Sums over steps."""

    time: Scalar
    area: Scalar
    penalty: Scalar
    wrong: Scalar
    samples: Scalar
    deliveries: Scalar
    aoi: Scalar  # its area
    peaks: Scalar  # of the AoII
    errors: Scalar  # that have ended


class Stay(NamedTuple):
    """What happened in one step, in which the source stays. Times count from its start."""

    source: jax.Array
    estimate: jax.Array
    age: Scalar
    duration: Scalar
    sent: Scalar  # infinite if nothing was
    delivered: Scalar
    samples: Scalar
    deliveries: Scalar
    aoi: Scalar  # the integral of the AoI, which in slots is half a slot too high
    peak: Scalar  # of an error that has ended, or zero

    @property
    def wrong(self) -> Scalar:
        """The time out of sync."""
        wrong = jnp.minimum(self.duration, self.delivered)
        return jnp.where(self.source == self.estimate, 0.0, wrong)

    def totals(self, system: System) -> Totals:
        wrong, clock = self.wrong, system.clock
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
        aoi = self.aoi if clock is None else self.aoi - self.duration / 2
        counts = self.samples, self.deliveries, aoi, self.peak, self.peak > 0
        return Totals(self.duration, area, penalty, wrong, *counts)
