import numpy as np
import pytest

import aoii_jax as aoii
from tests.hard import hard_problem
from tests.helpers import TERNARY, close, source, unsettled


def check(fleet, sources, mu, budget, penalties=None, kind="estimate"):
    """Against single solves and evaluations, which know nothing of the fleet."""
    rows = list(zip(sources, mu, penalties or [None] * len(mu), fleet.solutions, strict=True))
    exact = [aoii.evaluate(Q, own, best) for Q, own, _, best in rows]
    assert fleet.converged
    assert sum(one.rate for one in exact) <= budget
    close(sum(one.mean_penalty for one in exact), fleet.mean_penalty, 1e-9)
    price = fleet.multiplier
    priced = [aoii.solve(Q, own, None, kind, price=price, penalty=p) for Q, own, p, _ in rows]
    dual = sum(one.mean_penalty + price * one.rate for one in priced) - price * budget
    close(fleet.lower_bound, dual, 1e-8)
    equal = [aoii.solve(Q, own, budget / len(mu), kind, penalty=p) for Q, own, p, _ in rows]
    close(fleet.gain, 1 - fleet.mean_penalty / sum(one.mean_penalty for one in equal), 0, 1e-8)


@pytest.mark.parametrize("budget", [1e-4, 0.1, 1.5, 100])
def test_the_budget_is_shared_at_one_price(budget):
    sources, mu = [aoii.examples.random(3, seed) for seed in range(6)], [0.5, 1, 2, 5, 50, np.inf]
    fleet = aoii.allocate(sources, mu, budget)
    check(fleet, sources, mu, budget)
    assert (fleet.multiplier == 0) == (budget == 100)
    assert fleet.iterations <= 12


@unsettled
def test_hard_sources():
    for first in range(0, 90, 9):
        problems = [hard_problem(seed, 3) for seed in range(first, first + 9)]
        Qs, mu, budgets = ([p[key] for p in problems] for key in ("Q", "mu", "budget"))
        check(aoii.allocate(Qs, mu, sum(budgets)), Qs, mu, sum(budgets))


def test_one_source_or_copies_of_it_get_the_single_optimum():
    for count in (1, 5):
        fleet = aoii.allocate(np.stack([TERNARY] * count), 1, 0.1 * count)
        close(fleet.mean_penalty, 0.6803217258 * count, 1e-9)
        assert abs(fleet.gain) < 1e-9
    assert aoii.allocate([TERNARY], 1, np.inf).multiplier == 0


@pytest.mark.slow
def test_one_source_mixes_where_the_total_rate_jumps():
    jump, other = source("jump"), aoii.examples.random(4)
    alone = aoii.solve(jump, 5, 1.21)
    budget = 1.21 + aoii.solve(other, 1, price=alone.multiplier).rate
    fleet = aoii.allocate([jump, other], [5, 1], budget)
    check(fleet, [jump, other], [5, 1], budget)
    assert [best.mixed for best in fleet.solutions] == [True, False]
    # The sum is flat at its optimum, so a gap of 1e-8 fixes the shares to about its square root.
    close(fleet.solutions[0].rate, 1.21, 1e-3)


@pytest.mark.slow
def test_sources_differ_in_size_and_penalty():
    sources, mu = [TERNARY, source("jump"), TERNARY, TERNARY], [1, 5, np.inf, 2]
    penalties = [None, None, aoii.Penalty(power=0, grace=2), aoii.Penalty(TERNARY**2, 2)]
    fleet = aoii.allocate(sources, mu, 1.0, penalty=penalties)
    check(fleet, sources, mu, 1.0, penalties)
    assert fleet.solutions[2].mean_penalty == 0


@pytest.mark.slow
def test_pair_thresholds():
    sources = [TERNARY, aoii.examples.random(3)]
    fleet = aoii.allocate(sources, [1, np.inf], 0.3, "pair")
    check(fleet, sources, [1, np.inf], 0.3, kind="pair")


def test_each_policy_can_be_saved(tmp_path):
    pump = aoii.Source(TERNARY, "abc", "h")
    fleet = aoii.allocate({"pump": pump, "fan": 2 * TERNARY}, {"fan": 3, "pump": 1}, 0.3)
    assert fleet.names == ("pump", "fan")
    aoii.save_policy(tmp_path / "p.json", fleet.solutions[0])
    saved = aoii.load_policy(tmp_path / "p.json")
    assert (saved.states, saved.unit, saved.mu) == (("a", "b", "c"), "h", 1)
    close(aoii.evaluate(pump, 1, saved).rate, fleet.solutions[0].rate, 1e-9)


def test_a_loose_bound_is_not_called_converged():
    with pytest.warns(aoii.AoIIWarning, match="not converged"):
        fleet = aoii.allocate([TERNARY, 2 * TERNARY], 1, 0.3, tolerance=1e-15)
    assert not fleet.converged
    assert fleet.rate <= 0.3


@pytest.mark.parametrize(
    ("sources", "options", "message"),
    [
        ([TERNARY, TERNARY.T], {}, "source 1: .*transposed"),
        ({"a": TERNARY, "b": np.zeros((2, 2))}, {}, "source 'b': absorbing"),
        ([TERNARY] * 2, {"mu": [1, -1]}, "source 1: mu must be positive"),
        ([TERNARY] * 2, {"mu": [1, 2, 3]}, "one for each of the 2 sources"),
        ({"a": TERNARY}, {"mu": {"b": 1}}, "differ in 'a', 'b'"),
        ([TERNARY], {"penalty": aoii.Penalty(np.ones((2, 2)))}, "source 0: for 3 states"),
        ([aoii.Source(TERNARY, unit=u) for u in "hs"], {}, "source 1 is in 's'"),
        ([TERNARY], {"policy": "single"}, "policy must be one of"),
        (TERNARY, {}, "must be a list"),
        ([], {}, "no sources"),
    ],
)
def test_bad_input_is_named(sources, options, message):
    with pytest.raises(aoii.InputError, match=message):
        aoii.allocate(sources, **{"mu": 1, "budget": 1} | options)
