"""The update of the multiplier: a safeguarded Newton step on log R(lambda) = log budget.

With f the frequencies of the evaluated policy, the greedy policy has about the rate

    R = rate + f . sample_advantage,        with        dR / dlambda = f . sample_slope,

so the step `lambda - log(R / target) R / (dR / dlambda)` costs no further evaluation. It is cut to
a limit that halves whenever the direction turns. The multiplier stays while the greedy policy is
too different for that prediction.

Where R jumps across the budget, Newton's method cannot converge. After a few failures the update is
*safeguarded*: it waits until the residual is too small to matter, and then goes to the multiplier
at which the ends of the bracket tie, unless Newton's step makes progress again.

With *discrete* actions R has no slope, and a clipped secant of log R in log lambda stands in.
Once that is safeguarded and both ends are known, every iteration goes to the tie, as a
cutting-plane method does.
"""

from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp

from aoii_jax._model.arrays import Actions, Index, Scalar, Vector
from aoii_jax._numerics.loops import first_true, select
from aoii_jax._smdp.bracket import Bracket
from aoii_jax._smdp.convergence import Convergence
from aoii_jax._smdp.evaluation import Evaluation
from aoii_jax._smdp.model import Improvement

_LONGEST_STEP, _SHORTEST_STEP = 1.8, 0.1  # limits on the change of log lambda
_STEP_GROWTH = 1.2  # while the direction holds
_NEAR_ZERO = 0.1  # of the typical multiplier; from below it, a step may go to zero itself
_PROGRESS = 0.6  # a step must cut the miss to this share of the least so far
_FAILURES = 3
_LEAST_RATE = 1e-6  # of the target; a prediction below it says only that the rate is too low
# Slopes of log R in log lambda. A secant across jumps is noisy, so it is held within these.
_STEEPEST, _USUAL, _FLATTEST = -4.0, -0.6, -0.2
_DECIDED = 0.01  # a residual this small beside the bracket's cost difference changes no move


class Move(IntEnum):
    """What one update does with the multiplier."""

    WAIT = 0  # it is a given price, or the policy is still too far from the best at it
    NEWTON = 1  # the limited Newton step, which carries the greedy policy along
    TO_TIE = 2  # safeguarded, within a bracket
    TOWARD_BUDGET = 3  # safeguarded, without a bracket: the limited step, of the multiplier alone


class Newton(NamedTuple):
    """What the update remembers."""

    typical: Scalar  # a multiplier of the right size, to leave zero with
    least_miss: Scalar  # of |log(R / target)| so far
    step_limit: Scalar  # its sign is the last direction
    failures: Index  # in all; once safeguarded, the update stays so
    # For discrete actions only:
    last: Vector  # (2,) the log of the multiplier and the miss, at the last update
    elasticity: Scalar  # the secant slope of the miss in the log of the multiplier

    @staticmethod
    def start(typical: Scalar) -> "Newton":
        far, longest = jnp.full((), jnp.inf, float), jnp.full((), _LONGEST_STEP, float)
        unknown, usual = jnp.full(2, jnp.nan, float), jnp.full((), _USUAL, float)
        return Newton(typical, far, longest, jnp.zeros((), int), unknown, usual)

    def with_secant(self, multiplier: Scalar, miss: Scalar, bracketed: jax.Array) -> "Newton":
        """Within a bracket, a flat secant only means that no jump lay between the two points."""
        new = jnp.stack([jnp.log(multiplier), miss])
        run, rise = new - self.last
        secant = jnp.clip(rise / run, _STEEPEST, jnp.where(bracketed, _FLATTEST, 0.0))
        known = jnp.isfinite(run) & (run != 0)
        return self._replace(last=new, elasticity=jnp.where(known, secant, self.elasticity))

    @property
    def safeguarded(self) -> jax.Array:
        return self.failures >= _FAILURES


def newton_step(
    multiplier: Scalar, rate: Scalar, slope: Scalar, target: Scalar
) -> tuple[Scalar, Scalar]:
    """From R and its slope: the multiplier that should spend the target, and log(R / target)."""
    miss = jnp.log(rate / target)
    aim = multiplier - miss * rate / slope
    # Without a slope, only the direction is known.
    return jnp.where(jnp.isfinite(aim), aim, jnp.where(miss > 0, jnp.inf, 0.0)), miss


def limit_step(
    old: Newton, multiplier: Scalar, aim: Scalar, turned: jax.Array
) -> tuple[Scalar, Scalar]:
    """The multiplier aimed at, within the limit on the change of log lambda, and that limit."""
    limit = jnp.abs(old.step_limit) * jnp.where(turned, 0.5, _STEP_GROWTH)
    limit = jnp.clip(limit, _SHORTEST_STEP, _LONGEST_STEP)
    highest = jnp.where(multiplier > 0, multiplier * jnp.exp(limit), old.typical)
    to_zero = (aim <= 0) & (multiplier < _NEAR_ZERO * old.typical)
    return jnp.where(to_zero, 0.0, jnp.clip(aim, multiplier * jnp.exp(-limit), highest)), limit


def update_multiplier(
    old: Newton,
    multiplier: Scalar,
    target: Scalar,
    evaluation: Evaluation,
    greedy: Improvement,
    convergence: Convergence,
    bracket: Bracket,
    discrete: bool = False,
) -> tuple[Newton, Scalar, Actions]:
    """The next multiplier, and the greedy policy carried along to it.

    An infinite `target` means that the multiplier is a given price, and stays.
    """
    # At a fixed point, the prediction would add nothing but its own rounding.
    change = jnp.where(convergence.fixed_point, 0.0, evaluation.frequency @ greedy.sample_advantage)
    rate = jnp.maximum(evaluation.rate + change, _LEAST_RATE * target)
    new, slope = old, (evaluation.frequency * greedy.sample_slope).sum()
    if discrete:
        new = old.with_secant(multiplier, jnp.log(rate / target), bracket.known)
        slope = jnp.where(multiplier > 0, new.elasticity * rate / multiplier, 0.0)
    aim, miss = newton_step(multiplier, rate, slope, target)
    turned = (miss * old.step_limit < 0) & jnp.isfinite(old.least_miss)
    limited, limit = limit_step(old, multiplier, aim, turned)
    miss_shrank = jnp.abs(miss) < _PROGRESS * old.least_miss
    by_cutting_plane = discrete & old.safeguarded & bracket.known
    negligible = greedy.residual <= _DECIDED * bracket.cost_difference(multiplier)
    ready = convergence.optimal_cost | negligible | (convergence.near & ~old.safeguarded)
    trusts_newton = ~old.safeguarded | (miss_shrank & ~by_cutting_plane)
    move = first_true(
        (jnp.isinf(target) | ~(ready | by_cutting_plane), Move.WAIT),
        (trusts_newton, Move.NEWTON),
        (bracket.known, Move.TO_TIE),
        (True, Move.TOWARD_BUDGET),
    )
    proposal = jnp.select(
        [move == Move.WAIT, move == Move.TO_TIE], [multiplier, bracket.tie], limited
    )

    # Long steps toward a budget that is still far away are no failures.
    failed = ~miss_shrank & (bracket.known | turned)
    least_miss = jnp.fmin(old.least_miss, jnp.abs(miss))
    new = new._replace(
        least_miss=least_miss, step_limit=jnp.copysign(limit, miss), failures=old.failures + failed
    )
    shift = jnp.where(move == Move.NEWTON, greedy.policy_slope * (proposal - multiplier), 0.0)
    policy = jnp.clip(greedy.policy + shift, 0.0, jnp.maximum(greedy.largest, greedy.policy))
    return select(move == Move.WAIT, old, new), proposal, policy
