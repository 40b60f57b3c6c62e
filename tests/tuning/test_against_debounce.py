"""Logs that a Markov fit describes badly, on which a debounce is hard to beat."""

import numpy as np
import pytest

import aoii_jax as aoii
from aoii_jax._logs.stays import Stays
from aoii_jax._tuning import evidence
from benchmarks.tuning import BURST, CUTS, SHARES, debounces, geometric_mean, paced_ratio, parts
from tests.helpers import close, public, quiet

pytestmark = quiet


def as_log(states, durations):
    return {"time": np.cumsum(durations) - durations, "state": states}


def fixed_cycle():
    rng, states = np.random.default_rng(0), np.arange(240) % 3
    return as_log(states, np.array([2.4, 0.2, 1.4])[states] * rng.lognormal(0, 0.03, states.size))


def idle_nights():
    rng = np.random.default_rng(0)
    states, durations = rng.integers(1, 3, 600).cumsum() % 3, rng.lognormal(0, 1.5, 600)
    durations[100::100] = 3000
    return as_log(states, durations)


def ratio(log, share):
    return geometric_mean([paced_ratio(*parts(log, cut), share) for cut in CUTS])


@pytest.mark.parametrize(("log", "share"), [(fixed_cycle, 0.3), (idle_nights, 0.6)])
@pytest.mark.slow
def test_it_is_not_much_worse_than_a_debounce(log, share):
    assert paced_ratio(*parts(log(), "65%"), share) < 1.25


def test_without_evidence_it_keeps_the_best_debounce():
    log = aoii.read_log(idle_nights(), unit="h", until=30)
    assert log.changes.sum() < 40
    tuned = aoii.tune(log, 0.1, burst=2)
    assert (tuned.rule, tuned.policy.holds.tolist()) == ("debounce", [tuned.fallback])
    every = debounces(log, np.append(0, log.duration * (1 + 1e-5)), 0.1, 2)[0]
    close(tuned.mean_aoii, every.min(), 1e-9)


@pytest.mark.slow
def test_with_tokens_for_every_change_the_debounce_is_as_good():
    tuned = aoii.tune(fixed_cycle(), 5, BURST, unit="h")
    assert (tuned.rule, tuned.policy.holds.tolist(), tuned.mean_aoii) == ("debounce", [0], 0)
    assert tuned.verdict.comparison.finding == "as good"
    assert tuned.verdict.outcomes["debounce with the bucket"].timer == 0


def test_a_gain_in_one_part_of_the_log_is_no_evidence():
    stays = Stays(np.arange(100) % 2, np.ones(100), np.arange(100) == 0)
    debounce = np.tile([6.0, 1, 1, 1, 1], (8, 1))[..., None]
    lucky = np.tile([1, 1.5, 1.5, 1.5, 1.5], (8, 1))[..., None]
    close(evidence.scores(0.7 * debounce, debounce, stays), np.log(0.7), 1e-6)
    assert lucky.sum() == pytest.approx(0.7 * debounce.sum())
    assert evidence.scores(lucky, debounce, stays) > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("streams/incidents", 0.8),
        ("hard_streams/lathe", 1.25),
        ("hard_streams/signal", 1.25),
        ("hard_streams/workstation", 1.25),
    ],
)
def test_on_real_logs(name, most):
    assert max(ratio(public(f"{name}.csv"), share) for share in SHARES) < most
