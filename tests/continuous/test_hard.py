"""Problems that once failed, and slices of the stress runs in `tests/hard.py`."""

import json

import numpy as np
import pytest

import aoii_jax as aoii
from aoii_jax._smdp.solver import Solver
from tests.hard import failure, hard_problem, stationary
from tests.helpers import FAULTS, close, generator, quiet, unsettled

CASES = json.loads((FAULTS / "solver.json").read_text())
PENALISED = json.loads((FAULTS / "penalised_pairs.json").read_text())
slow = pytest.mark.slow
tiny_means = pytest.mark.filterwarnings("ignore:the mean penalty is zero to working precision")


@pytest.mark.parametrize(
    "case",
    [pytest.param(case, marks=[slow] * (len(case["Q"]) > 4)) for case in CASES],
    ids=lambda case: f"{case['policy']}-{len(case['Q'])}-{case['mu']:.3g}",
)
def test_known_failures_converge(case):
    best = aoii.solve(case["Q"], case["mu"], case["budget"], case["policy"])
    exact = aoii.evaluate(case["Q"], case["mu"], best)
    assert best.converged
    assert best.iterations < 100
    assert exact.rate <= case["budget"]
    close(exact.mean_aoii, best.mean_aoii, 1e-8)


@pytest.mark.parametrize(
    "case",
    [pytest.param(case, marks=[slow] * (len(case["Q"]) > 4)) for case in PENALISED],
    ids=lambda case: f"{len(case['Q'])}-{float(case['mu']):.3g}",
)
@unsettled
def test_pairs_whose_values_dwarf_their_mean_converge(case):
    problem, penalty = (case["Q"], float(case["mu"])), aoii.Penalty(**case["penalty"])
    best = aoii.solve(*problem, case["budget"], "pair", penalty=penalty)
    assert best.converged
    close(aoii.evaluate(*problem, best).mean_penalty, best.mean_penalty, 1e-8)


def with_rare_state(rate):
    """The optimum tends to a limit as the rate of entering and leaving state 2 falls."""
    return generator([[0, 1, rate], [2, 0, 0], [rate / 1e5, 0, 0]])


@pytest.mark.parametrize(("kind", "rate"), [("estimate", 1e-80), ("pair", 1e-10), ("pair", 1e-20)])
def test_a_threshold_keeps_its_digits_beside_a_far_longer_stay(kind, rate):
    close(aoii.solve(with_rare_state(rate), 1, 0.2, kind).mean_aoii, 2.009275e-6, 1e-7)


@pytest.mark.parametrize("rate", [1e-95, 1e-120])
def test_rates_whose_products_underflow_are_refused(rate):
    Q = with_rare_state(rate)
    for kind in ("estimate", "pair", "single", "poisson"):
        with pytest.raises(aoii.LimitError, match="span too many decades"):
            aoii.solve(Q, 1, 0.2, kind)
    with pytest.raises(aoii.LimitError, match="span too many decades"):
        aoii.evaluate(Q, 1, [0.3, 0.6, 0.9])


def test_a_tiny_rate_that_does_not_matter_is_accepted():
    tiny, none = (
        aoii.solve(generator([[0, 1, e], [2, 0, 1], [1, e, 0]]), 1, 0.2) for e in (1e-200, 0)
    )
    close(tiny.mean_aoii, none.mean_aoii, 1e-12)


def test_a_tiny_mean_is_not_taken_for_a_mixture_on_a_coarse_table():
    best = aoii.solve(**hard_problem(411, 3, penalised=True))
    close(best.mean_penalty, 3.2965804e-9, 1e-7)
    assert not best.mixed


def test_an_estimate_that_costs_nothing_is_kept_without_a_search():
    best = aoii.solve(**hard_problem(44, 3, penalised=True))
    assert (best.mean_penalty, best.rate, best.iterations) == (0, 0, 0)


# Each of these problems fails, or runs to the limit on iterations, without the mechanism named.
MECHANISMS = {
    "a panel for a policy that is near the optimum": ("estimate", False, [408, 417]),
    "two minima on each panel": ("estimate", False, [1147, 1269]),
    "a turn of the multiplier counts as a failure": ("estimate", False, [142, 596]),
    "a smaller margin under the budget": ("estimate", True, [114, 333]),
    "a panel for an optimal policy": ("estimate", True, [166, 481]),
    "a search that stalls, and comparing by slopes": ("estimate", True, [920]),
    "patience that grows with the states": ("estimate", True, [278]),
    "a deeper table": ("estimate", True, [188, 601]),
    "the least weight in the bound past the table": ("estimate", True, [532]),
    "differences of values without cancellation": ("estimate", True, [170, 251]),
    "no prediction at a fixed point": ("pair", False, [213]),
    "a residual that still falls is no stall": ("pair", True, [206, 467]),
    "a least predicted rate": ("pair", True, [57, 168]),
    "the policy without penalty": ("pair", True, [83, 164]),
    "no absorbing estimate": ("pair", True, [1, 21]),
    "the rounding of margins and levels": ("pair", True, [188, 386]),
    "steps that double": ("pair", True, [350]),
    "a terminal age that grows": ("pair", True, [457]),
    "relative accuracy for rare states": ("pair", True, [454]),
}


@slow
@quiet
@pytest.mark.parametrize("mechanism", MECHANISMS)
def test_what_each_mechanism_is_for(mechanism):
    kind, penalised, seeds = MECHANISMS[mechanism]
    for seed in seeds:
        assert failure(kind, seed, 6, penalised) is None
        assert "limit on" not in aoii.solve(**hard_problem(seed, 6, penalised), policy=kind).message


@slow
@unsettled
def test_newton_steps_are_taken_only_near_the_optimum():
    """Without that, this search runs to the limit on iterations."""
    best = aoii.solve(**hard_problem(953, 6, penalised=True))
    assert best.converged
    assert "limit on" not in best.message


@slow
@quiet
def test_a_search_whose_ends_refute_each_other_still_gets_a_finer_table():
    """The table's rounding is near 1e-21 here, so the policy is judged by `evaluate`."""
    problem = hard_problem(920, 6, penalised=True)
    best = aoii.solve(**problem)
    assert best.converged
    close(aoii.evaluate(problem["Q"], problem["mu"], best).mean_penalty, 1.1536275e-40, 1e-6)


def test_two_deep_wells_do_no_worse_than_a_known_policy():
    (case,) = (case for case in CASES if case["Q"][0][0] == -1e-20)
    assert 0 < aoii.solve(case["Q"], 1, 0.1).mean_aoii <= 6.96736e-21


@pytest.mark.parametrize(
    ("kind", "size", "penalised", "seeds"),
    [
        ("estimate", 5, False, range(180)),
        ("estimate", 3, True, range(90)),
        ("pair", 3, False, range(90)),
        ("pair", 3, True, [*range(45), 114]),
        pytest.param("estimate", 24, False, range(8, 900, 9), marks=slow, id="wells"),
        pytest.param("estimate", 12, False, [*range(90), 1448, 2042], marks=slow),
        pytest.param("estimate", 6, True, [251, 323, 503], marks=slow, id="rare-escapes"),
        pytest.param("pair", 6, False, range(90), marks=slow),
        pytest.param("pair", 6, True, [54], marks=slow, id="slow-to-close"),
        pytest.param("pair", 12, True, [134, 431], marks=slow, id="many-samples-per-cycle"),
    ],
    ids=lambda value: "" if isinstance(value, range | list) else str(value),
)
def test_stress(kind, size, penalised, seeds):
    assert not {seed: why for seed in seeds if (why := failure(kind, seed, size, penalised))}


@slow
def test_many_pairs(monkeypatch):
    """One of them takes 80 iterations, each four times as long if it is padded to 48 states."""
    monkeypatch.setattr(Solver, "padded_problem", lambda self, given: given)
    assert not [why for seed in (72, 97) if (why := failure("pair", seed, 34))]


@tiny_means
@pytest.mark.parametrize("kind", ["estimate", "pair"])
@unsettled
def test_no_random_policy_beats_the_bound_under_a_penalty(kind):
    rng = np.random.default_rng(0)
    for seed in range(27):
        problem = hard_problem(seed, 3, penalised=True)
        best, stay = aoii.solve(**problem, policy=kind), -1 / np.median(np.diag(problem["Q"]))
        start = np.minimum(best.thresholds, 1e3 * stay)
        for spread in np.geomspace(1e-3, 3, 8):
            ages = (start + spread * stay * rng.random(start.shape)) * rng.lognormal(0, spread)
            rival = aoii.evaluate(problem["Q"], problem["mu"], ages, penalty=problem["penalty"])
            cost = rival.mean_penalty + best.multiplier * (rival.rate - problem["budget"])
            assert cost >= best.lower_bound * (1 - 1e-8), seed


@slow
@unsettled
def test_waiting_for_a_longer_table_is_not_being_stuck():
    """The optimum keeps an estimate for ever, which only pays from thresholds of 1e15 on."""
    problem = hard_problem(170, 6, penalised=True)
    best = aoii.solve(**problem)
    shares = stationary(problem["Q"] - np.diag(np.diag(problem["Q"])))
    assert best.converged
    close(best.mean_penalty, shares[:5] @ problem["penalty"].weights[:5, 5], 1e-7)


@tiny_means
@pytest.mark.slow
def test_optima_under_penalties_agree_with_simulation():
    compared = 0
    for seed in range(0, 270, 9):
        problem = hard_problem(seed, 3, penalised=True)
        problem["budget"] = -0.2 * np.diag(problem["Q"]).max()
        problem["mu"] = max(problem["mu"], 3 * problem["budget"])
        best = aoii.solve(**problem)
        if best.rate > problem["budget"] / 2 and best.mean_penalty > 0 and not best.mixed:
            run = aoii.simulate(problem["Q"], problem["mu"], best, replications=256, jumps=4000)
            assert abs(run.mean_penalty - best.mean_penalty) <= 4.5 * run.mean_penalty_error, seed
            compared += 1
    assert compared >= 10
