"""From a `Channel` to its arrays and its solvers."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from aoii_jax._continuous.solvers import SOLVERS as CONTINUOUS
from aoii_jax._delay.solvers import SOLVERS as DELAY
from aoii_jax._model.arrays import Value
from aoii_jax._model.channels import Channel, channel_of
from aoii_jax._model.checks import is_traced
from aoii_jax._model.errors import InputError
from aoii_jax._model.kinds import KINDS
from aoii_jax._model.penalty import Penalty, departures, parts_of
from aoii_jax._numerics.padding import padded_array, padded_size, unpadded_array
from aoii_jax._problem.classes import PolicyClass
from aoii_jax._problem.cost import Cost
from aoii_jax._runtime.effort import Effort
from aoii_jax._runtime.programs import run
from aoii_jax._slotted.problem import polled
from aoii_jax._slotted.solvers import SOLVERS as SLOTTED

FAMILIES = {"continuous": CONTINUOUS, "slotted": SLOTTED, "delay": DELAY}


def channel_argument(mu: Any) -> Channel:
    """One channel, whose numbers are float64."""
    channel = channel_of(mu)
    if not is_traced(channel.mu):
        return mapped(np.float64, channel.checked())
    channel = mapped(partial(jnp.asarray, dtype=float), channel)
    if shape := shape_of(channel):
        raise InputError(f"mu must be a single number or channel, not of shape {shape}")
    return channel


def mapped(function: Callable[[Value], Value], channel: Channel) -> Channel:
    """With the function applied to each of its arrays. The result is not checked."""
    mu = jax.tree.map(function, channel.mu, is_leaf=lambda x: isinstance(x, list | tuple))
    return replace(channel, mu=mu)


def shape_of(channel: Channel) -> tuple[int, ...]:
    """The leading axes of a batch of channels."""
    shape = np.shape(jax.tree.leaves(channel.mu)[0])
    return shape[: len(shape) - channel.axes]


def broadcast(channel: Channel, shape: tuple[int, ...]) -> Channel:
    """With these leading axes."""
    return mapped(lambda part: part * np.ones(shape + (1,) * channel.axes), channel)


def class_for(channel: Channel, kind: str) -> PolicyClass:
    """What the channel offers for a kind of policy."""
    if (policies := FAMILIES[channel.family].class_of(kind)) is None:
        raise channel.refusal(KINDS[kind].description)
    return policies


def check_applies(channel: Channel, kind: str, size: int, penalty: Penalty | None) -> None:
    """Refuse a problem that this kind of policy has no formula, time or memory for."""
    policies = class_for(channel, kind)
    policies.check_size(size, channel, penalty is not None)
    # A traced grace or cap is screened by the compiled code.
    breaks = [part for part in departures(penalty) if part in ("grace", "cap")]
    breaks = [part for part in breaks if not is_traced(getattr(penalty, part))]
    if breaks and not policies.takes_breaks:
        what = f"penalty with a {' or a '.join(breaks)}"
        if not class_for(channel, "estimate").takes_breaks:  # then no other policy would help
            raise channel.refusal(f"a {what}")
        raise InputError(f"{policies.kind.description} takes no {what}")


def given_of(matrices: Any, channel: Channel, cost: Cost | None) -> Any:
    """The arrays that the solvers take, of one source or a stack of them."""
    if channel.slots and not channel.takes_chain:
        matrices = _polled(matrices, np.float64(channel.slots.slot))
    return FAMILIES[channel.family].given(matrices, channel, cost)


def cost_of(penalty: Penalty | None, size: int) -> Cost | None:
    """The arrays of a checked penalty."""
    if penalty is None:
        return None
    xp: Any = jnp if is_traced(penalty) else np
    weights, power, grace, cap = parts_of(penalty, size)
    times = (xp.asarray(time, float) for time in (grace, cap))
    return Cost(xp.asarray(weights, float).T, xp.asarray(power, np.int64), *times)


def _polled(Q: Value, length: Value) -> Value:
    """The probabilities of one slot, for a generator or a stack of them."""
    if Q.ndim == 3:
        each = partial(_polled, length=length)
        return jax.lax.map(each, Q) if is_traced(Q) else np.stack([each(one) for one in Q])
    if is_traced(Q):
        return run(polled, (), Q, length)
    padded = padded_array(Q, padded_size(len(Q)))
    P = run(polled, (), padded, length, effort=Effort.of(len(padded), repeated=True))
    return unpadded_array(np.array(P), len(Q))
