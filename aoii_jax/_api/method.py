"""The arguments that all solving entry points share: what to look for, and how."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from aoii_jax._api.channels import check_applies, class_for
from aoii_jax._continuous.estimate import descent, paper
from aoii_jax._model.arrays import Value
from aoii_jax._model.channels import Channel
from aoii_jax._model.checks import is_traced, one_of, positive, whole
from aoii_jax._model.errors import InputError
from aoii_jax._model.kinds import KINDS
from aoii_jax._model.penalty import Penalty, departures
from aoii_jax._smdp.goal import Goal
from aoii_jax._smdp.solver import Solver, Task

METHODS = ("auto", "paper", "gradient")
STEPS = 1000


@dataclass(frozen=True)
class Method:
    """The arguments of `solve` that do not describe the problem, and the channel they are for."""

    channel: Channel
    policy: str
    name: str = "auto"
    tolerance: float | None = None
    max_panels: int | None = None
    cost_tolerance: float = 0.01
    rate_tolerance: float = 0.01
    optimizer: Any = None
    steps: int = STEPS

    def __post_init__(self) -> None:
        one_of("method", self.name, METHODS)
        one_of("policy", self.policy, tuple(KINDS))
        per_estimate = class_for(self.channel, "estimate").solvers
        if self.name not in per_estimate:
            raise self.channel.refusal(
                f"method {self.name!r}" + " (refine)" * (self.name == "gradient")
            )
        if self.max_panels is not None and not per_estimate["auto"].has_table:
            raise self.channel.refusal("max_panels")
        if self.name not in class_for(self.channel, self.policy).solvers:
            raise InputError(
                f'method {self.name!r} finds per-estimate thresholds only: policy "estimate"'
            )
        if self.optimizer is not None and not hasattr(self.optimizer, "init"):
            raise InputError("optimizer must be an optax optimiser, such as optax.adam(0.01)")

    @property
    def solver(self) -> Solver:
        return class_for(self.channel, self.policy).solvers[self.name]

    @property
    def most_panels(self) -> int | None:
        return None if self.max_panels is None else whole("max_panels", self.max_panels)

    @property
    def checked_tolerance(self) -> float:
        return (
            self.solver.tolerance
            if self.tolerance is None
            else positive("tolerance", self.tolerance)
        )

    def check(self, size: int, penalty: Penalty | None) -> None:
        """Refuse a problem that the method is not for."""
        check_applies(self.channel, self.policy, size, penalty)
        if self.name == "paper":
            parts = [f"a penalty's {part}" for part in departures(penalty)]
            mu = self.channel.rate
            parts += ["an infinite mu"] * (not is_traced(mu) and bool(np.isinf(mu).any()))
            if parts:
                raise InputError(
                    f'method "paper" solves the paper\'s problem, without {" or ".join(parts)}'
                )

    def task(self, amount: Value, priced: bool, size: int, start: Value = None) -> Task:
        """For a budget or a price. Only gradient descent has a `start`."""
        options: Any = None
        if self.name == "paper":
            cost = positive("cost_tolerance", self.cost_tolerance)
            rate = positive("rate_tolerance", self.rate_tolerance)
            options = paper.Tolerances(np.float64(cost), np.float64(rate))
        elif self.name == "gradient":
            options = descent.Options.of(
                start, size, whole("steps", self.steps, least=0), self.optimizer
            )
        return Task(Goal(amount, np.bool_(priced)), np.float64(self.checked_tolerance), options)


def budget_or_price(budget: Any, price: Any) -> tuple[Any, bool]:
    """The one that is given, and whether it is the price."""
    if (budget is None) == (price is None):
        raise InputError("give either a budget or a price per sample")
    return (price, True) if budget is None else (budget, False)
