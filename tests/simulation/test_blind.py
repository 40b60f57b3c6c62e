from functools import partial

import numpy as np
import pytest

import aoii_jax as aoii
from tests.helpers import DELAYS, TERNARY, close, delayed_problem

P = np.array([[0.8, 0.15, 0.05], [0.1, 0.6, 0.3], [0.5, 0.5, 0.0]])
SHORT = {"jumps": 1000, "replications": 256}


def agrees(run, name, value, error=0.0):
    spread = np.hypot(getattr(run, f"{name}_error"), error)
    assert abs(getattr(run, name) - value) <= 4.5 * spread + 1e-9, (name, getattr(run, name), value)


@pytest.mark.parametrize("case", DELAYS["blind"])
def test_the_reference_values(case):
    period = case.get("period")
    policy = aoii.PeriodicPolicy(period) if period else aoii.AgePolicy(case["age_threshold"])
    run = aoii.simulate(*delayed_problem(case), policy, **SHORT)
    for name in ("mean_aoii", "rate", "mean_aoi", "mean_peak"):
        agrees(run, name, case[name], case[f"{name}_error"])


@pytest.mark.parametrize(
    ("mu", "policy", "aoi", "rate"),
    [
        (2.0, aoii.PeriodicPolicy(3), 2.0, 1 / 3),
        (np.inf, aoii.PeriodicPolicy(3), 1.5, 1 / 3),
        (aoii.Delay(1, np.inf), aoii.PeriodicPolicy(1), 1.5, 1),
        (2.0, aoii.AgePolicy(0), 1.0, 2),
        (aoii.Delay([0, 2], np.inf), aoii.AgePolicy(1), 2.5 / 3 + 1, 1 / 1.5),
        (aoii.Slots(1, "late", 0.1), aoii.PeriodicPolicy(0.3), 0.2, 1 / 0.3),
    ],
)
def test_closed_forms(mu, policy, aoi, rate):
    run = aoii.simulate(TERNARY, mu, policy, **SHORT)
    agrees(run, "mean_aoi", aoi)
    agrees(run, "rate", rate)


@pytest.mark.parametrize(
    ("mu", "policy", "aoi"),
    [(1.0, aoii.PeriodicPolicy(1000), 501), (aoii.Slots(1, slot=1), aoii.AgePolicy(1000), 500.5)],
)
def test_a_run_of_few_periods_has_no_bias_from_where_it_ends(mu, policy, aoi):
    run = aoii.simulate(TERNARY, mu, policy, replications=256)
    agrees(run, "mean_aoi", aoi)
    agrees(run, "rate", 1e-3)


def test_an_error_that_a_tiny_delay_ends_still_has_a_peak():
    """Nearly every such delay is negligible, as all are on a channel that is merely fast."""
    fast, bursty = (
        aoii.simulate(TERNARY, mu, [0.5, 0, 2], **SHORT) for mu in (1e20, aoii.Delay(1e-9, 1e-3))
    )
    agrees(bursty, "mean_peak", fast.mean_peak, fast.mean_peak_error)


def slot_by_slot(timing, sends, slots=3000, count=200):
    """The mean AoII, rate, AoI and peak of each of many plain runs, at a success of 0.6."""
    rng, cumulative = np.random.default_rng(1), P.cumsum(1)
    state, estimate, age, aoi, due = np.zeros((5, count), int)
    totals, blind = np.zeros((5, count)), not isinstance(sends, int)
    for slot in range(slots):
        wrong = state != estimate
        tries = due <= 0 if blind else wrong & (age + 1 >= sends)
        through = tries & (rng.random(count) < 0.6)
        if blind:
            (interval,) = vars(sends).values()
            again = isinstance(sends, aoii.AgePolicy) & ~through
            due = np.where(tries, np.where(again, 1, (interval + rng.random(count)) // 1), due) - 1
        if timing == "instant":
            estimate, aoi = np.where(through, state, estimate), aoi * ~through
        peak, age = age * (state == estimate), (age + 1) * (state != estimate)
        totals += (slot >= 100) * np.array([age, tries, aoi, peak, peak > 0])
        following = (rng.random(count)[:, None] > cumulative[state]).sum(1)
        adopted = through & (blind | (timing != "preempt") | (following == state))
        state, estimate, aoi = following, np.where(adopted, state, estimate), aoi * ~adopted + 1
    return [*(totals[:3] / (slots - 100)), totals[3] / totals[4]]


@pytest.mark.parametrize("timing", ["preempt", "late", "instant"])
@pytest.mark.parametrize("policy", [aoii.PeriodicPolicy(2.3), aoii.AgePolicy(3.6), 2])
def test_slots_against_a_plain_loop(timing, policy):
    run = aoii.simulate(P, aoii.Slots(0.6, timing), policy, **SHORT)
    names = "mean_aoii", "rate", "mean_aoi", "mean_peak"
    for name, each in zip(names, slot_by_slot(timing, policy), strict=True):
        agrees(run, name, each.mean(), each.std() / np.sqrt(each.size))


def test_the_aoi_and_the_peak_of_a_sender_that_watches():
    """Each error ends at the rate 1 + mu, and each jump that is delivered was a sample."""
    Q = [[-1, 1], [1, -1]]
    agrees(aoii.simulate(Q, 3, 0, **SHORT), "mean_peak", 1 / 4)
    instant = aoii.simulate(Q, np.inf, 0, **SHORT)
    agrees(instant, "mean_aoi", 1)
    assert instant.mean_peak == 0
    assert aoii.simulate(Q, 3, [np.inf, 0], **SHORT).mean_aoi == np.inf


@pytest.mark.parametrize("mu", [1.0, aoii.Slots(0.5, slot=0.25)])
def test_a_path_has_its_samples_a_period_apart(mu):
    path = aoii.simulate(TERNARY, mu, aoii.PeriodicPolicy(2), path_jumps=30, **SHORT).path
    close(path.time[path.sending], 2 * np.arange(path.sending.sum()), 1e-12)
    assert path.sending.sum() > 5
    assert not path.aoii[path.state == path.estimate].any()


@pytest.mark.parametrize("policy", [aoii.PeriodicPolicy(2), aoii.AgePolicy(2)])
@pytest.mark.parametrize(
    "call",
    [
        partial(aoii.evaluate, TERNARY, 1),
        partial(aoii.cycles, TERNARY, 1),
        partial(aoii.refine, TERNARY, 1, 0.1),
        partial(aoii.save_policy, "policy.json"),
        partial(aoii.replay, {"time": [0, 1, 2], "state": list("aba")}, mu=1, unit="s"),
        partial(aoii.Sampler, state=0),
    ],
)
def test_other_functions_refuse_them_by_name(call, policy):
    with pytest.raises(aoii.InputError, match=f"{type(policy).__name__} does not watch"):
        call(policy)


def test_senders_that_cannot_run():
    with pytest.raises(aoii.InputError, match="period must be positive"):
        aoii.PeriodicPolicy(0)
    with pytest.raises(aoii.InputError, match="at least one slot"):
        aoii.simulate(P, aoii.Slots(), aoii.PeriodicPolicy(0.5))
    with pytest.raises(aoii.InputError, match="without end"):
        aoii.simulate(TERNARY, np.inf, aoii.AgePolicy(0))
    with pytest.raises(aoii.LimitError, match="samples and deliveries"):
        aoii.simulate(TERNARY, 1, aoii.PeriodicPolicy(1e-9))
    with pytest.warns(aoii.AoIIWarning, match="fewer than 10 deliveries"):
        aoii.simulate(TERNARY, aoii.Delay(2, 100), aoii.PeriodicPolicy(1), **SHORT)


def test_a_period_under_every_delay_is_refused():
    with pytest.raises(aoii.InputError, match="under the shortest delay, 1, so each sample"):
        aoii.simulate(aoii.examples.binary(), aoii.Delay([1, 2], np.inf), aoii.PeriodicPolicy(0.9))
