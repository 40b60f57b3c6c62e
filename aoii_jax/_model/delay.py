"""The law of a transmission's time, where it is not exponential."""

import sys
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from aoii_jax._model.arrays import Value
from aoii_jax._model.checks import is_traced
from aoii_jax._model.errors import InputError
from aoii_jax._model.limits import DELAYS

_ROUNDED = 1e-6  # by which probabilities may miss a sum of 1
_LEAST_SHAPE = 1e-3


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Delay:
    """A channel whose transmissions take a gamma time, a fixed time, or a mixture of these.

    It stands wherever `mu` does, and `Delay(1 / mu)` is the channel `mu`. Each transmission draws
    its time afresh. A jump of the source aborts it, and the sensor starts again at once.

    Args:
        mean: the mean time, or a list with that of each component of a mixture.
        shape: of the gamma law, one or one for each component. 1 is exponential, a whole number is
            Erlang, infinity is a fixed time, and less than 1 is bursty.
        weights: the probability of each component, or how often it was counted. By default they
            are equal, so `Delay(measured, inf)` draws from a list of measured times.

    Example:
        >>> Delay([0.1, 4], shape=float("inf"), weights=[0.95, 0.05])
        Delay(mean=[0.1, 4.0], shape=[inf, inf], weights=[0.95, 0.05])
    """

    _parts: tuple[Value, Value, Value]  # (..., components) means, shapes and probabilities
    _exponential: bool

    def __init__(self, mean: Any, shape: Any = 1, weights: Any = None) -> None:
        given = {"mean": mean, "shape": shape, "weights": 1 if weights is None else weights}
        means, shapes, counts = (_checked(name, value) for name, value in given.items())
        sizes = {means.size, shapes.size} - {1} | ({counts.size} if weights is not None else set())
        if len(sizes) > 1:
            raise InputError(
                "a mixture needs as many weights as components, and one mean and shape or one for "
                f"each, not {means.size} means, {shapes.size} shapes and {counts.size} weights"
            )
        ones = np.ones(max(sizes, default=1))
        DELAYS.check(ones.size)
        exponential = ones.size == 1 and any(
            not is_traced(part) and part[0] == value for part, value in ((shapes, 1), (means, 0))
        )
        total = (counts * ones).sum()
        if not is_traced(total) and abs(total - 1) < 1e-12:
            total = 1.0  # so that probabilities come back as they were given
        parts = means * ones, shapes * ones, counts * ones / total
        self.__dict__.update(_parts=parts, _exponential=bool(exponential))
        if "jax" in sys.modules:
            register_delay()

    @property
    def mean(self) -> Value:
        """One number, or one for each component of a mixture."""
        return _without_idle_axis(self._parts[0])

    @property
    def shape(self) -> Value:
        """The same for the shape of the gamma law."""
        return _without_idle_axis(self._parts[1])

    @property
    def weights(self) -> Value:
        """The probabilities of the components; None if there is only one."""
        return self._parts[2] if np.shape(self._parts[2])[-1] > 1 else None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Delay) and all(map(np.array_equal, self._parts, other._parts))

    def __hash__(self) -> int:
        return hash(np.shape(self._parts[0]))

    def __repr__(self) -> str:
        parts = {"mean": self.mean, "shape": self.shape, "weights": self.weights}
        shown = {name: x if is_traced(x) else np.asarray(x).tolist() for name, x in parts.items()}
        return f"Delay({', '.join(f'{name}={x!r:.200}' for name, x in shown.items())})"


def _checked(name: str, value: Any) -> Value:
    """With one axis. Traced values are screened by the compiled code."""
    xp = sys.modules["jax"].numpy if is_traced(value) else np
    try:
        numbers = xp.atleast_1d(xp.asarray(value, float))
    except (TypeError, ValueError):
        raise InputError(f"the {name} of a delay must be numbers, not {value!r:.60}") from None
    if numbers.ndim > 1 or numbers.size == 0:
        raise InputError(
            f"the {name} of a delay must be one number or a list of some, not of shape "
            f"{numbers.shape}; a batch takes a list of delays"
        )
    if xp is not np:
        return numbers
    valid = numbers >= _LEAST_SHAPE if name == "shape" else (numbers >= 0) & (numbers < np.inf)
    if not valid.all():
        demand = f"at least {_LEAST_SHAPE}" if name == "shape" else "zero or positive, and finite"
        raise InputError(f"the {name} of a delay must be {demand}, not {numbers[~valid][0]:g}")
    if (
        name == "weights"
        and abs((total := numbers.sum()) - 1) > _ROUNDED
        and (total == 0 or (numbers % 1).any())
    ):
        raise InputError(f"the weights of a delay must be counts or sum to 1, not to {total:g}")
    return numbers


def _without_idle_axis(part: Value) -> Value:
    return part[..., 0][()] if np.shape(part)[-1:] == (1,) else part


def unchecked_delay(exponential: bool, parts: Any) -> Delay:
    """From arrays that may have leading axes."""
    delay = object.__new__(Delay)
    delay.__dict__.update(_parts=tuple(parts), _exponential=exponential)
    return delay


@cache
def register_delay() -> None:
    """Make Delay a pytree of its arrays, once JAX is loaded."""
    import jax

    jax.tree_util.register_pytree_node(Delay, lambda d: (d._parts, d._exponential), unchecked_delay)
