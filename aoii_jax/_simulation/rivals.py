"""The two senders that do not watch the source, set to a budget, with the rates that they have.

A period T, whose updates arrive with the chance `q = P(D <= T)`, has the mean AoI

    (T (1 - q / 2) + E D [D <= T]) / q.

A threshold b on the AoI sends at the rate `1 / E max(b, D)`. Among senders that wait for each
delivery it has the least mean AoI, if b is the least with both

    E max(b, D) >= 1 / budget        and        2 b E max(b, D) >= E max(b, D)^2

(Sun, Uysal-Biyikoglu, Yates, Koksal and Shroff, "Update or Wait", 2017). In slots a sample is one
attempt, and the least b that keeps the budget is best.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import gammainc

from aoii_jax._model.channels import Channel
from aoii_jax._model.policies import AgePolicy, PeriodicPolicy
from aoii_jax._model.slots import slot_length

_PERIODS = np.geomspace(0.05, 20, 200)  # that are tried, in mean delays


def periodic(channel: Channel, budget: float) -> tuple[PeriodicPolicy, float]:
    """It spends the budget, unless a longer period has a lower mean AoI."""
    if channel.slots:
        period = max(1 / budget, slot_length(channel.slots))
    else:
        means, _, weights = channel.law
        # The AoI drops where the period reaches a fixed delay, so some of the means are tried too.
        own = np.unique(means)[:: 1 + len(means) // len(_PERIODS)]
        tried = np.maximum(np.append(_PERIODS * (means @ weights), own[own > 0]), 1 / budget)
        period = min(np.unique(tried + 1e-100), key=partial(_periodic_aoi, channel))
    return PeriodicPolicy(period), min(budget, 1 / period)


def _periodic_aoi(channel: Channel, period: float) -> float:
    arrives, delay, _ = _moments_within(channel, period)
    return (period * (1 - arrives / 2) + delay) / arrives if arrives > 1e-100 else np.inf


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


def _moments_within(channel: Channel, b: float) -> list[float]:
    """`E D^m [D <= b]` for m = 0, 1 and 2."""
    (means, shapes, weights), found = channel.law, []
    for m, whole in enumerate((1.0, means, means**2 * (1 + 1 / shapes))):
        with np.errstate(all="ignore"):
            share = np.where(np.isinf(shapes), means <= b, gammainc(shapes + m, shapes * b / means))
        found.append(share * whole @ weights)
    return found


def _moments_of_max(channel: Channel, b: float) -> tuple[float, float]:
    """`E max(b, D)` and `E max(b, D)^2`."""
    (chance, *within), (_, *whole) = _moments_within(channel, b), _moments_within(channel, 1e200)
    return b * chance + (whole[0] - within[0]), b**2 * chance + (whole[1] - within[1])


def _least(holds: Callable[[float], bool]) -> float:
    """The least time from which on it holds, by bisection in the logarithm."""
    low, high = 1e-100, 1e100
    for _ in range(70):
        middle = float(np.sqrt(low * high))
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high
