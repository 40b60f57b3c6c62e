"""The rules by which a sensor sends. They load without JAX, and are pytrees as named tuples."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias
from weakref import WeakValueDictionary

import numpy as np

from aoii_jax._model.arrays import Value
from aoii_jax._model.checks import positive
from aoii_jax._model.delay import Delay
from aoii_jax._model.errors import InputError, warn
from aoii_jax._model.penalty import Penalty
from aoii_jax._model.slots import Slots
from aoii_jax._model.text import numbered, quoted


def _equal(self: Any, other: object) -> bool:
    same_kind = self._fields == getattr(other, "_fields", None)
    return same_kind and all(map(np.array_equal, self, other))  # type: ignore[call-overload]


class ThresholdPolicy(NamedTuple):
    """Send whenever the AoII has reached the threshold, and keep sending until in sync.

    Attributes:
        thresholds: a scalar, (N,) by estimate, or (N, N) as [state, estimate], whose diagonal
            is not used. Infinity means never.
        alternative: for a mixture, other thresholds of the same shape.
        probability: for a mixture, (N,): a cycle on estimate j uses `alternative` with
            probability `probability[j]`, drawn afresh each time source and monitor agree.
    """

    thresholds: Value
    alternative: Value = None
    probability: Value = None

    def __eq__(self, other: object) -> bool:
        return _equal(self, other)

    def __ne__(self, other: object) -> bool:
        return not _equal(self, other)


class PoissonPolicy(NamedTuple):
    """While out of sync and idle, take a sample at rate `intensity`, which may be infinite."""

    intensity: Value

    def __eq__(self, other: object) -> bool:
        return _equal(self, other)

    def __ne__(self, other: object) -> bool:
        return not _equal(self, other)


class PacedPolicy(NamedTuple):
    """A ladder of rules under a token bucket, as `tune` makes it.

    The bucket fills at the rate `budget` up to `burst` tokens, and a sample takes one. Of R rungs,
    rung r may send while it holds `1 + (burst - 1) * r / R` tokens.

    Attributes:
        thresholds: (R, N, N) as [rung, state, estimate], on the AoII.
        holds: (R,) how long the state must also have lasted; this makes a debounce.
    """

    thresholds: Value
    holds: Value
    budget: Value
    burst: Value

    def __eq__(self, other: object) -> bool:
        return _equal(self, other)

    def __ne__(self, other: object) -> bool:
        return not _equal(self, other)


@dataclass(frozen=True)
class PeriodicPolicy:
    """Sample every `period`, whatever the source does. A new sample replaces one under way.

    In slots, a period that is not whole is drawn between its neighbours.
    """

    period: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "period", positive("the period", self.period))


@dataclass(frozen=True)
class AgePolicy:
    """Sample once the last sample has arrived and is `threshold` old, whatever the source does.

    That is a threshold on the Age of Information. In slots the sender tries in every slot until it
    gets through, and a threshold that is not whole is drawn between its neighbours.
    """

    threshold: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "threshold", positive("the threshold", self.threshold, zero=True))


Policy: TypeAlias = ThresholdPolicy | PoissonPolicy | PacedPolicy
BlindPolicy: TypeAlias = PeriodicPolicy | AgePolicy

_NAMED: WeakValueDictionary[tuple, type] = WeakValueDictionary()


def with_states(policy: Any, states: tuple[str, ...] | None) -> Any:
    """The policy with the attribute `states`, by which it is matched to a source.

    The names are part of its class, so it has the same fields, and keeps them under `jit`.
    """
    if not isinstance(policy, ThresholdPolicy | PacedPolicy):
        return policy
    plain: Any = ThresholdPolicy if isinstance(policy, ThresholdPolicy) else PacedPolicy
    if not states or (states := tuple(states)) == numbered(len(states)):
        return policy if type(policy) is plain else plain(*policy)
    if (named := _NAMED.get((plain, states))) is None:
        own = {"states": states, "__reduce__": lambda self: (with_states, (plain(*self), states))}
        named = _NAMED[plain, states] = type(plain.__name__, (plain,), own | {"__slots__": ()})
    return named(*policy)


def with_labels(given: Any) -> Any:
    """Thresholds in a pandas series or frame as a policy with the names of their states."""
    if not hasattr(given, "reindex"):
        return given
    if given.ndim == 2 and given.index.is_unique and set(given.columns) == set(given.index):
        given = given[given.index]
    return with_states(ThresholdPolicy(given.to_numpy()), tuple(map(str, given.index)))


def by_name_if_known(given: Any, states: Sequence[str]) -> Any:
    """A bare policy that does not know all these `states` goes by position, as an array does."""
    own = getattr(given, "states", None)
    if not isinstance(given, tuple) or not own or set(states) <= set(own):
        return given
    if np.ndim(given[0]) and not all(name.isdigit() for name in states):
        warn(
            f"the policy is for {quoted(own)}, so it is matched to {quoted(states)} by position; "
            "if that is meant, pass ThresholdPolicy(*policy)"
        )
    return with_states(given, None)


@dataclass(frozen=True)
class SavedPolicy:
    """A policy with what is needed to deploy it, as `load_policy` returns it.

    `mean_aoii`, `rate` and `mean_penalty` are the predictions. One of `budget` and `price` is
    None. A tuned policy has no certificate, so it is not `converged`; `fallback` is its threshold
    for states that its log never showed. `mu` is the channel that it was made for.
    """

    policy: Policy
    states: tuple[str, ...]
    unit: str | None
    mu: float | Slots | Delay
    budget: float | None
    price: float | None
    mean_aoii: float
    rate: float
    converged: bool
    mean_penalty: float | None = field(default=None, compare=False)
    penalty: Penalty | None = None
    fallback: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "policy", with_states(self.policy, self.states))


def check_one_problem(given: Any) -> None:
    """Refuse the solution of a frontier or a batch, and a policy that only the simulator runs."""
    if isinstance(given, BlindPolicy):
        raise InputError(
            f"{type(given).__name__} does not watch the source, so only simulate takes it; compare "
            "sets it beside the optimal policies"
        )
    if np.ndim(getattr(given, "mean_aoii", 0.0)):
        raise InputError("this solution holds several problems; pick one with its method row")
