"""The two senders that do not watch the source, set to a budget, with the rates that they have.

A threshold b on the AoI sends at the rate `1 / E max(b, D)`. Among senders that wait for each
delivery it has the least mean AoI, if b is the least with both

    E max(b, D) >= 1 / budget        and        2 b E max(b, D) >= E max(b, D)^2

(Sun, Uysal-Biyikoglu, Yates, Koksal and Shroff, "Update or Wait", 2017). In slots a sample is one
attempt, and the least b that keeps the budget is best.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import gammainc, gammaincc

from aoii_jax._model.channels import Channel
from aoii_jax._model.policies import AgePolicy, PeriodicPolicy
from aoii_jax._model.slots import slot_length

_LEAST_ARRIVING = 0.01  # of periodic updates, each of which the next one replaces


def periodic(channel: Channel, budget: float) -> tuple[PeriodicPolicy, float]:
    """It spends the budget, unless its period would be under a slot or too short for the delay."""
    if channel.slots:
        shortest = slot_length(channel.slots)
    else:
        shortest = _least(lambda b: _chance_within(channel, b) >= _LEAST_ARRIVING)
    period = max(1 / budget, shortest)
    return PeriodicPolicy(period), min(budget, 1 / period)


def least_aoi(channel: Channel, budget: float) -> tuple[AgePolicy, float]:
    """The threshold on the AoI that is best for the AoI itself."""
    if channel.slots:
        length = slot_length(channel.slots)
        rate = min(budget, 1 / length)
        return AgePolicy(length + (1 / rate - length) / channel.slots.success), rate

    def suffices(b: float) -> bool:
        first, second = _moments_of_max(channel, b)
        return first >= 1 / budget and 2 * b * first >= second

    threshold = _least(suffices)
    return AgePolicy(threshold), min(budget, 1 / _moments_of_max(channel, threshold)[0])


def _chance_within(channel: Channel, b: float) -> float:
    """`P(D <= b)`."""
    means, shapes, weights = channel.law
    with np.errstate(all="ignore"):
        return (
            np.where(np.isinf(shapes), means <= b, gammainc(shapes, shapes * b / means)) @ weights
        )


def _moments_of_max(channel: Channel, b: float) -> tuple[float, float]:
    """`E max(b, D)` and `E max(b, D)^2`."""
    (means, shapes, weights), within = channel.law, _chance_within(channel, b)
    with np.errstate(all="ignore"):
        first, second = (
            np.where(np.isinf(shapes), means > b, gammaincc(shapes + m, shapes * b / means))
            for m in (1, 2)
        )
    second = second * means**2 * (1 + 1 / shapes)
    return b * within + (first * means) @ weights, b**2 * within + second @ weights


def _least(holds: Callable[[float], bool]) -> float:
    """The least time from which on it holds, by bisection in the logarithm."""
    low, high = 1e-100, 1e100
    for _ in range(70):
        middle = float(np.sqrt(low * high))
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high
