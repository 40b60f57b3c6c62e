"""Value determination: the long-run averages and relative values of one policy. It solves

    v_j = a_j - mean d_j + sum_i p_ji v_i,        v = 0 at a reference state,

and the same with c and the rate. At a small budget p_jj rounds to 1, so the equations are divided
by the probability of leaving j. That leaves the *jump chain* of changes of state, in which a stay
in j lasts 1 / (1 - p_jj) cycles, and nothing is ever subtracted from 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from aoii_jax._model.arrays import Carry, Index, Matrix, Scalar, Vector
from aoii_jax._numerics.differences import value_differences
from aoii_jax._numerics.loops import batch_any
from aoii_jax._numerics.m_matrix import inverse, with_derivative
from aoii_jax._smdp.cycles import Cycles

# Every state jumps to the reference with this probability, which keeps the equations regular.
_LEAK = 1e-100
_MOST_JUMPS = 1e-12 / _LEAK  # to the reference; past them the leak would show in the averages
_REFERENCE_TRIES = 4
_MAX_EXPONENT = 600.0  # under the 709 at which exp overflows
_MOST_CANCELLATION = 1e3  # a relative value over the cost of a stay
_HARDLY_LEFT = 21.0  # the log of 1e9 cycles per stay
_ROUNDING = 5e-13  # of the cost of a cycle
_DIFFERS = 1e-3  # averages that differ by a smaller share count as the same
_FEW_SAMPLES = 100.0  # a surplus or lack of fewer is no difference in the rate


class Evaluation(NamedTuple):
    """Values are linear in the multiplier, so those of the cost and the samples are kept apart."""

    cycles: Cycles
    mean: Scalar
    rate: Scalar
    mean_aoii: Scalar  # the average of the cost that is only reported
    values: jax.Array  # (N, 2) of the cost and of the samples
    differences: jax.Array  # (2, N, N) the same, as v_i - v_j at [j, i]
    frequency: Vector  # cycles per unit time in each state
    reference: Index  # the state that is held longest
    multichain: jax.Array  # some states never reach the reference, as far as floats can tell
    settling_time: Scalar  # see `_settling_time`

    @property
    def averages(self) -> jax.Array:
        """(3,) the mean, the rate and the mean AoII."""
        return jnp.stack([self.mean, self.rate, self.mean_aoii])

    def cost(self, multiplier: Scalar) -> Scalar:
        """The average cost eta."""
        return self.mean + multiplier * self.rate

    def advantage_terms(self, multiplier: Scalar) -> Vector:
        """`a + lambda c + eta d + sum_i p_ji |v_i - v_j|`: the size at which advantages round."""
        cycles = self.cycles
        sizes = jnp.abs(self.differences[0]) + multiplier * jnp.abs(self.differences[1])
        own = cycles.area + multiplier * cycles.samples + self.cost(multiplier) * cycles.length
        return own + jnp.exp(cycles.log_scale) * (cycles.moves * sizes).sum(1)


class _JumpChain(NamedTuple):
    jumps: Matrix
    log_stay: Vector  # of the number of cycles in a stay
    absorbing: jax.Array  # (N,) never left

    def toward(self, reference: Index) -> tuple[Matrix, Vector]:
        """The jumps among the other states, and those from them to the reference."""
        index = np.arange(len(self.jumps))
        other = index != reference
        among = other[:, None] & other & (index[:, None] != index)
        arrives = jnp.where(other, self.jumps[:, reference] + _LEAK, 1.0)
        return jnp.where(among, self.jumps, 0.0), arrives

    def frequency(self, visits: Matrix, reference: Index, length: Vector) -> Vector:
        """Cycles per unit time, from the expected `visits` before the reference is reached."""
        is_reference = np.arange(len(visits)) == reference
        stays = jnp.where(is_reference, 1.0, self.jumps[reference] @ visits)
        # The largest weight is a constant, so derivatives need not cancel to normalise it.
        largest = lax.stop_gradient(jnp.log(stays))
        k = jnp.argmax(largest + self.log_stay)
        exponent = self.log_stay - (largest[k] + self.log_stay[k])
        weights = stays * jnp.exp(jnp.minimum(exponent, _MAX_EXPONENT))
        weights = jnp.where(self.absorbing.any(), self.absorbing * stays / length, weights)
        return weights / (weights @ length)


def determine_values(
    cycles: Cycles,
    reference: Index | None = None,
    start: Vector | None = None,
    for_improvement: bool = False,
) -> Evaluation:
    """Evaluate the policy that has these cycles.

    Args:
        reference: a guess at the state that is held longest.
        start: the distribution of the first state. It matters only if several are never left.
        for_improvement: keep the differences accurate between values that are large and close.
            Then nothing has a derivative.
    """
    chain = _jump_chain(cycles, start)
    reference, visits, frequency = _find_reference(chain, cycles.length, reference)
    if not for_improvement:
        visits = with_derivative(visits, *chain.toward(reference))
        frequency = chain.frequency(visits, reference, cycles.length)

    costs = jnp.stack([cycles.area, cycles.samples], 1)
    averages = frequency @ costs
    expected = cycles.length[:, None] * averages
    is_reference = np.arange(len(costs)) == reference
    stay = jnp.where(is_reference, 0.0, jnp.exp(jnp.minimum(chain.log_stay, _MAX_EXPONENT)))
    per_stay = stay[:, None] * _beyond_rounding(costs - expected, costs, chain.log_stay)
    values = visits @ per_stay
    differences = values.T[:, None] - values.T[:, :, None]
    if for_improvement:
        one_stay = jnp.maximum(stay, 1.0)[:, None] * (costs + expected)
        cancels = (jnp.abs(values) > _MOST_CANCELLATION * one_stay).any()

        def without_cancellation() -> jax.Array:
            order = jnp.argsort(jnp.where(is_reference, jnp.inf, visits.sum(0)))
            exact = value_differences(chain.jumps + _LEAK * is_reference, per_stay, order)
            return jnp.where(cancels, exact, differences)

        differences = lax.cond(batch_any(cancels), without_cancellation, lambda: differences)
    return Evaluation(
        cycles=cycles,
        mean=averages[0],
        rate=averages[1],
        mean_aoii=frequency @ (cycles.area if cycles.age_area is None else cycles.age_area),
        values=values,
        differences=differences,
        frequency=frequency,
        reference=reference,
        multichain=visits.sum(1).max() > _MOST_JUMPS,
        settling_time=_settling_time(
            cycles, chain.absorbing, averages, values, visits @ (stay * cycles.length)
        ),
    )


def stationary(rates: Matrix) -> Vector:
    """The stationary distribution of a continuous-time chain."""
    ones = jnp.ones(len(rates))
    return determine_values(Cycles(ones, ones, ones, rates, 0 * ones)).frequency


def _settling_time(
    cycles: Cycles, absorbing: jax.Array, averages: jax.Array, values: jax.Array, times: Vector
) -> Scalar:
    """The longest of the expected `times` to the reference during which a run has other averages.

    A shorter run need not show the long-run ones. It is infinite if the first state decides them.
    """
    least = jnp.maximum(_DIFFERS * times[:, None] * averages, np.array([0.0, _FEW_SAMPLES]))
    times = jnp.where((jnp.abs(values) > least).any(1), times, 0.0)
    own = jnp.stack([cycles.area, cycles.samples], 1) / cycles.length[:, None]
    never = absorbing & (jnp.abs(own - averages) > _DIFFERS * averages).any(1)
    return lax.stop_gradient(jnp.where(never, jnp.inf, times).max())


def _beyond_rounding(excess: jax.Array, costs: jax.Array, log_stay: Vector) -> jax.Array:
    """States that tie and are hardly ever left would turn rounding into large relative values."""
    rounding = jnp.where(log_stay[:, None] > _HARDLY_LEFT, _ROUNDING * costs, 0.0)
    return excess - lax.stop_gradient(jnp.clip(excess, -rounding, rounding))


def _jump_chain(cycles: Cycles, start: Vector | None) -> _JumpChain:
    """An absorbing state restarts the chain, which weighs each such state by its chance."""
    leaving = cycles.moves.sum(1)
    absorbing = leaving <= 0
    leaving = jnp.where(absorbing, 1.0, leaving)
    restart = jnp.full(leaving.size, 1 / leaving.size) if start is None else start
    jumps = jnp.where(absorbing[:, None], restart, cycles.moves / leaving[:, None])
    return _JumpChain(jumps, -jnp.log(leaving) - cycles.log_scale, absorbing)


def _find_reference(
    chain: _JumpChain, length: Vector, guess: Index | None
) -> tuple[Index, Matrix, Vector]:
    """A state with much of the time, the expected visits before it, and the frequencies.

    Relative to a rare state, all values would be large and their differences lost.
    """
    chain, length = lax.stop_gradient((chain, length))
    n = length.size

    def attempt(carry: Carry) -> Carry:
        tries, _, reference, *_ = carry
        visits = inverse(*chain.toward(reference))
        frequency = chain.frequency(visits, reference, length)
        share = frequency * length
        better = jnp.where(share[reference] >= 0.01 * share.max(), reference, jnp.argmax(share))
        return tries + 1, reference, better, visits, frequency

    def unsettled(carry: Carry) -> jax.Array:
        tries, reference, better, *_ = carry
        return (reference != better) & (tries < _REFERENCE_TRIES)

    guess = jnp.argmax(chain.log_stay) if guess is None else guess
    guess = jnp.where(chain.absorbing.any(), jnp.argmax(chain.absorbing), guess)
    first = jnp.zeros((), int), guess - n, guess, jnp.zeros((n, n)), jnp.zeros(n)
    _, reference, _, visits, frequency = lax.while_loop(unsettled, attempt, first)
    return reference, visits, frequency
