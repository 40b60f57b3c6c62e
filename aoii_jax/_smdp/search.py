"""Policy iteration that moves the multiplier and the policy together.

Each iteration evaluates a policy, finds the greedy one, updates the multiplier and tests. By weak
duality, every iteration also gives a lower bound on the mean of all policies within the budget:

    mean + lambda rate - residual - lambda budget.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from aoii_jax._model.arrays import Actions, Index, Scalar
from aoii_jax._model.endings import Ending
from aoii_jax._numerics.loops import batch_any, first_true
from aoii_jax._numerics.packing import packed_while
from aoii_jax._smdp.bracket import Bracket, Candidate
from aoii_jax._smdp.convergence import Convergence, assess, is_repeated, saves_anything
from aoii_jax._smdp.cycles import Cycles
from aoii_jax._smdp.evaluation import Evaluation, determine_values
from aoii_jax._smdp.goal import Goal, headroom
from aoii_jax._smdp.history import Record
from aoii_jax._smdp.model import Improvement, Model
from aoii_jax._smdp.multiplier import Newton, update_multiplier


class Search(NamedTuple):
    """All that one iteration hands to the next."""

    policy: Actions  # to evaluate next
    multiplier: Scalar
    state: Any  # the model's own
    last: Candidate
    bracket: Bracket
    convergence: Convergence
    newton: Newton
    mixing: jax.Array  # the bracket is optimal, and only its ends are still being aligned
    lower_bound: Scalar  # the best so far; at a price, on the cost `mean + price * rate`
    iterations: Index
    ending: Index  # an `Ending`
    record: Record

    @property
    def running(self) -> jax.Array:
        return self.ending == Ending.NONE

    @property
    def final_multiplier(self) -> Scalar:
        """More samples cannot lower a mean of zero."""
        return jnp.where(self.ending == Ending.ZERO_COST, 0.0, self.last.multiplier)

    def resumed(self) -> "Search":
        """For when the model has gained actions, so that what seemed optimal may not be."""
        final = (self.ending == Ending.ZERO_COST) | (self.ending >= Ending.ITERATION_LIMIT)
        return self._replace(
            convergence=self.convergence._replace(unchanged=0 * self.iterations),
            newton=self.newton._replace(least_miss=jnp.full((), jnp.inf, float)),
            mixing=jnp.zeros_like(self.mixing),
            ending=jnp.where(final, self.ending, Ending.NONE),
        )

    def restarted(self) -> "Search":
        """For when the model has changed. Only the policy and the multiplier are kept."""
        policy, multiplier, typical = self.last.policy, self.last.multiplier, self.newton.typical
        new = start(policy, multiplier, typical, self.state, self.record, self.last.cycles)
        return new._replace(iterations=self.iterations)


def start(
    policy: Actions,
    multiplier: Scalar,
    typical: Scalar,
    state: Any,
    record: Record,
    cycles: Cycles | None = None,
) -> Search:
    """A search from this policy and multiplier, which at a price must be that price.

    `typical` is a positive multiplier of about the right size. With `cycles` as a sample of their
    shapes, each candidate keeps its own.
    """
    nobody, zero = Candidate.unknown(policy, cycles), jnp.zeros((), int)
    return Search(
        policy=policy,
        multiplier=multiplier,
        state=state,
        last=nobody,
        bracket=Bracket(nobody, nobody),
        convergence=Convergence.none(),
        newton=Newton.start(typical),
        mixing=jnp.asarray(False),
        lower_bound=jnp.full((), -jnp.inf, float),
        iterations=zero,
        ending=zero,
        record=record,
    )


def run(
    model: Model,
    goal: Goal,
    search: Search,
    stop: Callable[[Search], Any] = lambda _: False,
    pause: Callable[[Search], Any] = lambda _: False,
) -> Search:
    """Iterate until a test ends the search, or the caller wants it back.

    Under vmap, `stop` concerns one search. All `pause` with any one, so that none falls behind.
    """

    def going(search: Search) -> jax.Array:
        running = search.running & jnp.logical_not(stop(search))
        return running & ~batch_any(running & pause(search))

    return packed_while(going, lambda old: step(model, goal, old), search)


def step(model: Model, goal: Goal, old: Search) -> Search:
    """One iteration."""
    policy, multiplier = old.policy, old.multiplier

    # 1. Evaluate the policy.
    cycles, state = model.evaluate(policy, old.state)
    evaluation = determine_values(cycles, old.last.reference, for_improvement=True)

    # 2. Improve on its values. That shows how good it is, and bounds all others.
    greedy, state = model.improve(policy, evaluation, multiplier, state)
    last = _candidate(old, evaluation, greedy)
    cost = last.cost(multiplier)
    repeated = is_repeated(cost, multiplier, old.last.cost(multiplier), old.last.multiplier)
    # If one end of the bracket has only stalled, the other may still improve, and disprove both.
    refuted = old.mixing & old.convergence.stalled & saves_anything(evaluation, greedy)
    # Rounding can look like such an improvement every time, so half the iterations are kept back.
    refuted &= 2 * old.iterations < model.max_iterations
    convergence = assess(
        old.convergence, evaluation, greedy, multiplier, repeated & ~refuted, model.tolerance_factor
    )
    lower_bound = jnp.fmax(old.lower_bound, dual_bound(goal, evaluation, greedy, multiplier))
    bracket = old.bracket.tightened(last, goal.budget)

    # 3. Update the multiplier, toward a rate just under the budget.
    target = goal.budget * (1 - _headroom(evaluation, multiplier, model.tolerance_factor))
    newton, next_multiplier, next_policy = update_multiplier(
        old.newton, multiplier, target, evaluation, greedy, convergence, bracket, model.discrete
    )

    # 4. Test. Nothing beats a mean of zero, whatever the rounding of the residual says.
    zero_cost = last.known & (last.mean == 0) & (last.rate <= goal.budget) & (goal.price == 0)
    optimal = convergence.optimal_policy & meets_goal(
        goal, evaluation, multiplier, model.tolerance_factor
    )
    gap = bracket.mean_at(goal.budget) - lower_bound
    near_bound = bracket.known & (gap <= model.enough * lower_bound) & (model.enough > 0)
    ending = first_true(
        (~jnp.isfinite(cost + greedy.residual), Ending.NOT_FINITE),
        (zero_cost, Ending.ZERO_COST),
        (optimal & convergence.stalled, Ending.STALLED),
        (optimal & (multiplier == 0), Ending.BUDGET_SLACK),
        (optimal, jnp.where(goal.priced, Ending.PRICE, Ending.BUDGET_SPENT)),
        (old.mixing & ~refuted, Ending.MIXTURE),
        (near_bound, Ending.CERTIFIED_MIXTURE),
        (old.iterations + 1 >= model.max_iterations, Ending.ITERATION_LIMIT),
    )
    # Before two policies are mixed, one more iteration makes them agree wherever they nearly do.
    mixing = (model.discrete | old.newton.safeguarded) & convergence.optimal_policy
    mixing &= bracket.is_optimal(last, greedy.tolerance)
    return Search(
        policy=jnp.where(mixing, bracket.opposite_aligned(last, goal.budget), next_policy),
        multiplier=jnp.where(mixing, multiplier, next_multiplier),
        state=state,
        last=last,
        bracket=bracket,
        convergence=convergence,
        newton=newton,
        mixing=mixing,
        lower_bound=lower_bound,
        iterations=old.iterations + 1,
        ending=ending,
        record=old.record.with_row(old.iterations, last.averages, multiplier, lower_bound),
    )


def dual_bound(
    goal: Goal, evaluation: Evaluation, greedy: Improvement, multiplier: Scalar
) -> Scalar:
    """The bound of this module's equation; at a price, without the budget's term."""
    spending = jnp.where(goal.priced, 0.0, multiplier * goal.amount)
    bound = evaluation.cost(multiplier) - greedy.residual - greedy.unsearched - spending
    return jnp.where(greedy.approximate, -jnp.inf, bound)


def meets_goal(
    goal: Goal, evaluation: Evaluation, multiplier: Scalar, tolerance_factor: float
) -> jax.Array:
    """Complementary slackness: within the budget, and at it unless the multiplier is zero."""
    least = goal.budget * (1 - 2 * _headroom(evaluation, multiplier, tolerance_factor))
    spent = (evaluation.rate >= least) | (multiplier == 0)
    return goal.priced | ((evaluation.rate <= goal.budget) & spent)


def _headroom(evaluation: Evaluation, multiplier: Scalar, tolerance_factor: float) -> Scalar:
    return tolerance_factor * headroom(evaluation.mean, multiplier * evaluation.rate)


def _candidate(old: Search, evaluation: Evaluation, greedy: Improvement) -> Candidate:
    return Candidate(
        known=jnp.isfinite(greedy.residual) & jnp.logical_not(greedy.approximate),
        policy=old.policy,
        multiplier=old.multiplier,
        mean=evaluation.mean,
        rate=evaluation.rate,
        mean_aoii=evaluation.mean_aoii,
        frequency=evaluation.frequency,
        reference=evaluation.reference,
        cycles=None if old.last.cycles is None else evaluation.cycles,
    )
