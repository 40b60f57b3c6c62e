"""The entry points in slots. Nearly all use three states, so that they share their programs."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import aoii_jax as aoii
from tests.hard import failure
from tests.helpers import SLOTTED, TERNARY, close, quiet, unsettled

P = np.array(SLOTTED["sources"]["three"])
STICKY = np.array([[0.9, 0.08, 0.02], [0.1, 0.7, 0.2], [0.05, 0.15, 0.8]])
RING = np.roll(np.eye(3), 1, 1)
LINK = aoii.Slots(0.8)
slow = pytest.mark.slow


@pytest.mark.parametrize("kind", ["estimate", "pair", pytest.param("single", marks=slow)])
def test_a_budget_is_met_by_a_mixture_of_whole_slots(kind):
    best = aoii.solve(STICKY, LINK, 0.12, kind)
    exact = aoii.evaluate(STICKY, LINK, best)
    assert best.converged
    assert best.mixed
    assert best.mu == LINK
    assert (np.floor(best.policy.alternative) == best.policy.alternative).all()
    close([exact.rate, exact.mean_aoii], [0.12, best.mean_aoii], 1e-9)
    assert len(best.history.lower_bound) == best.iterations


@slow
@unsettled
def test_a_single_threshold_is_the_best_of_all():
    each = [aoii.evaluate(STICKY, LINK, age) for age in range(1, 200)]
    for price in (0.0, 3.0, 10.0, 30.0):
        best = aoii.solve(STICKY, LINK, price=price, policy="single")
        least = min(one.mean_aoii + price * one.rate for one in each)
        close(best.mean_aoii + price * best.rate, least, 1e-11)


@pytest.mark.parametrize("kind", ["estimate", "pair"])
def test_a_price_gives_a_corner_of_the_frontier(kind):
    priced = aoii.solve(STICKY, LINK, price=5.0, policy=kind)
    rows = aoii.frontier(STICKY, LINK, priced.rate * np.array([0.9, 1, 1.1]), kind)
    assert priced.converged
    assert not priced.mixed
    close(rows.mean_aoii[1], priced.mean_aoii, 1e-9)
    assert rows.converged.all()
    assert aoii.evaluate(STICKY, LINK, rows.row(1)).rate <= priced.rate
    assert rows.multiplier[0] >= 5 >= rows.multiplier[2]
    assert rows.row(1).mu == LINK


def test_a_generator_is_polled_and_keeps_its_unit():
    slot = 0.25
    timed = aoii.solve(TERNARY, aoii.Slots(0.8, "instant", slot), 0.2)
    counted = aoii.solve(expm(slot * TERNARY), aoii.Slots(0.8, "instant"), 0.2 * slot)
    close(timed.mean_aoii, counted.mean_aoii * slot, 1e-10)
    close(timed.thresholds, counted.thresholds * slot, 1e-15)
    close(aoii.evaluate(TERNARY, timed.mu, timed).rate, 0.2, 1e-9)


@pytest.mark.parametrize("kind", ["estimate", "pair"])
def test_thresholds_of_a_million_slots_give_continuous_time(kind):
    limit = aoii.solve(TERNARY, np.inf, 0.2, kind)
    best = aoii.solve(TERNARY, aoii.Slots(1, "instant", slot=1e-6), 0.2, kind)
    assert best.converged
    assert best.thresholds[np.isfinite(best.thresholds)].max() > 1
    close(best.mean_aoii, limit.mean_aoii, 1e-6)


@unsettled
def test_the_longest_of_far_thresholds_is_held_for_ever():
    """All chances of leaving an estimate underflow, and that of estimate 2 is the least."""
    found = aoii.evaluate(P, LINK, [1e6, 1e6, 1e9])
    close(found.mean_aoii, aoii.evaluate(P, LINK, [1, 1, np.inf]).mean_aoii, 1e-12)


@pytest.mark.parametrize("timing", ["preempt", pytest.param("late", marks=slow)])
def test_a_source_that_never_stays_is_never_sent(timing):
    with pytest.warns(aoii.AoIIWarning, match="never stays for a second slot in 3"):
        best = aoii.solve(RING, aoii.Slots(1, timing), 0.5)
    assert best.converged
    assert np.isinf(best.thresholds).all()
    close([best.mean_aoii, best.rate], [1, 0], 1e-14)


@slow
def test_a_grace_that_is_too_far_to_count_is_refused_if_cycles_reach_it():
    penalty = aoii.Penalty(power=0, grace=5e15)
    assert aoii.evaluate(P, LINK, [2, 2, 2], penalty=penalty).mean_penalty == 0
    with pytest.raises(aoii.LimitError, match="too many slots"):
        aoii.evaluate(np.eye(3) + 1e-17 * RING, LINK, [1, 1, np.inf], penalty=penalty)


def test_late_updates_that_chase_the_source_for_ever_are_refused():
    with pytest.raises(aoii.LimitError, match="chase the source"):
        aoii.evaluate(RING, aoii.Slots(1, "late"), [1, 1, 1])


@slow
def test_a_rule_that_is_no_threshold_shows_as_a_gap():
    with pytest.warns(aoii.AoIIWarning, match="send a pair when young but not when old"):
        best = aoii.solve(SLOTTED["sources"]["fickle"], aoii.Slots(0.9, "late"), 1, "pair")
    assert best.lower_bound <= 0.63294106 < best.mean_aoii < 1.02 * 0.63294106


@slow
def test_groups_of_estimates_that_never_meet_start_stationary():
    walk = 0.3 * (np.roll(np.eye(4), 1, 1) + np.roll(np.eye(4), -1, 1)) + 0.4 * np.eye(4)
    opposite = np.where(np.roll(np.eye(4), 2, 1) > 0, 1, np.inf)
    with pytest.warns(aoii.AoIIWarning, match="depend on the first estimate"):
        found = aoii.evaluate(walk, aoii.Slots(1, "instant"), opposite)
    close(found.rate, 2 * 0.3 / 2**2, 1e-12)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (partial(aoii.solve, TERNARY, LINK, 0.1), "slot=0.1"),
        (partial(aoii.solve, aoii.examples.ternary(), LINK, 0.1), "slot=0.1"),
        (partial(aoii.solve, P, 1.0, 0.1), "without a slot"),
        (partial(aoii.solve, P, LINK, 0.1, "poisson"), "Poisson sampling is for continuous"),
        (partial(aoii.solve, P, LINK, 0.1, method="paper"), "for continuous time"),
        (partial(aoii.refine, P, LINK, 0.1), "for continuous time"),
        (partial(aoii.solve, P, LINK, 0.1, max_panels=8), "max_panels"),
        (partial(aoii.solve, P, aoii.Slots([0.5, 0.8]), 0.1), "single number"),
        (partial(aoii.evaluate, P, LINK, 2, "resolvent"), "continuous time only"),
        (partial(aoii.solve, np.full((513, 513), 1 / 513), LINK, 0.1), "limit in slots"),
        (partial(aoii.solve, np.eye(3) + 1e-70 * RING, LINK, 0.1), "too many slots"),
        (partial(aoii.allocate, [P, TERNARY], [LINK, 1.0], 0.1), "one unit of time"),
    ],
)
def test_what_cannot_work_is_refused_by_name(call, cause):
    with pytest.raises(aoii.InputError, match=cause):
        call()


@slow
@quiet
def test_a_batch_equals_single_solves_and_a_fleet_shares_a_price():
    stack, successes = np.stack([P, STICKY, TERNARY]), np.array([[0.5], [1.0], [1.5]])
    rows = aoii.solve_batch(stack, aoii.Slots(successes, "instant"), 0.05)
    assert rows.status.tolist() == [[0, 0, 10], [0, 0, 10], [12, 12, 10]]
    for k, m in np.ndindex(2, 2):
        row = rows.row(k, m)
        close(row.mean_aoii, aoii.solve(stack[m], row.mu, 0.05).mean_aoii, 1e-12)

    channels = [LINK, aoii.Slots(0.5, "instant")]
    fleet = aoii.allocate([P, STICKY], channels, 0.2)
    assert fleet.converged
    close(fleet.rate, 0.2, 1e-8)
    for source, channel, best in zip([P, STICKY], channels, fleet.solutions, strict=True):
        assert best.mu == channel
        close(aoii.evaluate(source, channel, best).mean_aoii, best.mean_aoii, 1e-9)


def check_gradient(function, step=1e-6):
    expected = [(function(e) - function(-e)) / (2 * step) for e in step * np.eye(3)]
    close(jax.jit(jax.jacrev(function))(jnp.zeros(3)), np.transpose(expected), 1e-5, 1e-8)


@slow
@pytest.mark.usefixtures("x64")
def test_gradient_of_the_optimum_of_a_generator():
    def optimum(x):
        Q, link = TERNARY * (1 + x[0]), aoii.Slots(0.8 + x[1], slot=0.25)
        best = aoii.solve(Q, link, 0.2 + x[2])
        return jnp.stack([best.mean_aoii, best.multiplier, best.policy.probability.max()])

    check_gradient(optimum)


@slow
@pytest.mark.usefixtures("x64")
def test_gradient_of_late_pairs_over_a_long_stretch():
    lazy, ages = 0.99 * np.eye(3) + 0.01 * P, np.array([[0, 2, 150], [1, 0, np.inf], [5, 3, 0]])

    def averages(x):
        matrix = lazy + x[0] * (STICKY - np.eye(3)) / 100 + x[1] * np.eye(3, k=1) / 100
        found = aoii.evaluate(matrix / matrix.sum(1)[:, None], aoii.Slots(0.7 + x[2], "late"), ages)
        return jnp.stack([found.mean_aoii, found.rate])

    check_gradient(averages)


@slow
@pytest.mark.usefixtures("x64")
def test_pairs_under_jit_and_vmap():
    def mean(matrix, success):
        return aoii.solve(matrix, aoii.Slots(success), 0.05, "pair").mean_aoii

    stack, successes = np.stack([P, STICKY, STICKY, P.T]), np.array([0.9, 0.5, 0.01, 0.5])
    found = jax.jit(jax.vmap(mean))(stack, successes)
    close(found[:3], list(map(mean, stack[:3], successes[:3])), 1e-10)
    assert np.isnan(found[3])


@pytest.mark.parametrize(
    ("kind", "time", "penalised", "seeds"),
    [
        ("estimate", "slots", False, [*range(9)]),
        pytest.param("estimate", "slots", False, [*range(9, 60), 184], marks=slow),
        pytest.param("pair", "slots", False, [*range(45), 176, 269], marks=slow),
        pytest.param("estimate", "late", False, [*range(45), 109, 114, 160], marks=slow),
        pytest.param("pair", "late", False, [*range(27), 33, 54, 109, 144, 156], marks=slow),
        pytest.param("estimate", "slots", True, [*range(12), 16, 52], marks=slow),
        pytest.param("pair", "late", True, [0, 1, 2, 4, 5, 6, 8, 9, 11, 14, 15, 16], marks=slow),
    ],
    ids=lambda value: "" if isinstance(value, list) else str(value),
)
def test_stress(kind, time, penalised, seeds):
    assert not {seed: why for seed in seeds if (why := failure(kind, seed, 3, penalised, time))}
