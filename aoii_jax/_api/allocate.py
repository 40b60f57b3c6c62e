"""The entry point for many sources on one budget."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from aoii_jax._api.channels import given_of
from aoii_jax._api.members import Member, members
from aoii_jax._api.method import Method
from aoii_jax._api.outcome import solution_of, warn_if_unresolved, without_idle_draws
from aoii_jax._api.results import Solution
from aoii_jax._api.settling import warn_if_unsettled
from aoii_jax._model.chain import matrix_of
from aoii_jax._model.channels import channel_of
from aoii_jax._model.checks import one_of, positive
from aoii_jax._model.errors import LimitError, Status, warn
from aoii_jax._model.progress import report, working
from aoii_jax._runtime.chunks import Batch, solve_in_chunks
from aoii_jax._runtime.devices import Hardware
from aoii_jax._runtime.precision import float64, stacked
from aoii_jax._smdp.common_price import Round, share
from aoii_jax._smdp.goal import headroom


@dataclass(frozen=True, eq=False)
class Fleet:
    """What `allocate` returns. Means and rates are sums over the sources.

    Attributes:
        solutions: one for each source, in their order. Its `rate` is its share of the budget.
        multiplier: the common price of a sample.
        lower_bound: no policies of this kind within the total budget have a lower sum.
        equal_split: the sum if every source gets the same budget.
        iterations: the prices that were tried.
    """

    solutions: tuple[Solution, ...] = field(repr=False)
    names: tuple[str, ...] = field(repr=False)
    mean_penalty: float
    rate: float
    budget: float
    multiplier: float
    lower_bound: float
    converged: bool
    equal_split: float
    iterations: int

    @property
    def gap(self) -> float:
        """The share of the sum that better policies could save at most."""
        return self.mean_penalty and 1 - self.lower_bound / self.mean_penalty

    @property
    def gain(self) -> float:
        """The share of an equal split's sum that is saved."""
        return self.equal_split and 1 - self.mean_penalty / self.equal_split


def allocate(
    sources: Sequence[Any] | Mapping[str, Any],
    mu: Any,
    budget: float,
    policy: str = "estimate",
    *,
    penalty: Any = None,
    tolerance: float | None = None,
    max_panels: int | None = None,
    memory_limit: float | None = None,
    devices: Sequence[Any] | None = None,
) -> Fleet:
    """The policies with the least sum of mean penalties whose rates add up to at most `budget`.

    It takes plain values only. The other arguments are those of `solve_batch`.

    Args:
        sources: a list, a stack or a dictionary by name. They may differ in size.
        mu, penalty: one for all, a list with one for each, or a dictionary by name.
        policy: "estimate" or "pair".
    """
    one_of("policy", policy, ("estimate", "pair"))
    budget = positive("the budget", budget, infinite=True)
    fleet = members(sources, mu, penalty, policy)
    with float64(), working("solving", logged=False):
        how = Method(fleet[0].channel, policy, "auto", tolerance, max_panels)
        tolerance = how.checked_tolerance
        stacks = _Stacks(fleet, how, Hardware.of(memory_limit, devices))
        equal = stacks.round(budget / len(fleet), priced=False)
        total, spending = jax.numpy.array([equal.mean.sum(), equal.price @ equal.rate])
        target = budget * (1 - float(headroom(total, spending)))
        shared = share(lambda price: stacks.round(price, True), equal, budget, target, tolerance)
        taken, mixing, spare, *_ = shared.choice
        chosen = [stacks.solution(shared.rounds[r], k) for k, r in enumerate(taken)]
        if spare > 0:
            alone = _Stacks([fleet[mixing]], how, stacks.hardware)
            # Its own headroom is in the target already.
            allowed = chosen[mixing][0].rate + spare + (budget - target) / 2
            found, time = alone.solution(alone.round(allowed, priced=False), 0)
            if found.rate <= allowed and found.mean_penalty < chosen[mixing][0].mean_penalty:
                chosen[mixing] = found, time

    solutions, times = zip(*chosen, strict=True)
    mean = math.fsum(best.mean_penalty for best in solutions)
    rate, bound = math.fsum(best.rate for best in solutions), min(shared.lower_bound, mean)
    if rate > budget:
        raise LimitError(f"no policies within the budget were found: {Status.TABLE_FULL.message}")
    converged = bool(mean - bound <= tolerance * mean)
    result = Fleet(
        solutions=tuple(solutions),
        names=tuple(member.name for member in fleet),
        mean_penalty=mean,
        rate=rate,
        budget=budget,
        multiplier=shared.multiplier,
        lower_bound=float(bound),
        converged=converged,
        equal_split=float(total),
        iterations=shared.iterations,
    )
    if not converged:
        worst = min(range(len(fleet)), key=lambda k: solutions[k].converged)
        cause = f"; {fleet[worst].label}: {solutions[worst].message}"
        warn(f"not converged (gap {result.gap:.2g}){cause * (not solutions[worst].converged)}")
    for member, best, time in zip(fleet, solutions, times, strict=True):
        warn_if_unresolved(best.mean_penalty, best.rate, member.channel, best.penalty)
        with float64():
            generator = given_of(matrix_of(member.source), member.channel, None).generator
        warn_if_unsettled(time, generator, f"the averages of {member.label}")
    return result


class _Stacks:
    """The sources, as one batch for each size and kind of channel, with and without a penalty."""

    def __init__(self, fleet: list[Member], how: Method, hardware: Hardware) -> None:
        self.fleet, self.how, self.hardware = fleet, how, hardware
        groups: dict[tuple, list[int]] = {}
        for k, member in enumerate(fleet):
            arrays, structure = jax.tree.flatten(member.channel.mu)
            kind = len(member.source), member.penalty is None, structure, np.shape(arrays[0])
            groups.setdefault(kind, []).append(k)
        self.groups = list(groups.values())
        self.places = {
            k: (g, row) for g, rows in enumerate(self.groups) for row, k in enumerate(rows)
        }
        self.stacks = []
        for rows in self.groups:
            matrices, mu, costs = stacked([fleet[k].arrays for k in rows])
            channel = channel_of(mu)
            self.stacks.append((channel, given_of(matrices, channel, costs)))

    def round(self, amount: float, priced: bool) -> Round:
        """Every source at one price or budget."""
        report(f"at the price {amount:.6g}" if priced else "")
        solved, numbers = [], np.zeros((4, len(self.fleet)))
        for rows, (channel, given) in zip(self.groups, self.stacks, strict=True):
            how, amounts = replace(self.how, channel=channel), np.full(len(rows), amount)
            task = how.task(amounts, priced, given.size)
            batch = Batch(given._replace(channel=None), np.arange(len(rows)), given.channel, task)
            best = solve_in_chunks(how.solver, batch, how.most_panels, self.hardware)
            found = solution_of(best, how, channel, amounts, priced, None, None)
            for row in np.flatnonzero(found.status >= Status.INVALID_SOURCE)[:1]:
                cause = Status(found.status[row]).message
                raise LimitError(f"{self.fleet[rows[row]].label}: {cause}")
            numbers[:, rows] = (
                found.mean_penalty,
                found.rate,
                found.multiplier,
                best.answer.lower_bound,
            )
            solved.append((found, best.settling_time))
        mean, rate, multiplier, bound = numbers
        if not priced:
            return Round(mean, rate, multiplier, 0.0, solved)
        least_cost = float((bound + amount * rate).sum())
        return Round(mean, rate, np.full(rate.size, amount), least_cost, solved)

    def solution(self, round_: Round, k: int) -> tuple[Solution, float]:
        """Of source k, as `solve` gives it; and its settling time."""
        (group, row), (_, source, _, penalty) = self.places[k], self.fleet[k]
        found, time = jax.tree.map(lambda leaf: leaf[row], round_.solved[group])
        found = replace(found, states=source.states, unit=source.unit, penalty=penalty)
        return without_idle_draws(found), time
