import jax
import numpy as np
import pytest
from scipy import sparse
from scipy.integrate import quad
from scipy.linalg import expm

import aoii_jax as aoii
from tests.helpers import (
    FAMILIES,
    REFERENCE,
    TERNARY,
    close,
    generator,
    random_problem,
    source,
    unsettled,
)

WAYS = ("exponential", "resolvent")
CASES = [
    (case, way)
    for case in REFERENCE["evaluations"]
    for way in (("auto",) if np.ndim(case["thresholds"]) == 2 else WAYS)
]


@pytest.mark.parametrize(("case", "way"), CASES, ids=[f"{c['source']}-{w}" for c, w in CASES])
@unsettled
def test_reference_values(case, way):
    Q, thresholds = source(case["source"]), np.array(case["thresholds"], float)
    thresholds = thresholds if thresholds.ndim else np.full(len(Q), thresholds)
    result = aoii.evaluate(Q, case["mu"], thresholds, way)
    close(result.mean_aoii, case["mean_aoii"], 1e-8)
    close(result.rate, case["rate"], 1e-8)


@pytest.mark.parametrize("family", FAMILIES)
@unsettled
def test_the_two_ways_agree(family):
    for seed in range(6):
        Q, mu, _ = random_problem(family, 20, seed)
        rng = np.random.default_rng(seed)
        thresholds = (
            10 ** rng.uniform(-2, 2.5, 20) / np.median(-np.diag(Q)) * (rng.random(20) > 0.1)
        )
        thresholds[0] = np.inf if seed == 1 else thresholds[0]
        first, second = (
            aoii.evaluate(Q, mu * 1e-5 ** (seed == 2), thresholds, way) for way in WAYS
        )
        close(first.mean_aoii, second.mean_aoii, 1e-8)
        close(first.rate, second.rate, 1e-8)


def test_cycles_and_values_satisfy_their_definitions():
    thresholds, mu, multiplier = np.array([0.3, 1.5, 2.5]), 2.0, 0.7
    cycles = aoii.cycles(TERNARY, mu, thresholds)
    A, beta, tau = TERNARY[1:, 1:], TERNARY[0, 1:] / -TERNARY[0, 0], thresholds[0]

    def x(t):
        return beta @ expm(t * A) * np.exp(-mu * max(t - tau, 0))

    def integral(f, start=0):
        return quad(f, start, 40, points=[tau], epsabs=1e-13)[0]

    close(cycles.area[0], integral(lambda t: t * x(t).sum()), 1e-9)
    close(cycles.length[0], integral(lambda t: x(t).sum()) - 1 / TERNARY[0, 0], 1e-9)
    close(cycles.samples[0], integral(lambda t: x(t) @ (mu - np.diag(A)), tau), 1e-9)
    close(cycles.transitions[0, 2], integral(lambda t: mu * x(t)[1], tau), 1e-9)

    found = aoii.relative_values(cycles, multiplier)
    cost = cycles.area + multiplier * cycles.samples - found.average_cost * cycles.length
    close(found.values, cost + cycles.transitions @ found.values, 0, 1e-13)
    close(found.distribution @ cycles.transitions, found.distribution, 1e-13)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("slow", [1.0, 1e-6, 1e-14])
def test_never_sending_has_its_closed_form_at_any_stiffness(way, slow):
    """Estimate 0 is kept. From state 1 the source returns, or strays to the slow state 2."""
    Q = generator([[0, 1, 0], [3, 0, 2], [0, slow, 0]])
    h1 = (1 + 2 / slow) / 3
    area = (h1 + 2 * (h1 + 1 / slow) / slow) / 3
    for threshold in (np.inf, 3e3 / slow, 1e300):
        result = aoii.evaluate(Q, 1, [threshold, 0, 0], way)
        close(result.mean_aoii, area / (1 + h1), 1e-11)
        assert result.rate == 0


@pytest.mark.parametrize("way", WAYS)
@unsettled
def test_probabilities_that_underflow_still_pick_the_estimate(way):
    limit = aoii.evaluate(TERNARY, 1, [0, 0, np.inf], way).mean_aoii
    close(aoii.evaluate(TERNARY, 1, [1e5] * 3, way).mean_aoii, limit, 1e-12)


def test_several_silent_estimates_warn_and_start_stationary():
    with pytest.warns(aoii.AoIIWarning, match="depend on the first estimate"):
        result = aoii.evaluate(TERNARY, 1, [np.inf] * 3)
    each = [aoii.evaluate(TERNARY, 1, np.where(kept, np.inf, 0)).mean_aoii for kept in np.eye(3)]
    close(result.mean_aoii, expm(200 * TERNARY)[0] @ each, 1e-12)


def test_every_form_of_input_gives_the_same_float64():
    expected = aoii.evaluate(TERNARY, 1, [1.0, 1.0, 1.0]).mean_aoii
    assert expected.dtype == np.float64
    assert not jax.config.read("jax_enable_x64")
    for Q in (TERNARY.tolist(), sparse.csr_array(TERNARY), aoii.Source(TERNARY)):
        assert aoii.evaluate(Q, 1, [1, 1, 1]).mean_aoii == expected
    close(aoii.evaluate(TERNARY, 1, 1).mean_aoii, expected, 1e-14)
    close(jax.jit(lambda: aoii.evaluate(TERNARY, 1, [1, 1, 1]).mean_aoii)(), expected, 1e-6)


def test_tracing_in_32_bits_is_refused():
    with pytest.raises(aoii.PrecisionError, match="jax_enable_x64"):
        jax.grad(lambda mu: aoii.evaluate(TERNARY, mu, 1.0).mean_aoii)(1.0)


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ([1, 2], r"shape \(3,\)"),
        ([1, -2, 0], r"-2.0, at \[1\]"),
        ([1, np.nan, 0], "nan"),
        (None, "pass a solution's policy"),
        (aoii.PoissonPolicy(0), "intensity must be positive"),
        (aoii.ThresholdPolicy([1, 1, 1], [2, 2, 2]), "needs both"),
        (aoii.ThresholdPolicy([1, 1, 1], [2, 2, 2], [0, 2, 0]), "between 0 and 1"),
    ],
)
def test_bad_policies_are_named(policy, message):
    with pytest.raises(aoii.InputError, match=message):
        aoii.evaluate(TERNARY, 1, policy)
