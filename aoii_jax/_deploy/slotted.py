"""A policy in slotted time, as `Sampler` and the C header both read it."""

from typing import Any

from aoii_jax._model.arrays import Floats
from aoii_jax._model.channels import channel_of
from aoii_jax._model.errors import InputError
from aoii_jax._model.kinds import PAIR, Rule, kind_of
from aoii_jax._model.policies import Policy
from aoii_jax._model.slots import Slots, first_slot_from, slot_length


def slots_of(given: Any, slots: Any = None) -> Slots | None:
    """The slots of a solution or a saved policy, or those named for a bare policy."""
    mu = getattr(given, "mu", None)
    own = channel_of(mu).slots
    if slots is None:
        return own
    if not isinstance(slots, Slots):
        raise InputError(f"slots must be a Slots, such as Slots(0.8, 'late'), not {slots!r:.60}")
    if mu is not None and not (own and (own.timing, own.slot) == (slots.timing, slots.slot)):
        channel = own or "continuous time"
        raise InputError(
            f"the policy is for {channel}, not for the timing {slots.timing!r} with "
            f"slot={slots.slot}"
        )
    return slots


def rule_in_slots(rule: Rule, slots: Slots, fallback: float | None) -> Rule:
    """Its thresholds become the time from the first wrong slot to the first slot that sends."""
    if rule.idle is not None or rule.ladder is not None or fallback is not None:
        raise InputError("in slotted time a sensor runs thresholds, not a Poisson or tuned policy")
    length = slot_length(slots)

    def waits(thresholds: Floats) -> Floats:
        return (first_slot_from(thresholds, length) - 1) * length

    alternative = None if rule.alternative is None else waits(rule.alternative)
    return rule._replace(thresholds=waits(rule.thresholds), alternative=alternative)


def goes_by_agreed_state(policy: Policy, slots: Slots | None) -> bool:
    """Whether a threshold is that of the state last agreed on, in place of the estimate.

    The two differ under the timing "late", where an update can arrive stale.
    """
    return slots is not None and kind_of(policy) is not PAIR
