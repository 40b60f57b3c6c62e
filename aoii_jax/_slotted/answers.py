"""From a search to its answer: the policy evaluated without restarts, and its derivative.

An estimate that no update can deliver is held only from the start. The search is for the others,
and finds their mean V. A monitor that starts in such an estimate j *stays* there if never sending
has a mean n_j under V. With pi the chances of the start, and w the share of those that do not stay,

    mean = w V + sum over the estimates that stay of pi_j n_j,        rate = w times the search's.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from aoii_jax._model.arrays import Scalar, Thresholds, Vector
from aoii_jax._model.endings import Ending
from aoii_jax._model.errors import Status
from aoii_jax._numerics.loops import first_true, select, unstacked
from aoii_jax._slotted.forward import sweep_forward, threshold_cycles
from aoii_jax._slotted.models import ENOUGH
from aoii_jax._slotted.policy_iteration import Progress
from aoii_jax._slotted.problem import Problem
from aoii_jax._slotted.restarts import long_run, restart_rates
from aoii_jax._smdp.bracket import Bracket
from aoii_jax._smdp.cycles import Cycles
from aoii_jax._smdp.derivatives import Perturbation, answer_change
from aoii_jax._smdp.evaluation import stationary
from aoii_jax._smdp.goal import Goal
from aoii_jax._smdp.mixture import Mixture, best_policies, spend_budget
from aoii_jax._smdp.multichain import WayOut, with_frequency, with_restarts, without_restarts
from aoii_jax._smdp.optimum import Answer, Optimum, optimum_of
from aoii_jax._smdp.verification import Verified, verified

Finish = Callable[[Problem, Goal, Progress], Optimum]

_SAME_COST = 1e-10
_SAME_RATE = 1e-14  # a round budget is often the very rate of a policy, but for this rounding


def up_to_rounding(finish: Finish, problem: Problem, goal: Goal, progress: Progress) -> Optimum:
    """`finish`, for which a rate that exceeds the budget only by rounding is within it.

    If such a policy has a mean of zero it is the answer, since any mixture would be worse.
    """
    loose = goal._replace(amount=goal.amount * jnp.where(goal.priced, 1.0, 1 + _SAME_RATE))
    search, over = progress.search, progress.search.bracket.over
    is_free = over.known & (over.mean == 0) & (over.rate <= loose.budget)
    ended = search._replace(last=over, ending=jnp.full_like(search.ending, Ending.ZERO_COST))
    best = finish(problem, loose, progress._replace(search=select(is_free, ended, search)))
    rate = best.answer.rate
    rate = jnp.where(rate <= loose.budget, jnp.minimum(rate, goal.budget), rate)
    return best._replace(answer=best.answer._replace(rate=rate))


def finish(problem: Problem, goal: Goal, progress: Progress) -> Optimum:
    """The best policy within budget that the search has seen, finished or not."""
    search, pairs = progress.search, progress.search.policy.ndim == 2
    if problem.late and pairs:
        return _finish_late_pairs(problem, goal, progress)
    at_once = jnp.where(problem.wrong if pairs else problem.real, 1.0, 0.0)
    never = jnp.where(at_once > 0, jnp.inf, 0.0)
    ends, (sending, silent) = _with_cycles(problem, best_policies(search), at_once, never)
    way_out, multiplier = WayOut(at_once, sending), search.final_multiplier

    cost = spend_budget(ends, goal.budget, multiplier).cost(goal.price)
    deliverable = problem.deliverable(pairs) | ~problem.real
    stays = ~deliverable & (silent.area < cost * silent.length)
    ends = Bracket(*(way_out.unless(deliverable, end) for end in ends))
    evaluate = partial(long_run, problem, progress.start * ~stays)
    found = verified(ends, goal, multiplier, way_out, evaluate)
    found = found._replace(mixture=found.mixture.simplified(same=0.0))
    best = optimum_of(search, goal, found, progress.status)
    best = select(stays.any(), _staying(best, goal, progress.start, stays, never, silent), best)
    return _in_time(problem, best)


def finish_single(problem: Problem, goal: Goal, progress: Progress) -> Optimum:
    """The one state's draw becomes a draw for each estimate. One threshold alone may do better."""
    search, tried = progress.search, progress.search.state
    whole = (
        end._replace(policy=end.policy[0], frequency=tried.frequency[tried.row(end.policy)])
        for end in best_policies(search)
    )
    ends, _ = _with_cycles(problem, Bracket(*whole))
    evaluate = partial(long_run, problem, progress.start)
    found = verified(ends, goal, search.final_multiplier, None, evaluate)

    costs = jnp.where(tried.highest_rate <= goal.budget, tried.costs(goal.price), jnp.inf)
    k = jnp.argmin(costs)
    promised = spend_budget(ends, goal.budget, search.final_multiplier).cost(goal.price)
    alone = Verified(
        Mixture.pure(tried.thresholds[k], tried.averages[k], len(progress.start)),
        tried.settling_time[k],
        first_true((costs[k] > promised * (1 + _SAME_COST), Status.GAP_TOO_LARGE)),
    )
    wins = costs[k] < found.mixture.cost(goal.price) * (1 - _SAME_COST)
    wins |= found.status == Status.OVER_BUDGET
    unfinished = (search.ending == Ending.ITERATION_LIMIT) * int(Status.GAP_TOO_LARGE)
    status = jnp.maximum(progress.status, unfinished)
    best = optimum_of(search, goal, select(wins, alone, found), status)
    multiplier = jnp.where(wins, goal.price, best.answer.multiplier)
    return _in_time(problem, best._replace(answer=best.answer._replace(multiplier=multiplier)))


def tangent(
    at_price: bool, problem: Problem, goal: Goal, best: Answer, d_problem: Problem, d_amount: Scalar
) -> Answer:
    """Thresholds are whole slots, so only the averages, the draws and the multiplier move."""

    def cycles(problem: Problem, thresholds: Thresholds) -> tuple[Cycles]:
        restarts = restart_rates(problem, stationary(problem.rates))
        return (with_restarts(threshold_cycles(problem, thresholds)[0], restarts),)

    model, pairs = Perturbation.of(cycles, problem, d_problem, None), best.policy.ndim == 2
    never = jnp.isinf(best.policy).any(1) if pairs else jnp.isinf(best.policy)
    stays = never & ~problem.deliverable(pairs) & ~goal.priced

    # The averages above are over all starts, so they have w times the budget to spend.
    def moving_share(rates: jax.Array) -> Scalar:
        return 1 - stationary(rates) @ stays

    d_rates = jnp.zeros_like(problem.rates) if d_problem.rates is None else d_problem.rates
    w, d_w = jax.jvp(moving_share, (problem.rates,), (d_rates,))
    own = best._replace(multiplier=best.multiplier / w)
    change = answer_change(model, goal, own, w * d_amount + goal.amount * d_w)
    return change._replace(multiplier=w * change.multiplier + d_w * own.multiplier)


def _finish_late_pairs(problem: Problem, goal: Goal, progress: Progress) -> Optimum:
    """A cycle reads the pair thresholds of other estimates too, so no row may change by itself."""
    search, evaluate = progress.search, partial(long_run, problem, progress.start)
    ends, _ = _with_cycles(problem, best_policies(search))
    found = verified(ends, goal, search.final_multiplier, None, evaluate)
    best = _in_time(problem, optimum_of(search, goal, found, progress.status))
    has_gap = best.answer.lower_bound < best.answer.mean * (1 - 2 * ENOUGH)
    has_gap &= best.ending < Ending.ITERATION_LIMIT
    return best._replace(ending=jnp.where(has_gap, Ending.NO_BETTER_THRESHOLDS, best.ending))


def _with_cycles(
    problem: Problem, ends: Bracket, *others: Thresholds
) -> tuple[Bracket, list[Cycles]]:
    """The ends as they are without restarts, and the cycles of some `others`."""
    over = jnp.where(ends.over.known, ends.over.policy, ends.under.policy)
    policies = jnp.stack([over, ends.under.policy, *others])
    cycles = unstacked(lax.map(lambda policy: sweep_forward(problem, policy)[0], policies))
    new = (
        with_frequency(end._replace(cycles=own), without_restarts(end.frequency, own))
        for end, own in zip(ends, cycles, strict=False)
    )
    return Bracket(*new), cycles[2:]


def _staying(
    best: Optimum, goal: Goal, start: Vector, stays: jax.Array, never: Thresholds, silent: Cycles
) -> Optimum:
    """By the equation above."""
    old, w = best.answer, start @ ~stays
    frequency = start * stays / silent.length
    mean = frequency @ silent.area
    # An estimate that does not stay costs at least V, so the search's bound holds for it too.
    new = Answer(
        policy=jax.vmap(select)(stays, never, old.policy),
        alternative=jax.vmap(select)(stays, never, old.alternative),
        probability=old.probability * ~stays,
        mean=w * old.mean + mean,
        rate=w * old.rate,
        mean_aoii=w * old.mean_aoii + frequency @ silent.age_area,
        multiplier=jnp.where(goal.priced, 1.0, w) * old.multiplier,
        lower_bound=old.lower_bound - (1 - w) * old.mean + mean,
    )
    record = best.record.with_bounds(new.lower_bound)
    return best._replace(answer=new, record=record, settling_time=jnp.full((), jnp.inf, float))


def _in_time(problem: Problem, best: Optimum) -> Optimum:
    policy, alternative = (part * problem.channel.length for part in best.answer[:2])
    return best._replace(answer=best.answer._replace(policy=policy, alternative=alternative))
