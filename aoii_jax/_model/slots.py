"""The channel of slotted time, and the conversion of ages to whole slots."""

import sys
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from aoii_jax._model.arrays import Value
from aoii_jax._model.checks import is_traced, one_of, positive
from aoii_jax._model.errors import InputError

TIMINGS = ("preempt", "late", "instant")
_ROUNDING = 1e-14  # so that 3 * 0.1 is three slots of 0.1


@dataclass(frozen=True, eq=False, init=False)
class Slots:
    """A lossy channel in slotted time. It stands wherever `mu` does.

    The source moves once per slot. In each slot the sensor sees it and may send, which is one
    sample. The age is one slot in the first slot that the monitor is wrong in.

    Args:
        success: the probability that an update gets through. `solve_batch` also takes an array.
        timing: when the monitor adopts an update that gets through. "preempt": in the next slot,
            unless the source has moved. "late": in the next slot, even if it has. "instant":
            before this slot is charged.
        slot: None if the source is a probability matrix; ages and budgets are then in slots. For a
            generator, the time between two looks at it; all is then in its unit of time.

    Example:
        >>> Slots(0.8, "late")
        Slots(success=0.8, timing='late', slot=None)
    """

    success: Value
    timing: str
    slot: float | None

    def __init__(self, success: Any = 1.0, timing: str = "preempt", slot: Any = None) -> None:
        one_of("the timing", timing, TIMINGS)
        if is_traced(slot):
            raise InputError("the slot must be a plain number: it has no derivative")
        self.__dict__.update(
            success=_checked_success(success),
            timing=timing,
            slot=None if slot is None else positive("the slot", slot),
        )
        if "jax" in sys.modules:
            register_slots()

    def __eq__(self, other: object) -> bool:
        same_kind = isinstance(other, Slots) and _labels(self) == _labels(other)
        return same_kind and np.array_equal(self.success, vars(other)["success"])

    def __hash__(self) -> int:
        return hash(_labels(self))


def _checked_success(success: Any) -> Value:
    """Traced values and those of a batch are screened by the compiled code."""
    if is_traced(success):
        return success
    if np.ndim(success):
        try:
            return np.array(success, dtype=float)
        except (TypeError, ValueError):
            raise InputError("the success probabilities must be numbers") from None
    if (number := positive("the success probability", success)) > 1:
        raise InputError(f"the success probability must be at most 1, not {success}")
    return number


def _labels(slots: Slots) -> tuple[str, float | None]:
    return slots.timing, slots.slot


def _rebuilt(labels: tuple[str, float | None], leaves: Any) -> Slots:
    slots = object.__new__(Slots)
    slots.__dict__.update(success=leaves[0], timing=labels[0], slot=labels[1])
    return slots


@cache
def register_slots() -> None:
    """Make Slots a pytree of its success probability, once JAX is loaded."""
    import jax

    jax.tree_util.register_pytree_node(Slots, lambda s: ((s.success,), _labels(s)), _rebuilt)


def slot_length(slots: Slots) -> float:
    """In the unit of ages and budgets."""
    return 1.0 if slots.slot is None else slots.slot


def first_slot_from(age: Value, length: Value, xp: Any = np) -> Value:
    """The number of the first wrong slot whose age is at least `age`: a threshold in slots."""
    return xp.maximum(xp.ceil(age / length * (1 - _ROUNDING)), 1.0)


def first_slot_past(age: Value, length: Value, xp: Any = np) -> Value:
    """The same for an age of more than `age`: the first slot that a grace does not cover."""
    return xp.floor(age / length * (1 + _ROUNDING)) + 1
