import random
from dataclasses import replace

import numpy as np
import pytest

import aoii_jax as aoii
from aoii_jax._logs.driving import drive
from aoii_jax._logs.stays import Stays
from aoii_jax._runtime import precision, programs
from aoii_jax._tuning.replayer import Replayer, Rules
from tests.helpers import TERNARY, close, quiet
from tests.logs.test_fit import simulated


@pytest.fixture(scope="module")
def tuned():
    return aoii.tune(simulated(6000), 0.2, unit="s")


@pytest.mark.parametrize("delay", [0, 0.3])
def test_the_compiled_replay_equals_the_sampler(delay):
    rng, size = np.random.default_rng(0), 5000
    states = rng.integers(1, 3, size).cumsum() % 3
    stays = Stays(states, rng.lognormal(0, 1.5, size), np.arange(size) % 900 == 0)
    delays, penalty = delay * rng.exponential(size=size), aoii.Penalty(TERNARY**2, 2, 0.2, 3)
    ladder = Rules(rng.uniform(0, 4, (6, 3, 3)), rng.uniform(0, 1, 6))
    levels, budgets = rng.integers(6, size=(4, 3)), np.array([0.02, 0.1, 0.3, 5])
    replayer = Replayer(stays, delays, 3, penalty, None, programs.run)
    with precision.float64():
        capped, free = (
            replayer.capped(ladder, levels, budgets, 5, parts=2),
            replayer.uncapped(ladder),
        )

    def sampled(rungs, budget, burst):
        policy = aoii.PacedPolicy(ladder.thresholds[rungs], ladder.holds[rungs], budget, burst)
        run = drive(stays, "012", policy, delays.__getitem__, random.Random(0))
        return run.areas(stays, penalty, 3) / stays.time, run.sent.size / stays.time

    for k, budget in enumerate(budgets):
        areas, _ = sampled(levels[k], budget, 5)
        close(capped[:, k], areas.reshape(2, -1).sum(1), 1e-9)
        areas, rate = sampled([k], 1, np.inf)
        close(free[:, k], [areas.sum(), rate], 1e-9)


@pytest.mark.slow
def test_on_a_markov_log_pacing_costs_little(tuned):
    run = aoii.replay(simulated(100_000, seed=1), tuned)
    assert 0.97 < run.mean_aoii / aoii.solve(TERNARY, np.inf, 0.2, "pair").mean_aoii < 1.05
    assert 0.95 * 0.2 < run.rate <= 0.2 + 20 / run.observed_time
    assert run.outcomes["policy"].worst_excess <= 20
    assert run.mean_aoii < 0.95 * run.outcomes["debounce"].mean_aoii


@pytest.mark.slow
def test_it_claims_no_certificate_and_is_judged_on_unseen_data(tuned, tmp_path):
    assert not tuned.converged
    assert not hasattr(tuned, "lower_bound")
    assert 1790 < tuned.verdict.changes < 1810
    assert {"debounce", "throttle", "every change"} < tuned.verdict.outcomes.keys()
    assert tuned.verdict.comparison.rival == "debounce with the bucket"
    assert tuned.verdict.comparison.finding == "better"
    aoii.save_policy(tmp_path / "p.json", tuned)
    assert aoii.load_policy(tmp_path / "p.json").policy == tuned.policy
    with pytest.raises(aoii.InputError, match="use replay"):
        aoii.evaluate(TERNARY, 1, tuned)


@pytest.mark.slow
def test_a_state_that_the_log_never_showed_is_sent(tuned):
    sampler = aoii.Sampler(tuned, 0)
    assert sampler.tick(sampler.observe(1, "flood").wake_at).send


@pytest.mark.slow
def test_without_a_bucket_it_gives_plain_thresholds():
    plain = aoii.tune(simulated(3000), 0.2, np.inf, unit="s")
    assert 0.19 < plain.rate <= 0.2
    close(aoii.evaluate(TERNARY, np.inf, plain).rate, 0.2, 0.1)


@quiet
@pytest.mark.parametrize(
    ("states", "doubt"),
    [
        ("abc", "too short for a verdict"),
        ("abc", "states 'a', 'b', 'c' each have fewer than 5 stays"),
        ("abc", "a full bucket of 20 tokens pays for every change"),
        ("ab" * 60 + "cab", "state 'c' has fewer than 5 stays"),
        ("c" + "ab" * 60, "not irreducible"),
    ],
)
def test_a_poor_log_gets_a_policy_and_a_warning(states, doubt):
    times = np.random.default_rng(0).exponential(size=len(states) + 1).cumsum()
    found = aoii.tune({"time": times, "state": [*states, states[-1]]}, 0.3, unit="s")
    assert doubt in " ".join(found.warnings)
    assert np.isfinite(found.policy.thresholds).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [({"budget": 0}, "budget must be"), ({"burst": 0.5}, "at least 1"), ({}, "at least 2 changes")],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(aoii.InputError, match=message):
        aoii.tune({"time": [0, 1, 2], "state": list("abb")}, **{"budget": 1} | options, unit="s")


def test_replay_warns_of_overspending_and_drift():
    best, log = aoii.solve(TERNARY, np.inf, 0.2), simulated(4000)
    run = aoii.replay(log, best, unit="s")
    assert not run.warnings
    with pytest.warns(aoii.AoIIWarning, match=f"over budget by {run.rate / 0.11 - 1:.0%}"):
        aoii.replay(log, replace(best, budget=0.11), unit="s")
    log["time"] = log["time"] ** 2 / log["time"].max()
    with pytest.warns(aoii.AoIIWarning) as seen:
        aoii.replay(log, best, unit="s")
    assert any("the log drifts" in str(warning.message) for warning in seen)


@quiet
def test_it_reports_its_steps(monkeypatch):
    seen = []
    monkeypatch.setattr("aoii_jax._api.tune.report", seen.append)
    aoii.tune(simulated(100), 0.2, np.inf, unit="s")
    steps = [f"step {k} of 6" for k in range(1, 7)]
    assert [line.split(", ")[1] for line in seen if "step" in line] == 2 * steps
