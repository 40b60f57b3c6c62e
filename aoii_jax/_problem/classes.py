"""What a channel offers: for each kind of policy, its cycles and a solver for each method."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from aoii_jax._model.channels import Channel
from aoii_jax._model.errors import Status
from aoii_jax._model.kinds import Kind
from aoii_jax._numerics.loops import first_true, unstacked
from aoii_jax._problem.cost import Cost
from aoii_jax._problem.given import Arrays
from aoii_jax._smdp.cycles import Cycles, mix
from aoii_jax._smdp.evaluation import Evaluation
from aoii_jax._smdp.solver import Solver


class PolicyClass(NamedTuple):
    """All that the entry points need to know of it."""

    kind: Kind
    cycles: Callable[..., tuple[Cycles, jax.Array]]  # and whether they were out of reach
    solvers: dict[str, Solver]  # by method
    ways: tuple[str, ...] = ("auto",)  # of computing the cycles
    takes_breaks: bool = True  # its cycles allow a grace and a cap
    check_size: Callable[[int, Channel, bool], None] = lambda size, channel, penalised: None
    out_of_reach: Status = Status.TOO_STIFF

    def policy_cycles(self, problem: Any, policy: Any, way: str) -> tuple[Cycles, jax.Array]:
        """The cycles of a policy as users hold it, and their status."""
        cycles = partial(self.cycles, problem, **({} if way == "auto" else {"way": way}))
        if getattr(policy, "alternative", None) is None:
            found, failed = cycles(policy[0].T)
        else:
            both, failed = lax.map(cycles, jnp.stack([policy.thresholds.T, policy.alternative.T]))
            first, second = unstacked(both)
            found = mix(first, second, policy.probability)
        return found, first_true((failed.any(), self.out_of_reach))


class ChannelSolvers(NamedTuple):
    """The half of a channel that needs JAX.

    Attributes:
        given: (a matrix or a stack of them, the channel, the cost) -> what its solvers take.
        long_run: (problem, cycles, whether the policy has an infinite threshold) -> its averages,
            and their status.
    """

    classes: tuple[PolicyClass, ...]
    given: Callable[[Any, Channel, Cost | None], Arrays]
    long_run: Callable[[Any, Cycles, jax.Array], tuple[Evaluation, jax.Array]]

    def class_of(self, kind: str) -> PolicyClass | None:
        return next((one for one in self.classes if one.kind.name == kind), None)
