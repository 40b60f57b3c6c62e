"""The entry points for one source: `solve`, `refine` and `frontier`."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from aoii_jax._api.arguments import policy_argument, problem_arguments, scalar_argument
from aoii_jax._api.channels import broadcast, channel_argument
from aoii_jax._api.method import STEPS, Method, budget_or_price
from aoii_jax._api.outcome import delivered, solution_of
from aoii_jax._api.results import Solution
from aoii_jax._api.settling import warn_if_unsettled
from aoii_jax._model.channels import channel_of
from aoii_jax._model.checks import is_traced, positive
from aoii_jax._model.endings import Ending
from aoii_jax._model.errors import InputError, warn
from aoii_jax._model.kinds import ESTIMATE, KINDS, SINGLE, kind_of
from aoii_jax._model.limits import RESULTS
from aoii_jax._model.penalty import Penalty, penalty_of
from aoii_jax._model.progress import working
from aoii_jax._runtime import stepwise, traced
from aoii_jax._runtime.precision import float64, stacked
from aoii_jax._smdp.solver import Task


def solve(
    Q: Any,
    mu: Any,
    budget: Any = None,
    policy: str = "estimate",
    method: str = "auto",
    *,
    price: Any = None,
    tolerance: float | None = None,
    max_panels: int | None = None,
    cost_tolerance: float = 0.01,
    rate_tolerance: float = 0.01,
    optimizer: Any = None,
    steps: int = STEPS,
    penalty: Penalty | None = None,
) -> Solution:
    """The policy with the least mean penalty that takes at most `budget` samples per unit time.

    It works under `jit` and `vmap`, and with `method="auto"` under `grad`.

    Args:
        Q: the generator, as an array, a SciPy sparse matrix or a `Source`. For `Slots` without a
            slot, the probability matrix or a `Chain`.
        mu: the channel's service rate, infinity if a message arrives at once, or `Slots`.
        budget: the most samples per unit time; infinity for no limit.
        policy: "estimate" (a threshold per estimate), "pair" (per source state and estimate),
            "single" (one threshold) or "poisson".
        method: "auto", or for "estimate" also "paper" or "gradient".
        price: instead of a budget, minimise `mean_penalty + price * rate`.
        tolerance: the relative gap that counts as converged. The default is 1e-8, and 1e-6 for
            pair thresholds and the gradient method.
        max_panels: the most time panels in the table, of 160 N^2 bytes each.
        cost_tolerance: the paper's absolute tolerance on the average cost.
        rate_tolerance: the paper's absolute tolerance on the rate.
        optimizer: the gradient method's optax optimiser.
        steps: the most steps of the gradient method.
        penalty: what a wrong estimate costs. The default is the AoII.
    """
    options = tolerance, max_panels, cost_tolerance, rate_tolerance, optimizer, steps
    how = Method(channel_of(mu), policy, method, *options)
    return _solve(Q, penalty, *budget_or_price(budget, price), how)


def refine(
    Q: Any,
    mu: Any,
    budget: Any = None,
    thresholds: Any = None,
    *,
    price: Any = None,
    tolerance: float | None = None,
    max_panels: int | None = None,
    optimizer: Any = None,
    steps: int = STEPS,
    penalty: Penalty | None = None,
) -> Solution:
    """Polish per-estimate thresholds, or a solution, by gradient descent within the budget.

    The other arguments are those of `solve`. The optimiser sees the arcsinh of the thresholds,
    and the cost, in units that make both of order one. Without `thresholds`, the start is cold.
    A solution brings its own penalty, unless another is given.
    """
    options = {"optimizer": optimizer, "steps": steps}
    how = Method(channel_of(mu), "estimate", "gradient", tolerance, max_panels, **options)
    penalty = penalty_of(thresholds, penalty)
    return _solve(Q, penalty, *budget_or_price(budget, price), how, start=thresholds)


def frontier(
    Q: Any,
    mu: Any,
    budgets: Any = None,
    policy: str = "estimate",
    *,
    prices: Any = None,
    tolerance: float | None = None,
    max_panels: int | None = None,
    penalty: Penalty | None = None,
    method: str = "auto",
    cost_tolerance: float = 0.01,
    rate_tolerance: float = 0.01,
    optimizer: Any = None,
    steps: int = STEPS,
) -> Solution:
    """`solve` for each of several budgets or prices, on one table. Fields have a row for each."""
    options = tolerance, max_panels, cost_tolerance, rate_tolerance, optimizer, steps
    how = Method(channel_of(mu), policy, method, *options)
    return _solve(Q, penalty, *budget_or_price(budgets, prices), how, many=True)


def _solve(
    Q: Any,
    penalty: Any,
    amount: Any,
    priced: bool,
    how: Method,
    start: Any = None,
    many: bool = False,
) -> Solution:
    """For one budget or price, or for a row of `many`."""
    with float64(Q, how.channel.mu, penalty, amount, start) as is_transformed:
        channel = channel_argument(how.channel)
        how = replace(how, channel=channel)
        given, source, penalty = problem_arguments(Q, channel, penalty)
        amount = _checked_amount(amount, priced, many)
        how.check(given.size, penalty)
        RESULTS.check(np.size(amount) * given.size ** KINDS[how.policy].axes)
        start = None if start is None else _checked_start(start, source, given.size)

        def task(amount: Any) -> Task:
            return how.task(amount, priced, given.size, start)

        def under_transformation(amount: Any) -> Any:
            return traced.solve(how.solver, given, task(amount), priced, how.most_panels)

        if is_transformed:
            # Each budget needs its own implicit derivative, and so its own table.
            best = (
                jax.lax.map(under_transformation, amount) if many else under_transformation(amount)
            )
        else:
            tasks = [task(one) for one in np.ravel(amount)]
            with working("solving", logged=False):
                found = stepwise.solve(how.solver, given, tasks, how.most_panels)
            best = stacked(found) if many else found[0]
        channel = broadcast(channel, np.shape(amount))
        result = solution_of(best, how, channel, amount, priced, source, penalty)
        if is_transformed:
            return result
        if doubt := channel.start_dependence(how.policy, given.matrix):
            warn(doubt)
        warn_if_unsettled(best.settling_time, given.generator, warned_of_start=bool(doubt))
        return delivered(result, _per_estimate_figure(given, how, task, result))


def _per_estimate_figure(given: Any, how: Method, task: Any, result: Solution) -> str:
    """For pair thresholds that per-estimate ones beat, which only `late` updates allow."""
    if np.ndim(result.status) or result.ending != Ending.NO_BETTER_THRESHOLDS or result.converged:
        return ""
    own = task(result.budget if result.price is None else result.price)
    rival = stepwise.solve(replace(how, policy="estimate").solver, given, [own], None)[0].answer
    price = result.price or 0.0
    if not rival.mean + price * rival.rate < result.mean_penalty + price * result.rate:
        return ""
    return (
        f'. Policy "estimate" does better here, with a mean of {rival.mean:.6g} against '
        f"{result.mean_penalty:.6g}: its thresholds go by the estimate that a cycle began with"
    )


def _checked_amount(amount: Any, priced: bool, many: bool) -> Any:
    name, allowed = (
        "the price" if priced else "the budget",
        {"zero": priced, "infinite": not priced},
    )
    if not many:
        return scalar_argument(name, amount, **allowed)
    if is_traced(amount):
        amount = jnp.asarray(amount, float)
    elif np.ndim(amount) == 1:
        amount = np.array([positive(name, one, **allowed) for one in np.asarray(amount)])
    if np.ndim(amount) != 1 or len(amount) == 0:
        raise InputError("a frontier needs a non-empty list of budgets or prices")
    return amount


def _checked_start(start: Any, source: Any, size: int) -> Any:
    policy = policy_argument(start, source, size)
    if kind_of(policy) not in (SINGLE, ESTIMATE):
        raise InputError("refine takes a scalar or per-estimate thresholds")
    return policy[0] * np.ones(size)
