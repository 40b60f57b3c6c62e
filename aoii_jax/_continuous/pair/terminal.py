"""The terminal condition of the backward sweep: an old age for each estimate, and the excess there.

Once every state is sent, W has a closed form in `M = mu I - A`:

    W(t) = M^-1 (mu level - eta) + sum_k (the k-th derivative of g at t) M^-(k + 1) weights.

The age is raised until all its margins are positive. That can be far beyond any age that a cycle
reaches, so it stops at a *horizon*, and the penalty is frozen from there on. The best rule then no
longer depends on the age, and its W is a lower bound that keeps the certificate valid. Past its
cap, a penalty is frozen anyway.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from aoii_jax._continuous.last_phase import first_jump, own_inverse, with_inverses
from aoii_jax._continuous.pair.stopping_problem import Stopping
from aoii_jax._continuous.problem import BOUNDARY_LAYER, Problem
from aoii_jax._model.arrays import Index, Value, Vector
from aoii_jax._numerics.loops import batch_any, redo_rows
from aoii_jax._numerics.taylor import LARGE

_GROWTH = 1.3  # of the age, from one try to the next
_FIRST_TRY = 1.02  # of the latest threshold of the policy that is being improved
_YOUNGEST = 1e-3  # of the horizon
_VALUE_ITERATIONS = 120


class Terminal(NamedTuple):
    """Rows are estimates."""

    age: Vector
    sending: jax.Array  # (N, N)
    excess: jax.Array  # (2, N, N) as in `stopping_problem`
    unsent: Vector  # the threshold of the other states: that age, or infinity


class _ClosedForm(NamedTuple):
    """With every state sent from some age on."""

    age: Vector
    margin: jax.Array  # (2, N, N)
    holds: jax.Array  # (N,) no margin of the row is negative, so it is right to send all


class _Rule(NamedTuple):
    """What is sent under a frozen penalty, by one estimate or by all."""

    sending: jax.Array
    excess: jax.Array
    done: jax.Array  # it is the best rule


def frozen_from(problem: Problem) -> jax.Array:
    """The age from which the penalty is constant; infinite if there is none."""
    if problem.cost is None:
        return jnp.full((), jnp.inf)
    return problem.breaks[(problem.cost.power > 0).astype(int)]


def terminal_condition(
    problem: Problem,
    tails: jax.Array,
    stopping: Stopping,
    latest: Vector,
    horizon: Vector,
    approximate: Value,
) -> Terminal:
    """`tails[k, 0]` is `M^-(k + 1) weights`, and `latest` is a guess at the age.

    An `approximate` one skips the best rule at a horizon, which saves work and gives no bound.
    """
    delay, frozen, others = problem.delay, frozen_from(problem), problem.wrong
    age, margin, all_sent = _all_sent(
        problem, tails, stopping, latest, jnp.minimum(horizon, frozen)
    )
    sending = others & (margin[0] >= -stopping.rounding)
    excess = jnp.where(sending, margin, stopping.level + margin * (delay > 0)) * others

    running = _running_cost(problem, stopping, age)
    done = all_sent | (approximate & (age < frozen)) | ~problem.real
    if len(age) >= LARGE:
        start = _Rule(sending, excess, done)
        sending, excess, done = _value_iteration(problem, stopping, running, start)
    sending, excess = redo_rows(
        lambda j: _policy_iteration(problem, stopping, running, j),
        ~done,
        (sending, excess.swapaxes(0, 1)),
    )
    excess = jnp.where(sending & (delay == 0), 0.0, excess.swapaxes(0, 1))
    return Terminal(age, sending, excess, jnp.where(age >= frozen, jnp.inf, age))


def _running_cost(problem: Problem, stopping: Stopping, age: Vector) -> jax.Array:
    """(2, N, N) `weights g(t) - eta`."""
    penalty = problem.height(age)[:, None] * problem.weights[0]
    return (
        jnp.stack([penalty, 0 * penalty]) - stopping.average_cost[:, None, None]
    ) * problem.wrong


def _all_sent(
    problem: Problem, tails: jax.Array, stopping: Stopping, latest: Vector, horizon: Vector
) -> _ClosedForm:
    """At the first age at which it holds, or else at the horizon."""
    n, delay, others = len(latest), problem.delay, problem.wrong
    columns = (stopping.level - delay * stopping.average_cost[:, None, None]) * others
    x, scales = first_jump(problem.rates), jnp.full((n, n), delay)
    _, constant = with_inverses(
        problem, jnp.ones(n), x, columns, lambda solve, u, _: solve(u), scales
    )

    def older(old: _ClosedForm) -> _ClosedForm:
        raised = jnp.minimum(jnp.maximum(_GROWTH * old.age, _YOUNGEST * horizon), horizon)
        age = jnp.where(old.holds, old.age, raised)
        derivatives = problem.derivatives(age, problem.piece(age))[:, 0, :, None]
        cost_to_go = constant.at[0].add((derivatives * tails[:, 0]).sum(0))
        slope = (derivatives[1:] * tails[:-1, 0]).sum(0)
        margin = _margins(
            problem,
            stopping.level,
            cost_to_go,
            _running_cost(problem, stopping, age).at[0].add(slope),
        )
        no_break = problem.breaks[problem.piece(age)] - age >= BOUNDARY_LAYER * delay
        positive = ((margin[0] >= -stopping.rounding) | ~others).all(1)
        return _ClosedForm(age, margin, no_break & positive)

    age = jnp.minimum(latest * _FIRST_TRY / _GROWTH, horizon)
    first = older(_ClosedForm(age, columns, jnp.zeros(n, bool)))
    return lax.while_loop(lambda old: (~old.holds & (old.age < horizon)).any(), older, first)


def _policy_iteration(
    problem: Problem, stopping: Stopping, running: jax.Array, j: Index
) -> tuple[jax.Array, jax.Array]:
    """The states that estimate j sends under a frozen penalty, and its excess.

    It starts by sending all, and that set only shrinks.
    """
    others, level, running = jnp.asarray(problem.wrong)[j], stopping.level[:, j], running[:, j]

    def shrink(old: _Rule) -> _Rule:
        sending = old.sending
        scale = jnp.where(sending, problem.delay, 1.0)
        times = own_inverse(problem.rates * scale[:, None], 1.0 * sending, j)
        cost_to_go = (scale * running + sending * level) @ times.T
        margin = _margins(problem, level, cost_to_go, running)
        kept = sending & (margin[0] >= -stopping.rounding[j])
        return _Rule(kept, jnp.where(sending, margin, cost_to_go) * others, (kept == sending).all())

    best = lax.while_loop(lambda old: ~old.done, shrink, _Rule(others, running, jnp.asarray(False)))
    return best.sending, best.excess


def _value_iteration(
    problem: Problem, stopping: Stopping, running: jax.Array, start: _Rule
) -> _Rule:
    """The same for the rows that are not done, all at once.

    It costs a product a turn where policy iteration costs N inverses, but stalls if the source is
    stiff. It comes from above, so margins still only fall.
    """
    delay, others = problem.delay, problem.wrong
    scale = jnp.where(delay > 0, delay, 1.0) / problem.attempts

    def cost_to_go(rule: _Rule) -> jax.Array:
        return jnp.where(rule.sending, stopping.level + rule.excess * (delay > 0), rule.excess)

    def turn(carry: tuple[Index, _Rule]) -> tuple[Index, _Rule]:
        turns, old = carry
        inflow = running + cost_to_go(old) @ problem.rates.T
        margin = (inflow - problem.exit_rates * stopping.level) * scale
        sending = others & (margin[0] >= -stopping.rounding)
        new = _Rule(
            sending, jnp.where(sending, margin, inflow / problem.exit_rates * others), old.done
        )
        change = jnp.abs(cost_to_go(new) - cost_to_go(old))[0] * problem.exit_rates
        return turns + 1, _Rule(
            sending=jnp.where(old.done[:, None], old.sending, new.sending),
            excess=jnp.where(old.done[:, None], old.excess, new.excess),
            done=old.done | (change.max(1) <= stopping.allowance / 10),
        )

    def going(carry: tuple[Index, _Rule]) -> jax.Array:
        turns, rule = carry
        return batch_any(~rule.done) & (turns < _VALUE_ITERATIONS)

    return lax.while_loop(going, turn, (jnp.zeros((), int), start))[1]


def _margins(
    problem: Problem, level: jax.Array, cost_to_go: jax.Array, forcing: jax.Array
) -> jax.Array:
    """Of states that are sent. `forcing` are the running cost plus W'.

    On a fast channel `W - level` would cancel, and the equation of W gives it instead.
    """
    times_mu = forcing + cost_to_go @ problem.rates.T - cost_to_go * problem.exit_rates
    slow = problem.delay * problem.exit_rates > 1
    return jnp.where(
        slow, cost_to_go - level, times_mu * jnp.where(problem.delay > 0, problem.delay, 1.0)
    )
