"""The search on a process that has nothing to do with AoII, against a linear program.

A machine is in one of five states of wear. Each action is a kind of upkeep, with a cost of lost
output, some hours of a mechanic, a duration, and chances of the next state. Hours are limited.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

from aoii_jax._model.endings import Ending
from aoii_jax._model.errors import Status
from aoii_jax._smdp import search
from aoii_jax._smdp.cycles import Cycles, mix
from aoii_jax._smdp.evaluation import determine_values
from aoii_jax._smdp.goal import Goal
from aoii_jax._smdp.history import BOUND, Record
from aoii_jax._smdp.mixture import best_policies
from aoii_jax._smdp.model import Improvement, Model
from aoii_jax._smdp.optimum import judged, optimum_of
from aoii_jax._smdp.verification import verified
from tests.helpers import close

pytestmark = pytest.mark.usefixtures("x64")
STATES, ACTIONS = 5, 4


class Machine(NamedTuple):
    """Arrays are [state, action]."""

    cost: np.ndarray
    hours: np.ndarray
    length: np.ndarray
    following: np.ndarray  # [state, action, next state]

    @staticmethod
    def random(seed):
        rng, shape, effort = np.random.default_rng(seed), (STATES, ACTIONS), np.arange(ACTIONS)
        cost, hours = rng.uniform(1, 4, shape) / (1 + effort), rng.uniform(0.5, 1, shape) * effort
        return Machine(cost, hours, rng.uniform(0.5, 2, shape), rng.dirichlet([1] * STATES, shape))

    def evaluate(self, policy, state):
        a, c, d, p = (part[np.arange(STATES), policy.astype(int)] for part in self)
        return Cycles(a, c, d, p * (1 - np.eye(STATES)), jnp.zeros(STATES), a), state

    def improve(self, policy, evaluation, multiplier, state):
        ahead = jnp.einsum("jui,kji->kju", self.following, evaluation.differences)
        of_hours = self.hours - evaluation.rate * self.length + ahead[1]
        advantage = self.cost - evaluation.mean * self.length + ahead[0] + multiplier * of_hours
        best = np.arange(STATES), advantage.argmin(1)
        greedy = Improvement(
            policy=best[1].astype(float),
            advantage=advantage[best],
            sample_advantage=of_hours[best],
            residual=(-advantage / self.length).max(),
            tolerance=1e-13 * evaluation.cost(multiplier),
            changed=(best[1] != policy).any(),
        )
        return greedy, state


@jax.jit
def solve(machine, goal):
    model = Model(machine.evaluate, machine.improve, max_iterations=100)
    policy = jnp.zeros(STATES)
    cycles = machine.evaluate(policy, None)[0]
    first = search.start(policy, goal.price, jnp.ones(()), None, Record.empty(100), cycles)
    last = search.run(model, goal, first)
    found = verified(best_policies(last), goal, last.final_multiplier)
    return judged(optimum_of(last, goal, found), goal, 1e-8)


def linear_program(machine, budget=1e9, price=0.0):
    """Over the cycles per unit time of each state and action."""
    leaves = np.repeat(np.eye(STATES), ACTIONS, 1)
    balance = np.vstack([leaves - machine.following.reshape(-1, STATES).T, machine.length.ravel()])
    cost = (machine.cost + price * machine.hours).ravel()
    return linprog(cost, [machine.hours.ravel()], [budget], balance, np.eye(STATES + 1)[-1])


@pytest.mark.parametrize("budget", [0.01, 0.3, 0.8, 100.0])
def test_a_budget_agrees_with_the_linear_program(budget):
    for machine in map(Machine.random, range(25)):
        best, exact = solve(machine, Goal(budget, False)), linear_program(machine, budget)
        answer, multiplier = best.answer, -exact.ineqlin.marginals[0]
        close([answer.mean, answer.lower_bound], exact.fun, 1e-9)
        close(answer.multiplier, multiplier, 1e-7, 1e-12)
        assert best.ending == (Ending.MIXTURE if multiplier > 0 else Ending.BUDGET_SLACK)

        first, second = (machine.evaluate(np.array(part), None)[0] for part in answer[:2])
        drawn = determine_values(mix(first, second, answer.probability))
        close([drawn.mean, drawn.rate], [answer.mean, answer.rate], 1e-11)
        assert drawn.rate <= budget
        assert best.status == Status.OK


def test_a_price_agrees_with_the_linear_program():
    for machine in map(Machine.random, range(25)):
        best = solve(machine, Goal(0.7, True))
        close(
            best.answer.mean + 0.7 * best.answer.rate, linear_program(machine, price=0.7).fun, 1e-9
        )
        assert best.ending == Ending.PRICE


def test_every_iteration_bounds_the_optimum():
    machine = Machine.random(0)
    best = solve(machine, Goal(0.3, False))
    bounds = np.array(best.record.rows[:, BOUND])
    assert np.isnan(bounds[best.iterations :]).all()
    assert (np.diff(bounds[: best.iterations]) >= 0).all()
    assert bounds[0] < bounds[best.iterations - 1] <= linear_program(machine, 0.3).fun


def test_a_budget_that_no_policy_meets_ends_at_the_limit():
    machine = Machine.random(0)
    best = solve(machine._replace(hours=machine.hours + 1), Goal(0.01, False))
    assert (best.ending, best.iterations) == (Ending.ITERATION_LIMIT, 100)
    assert best.status == Status.OVER_BUDGET
    assert np.isnan(best.answer.mean)
