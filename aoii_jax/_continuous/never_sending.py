"""An infinite threshold: the estimate is kept for ever, and a cycle is a return of the source.

With `T = (-A)^-1` the expected times out of sync, `d = 1 / sigma_j + beta T 1` and c = 0. The
search only approaches such a policy, by ever longer thresholds, so it is put in at the end.
"""

import jax
import jax.numpy as jnp
from jax import lax

from aoii_jax._continuous.exponential import among
from aoii_jax._continuous.last_phase import own_inverse
from aoii_jax._continuous.problem import Problem
from aoii_jax._model.arrays import Carry, Index, Scalar
from aoii_jax._numerics import squaring
from aoii_jax._numerics.loops import batch_any, select
from aoii_jax._smdp.bracket import Bracket, Candidate
from aoii_jax._smdp.cycles import Cycles
from aoii_jax._smdp.goal import Goal
from aoii_jax._smdp.optimum import MODEL_ERROR

_HARDLY_SENDS = 1e-6  # samples per cycle of the estimate that is held longest


def never_sending(problem: Problem, j: Index) -> tuple[jax.Array, Scalar]:
    """The (measures,) areas and the length of a cycle in which estimate j is never corrected."""
    n, weights = len(problem.rates), problem.weights[:, j]
    times = own_inverse(problem.rates, jnp.zeros(n), j)
    x = problem.rates[j] / problem.exit_rates[j]
    length = 1 / problem.exit_rates[j] + (x @ times).sum()

    def to_break(carry: Carry, piece: jax.Array) -> tuple[Carry, None]:
        x, age, areas = carry
        end = jnp.where(jnp.isinf(problem.breaks[piece]), age, problem.breaks[piece])
        rates, exits = among(problem.rates, jnp.arange(n) != j, jnp.zeros(n))
        x, log_scale, moments = squaring.flow(rates, exits, x, end - age, problem.degree, False)
        areas += (problem.taylor_coefficients(age, piece) * (moments @ weights.T)).sum(0)
        return (x * jnp.exp(log_scale), end, areas), None

    carry = x, jnp.zeros(()), jnp.zeros(len(weights))
    x, age, areas = carry if problem.cost is None else lax.scan(to_break, carry, jnp.arange(2))[0]
    moments = lax.scan(lambda x, _: (x @ times,) * 2, x, length=problem.degree + 1)[1] @ weights.T
    return areas + (problem.derivatives(age, problem.piece(age)) * moments).sum(0), length


def with_never_sending(problem: Problem, goal: Goal, ends: Bracket, multiplier: Scalar) -> Bracket:
    """The policy under the budget keeps its longest-held estimate for ever, if that is free."""
    under, j = ends.under, ends.under.reference
    spends_budget = ~ends.over.known & ~goal.priced & (multiplier > 0)
    allowed = ~spends_budget & (under.rate <= _HARDLY_SENDS * under.frequency[j])

    def tried() -> Candidate:
        areas, length = never_sending(problem, j)
        row = Cycles(areas[0], 0.0, length, 0.0, 0.0, areas[-1])
        silent = under._replace(
            policy=under.policy.at[j].set(jnp.inf),
            mean=areas[0] / length,
            mean_aoii=areas[-1] / length,
            rate=jnp.zeros(()),
            frequency=jnp.zeros(len(problem.rates)).at[j].set(1 / length),
            cycles=jax.tree.map(lambda a, b: a.at[j].set(b), under.cycles, row),
        )
        free = silent.mean <= under.cost(multiplier) * (1 + MODEL_ERROR)
        return select(allowed & free, silent, under)

    return ends._replace(under=lax.cond(batch_any(allowed), tried, lambda: under))
