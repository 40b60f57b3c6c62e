"""From the argument `mu` to the arrays and the solvers of continuous or slotted time."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from aoii_jax._continuous import screening as continuous
from aoii_jax._continuous.solvers import CLASSES as CONTINUOUS
from aoii_jax._model.arrays import Value
from aoii_jax._model.checks import is_traced
from aoii_jax._model.errors import InputError
from aoii_jax._model.kinds import KINDS
from aoii_jax._model.penalty import Penalty, departures, parts_of
from aoii_jax._model.slots import Slots, checked_channel, slot_length
from aoii_jax._numerics.padding import padded_array, padded_size, unpadded_array
from aoii_jax._problem.classes import PolicyClass
from aoii_jax._problem.cost import Cost
from aoii_jax._runtime.effort import Effort
from aoii_jax._runtime.programs import run
from aoii_jax._slotted import problem as slotted
from aoii_jax._slotted.solvers import CLASSES as SLOTTED
from aoii_jax._slotted.solvers import check_size


def channel_argument(mu: Any) -> Any:
    """One channel, with its rate or its success probability as a float64."""
    if not is_traced(mu):
        return jax.tree.map(np.float64, checked_channel(mu))
    if shape := jnp.shape(quality(mu)):
        name = "the success probability" if isinstance(mu, Slots) else "mu"
        raise InputError(f"{name} must be a single number, not of shape {shape}")
    return with_quality(mu, jnp.asarray(quality(mu), float))


def quality(mu: Any) -> Any:
    """The service rate or the success probability: what may differ between rows of a batch."""
    return mu.success if isinstance(mu, Slots) else mu


def with_quality(mu: Any, value: Any) -> Any:
    """The channel with another such number, which is not checked."""
    return jax.tree.map(lambda _: value, mu) if isinstance(mu, Slots) else value


def class_for(mu: Any, kind: str) -> PolicyClass:
    """What the channel, or its arrays, offer for a kind of policy."""
    if not isinstance(mu, Slots | slotted.Channel):
        return CONTINUOUS[kind]
    if kind not in SLOTTED:
        raise InputError(
            f"{KINDS[kind].description} is for continuous time; Slots takes thresholds"
        )
    return SLOTTED[kind]


def check_applies(mu: Any, kind: str, size: int, penalty: Penalty | None) -> None:
    """Refuse a problem that this kind of policy has no formula, time or memory for."""
    policies = class_for(mu, kind)
    policies.check_size(size)
    if isinstance(mu, Slots):
        check_size(size, policies.kind, mu.timing == "late", penalty is not None)
    # A traced grace or cap is screened by the compiled code.
    breaks = [part for part in departures(penalty) if part in ("grace", "cap")]
    breaks = [part for part in breaks if not is_traced(getattr(penalty, part))]
    if breaks and not policies.takes_breaks:
        raise InputError(
            f"{policies.kind.description} takes no penalty with a {' or a '.join(breaks)}"
        )


def given_of(matrices: Any, mu: Any, cost: Cost | None) -> Any:
    """The arrays that the solvers take, of one source or a stack of them."""
    if not isinstance(mu, Slots):
        return continuous.Given(matrices, mu, cost)
    if mu.slot is not None:
        matrices = _polled(matrices, np.float64(mu.slot))
    shared = slot_length(mu), mu.timing == "instant"
    length, instant = (np.full(np.shape(mu.success), value)[()] for value in shared)
    channel: Any = mu.success, length, instant, mu.timing == "late"
    return slotted.Given(matrices, slotted.Channel(*channel), cost)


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
        return run(slotted.polled, (), Q, length)
    padded = padded_array(Q, padded_size(len(Q)))
    P = run(slotted.polled, (), padded, length, effort=Effort.of(len(padded), repeated=True))
    return unpadded_array(np.array(P), len(Q))
