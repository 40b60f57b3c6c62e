import numpy as np
import pytest

import aoii_jax as aoii
from aoii_jax._model.channels import channel_of
from aoii_jax._simulation import rivals
from tests.helpers import TERNARY, close

SHORT = {"jumps": 300, "replications": 256}


@pytest.mark.slow
def test_a_delay_has_two_exact_policies_and_the_two_rivals():
    link = aoii.Delay(1, np.inf)
    table = aoii.compare(TERNARY, link, [0.2, 5])
    rows = table.set_index(["policy", "budget"])
    assert table.policy.unique().tolist() == ["estimate", "single", "periodic", "aoi"]
    assert table.simulated.tolist() == [False] * 4 + [True] * 4
    assert table.converged.all()
    assert ((table.mean_aoii_error > 0) == table.simulated).all()
    assert (table.mean_aoii_error < 0.01 * table.mean_aoii).all()
    assert (table.rate <= table.budget).all()
    close(rows.mean_aoii["estimate", 0.2], aoii.solve(TERNARY, link, 0.2).mean_aoii, 1e-8)
    # No sender gains by more than one sample per delay.
    close(table.mean_aoi[table.simulated], [3.5, 1.5, 3.5, 1.5], 1e-3)
    assert [line.get_label() for line in aoii.plots.frontiers(table).lines] == [*table.policy[::2]]


@pytest.mark.slow
def test_the_papers_channel_has_all_six_in_their_order():
    table = aoii.compare(TERNARY, 1, 0.2).set_index("policy")
    assert table.index.tolist() == ["pair", "estimate", "single", "poisson", "periodic", "aoi"]
    assert table.mean_aoii[:5].is_monotonic_increasing
    assert table.mean_aoi.idxmin() in ("aoi", "periodic")
    assert (table.mean_aoi_error < 0.01 * table.mean_aoi).all()


@pytest.mark.parametrize(
    "mu",
    [1.0, aoii.Delay(1, 0.3), aoii.Delay([0.1, 4], np.inf, [9, 1]), aoii.Slots(0.5, slot=0.25)],
)
@pytest.mark.parametrize("budget", [0.3, np.inf])
def test_the_threshold_on_the_aoi_has_its_rate_and_no_better_neighbour(mu, budget):
    policy, rate = rivals.least_aoi(channel_of(mu), budget)
    shorter, own, longer = (
        aoii.simulate(TERNARY, mu, aoii.AgePolicy(factor * policy.threshold), **SHORT)
        for factor in (0.7, 1, 1.4)
    )
    assert abs(own.rate - rate) <= 4 * own.rate_error + 1e-9
    assert own.mean_aoi < longer.mean_aoi
    assert own.mean_aoi <= shorter.mean_aoi or shorter.rate > budget


def test_without_a_budget_an_exponential_delay_has_the_known_threshold():
    """`b^2 = 2 exp(-b)` at mu = 1."""
    close(rivals.least_aoi(channel_of(1.0), np.inf)[0].threshold, 0.9012010317, 1e-9)


def test_the_period_is_the_best_for_the_aoi_within_the_budget():
    erlang = channel_of(aoii.Delay(1, 4))
    assert rivals.periodic(erlang, 0.2)[0].period == 5
    period = rivals.periodic(erlang, np.inf)[0].period
    shorter, own, longer = (
        aoii.simulate(TERNARY, erlang.mu, aoii.PeriodicPolicy(factor * period), **SHORT).mean_aoi
        for factor in (0.8, 1, 1.25)
    )
    assert own < min(shorter, longer)
