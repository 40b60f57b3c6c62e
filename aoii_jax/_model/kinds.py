"""The half of each kind of policy that needs no JAX: its shape, its values and when it sends.

The other half is in the `solvers.py` of each channel. All other code asks one of the two.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from aoii_jax._model.arrays import Floats, Value
from aoii_jax._model.errors import InputError
from aoii_jax._model.policies import (
    PacedPolicy,
    PoissonPolicy,
    Policy,
    ThresholdPolicy,
    by_name_if_known,
    check_one_problem,
    with_labels,
)
from aoii_jax._model.states import state_order
from aoii_jax._model.text import quoted


class Rule(NamedTuple):
    """When to send, in one form for all kinds. Matrices are [state, estimate]."""

    thresholds: Floats
    alternative: Floats | None = None  # of a mixture
    probability: Floats | None = None  # by estimate, of using the alternative
    idle: float | None = None  # the mean of a random wait past the threshold
    ladder: PacedPolicy | None = None  # which then decides in place of the thresholds


@dataclass(frozen=True)
class Kind:
    """Thresholds along `axes` axes of states."""

    name: str
    description: str
    axes: int
    holder: ClassVar[Any] = ThresholdPolicy

    def holds(self, policy: Policy) -> bool:
        return isinstance(policy, self.holder) and np.ndim(policy[0]) == self.axes

    def check_shape(self, policy: Any, size: int) -> None:
        """Refuse arrays that do not fit a source of `size` states."""
        if (shape := policy.thresholds.shape) != (size,) * self.axes:
            raise InputError(
                f"for {size} states the thresholds must be a scalar or have shape ({size},) or "
                f"({size}, {size}), not {shape}"
            )
        if (policy.alternative is None) != (policy.probability is None):
            raise InputError("a mixture needs both alternative thresholds and probabilities")
        if policy.alternative is not None and (
            policy.alternative.shape != shape or policy.probability.shape != (size,)
        ):
            raise InputError(
                f"a mixture needs alternative thresholds of shape {shape}, and {size} probabilities"
            )

    def conditions(self, policy: Any) -> list[tuple[str, Value, Value]]:
        """What each array must be, that array, and where it is so. It may be traced."""
        unused = np.eye(len(policy[0]), dtype=bool) if self.axes == 2 else False
        found = [
            ("thresholds must be zero, positive or infinite", part, (part >= 0) | unused)
            for part in policy[:2]
            if part is not None
        ]
        if (p := policy.probability) is not None:
            demand = "the probabilities of a mixture must lie between 0 and 1"
            found.append((demand, p, (p >= 0) & (p <= 1)))
        return found

    def arranged(self, policy: Any, order: Sequence[int]) -> Policy:
        """With its states in another order. It may be traced."""
        if list(order) == sorted(order):
            return self.holder(*policy)
        parts = [p if p is None or p.ndim == 0 else p[np.ix_(*[order] * p.ndim)] for p in policy]
        return self.holder(*parts)

    def rule(self, policy: Any, size: int) -> Rule:
        second = None if policy[1] is None else np.broadcast_to(policy[1], (size, size))
        return Rule(np.broadcast_to(policy[0], (size, size)), second, policy.probability)


class _Poisson(Kind):
    holder = PoissonPolicy

    def holds(self, policy: Policy) -> bool:
        return isinstance(policy, PoissonPolicy)

    def check_shape(self, policy: Any, size: int) -> None:
        if policy.intensity.shape:
            raise InputError(f"the intensity must be a scalar, not {policy.intensity.shape}")

    def conditions(self, policy: Any) -> list[tuple[str, Value, Value]]:
        return [("the intensity must be positive", policy.intensity, policy.intensity > 0)]

    def rule(self, policy: Any, size: int) -> Rule:
        return Rule(np.zeros((size, size)), idle=1 / policy.intensity)


class _Paced(Kind):
    holder = PacedPolicy

    def holds(self, policy: Policy) -> bool:
        return isinstance(policy, PacedPolicy)

    def check_shape(self, policy: Any, size: int) -> None:
        rungs = np.shape(policy.holds)
        shapes = [np.shape(part) for part in policy]
        if len(rungs) != 1 or rungs == (0,) or shapes != [(*rungs, size, size), rungs, (), ()]:
            raise InputError(
                f"a paced policy needs thresholds of shape (rungs, {size}, {size}), a hold for "
                "each rung, a budget and a burst"
            )

    def conditions(self, policy: Any) -> list[tuple[str, Value, Value]]:
        thresholds, holds, budget, burst = policy
        return [
            ("thresholds must be zero, positive or infinite", thresholds, thresholds >= 0),
            ("holds must be zero, positive or infinite", holds, holds >= 0),
            ("the budget must be positive and finite", budget, (budget > 0) & (budget < np.inf)),
            ("the burst must be at least 1", burst, burst >= 1),
        ]

    def arranged(self, policy: Any, order: Sequence[int]) -> Policy:
        thresholds = policy.thresholds[:, order][:, :, order]
        return PacedPolicy(thresholds, policy.holds, float(policy.budget), float(policy.burst))

    def rule(self, policy: Any, size: int) -> Rule:
        return Rule(policy.thresholds[-1], ladder=policy)


PAIR = Kind("pair", "a threshold per source state and estimate", 2)
ESTIMATE = Kind("estimate", "a threshold per estimate", 1)
SINGLE = Kind("single", "a single threshold", 0)
POISSON = _Poisson("poisson", "Poisson sampling", 0)
PACED = _Paced("paced", "thresholds paced by a token bucket", 2)
KINDS = {kind.name: kind for kind in (PAIR, ESTIMATE, SINGLE, POISSON)}  # those with a solver
ALL_KINDS = KINDS | {PACED.name: PACED}


def kind_of(policy: Policy) -> Kind:
    """Thresholds of no valid shape count as pairs, whose check of the shape refuses them."""
    return next((kind for kind in ALL_KINDS.values() if kind.holds(policy)), PAIR)


def as_policy(given: Any) -> Policy:
    """The policy in thresholds, a policy, a solution or a saved policy."""
    check_one_problem(given)  # or N rows of per-estimate thresholds would pass for pairs
    if isinstance(mean := getattr(given, "mean_aoii", 0.0), float) and np.isnan(mean):
        raise InputError(f"this solution holds no policy: {getattr(given, 'message', 'it failed')}")
    given = getattr(given, "policy", given)
    held = isinstance(given, tuple(kind.holder for kind in ALL_KINDS.values()))
    return given if held else ThresholdPolicy(given)


def policy_size(given: Any) -> int:
    """The number of states that a policy without names is for; zero if it is for any."""
    return max((np.shape(part) or (0,))[-1] for part in as_policy(given)[::2])


def check_modelled(policy: Policy) -> None:
    """Refuse a policy whose averages the model cannot give."""
    if kind_of(policy) is PACED:
        raise InputError("a paced policy is judged on a log: use replay")


def checked_policy(given: Any, states: Sequence[str], unit: str | None = None) -> Policy:
    """The policy as valid float64 arrays in the order of `states`."""
    policy = as_policy(given := with_labels(given))
    try:
        parts = [None if part is None else np.array(part, dtype=np.float64) for part in policy]
    except (TypeError, ValueError) as error:
        raise InputError(f"the policy must consist of numbers: {error}") from None
    if parts[0] is None:
        raise InputError("the thresholds are None; pass a solution's policy, not its thresholds")
    policy = type(policy)._make(parts)
    ordered = matched_policy(policy, given, states, unit)
    for demand, values, met in kind_of(policy).conditions(policy):
        for where in np.argwhere(~met).tolist()[:1]:
            place = f", at {where}" if where else ""
            raise InputError(f"{demand}, but one is {values[tuple(where)]}{place}")
    for part in ordered:
        if np.ndim(part) == 2:
            np.fill_diagonal(part, 0.0)  # no threshold is used there
    return ordered


def matched_policy(policy: Policy, given: Any, states: Sequence[str], unit: str | None) -> Any:
    """The arrays of `given`, which may be traced, in the order of `states`."""
    given = by_name_if_known(given, states)
    own_unit, own_states = getattr(given, "unit", None), getattr(given, "states", None) or states
    if unit and own_unit and unit != own_unit:
        raise InputError(
            f"the policy is in {quoted([own_unit])} but the source in {quoted([unit])}"
        )
    kind = kind_of(policy)
    kind.check_shape(policy, len(own_states))
    order = state_order(own_states, states, "policy") if kind is not POISSON else []
    policy = kind.arranged(policy, order)
    kind.check_shape(policy, len(states))
    return policy
