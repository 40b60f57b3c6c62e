"""What a solve reports is what its policy does, and a warning says if no run would show it."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest

import aoii_jax as aoii
from tests.consistency import class_rates, faults, structured_problem
from tests.hard import failure, hard_problem
from tests.helpers import quiet

RING = np.roll(np.eye(4), 1, 1)
BIPARTITE = [[0, 0.75, 0, 0.25], [0.95, 0, 0.05, 0], [0, 0.07, 0, 0.93], [0.7, 0, 0.3, 0]]
RESTLESS = np.array(
    [[0, 0.2, 0.3, 0.5], [0.5, 0, 0.1, 0.4], [0.2, 0.1, 0.5, 0.2], [0.4, 0.5, 0.1, 0]]
)
STICKY = [
    [0.98, 0.001, 0.004, 0.015],
    [0, 0.99999, 1e-05, 0],
    [0.015, 0.04, 0.905, 0.04],
    [3e-05, 2e-05, 0, 0.99995],
]


@quiet
@pytest.mark.parametrize(
    ("P", "link", "budget", "kind", "penalty", "mean"),
    [
        (RING, aoii.Slots(0.1, "instant"), 0.2, "pair", {}, 1.46),
        (BIPARTITE, aoii.Slots(1, "instant"), 0.1, "single", {"cap": 2}, 0.5),
        ((1 - np.eye(4)) / 3, aoii.Slots(1, "late"), 0.1, "single", {}, 2.25),
        (STICKY, aoii.Slots(1, "instant"), 1e-6, "pair", {"power": 2}, 2.3975142e8),
    ],
)
def test_each_class_keeps_the_budget_at_the_mean_reported(P, link, budget, kind, penalty, mean):
    problem = {"Q": P, "mu": link, "budget": budget, "penalty": aoii.Penalty(**penalty)}
    best = aoii.solve(**problem, policy=kind)
    exact = aoii.evaluate(P, link, best)
    assert best.converged
    assert best.mean_penalty == pytest.approx(mean, rel=1e-7)
    assert (exact.mean_penalty, exact.rate) == pytest.approx((best.mean_penalty, best.rate), 1e-10)
    assert max(class_rates(problem, best.policy)) <= budget


@quiet
@pytest.mark.slow
@pytest.mark.parametrize("timing", ["instant", "preempt", "late", "continuous"])
def test_sources_with_structure(timing):
    """Seed 47 has its best threshold where the scan of the ages starts to skip."""
    seeds = [*range(24), 47]
    found = {seed: faults(structured_problem(seed, timing, sizes=(4,))) for seed in seeds}
    assert not any(found.values()), found


@pytest.mark.parametrize("seed", [953, 1178])
def test_a_rate_that_rests_on_a_tiny_chance_keeps_the_budget(seed):
    assert failure("estimate", seed, 6, penalised=True) is None


@pytest.mark.slow
def test_a_mean_that_rests_on_a_tiny_share_of_the_errors():
    """The source is a star, so the mean on its hub is a sum of gamma integrals."""
    problem, exact = hard_problem(1024, 6, penalised=True), 2.1965279291111567e-08
    with pytest.warns(aoii.AoIIWarning, match="only the first digits"):
        best = aoii.solve(**problem)
    for method in ("exponential", "resolvent"):
        found = aoii.evaluate(problem["Q"], problem["mu"], best, method=method)
        assert found.mean_penalty == pytest.approx(exact, rel=1e-10, abs=0)


@pytest.mark.slow
def test_a_long_ring_of_ties_is_certified():
    ring = np.roll(np.eye(24), 1, 1) - np.eye(24)
    best = aoii.solve(ring, 0.736394807395375, 0.00024939004040020493)
    assert best.converged
    assert best.mean_aoii == pytest.approx(11.491838231, rel=1e-9)


@quiet
@pytest.mark.slow
def test_the_gradient_counts_the_estimates_that_are_kept_from_the_start(x64):
    def mean(budget, t):
        P = RESTLESS + t * np.outer([0, 1, 0, 0], [1, 0, 0, -1])
        return aoii.solve(P, aoii.Slots(1.0), budget, penalty=aoii.Penalty(weights)).mean_penalty

    weights = np.array([[0, 1, 1, 1], [0.1, 0, 1, 1], [0.1, 3, 0, 3], [0.1, 1, 1, 0]])
    best = aoii.solve(RESTLESS, aoii.Slots(1.0), 0.05, penalty=aoii.Penalty(weights))
    assert best.converged
    assert np.isinf(best.thresholds[0])
    slopes = jax.grad(mean, (0, 1))(0.05, 0.0)
    steps = [mean(0.05 + h, k) - mean(0.05 - h, -k) for h, k in 1e-6 * np.eye(2)]
    assert slopes == pytest.approx(np.array(steps) / 2e-6, rel=1e-5, abs=1e-8)


def test_averages_that_rest_on_a_rare_event_say_how_long_it_takes():
    source = aoii.examples.random(2)
    with pytest.warns(aoii.AoIIWarning, match=r"rare event: a run may need about \d.\de\+"):
        best = aoii.solve(source, 1, 0.2, policy="single")
    with pytest.warns(aoii.AoIIWarning, match="rare event"):
        aoii.evaluate(source, 1, best)
    with pytest.warns(aoii.AoIIWarning, match="of 1 of 2 problems rest on a rare event"):
        aoii.solve_batch([source, aoii.examples.ternary()], 1, 0.2, "single")


def test_a_state_that_never_stays_does_not_hide_a_rare_event():
    P = np.array([[6, 3, 0], [8, 0, 6], [3, 2, 4]]) / [[9], [14], [9]]
    with pytest.warns(aoii.AoIIWarning) as said:
        aoii.solve(P, aoii.Slots(0.1), 0.05, "single")
    assert ["rare event" in str(one.message) for one in said] == [False, True]


@pytest.mark.parametrize("kind", ["estimate", "single"])
def test_a_budget_that_just_pays_for_every_change(kind):
    link, P = aoii.Slots(1, "instant"), [[0.9, 0.1], [0.1, 0.9]]
    for source, budget in (P, 0.1), (BIPARTITE, 1):
        best = aoii.solve(source, link, budget, kind)
        assert best.converged
        assert best.mean_aoii == 0
        assert best.rate <= budget
    short = aoii.solve(P, link, 0.0999, kind)
    assert short.converged
    assert short.mean_aoii == pytest.approx(5e-4, rel=1e-8)


def test_a_slow_source_or_a_small_budget_is_no_rare_event():
    Q = aoii.examples.ternary().generator
    assert aoii.frontier(Q, 1, [1e-9, 1e-3, 0.1]).converged.all()
    assert aoii.solve(Q * 1e-9, 1e-9, 1e-10).converged


@pytest.mark.parametrize("goal", [{"price": 1e300}, {"budget": 1e-300}])
@pytest.mark.parametrize("slotted", [False, True])
def test_a_goal_past_what_floats_resolve_is_refused(goal, slotted):
    problem = (STICKY, aoii.Slots(0.8)) if slotted else (aoii.examples.ternary(), 1)
    with pytest.raises(aoii.LimitError, match="1e-40 of the fastest rate"):
        aoii.solve(*problem, **goal)


@pytest.mark.slow
def test_late_pairs_that_lose_give_the_figure_per_estimate():
    P = np.array(
        [
            [0, 0.000101179, 0.000644259, 0.000553517],
            [0.015606964, 0, 0.253925363, 0.110560741],
            [1.39179e-07, 7.319788e-06, 0, 2.0584973e-05],
            [0.021225183, 0.007587392, 0.136262207, 0],
        ]
    )
    P += np.diag(1 - P.sum(1))
    with pytest.warns(aoii.AoIIWarning, match=r'"estimate" does better here, with a mean of 136'):
        best = aoii.solve(
            P, aoii.Slots(0.3, "late"), 2.8044e-6, "pair", penalty=aoii.Penalty(power=2)
        )
    assert best.mean_penalty < 1363


def test_a_policy_keeps_the_names_of_its_states(tmp_path):
    Q, order = aoii.examples.ternary().generator, [2, 0, 1]
    best = aoii.solve(aoii.Source(Q, states=list("abc")), 1, 0.1)
    other = aoii.Source(Q[np.ix_(order, order)], states=list("cab"))
    aoii.save_policy(tmp_path / "p.json", best)
    copies = pickle.loads(pickle.dumps(best.policy)), jax.tree.map(np.asarray, best.policy)
    for policy in best.policy, *copies, aoii.load_policy(tmp_path / "p.json").policy:
        assert policy == aoii.ThresholdPolicy(*policy)
        assert aoii.evaluate(other, 1, policy).mean_aoii == pytest.approx(best.mean_aoii)
    assert aoii.Sampler(best.policy, "b").state == "b"
    assert aoii.Sampler(best.policy, 1).state == "1"
    with pytest.warns(aoii.AoIIWarning, match="by position"):
        aoii.evaluate(aoii.Source(Q, states=list("xyz")), 1, best.policy)


def test_thresholds_in_pandas_go_by_their_labels():
    source = aoii.Source(aoii.examples.ternary().generator, states=list("abc"))
    series = pd.Series([0.5, 0, 2], list("abc"))
    frame = pd.DataFrame([[0, 1, 2], [0.3, 0, 4], [0.1, 3, 0]], list("abc"), list("abc"))
    for given, shuffled in (series, series[[*"cab"]]), (frame, frame.loc[[*"cab"], [*"bac"]]):
        right = aoii.evaluate(source, 1, given.to_numpy()).mean_aoii
        assert aoii.evaluate(source, 1, shuffled).mean_aoii == right


@quiet
def test_what_is_no_single_policy_is_not_saved(tmp_path):
    sources = [aoii.examples.ternary(), aoii.examples.random(5)]
    rows = aoii.solve_batch(sources, 1, 1e-4, max_panels=4)
    with pytest.raises(aoii.InputError, match="row"):
        aoii.save_policy(tmp_path / "p.json", rows)
    assert np.isnan(rows.row(0).thresholds).all()
    with pytest.raises(aoii.InputError, match="holds no policy: the table"):
        aoii.save_policy(tmp_path / "p.json", rows.row(0))
