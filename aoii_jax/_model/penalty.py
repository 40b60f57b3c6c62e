"""What it costs for the monitor to be wrong."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from aoii_jax._model.arrays import Value
from aoii_jax._model.axes import STATE_ESTIMATE
from aoii_jax._model.checks import is_traced, positive, whole
from aoii_jax._model.errors import InputError
from aoii_jax._model.source import from_data_frame
from aoii_jax._model.states import state_order
from aoii_jax._model.text import numbered

HIGHEST_POWER = 4


@dataclass(frozen=True, eq=False, init=False)
class Penalty:
    """`weights[state, estimate] * min(age - grace, cap) ** power`, and zero before age `grace`.

    The default is the age itself. It is a pytree of the weights, the grace and the cap.

    Args:
        weights: (N, N), not negative; the diagonal is not used. A data frame, or what
            `read_weights` returns, is matched to the source by name, and an array by position.
            The penalty of a solution has the names of its source.
        power: a whole number from 0 to 4.
        grace, cap: in the source's unit of time.

    Example:
        >>> Penalty(power=0, grace=5)  # the share of time wrong for longer than 5
        Penalty(weights=None, power=0, grace=5.0, cap=inf)
    """

    weights: Value
    power: int
    grace: Value
    cap: Value

    def __init__(
        self, weights: Any = None, power: int = 1, grace: Any = 0.0, cap: Any = math.inf
    ) -> None:
        if (
            isinstance(power, bool)
            or is_traced(power)
            or whole("the power", power, 0) > HIGHEST_POWER
        ):
            raise InputError(f"the power must be a whole number from 0 to 4, not {power}")
        states = None
        if hasattr(weights, "columns"):
            weights, states = from_data_frame(weights, STATE_ESTIMATE)
        self.__dict__.update(
            weights=None if weights is None else _checked_weights(weights),
            power=int(power),
            grace=_checked_time("the grace", grace, zero=True),
            cap=_checked_time("the cap", cap, infinite=True),
            _states=states and tuple(states),
        )
        if "jax" in sys.modules:
            register_penalty()

    def __eq__(self, other: object) -> bool:
        """Names count only where both have them, as they do when weights are matched."""
        if not isinstance(other, Penalty):
            return False
        names = {names_of(self), names_of(other)} - {None}
        parts = "weights", "power", "grace", "cap"
        return len(names) < 2 and all(
            np.array_equal(getattr(self, part), getattr(other, part)) for part in parts
        )

    def __hash__(self) -> int:
        return hash((self.power, np.shape(self.weights)))


def _checked_time(name: str, value: Any, **allowed: bool) -> Value:
    if not is_traced(value):
        return positive(name, value, **allowed)
    if np.ndim(value):
        raise InputError(f"{name} must be a single number, not of shape {np.shape(value)}")
    return value


def _checked_weights(given: Any) -> Value:
    """Traced values are screened by the compiled code."""
    traced = is_traced(given)
    try:
        weights = (sys.modules["jax"].numpy if traced else np).array(given)
        if weights.dtype.kind == "c":
            raise TypeError("they are complex")
        weights = weights.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"the weights must be a matrix of numbers: {error!s:.200}") from None
    if weights.ndim != 2 or weights.shape[0] != weights.shape[1]:
        raise InputError(
            f"the weights must be a square matrix [state, estimate], not of shape {weights.shape}"
        )
    if not traced:
        for i, j in np.argwhere(~((weights >= 0) & np.isfinite(weights)))[:1].tolist():
            raise InputError(
                f"the weights must be finite and not negative, but [{i}, {j}] is {weights[i, j]}"
            )
        np.fill_diagonal(weights, 0.0)
        if not weights.any():
            raise InputError("the weights are all zero off the diagonal, so no error has a cost")
        weights.flags.writeable = False
    return weights


def _rebuilt(labels: tuple[int, Any], leaves: Sequence[Any]) -> Penalty:
    penalty = object.__new__(Penalty)
    penalty.__dict__.update(zip(("weights", "grace", "cap"), leaves, strict=True))
    penalty.__dict__.update(power=labels[0], _states=labels[1])
    return penalty


@cache
def register_penalty() -> None:
    """Make Penalty a pytree. This waits until JAX is loaded, so that a sensor needs none."""
    import jax

    jax.tree_util.register_pytree_node(
        Penalty, lambda p: ((p.weights, p.grace, p.cap), (p.power, names_of(p))), _rebuilt
    )


def names_of(penalty: Penalty) -> tuple[str, ...] | None:
    """The states that its weights are for, if they have names."""
    return vars(penalty)["_states"]


def with_names(penalty: Penalty, states: Sequence[str] | None) -> Penalty:
    """The penalty, with its weights to be matched to a source by these names."""
    labels = penalty.power, states and tuple(states)
    return _rebuilt(labels, (penalty.weights, penalty.grace, penalty.cap))


def with_weights(penalty: Penalty, weights: Value) -> Penalty:
    """The penalty with other weights, which may all be zero."""
    return _rebuilt((penalty.power, None), (weights, penalty.grace, penalty.cap))


def penalty_of(holder: Any, given: Any) -> Any:
    """The penalty that was given, or else that of a solution or a saved policy.

    Those hold their weights in the order of their states, even if these have been renamed.
    """
    own = getattr(holder, "penalty", None)
    return with_names(own, holder.states) if own and given is None else given


def checked_penalty(penalty: Any, states: Sequence[str]) -> Penalty | None:
    """The penalty with its weights in the order of `states`, and named so that they stay matched.

    None stands for the plain age.
    """
    if penalty is None:
        return None
    if not isinstance(penalty, Penalty):
        raise InputError(f"the penalty must be a Penalty, not {penalty!r:.60}")
    if penalty.weights is None:
        return penalty
    own = names_of(penalty) or tuple(states)
    order = np.array(state_order(own, states, "weights"))
    if np.shape(penalty.weights) != (shape := (len(states),) * 2):
        raise InputError(
            f"for {len(states)} states the weights need the shape {shape}, not "
            f"{np.shape(penalty.weights)}"
        )
    ordered = with_weights(penalty, penalty.weights[np.ix_(order, order)])
    # A source that only numbers its states adds no names.
    unnamed = tuple(states) == numbered(len(states)) and set(own) != set(states)
    return with_names(ordered, own if unnamed else states)


def parts_of(penalty: Penalty, size: int) -> tuple[Value, int, Value, Value]:
    """The weights, also where they are all one, and then the arguments of `accrued`."""
    weights = np.ones((size, size)) if penalty.weights is None else penalty.weights
    return weights, penalty.power, penalty.grace, penalty.cap


def departures(penalty: Penalty | None) -> list[str]:
    """The parts in which it is not the plain age. A traced value counts as one."""
    if penalty is None:
        return []
    usual: dict[str, Any] = {"weights": None, "power": 1, "grace": 0.0, "cap": math.inf}
    values = {name: getattr(penalty, name) for name in usual}
    return [
        name
        for name, value in values.items()
        if is_traced(value) or not np.array_equal(value, usual[name])
    ]


def accrued(age: Value, power: Value, grace: Value, cap: Value, *, xp: Any = np) -> Value:
    """The integral of the unweighted penalty from zero to `age`, for code that follows a path."""
    late = xp.maximum(age - grace, 0.0)
    level = xp.minimum(late, cap)
    height = xp.ones_like(level)
    for k in range(HIGHEST_POWER):
        height = xp.where(k < power, height * level, height)
    return height * (level / (power + 1) + (late - level))
