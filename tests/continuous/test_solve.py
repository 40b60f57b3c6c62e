import numpy as np
import optax
import pytest

import aoii_jax as aoii
from tests.helpers import (
    FAMILIES,
    REFERENCE,
    TERNARY,
    close,
    compilations,
    quiet,
    random_problem,
    source,
    unsettled,
)

OPTIMA = [case for case in REFERENCE["optima"] if case["policy"] != "pair"]


def check_optimum(case):
    best = aoii.solve(source(case["source"]), case["mu"], case["budget"], case["policy"])
    assert best.converged
    close(best.mean_aoii, case["mean_aoii"], 1e-6 if case["policy"] == "pair" else 1e-7)
    assert best.lower_bound <= best.mean_aoii
    assert best.rate <= case["budget"]
    close(best.rate, case["rate"], 1e-6, 1e-14)
    if "multiplier" in case:
        close(best.multiplier, case["multiplier"], 1e-3)
    for key, found in (
        ("thresholds", best.thresholds),
        ("threshold", best.thresholds),
        ("intensity", best.intensity),
    ):
        if key in case:
            close(found, case[key], 0, 1e-3 * np.max(case[key]))


@pytest.mark.parametrize(
    "case", OPTIMA, ids=lambda c: f"{c['source']}-{c['mu']}-{c['budget']}-{c['policy']}"
)
def test_reference_optima(case):
    check_optimum(case)


def test_a_jump_gives_the_mixture_of_the_reference():
    (case,) = (case for case in OPTIMA if "mixes" in case)
    Q = source("jump")
    best = aoii.solve(Q, 5, 1.21)
    close(best.policy.alternative, case["mixes"][0]["thresholds"], 0, 1e-6)
    close(best.thresholds, case["mixes"][1]["thresholds"], 0, 1e-6)
    assert np.flatnonzero(best.policy.probability).tolist() == [1]
    again = aoii.evaluate(Q, 5, best.policy)
    close([again.mean_aoii, again.rate], [best.mean_aoii, best.rate], 1e-11)


def test_a_ring_mixes_with_never_sending():
    policy = aoii.solve(source("ring:64"), 5, 0.01).policy
    (j,) = np.flatnonzero(policy.probability)
    assert policy.thresholds[j] == np.inf
    close(policy.alternative, 31.30028, 1e-6)
    close(policy.probability[j], 0.0112995, 1e-5)


def test_never_sending_can_be_best():
    best = aoii.solve(source("silent"), 1, 0.5)
    assert np.isinf(best.thresholds).sum() == 1
    assert best.rate == 0


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("n", [5, 20])
def test_labels_and_time_units_do_not_matter(family, n):
    for seed in range(6):
        Q, mu, budget = random_problem(family, n, seed)
        best = aoii.solve(Q, mu, budget)
        assert best.converged
        assert best.rate <= budget
        order = np.random.default_rng(seed).permutation(n)
        close(aoii.solve(Q[np.ix_(order, order)], mu, budget).mean_aoii, best.mean_aoii, 1e-8)
        for scale in (1e-6, 1e6):
            scaled = aoii.solve(Q * scale, mu * scale, budget * scale)
            close(scaled.mean_aoii * scale, best.mean_aoii, 1e-8)


@pytest.mark.parametrize("family", FAMILIES)
@unsettled
def test_no_policy_within_budget_beats_the_bound(family):
    rng, feasible = np.random.default_rng(0), 0
    for seed in range(9):
        Q, mu, budget = random_problem(family, 5, seed)
        best = aoii.solve(Q, mu, budget)
        exact = aoii.evaluate(Q, mu, best.policy)
        close(exact.mean_aoii, best.mean_aoii, 1e-9)
        assert exact.rate <= budget
        for spread in np.geomspace(1e-3, 3, 30):
            thresholds = (
                best.thresholds + spread / np.median(-np.diag(Q)) * rng.random(5)
            ) * rng.lognormal(0, spread, 5)
            rival = aoii.evaluate(Q, mu, thresholds)
            # Weak duality covers the policies over the budget too.
            assert rival.mean_aoii + best.multiplier * (rival.rate - budget) >= best.lower_bound * (
                1 - 1e-8
            )
            if rival.rate <= budget:
                feasible += 1
                assert rival.mean_aoii >= best.lower_bound
    assert feasible > 50


def test_a_price_gives_the_policy_whose_multiplier_it_is():
    for kind in ("estimate", "single", "poisson"):
        best = aoii.solve(TERNARY, 1, 0.3, kind)
        priced = aoii.solve(TERNARY, 1, policy=kind, price=best.multiplier)
        assert priced.converged
        close(priced.policy[0], best.policy[0], 1e-5)


def test_a_slack_budget_sends_at_once():
    for budget in (5, np.inf):
        assert aoii.solve(TERNARY, 1, budget, "poisson").intensity == np.inf
        assert aoii.solve(TERNARY, 1, budget, "single").thresholds == 0
        assert aoii.solve(TERNARY, 1, budget).multiplier == 0


@unsettled
def test_the_single_threshold_is_exact_where_estimates_are_hardly_left():
    for seed in range(6):
        Q, mu, budget = random_problem("cyclic", 3, seed)
        best = aoii.solve(Q, mu, budget, "single")
        close(best.mean_aoii, aoii.evaluate(Q, mu, np.full(3, best.thresholds)).mean_aoii, 1e-9)


@pytest.mark.parametrize("mu", [1e2, 1e4, 1e9])
def test_a_fast_channel_keeps_relative_accuracy(mu):
    """The least mean AoII falls as 1 / mu^2, far below the areas of one holding time."""
    eager = aoii.evaluate(TERNARY, mu, np.zeros(3), "exponential")
    close(aoii.evaluate(TERNARY, mu, np.zeros(3), "resolvent").mean_aoii, eager.mean_aoii, 1e-12)
    for kind in ("estimate", "single"):
        close(aoii.solve(TERNARY, mu, 2, kind).mean_aoii, eager.mean_aoii, 1e-12)
        best = aoii.solve(TERNARY, mu, 0.999 * eager.rate, kind)
        assert best.converged
        close(best.mean_aoii, aoii.evaluate(TERNARY, mu, best, "exponential").mean_aoii, 1e-11)


def test_a_frontier_is_not_taken_for_pair_thresholds():
    rows = aoii.frontier(TERNARY, 1, [0.1, 0.2, 0.3])
    for function in (aoii.evaluate, aoii.simulate):
        with pytest.raises(aoii.InputError, match="several problems"):
            function(TERNARY, 1, rows)
    close(aoii.evaluate(TERNARY, 1, rows.row(1)).rate, 0.2, 1e-9)
    assert rows.row(1).converged is True


def test_a_full_table_is_reported():
    with pytest.warns(aoii.AoIIWarning, match="raise max_panels"):
        best = aoii.solve(TERNARY, 1, 1e-6, max_panels=1)
    assert best.status == aoii.Status.TABLE_FULL
    assert not best.converged


def test_new_values_do_not_recompile():
    aoii.solve(TERNARY, 1, 0.3)
    with compilations() as seen:
        for seed in range(5):
            aoii.solve(aoii.examples.random(3, seed), seed + 1, 10.0**-seed)
        aoii.solve(TERNARY, 2, price=1)
    assert not seen


def test_frontier_equals_single_solves():
    budgets = [0.1, 2, 1e-5, 0.3]
    rows = aoii.frontier(TERNARY, 1, budgets)
    singles = [aoii.solve(TERNARY, 1, budget) for budget in budgets]
    assert rows.converged.all()
    close(rows.mean_aoii, [best.mean_aoii for best in singles], 1e-9)
    close(rows.thresholds, [best.thresholds for best in singles], 1e-6)


@quiet
def test_the_paper_method_converges_with_tight_tolerances():
    best = aoii.solve(TERNARY, 1, 0.1, method="paper", cost_tolerance=1e-12, rate_tolerance=1e-11)
    close(best.thresholds, [0.863393, 0, 3.54233], 1e-6)
    history = best.history
    assert history.multiplier[0] == 0
    close(history.mean_aoii[0], aoii.evaluate(TERNARY, 1, [0, 0, 0]).mean_aoii, 1e-12)
    assert history.rate[-1] == best.rate


def test_the_paper_method_says_when_it_overspends():
    with pytest.warns(aoii.AoIIWarning, match="over budget"):
        best = aoii.solve(TERNARY, 5, 0.01, method="paper")
    assert 0.01 < best.rate <= 0.02
    assert best.status == aoii.Status.OVER_BUDGET


@quiet
def test_the_paper_method_stops_where_it_cannot_meet_its_tolerance():
    tight = {"cost_tolerance": 1e-12, "rate_tolerance": 1e-300}
    best = aoii.solve(source("jump"), 5, 1.21, method="paper", **tight)
    assert best.rate <= 1.21
    assert best.gap > 1e-6


COLD = [(name, 1, budget) for name in ("binary", "ternary") for budget in (0.3, 0.1, 0.01, 1)]
SLOW = [("wag_20.csv", 2, 0.3), ("random:128", 1, 0.05)]


@pytest.mark.parametrize(
    "problem", COLD + [pytest.param(p, marks=pytest.mark.slow) for p in SLOW], ids=str
)
def test_the_gradient_method_reaches_policy_iteration(problem):
    Q, mu, budget = source(problem[0]), *problem[1:]
    found, best = aoii.solve(Q, mu, budget, method="gradient"), aoii.solve(Q, mu, budget)
    close(found.mean_aoii, best.mean_aoii, 1e-6)
    assert found.converged
    assert found.rate <= budget
    assert found.history.mean_aoii[0] > found.mean_aoii
    np.testing.assert_array_equal(found.thresholds == 0, best.thresholds == 0)


@pytest.mark.parametrize(
    "optimizer",
    [
        None,
        pytest.param(optax.lbfgs(), marks=pytest.mark.slow),
        pytest.param(optax.lookahead(optax.adam(0.05), 5, 0.5), marks=pytest.mark.slow),
        pytest.param(
            optax.chain(optax.clip(10), optax.lookahead(optax.adam(0.05), 5, 0.5)),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["default", "lbfgs", "lookahead", "chained"],
)
def test_refine_repairs_the_paper_method(optimizer):
    with pytest.warns(aoii.AoIIWarning, match="over budget"):
        loose = aoii.solve(TERNARY, 1, 0.3, method="paper")
    polished = aoii.refine(TERNARY, 1, 0.3, loose, optimizer=optimizer)
    assert polished.rate <= 0.3
    close(polished.mean_aoii, 0.4061580736690281, 1e-6)


@pytest.mark.parametrize("start", [[30, 1, 1], [1, 30, 1], [1, 1, 30], [1, 1, np.inf]], ids=str)
def test_refine_leaves_the_plateau_of_long_thresholds(start):
    close(aoii.refine(TERNARY, 1, 0.1, start).mean_aoii, 0.6803217258, 1e-6)


def test_a_descent_that_is_stuck_shows_its_gap():
    with pytest.warns(aoii.AoIIWarning, match="not converged"):
        stuck = aoii.refine(TERNARY, 1, 0.1, [1, 1, 30], optimizer=optax.sgd(0.1))
    close(stuck.lower_bound, 0.6803217258, 1e-9)
    assert stuck.gap > 0.2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"mu": 0, "budget": 1}, "mu must be positive"),
        ({"mu": np.nan, "budget": 1}, "mu must be positive"),
        ({"mu": 1, "budget": -1}, "budget must be positive"),
        ({"mu": 1, "budget": np.nan}, "budget must be positive"),
        ({"mu": 1, "budget": [1, 2]}, "single number"),
        ({"mu": 1}, "either a budget or a price"),
        ({"mu": 1, "budget": 1, "price": 1}, "either a budget or a price"),
        ({"mu": 1, "budget": 1, "policy": "best"}, "policy must be one of"),
        ({"mu": 1, "budget": 1, "policy": "pair", "method": "paper"}, "per-estimate"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(aoii.InputError, match=message):
        aoii.solve(TERNARY, **arguments)
