"""Each piece of the search alone, on numbers that can be checked by hand."""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest

from aoii_jax._smdp import common_price
from aoii_jax._smdp.bracket import Bracket, Candidate
from aoii_jax._smdp.convergence import Convergence, assess
from aoii_jax._smdp.cycles import Cycles, mix
from aoii_jax._smdp.derivatives import Perturbation, answer_change, cost_change
from aoii_jax._smdp.evaluation import determine_values
from aoii_jax._smdp.goal import Goal
from aoii_jax._smdp.history import Record
from aoii_jax._smdp.mixture import Mixture, spend_budget
from aoii_jax._smdp.model import Improvement
from aoii_jax._smdp.multichain import WayOut
from aoii_jax._smdp.multiplier import Newton, limit_step, newton_step, update_multiplier
from aoii_jax._smdp.optimum import Answer
from aoii_jax._smdp.search import dual_bound, meets_goal
from aoii_jax._smdp.verification import verified
from tests.helpers import close

pytestmark = pytest.mark.usefixtures("x64")
YES, NO = np.True_, np.False_
SWAP = np.array([[0.0, 1.0], [1.0, 0.0]])


def cycles(area, samples, leaving, log_scale=(0, 0)):
    """Two states, with cycles of length 1."""
    area, samples, leaving, log_scale = jnp.array([area, samples, leaving, log_scale], float)
    return Cycles(area, samples, jnp.ones(2), leaving[:, None] * SWAP, log_scale, area)


def candidate(rate, mean, multiplier=1.0, policy=(0.0, 0.0), frequency=(0.5, 0.5)):
    known = Candidate.unknown(jnp.array(policy))._replace(known=YES, frequency=jnp.array(frequency))
    return known._replace(rate=rate, mean=np.float64(mean), mean_aoii=mean, multiplier=multiplier)


def bracket(*points):
    """Around a budget of 1, from the rates and means of some policies."""
    found = Bracket(*[Candidate.unknown(jnp.zeros(2))] * 2)
    for point in points:
        found = found.tightened(candidate(*point), 1.0)
    return found


def evaluated(mean=1.0, rate=1.0):
    return SimpleNamespace(
        mean=np.float64(mean),
        rate=rate,
        frequency=np.ones(1),
        cost=lambda price: np.float64(mean + price * rate),
    )


def greedy(residual=0.0, changed=NO, **others):
    zero = np.zeros(1)
    return Improvement(np.ones(1), zero, zero, np.float64(residual), 1e-12, changed, **others)


def test_value_determination():
    """State 0 has 3/4 of the cycles, so the mean is 2, and `0 = 5 - 2 + 0.3 (0 - v_1)`."""
    found = determine_values(cycles([1, 5], [0, 2], [0.1, 0.3]))
    close([found.mean, found.rate, *found.frequency], [2, 0.5, 0.75, 0.25], 1e-15)
    close(found.values, [[0, 0], [10, 5]], 1e-15)
    assert (found.reference, found.multichain) == (0, False)


def test_probabilities_that_underflow_still_weigh_the_states():
    found = determine_values(cycles([1, 5], [0, 0], [1, 3], log_scale=[-2000, -2000]))
    close(found.mean, 2, 1e-12)


def test_mixing_is_linear():
    both = mix(
        cycles([1, 1], [0, 0], [0.2, 0.2]), cycles([3, 3], [4, 4], [0.6, 0.6]), np.r_[0, 0.25]
    )
    close([*both.area, *both.samples], [1, 1.5, 0, 1], 1e-15)
    close(both.transitions, [[0.8, 0.2], [0.3, 0.7]], 1e-15)


def test_the_bracket_keeps_the_lowest_ends_around_the_budget():
    assert not bracket((2.0, 1.0)).known
    ends = bracket((2.0, 1.0), (0.0, 5.0), (0.5, 4.5), (1.5, np.nan))
    assert (ends.over.rate, ends.under.rate, ends.tie) == (2, 0, 2)
    assert bracket((2.0, 1.0), (0.0, 5.0), (0.5, 2.5)).tie == 1


def test_the_bracket_is_optimal_only_at_its_tie_with_nothing_below():
    ends = bracket((2.0, 1.0), (0.0, 5.0))
    assert ends.is_optimal(candidate(1.0, 3.0, 2.0), 1e-12)
    assert not ends.is_optimal(candidate(1.0, 2.9, 2.0), 1e-12)
    assert not ends.is_optimal(candidate(1.0, 3.0, 2.1), 1e-12)


def test_the_ends_are_aligned_where_they_nearly_agree():
    over, under = candidate(2.0, 1.0, policy=[1.00001, 2.0]), candidate(0.0, 5.0, policy=[1.0, 7.0])
    assert Bracket(over, under).opposite_aligned(under, 1.0).tolist() == [1, 2]


def test_a_newton_step_is_exact_if_the_rate_falls_exponentially():
    close(newton_step(2.0, np.exp(-2.0), -np.exp(-2.0), np.exp(-3.0)), [3, 1], 1e-14)
    assert [newton_step(2.0, rate, np.float64(0), 1.0)[0] for rate in (2, 0.5)] == [np.inf, 0]


def test_a_secant_stands_in_for_the_slope_of_discrete_actions():
    first = Newton.start(1.0).with_secant(1.0, 3.0, False)
    close([first.elasticity, first.with_secant(np.e, 2.0, False).elasticity], [-0.6, -1], 1e-15)
    flat = [first.with_secant(2.0, 3.0, bracketed).elasticity for bracketed in (False, True)]
    close(flat, [0, -0.2], 1e-15)


def test_a_step_is_limited_and_the_limit_halves_at_a_turn():
    old = Newton.start(1.0)._replace(step_limit=1.0)
    close(limit_step(old, 1.0, np.inf, NO), [np.exp(1.2), 1.2], 1e-14)
    close(limit_step(old, 1.0, -1.0, YES), [np.exp(-0.5), 0.5], 1e-14)
    assert limit_step(old, 0.01, -1.0, YES)[0] == 0


def test_a_safeguarded_update_waits_and_then_takes_the_tie_of_the_bracket():
    def update(convergence, residual):
        old = Newton.start(1.0)._replace(least_miss=0.1, failures=np.int64(3))
        given = evaluated(rate=2.0), greedy(residual), convergence, bracket((2.0, 1.0), (0.0, 5.0))
        return update_multiplier(old, 1.5, 1.0, *given)[1]

    assert update(Convergence.none()._replace(near=YES), 0.5) == 1.5
    assert update(Convergence.none()._replace(optimal_cost=YES), 0.0) == 2


def test_actions_that_still_change_need_one_more_iteration():
    first = assess(Convergence.none(), evaluated(), greedy(changed=YES), 1.0, NO, 1.0)
    assert first.optimal_cost
    assert not first.optimal_policy
    assert assess(first, evaluated(), greedy(changed=YES), 1.0, NO, 1.0).optimal_policy


@pytest.mark.parametrize(("fall", "stalls"), [(1.0, True), (0.5, False)])
def test_a_search_stalls_only_if_its_residual_stops_falling(fall, stalls):
    state = Convergence.none()
    for k in range(7):
        assert not state.stalled
        state = assess(state, evaluated(), greedy(fall**k), 1.0, YES, 1.0)
    assert state.stalled == stalls


@pytest.mark.filterwarnings("ignore:divide by zero")
def test_the_bound_and_complementary_slackness():
    budget, policy = Goal(1.0, False), evaluated(mean=3.0, rate=0.5)
    assert dual_bound(budget, policy, greedy(0.25), 2.0) == 3 + 2 * 0.5 - 0.25 - 2
    assert dual_bound(budget, policy, greedy(approximate=True), 2.0) == -np.inf
    assert [bool(meets_goal(budget, policy, price, 1.0)) for price in (0.0, 2.0)] == [True, False]


@pytest.mark.filterwarnings("ignore:divide by zero")
def test_a_mixture_spends_the_budget():
    """Half the time goes to each, and `over` has 3/4 of the cycles in state 0."""
    over = candidate(2.0, 1.0, policy=[1.0, 1.0], frequency=[0.75, 0.25])
    under = candidate(0.0, 5.0, policy=[9.0, 1.0], frequency=[0.25, 0.75])
    found = spend_budget(Bracket(over, under), 1.0, 2.0)
    close([*found.averages[:2], *found.probability], [3, 1, 0.75, 0.25], 1e-9)
    close(found.simplified().probability, [0.75, 0], 1e-9)


def test_policies_that_never_meet_are_connected():
    """Each stays in a state of its own for ever, and half the time in each spends the budget."""
    apart = cycles([5, 1], [0, 2], [0, 0])
    under = candidate(0.0, 5.0, frequency=[1.0, 0])._replace(cycles=apart, reference=0)
    over = candidate(2.0, 1.0, frequency=[0, 1.0])._replace(cycles=apart, reference=1)
    way_out = WayOut(jnp.ones(2), cycles([0, 0], [1, 1], [1, 1]))
    found = verified(Bracket(over, under), Goal(1.0, False), 2.0, way_out)
    close(found.mixture.averages[:2], [3, 1], 1e-8)
    assert found.settling_time > 1e9


def test_a_record_drops_what_does_not_fit():
    record = Record.empty(2)
    for k in (0, 2):
        record = record.with_row(k, jnp.array([1.0, 2, 3]), 4.0, 5.0)
    np.testing.assert_array_equal(record.with_bounds(9.0).rows, [[1, 2, 3, 4, 9], [np.nan] * 5])


def test_derivatives_of_an_optimum():
    """Cost `k u^2` and samples `1 / u` give u = 1 / b, a mean k / b^2 and a price 2 k / b^3."""

    def model(k, u):
        return Cycles(k * u**2, 1 / u, jnp.ones(2), jnp.array(SWAP), jnp.zeros(2), k * u**2)

    change = Perturbation(model, 3.0, 1.0, lambda u: (u < 0, 0 * u))
    best = Answer.of(Mixture.pure(jnp.full(2, 2.0), jnp.array([12, 0.5, 12]), 2), 48.0, 12.0)
    close(cost_change(change, best), 4, 1e-14)
    moved = answer_change(change, Goal(0.5, NO), best, 1.0)
    close([moved.policy[0], moved.mean, moved.multiplier], [-4, 4 - 48, 16 - 288], 1e-13)


def test_a_common_price_equalises_the_marginal_costs():
    """The means `1 / r` and `4 / r` share a budget of 3 as 1 and 2, at the price 1."""
    k = np.array([1.0, 4.0])

    def at_price(price):
        rate = np.sqrt(k / price)
        return common_price.Round(k / rate, rate, np.full(2, price), 2 * price * rate.sum(), None)

    equal = common_price.Round(k / 1.5, np.full(2, 1.5), k / 1.5**2, 0.0, None)
    found = common_price.share(at_price, equal, 3.0, 3.0, 1e-10)
    close([found.choice.mean, found.lower_bound], 3, 1e-9)
    close(found.multiplier, 1, 1e-4)
