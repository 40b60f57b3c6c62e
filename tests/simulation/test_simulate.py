import numpy as np
import pytest

import aoii_jax as aoii
from tests.helpers import REFERENCE, TERNARY, close, generator, quiet, source

SIZE = {"replications": 256, "jumps": 4000}
PAIRS = np.array([[0, 2.0, 1.0], [0.25, 0, np.inf], [0, 0.5, 0]])
POLICIES = {
    "single": 1.0,
    "estimate": [0.3, 1.5, 2.5],
    "silent": [np.inf, 0, 1],
    "pair": PAIRS,
    "poisson": aoii.PoissonPolicy(0.7),
    "eager": aoii.PoissonPolicy(np.inf),
    "mixture": aoii.ThresholdPolicy([np.inf, 1, 0], [0.2, 3, 2], [0.3, 0.5, 1]),
    "pair mixture": aoii.ThresholdPolicy(PAIRS, PAIRS.T, [0.3, 0.5, 0.9]),
}


def agrees(run, mean_aoii, rate):
    assert abs(run.mean_aoii - mean_aoii) <= 4 * run.mean_aoii_error < 0.1 * mean_aoii
    assert abs(run.rate - rate) <= 4 * run.rate_error <= 0.1 * rate


@pytest.mark.parametrize("policy", POLICIES.values(), ids=POLICIES)
def test_every_kind_of_policy(policy):
    computed = aoii.evaluate(TERNARY, 2, policy)
    agrees(aoii.simulate(TERNARY, 2, policy, **SIZE), computed.mean_aoii, computed.rate)


@pytest.mark.parametrize("name", ["binary", "ch82_5.csv", "wag_20.csv"])
def test_reference_values(name):
    (case,) = (case for case in REFERENCE["evaluations"] if case["source"] == name)
    run = aoii.simulate(
        source(name), case["mu"], case["thresholds"], replications=256, jumps=20_000
    )
    agrees(run, case["mean_aoii"], case["rate"])


@pytest.mark.parametrize("kind", ["pair", "poisson"])
def test_other_policies_on_a_public_source(kind):
    Q, ages = source("wag_20.csv"), np.random.default_rng(0).uniform(0, 3, (20, 20))
    policy = ages if kind == "pair" else aoii.PoissonPolicy(0.5)
    computed = aoii.evaluate(Q, 2, policy)
    agrees(aoii.simulate(Q, 2, policy, **SIZE), computed.mean_aoii, computed.rate)


def test_share_in_sync_and_quantiles_of_a_silent_binary_source():
    """The AoII is zero in state 0, and exponential with rate 0.75 in state 1."""
    run = aoii.simulate(source("binary"), 1, [np.inf, 0], replications=256, jumps=20_000)
    right = 0.75 / 1.35
    assert abs(run.in_sync - right) < 4 * run.in_sync_error
    assert run.quantiles[0.5] == 0
    close(run.quantiles[0.9], np.log((1 - right) / 0.1) / 0.75, 0.04)


@pytest.mark.slow
def test_seeds_reproduce_and_errors_are_calibrated():
    runs = [
        aoii.simulate(TERNARY, 2, 1.0, seed, replications=256, jumps=400)
        for seed in [0, *range(300)]
    ]
    assert runs[0].mean_aoii == runs[1].mean_aoii != runs[2].mean_aoii
    means, errors = np.transpose([(run.mean_aoii, run.mean_aoii_error) for run in runs[1:]])
    # The spread of 300 means is itself uncertain by 4%.
    close(means.std(), errors.mean(), 0.15)


def test_a_short_run_says_so():
    with pytest.warns(aoii.AoIIWarning, match="too short"):
        assert "deliveries" in aoii.simulate(TERNARY, 1, [20.0] * 3, **SIZE).warning
    split = generator([[0, 1, 0, 1e-7], [1, 0, 0, 0], [0, 0, 0, 9], [1e-6, 0, 9, 0]])
    with pytest.warns(aoii.AoIIWarning, match="remembers where it started"):
        aoii.simulate(split, 1, 0.0, **SIZE)


@quiet
def test_the_sample_path_obeys_the_policy():
    thresholds = np.array([0.3, 1.5, 2.5])
    path = aoii.simulate(TERNARY, 2, thresholds, path_jumps=200, **SIZE).path
    wrong = path.state != path.estimate
    assert (np.diff(path.time) >= 0).all()
    assert not path.aoii[~wrong].any()
    still = wrong[1:] & wrong[:-1]
    close(np.diff(path.aoii)[still], np.diff(path.time)[still], 0, 1e-10)
    assert (path.aoii >= thresholds[path.estimate] - 1e-12)[path.sending].all()
    assert path.sending[:-1][np.diff(path.estimate) != 0].all()
    assert path.sending.sum() > 10
