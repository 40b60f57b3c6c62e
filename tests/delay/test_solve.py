import math
import warnings
from functools import partial

import jax
import numpy as np
import pytest
from scipy import special
from scipy.linalg import expm

import aoii_jax as aoii
from aoii_jax._delay.attempt import Attempt, Law
from tests.hard import FAMILIES, failure, hard_problem, with_delay
from tests.helpers import DATA, DELAYS, TERNARY, close, delayed_problem, quiet

FIXED, ERLANG = aoii.Delay(1, np.inf), aoii.Delay(1, 4)
MIXTURE = aoii.Delay([0.1, 0.3, 4], np.inf, [0.7, 0.25, 0.05])
# The formulas of a general delay, at the law of the paper's channel.
EXPONENTIAL = aoii.Delay([0.5, 0.5])


def penalty(case):
    return aoii.Penalty(**case["penalty"]) if case["penalty"] else None


def test_the_reference_evaluations():
    for case in DELAYS["evaluations"]:
        found = aoii.evaluate(*delayed_problem(case), case["thresholds"], penalty=penalty(case))
        close([found.mean_penalty, found.rate], [case["mean_penalty"], case["rate"]], 1e-9)


@pytest.mark.parametrize("penalised", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_reference_optima(penalised):
    for case in (case for case in DELAYS["optima"] if bool(case["penalty"]) == penalised):
        best = aoii.solve(*delayed_problem(case), case["budget"], penalty=penalty(case))
        assert best.converged
        assert best.rate <= case["budget"]
        close(best.mean_penalty, case["mean_penalty"], 2e-6)


@pytest.mark.parametrize("shape", [1e-3, 0.3, 1, 4, 1e6, np.inf])
def test_an_attempt_keeps_its_digits_at_every_scale(shape, x64):
    z, order = np.geomspace(1e-30, 1e6, 400), np.arange(1, 6)[:, None]
    found = jax.jit(Attempt.of, static_argnums=2)(Law(*np.array([[1.0], [shape], [1]])), z, 4)
    if np.isinf(shape):
        tails = special.gammainc(order, z)
    else:
        large = special.betaincc(shape, order, shape / (shape + z))
        tails = np.where(z < shape, special.betainc(order, shape, z / (shape + z)), large)
    close(found.moments, tails / z**order, 1e-10)


def test_a_large_source_against_plain_matrices():
    """Past 12 states, all estimates share one inverse."""
    Q, ages = aoii.examples.random(14, 3).generator, np.linspace(0, 3, 14)
    found, rates = aoii.cycles(Q, FIXED, ages), Q - np.diag(np.diag(Q))
    for j, others in enumerate(~np.eye(14, dtype=bool)):
        sigma, R = -np.diag(Q)[others], rates[others][:, others]
        x = rates[j, others] / -Q[j, j] @ expm(ages[j] * Q[others][:, others])
        attempts = x @ np.linalg.inv(np.eye(13) - (-np.expm1(-sigma) / sigma)[:, None] * R)
        close(found.samples[j], attempts.sum(), 1e-9)
        close(found.transitions[j, others], attempts * np.exp(-sigma), 1e-9)


@pytest.mark.parametrize("policy", ["estimate", pytest.param("single", marks=pytest.mark.slow)])
@pytest.mark.parametrize("goal", [{"budget": 0.1}, {"budget": np.inf}, {"price": 0.7}])
def test_the_formulas_give_the_papers_optimum(policy, goal):
    found, known = (aoii.solve(TERNARY, mu, policy=policy, **goal) for mu in (EXPONENTIAL, 2))
    assert found.converged
    close([found.mean_aoii, found.rate], [known.mean_aoii, known.rate], 1e-7)


def test_an_exponential_delay_is_its_rate_with_all_that_this_can_do():
    for delay, mu, options in [(0.5, 2, {"policy": "poisson"}), (0, np.inf, {})]:
        best = aoii.solve(TERNARY, aoii.Delay(delay), 0.1, **options)
        assert best.mean_aoii == aoii.solve(TERNARY, mu, 0.1, **options).mean_aoii
        assert best.mu == aoii.Delay(delay)


def test_batches_frontiers_and_fleets_agree_with_single_solves():
    links = [FIXED, MIXTURE, 2.0]
    alone = [aoii.solve(TERNARY, link, 0.1).mean_aoii for link in links]
    rows = aoii.solve_batch(TERNARY, links, [[0.1], [0.2]])
    close(rows.mean_aoii[0], alone, 1e-8)
    close(aoii.evaluate(TERNARY, rows.row(0, 0).mu, rows.row(0, 0)).mean_aoii, alone[0], 1e-8)
    close(rows.to_frame()["delay"][:3], [1, 0.345, 0.5], 1e-12)
    assert [rows.row(0, k).mu for k in range(3)] == [FIXED, MIXTURE, aoii.Delay(0.5)]
    assert aoii.solve(TERNARY, rows.row(0, 2).mu, 0.1, "pair").converged
    np.testing.assert_equal(rows.to_frame()["mu"][:3].tolist(), [np.nan, np.nan, 2])
    with pytest.raises(aoii.InputError, match="a single channel"):
        aoii.solve(TERNARY, links, 0.1)
    curve = aoii.frontier(TERNARY, MIXTURE, [0.1, 0.2])
    assert curve.row(0).mu == MIXTURE
    close(curve.mean_aoii, rows.mean_aoii[:, 1], 1e-8)
    fleet = aoii.allocate([TERNARY] * 3, links, 0.3)
    assert fleet.converged
    assert [best.mu for best in fleet.solutions] == links
    close(fleet.equal_split, sum(alone), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["estimate", "single"])
def test_gradients_in_the_source_and_the_mean(policy, x64):
    def mean(scale, delay):
        Q = TERNARY * (1 + scale * np.array([1.0, 0.0, 2.0]))[:, None]
        return aoii.solve(Q, aoii.Delay(delay, np.inf), 0.1, policy).mean_aoii

    slopes = jax.jit(jax.vmap(jax.grad(mean, (0, 1))))(np.zeros(1), np.ones(1))
    steps = [(mean(a, 1 + b) - mean(-a, 1 - b)) / 2e-4 for a, b in 1e-4 * np.eye(2)]
    close(np.ravel(slopes), steps, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("law", ["fixed", "bursty"])
def test_hard_problems(law):
    assert not [why for seed in range(45) if (why := failure("estimate", seed, 4, time=law))]


@pytest.mark.slow
def test_states_that_are_all_but_never_delivered():
    assert not [
        why for seed in (16, 73, 104) if (why := failure("estimate", seed, 16, time="fixed"))
    ]


def misses(law, seeds):
    """In standard errors, of the hard problems whose optimum a short run can show."""
    for seed in seeds:
        problem = with_delay(hard_problem(seed, 4), law)
        with warnings.catch_warnings(record=True, action="always") as doubts:
            best = aoii.solve(**problem | {"budget": problem["budget"] * 100})
            run = aoii.simulate(problem["Q"], best.mu, best, seed, jumps=2000, replications=256)
        if not doubts and seed % len(FAMILIES) in (0, 1, 3, 6):  # no state of these is rare
            yield (run.mean_aoii - best.mean_aoii) / run.mean_aoii_error
            yield (run.rate - best.rate) / (run.rate_error or 1.0)


@pytest.mark.slow
@pytest.mark.parametrize("law", ["fixed", "bursty"])
def test_hard_problems_against_the_simulator(law):
    found = np.abs(list(misses(law, range(36))))
    assert found.size > 16
    assert found.max() < 4.5


@quiet
def test_a_fleeting_state_is_no_error_unless_all_are():
    Q = np.array([[-1, 1, 0], [0, -1, 1], [1e4, 0, -1e4]])
    assert aoii.solve(Q, FIXED, 0.1).converged
    for call in (aoii.solve, aoii.evaluate):
        with pytest.raises(aoii.LimitError, match="too long for anything to get through"):
            call(Q * 100, FIXED, 0.1)
    assert aoii.solve_batch([Q, Q * 100], FIXED, 0.1).status.tolist() == [0, 17]


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (partial(aoii.solve, TERNARY, ERLANG, 0.1, "pair"), "per source state and estimate"),
        (partial(aoii.solve, TERNARY, ERLANG, 0.1, "poisson"), "Poisson sampling"),
        (partial(aoii.solve, TERNARY, ERLANG, 0.1, method="paper"), "method 'paper'"),
        (partial(aoii.refine, TERNARY, ERLANG, 0.1), "refine"),
        (partial(aoii.evaluate, TERNARY, ERLANG, 1, penalty=aoii.Penalty(grace=1)), "a grace"),
        (partial(aoii.solve_batch, TERNARY, ERLANG, 1, penalty=aoii.Penalty(cap=1)), "a cap"),
        (partial(aoii.tune, "log.csv", 0.1, mu=ERLANG), "tune"),
    ],
)
def test_what_has_no_formula_is_refused_by_name(call, name):
    with pytest.raises(aoii.InputError, match=f"{name}.* exponential delay.*simulate"):
        call()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((-1,), "mean .* zero or positive"),
        ((math.inf,), "mean .* finite"),
        (("long",), "mean .* numbers"),
        (([],), "mean .* a list of some"),
        ((1, 0), "shape .* at least"),
        ((1, math.nan), "shape .* at least"),
        (([1, 2], [1, 2, 3]), "2 means, 3 shapes"),
        (([1, 2], 1, [1]), "as many weights"),
        (([1, 2], 1, [0.5, 0.6]), "counts or sum to 1"),
        (([1, 2], 1, [0, 0]), "counts or sum to 1"),
    ],
)
def test_bad_parameters_are_named(arguments, cause):
    with pytest.raises(aoii.InputError, match=cause):
        aoii.Delay(*arguments)


@pytest.mark.parametrize("link", [FIXED, MIXTURE, aoii.Delay([1, 2], [0.5, 3], [1, 2])])
def test_a_saved_policy_keeps_its_delay(link, tmp_path):
    aoii.save_policy(tmp_path / "policy.json", aoii.solve(TERNARY, link, 0.1))
    assert aoii.load_policy(tmp_path / "policy.json").mu == link


def test_a_policy_of_version_4_opens():
    saved = aoii.load_policy(DATA / "policy_v4.json")
    assert saved.mu == aoii.Delay([0.1, 4], np.inf, [0.95, 0.05])
    close(aoii.evaluate(TERNARY, saved.mu, saved).mean_aoii, saved.mean_aoii, 1e-9)


@pytest.mark.parametrize("link", [FIXED, MIXTURE, aoii.Delay([0.2, 2], [0.05, 3], [3, 1])])
def test_the_simulator_and_a_replay_draw_it(link):
    ages = [0.3, 1.5, 0]
    exact, run = aoii.evaluate(TERNARY, link, ages), aoii.simulate(TERNARY, link, ages, jumps=1000)
    assert abs(run.mean_aoii - exact.mean_aoii) < 4 * run.mean_aoii_error
    assert abs(run.rate - exact.rate) < 4 * run.rate_error
    path = aoii.simulate(TERNARY, link, ages, jumps=1000, path_jumps=20_000).path
    log = aoii.read_log(path.to_log(), unit="s")
    replayed = aoii.replay(log, np.take(ages, list(map(int, log.states))), link, runs=2)
    close(replayed.mean_aoii, exact.mean_aoii, 0.06)
