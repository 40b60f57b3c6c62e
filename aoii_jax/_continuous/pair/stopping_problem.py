"""Policy improvement for pair thresholds is a problem of optimal stopping.

The *cost-to-go* W[j, i] is the expected advantage still to come in state i at age t, with estimate
j. A message ends the cycle at the value v_i - v_j, and every attempt is paid for, so sending costs

    level[j, i] = v_i - v_j + lambda (sigma_i + mu) / mu.

The best rule sends where the *margin* W - level is positive, and its W solves

    -W' = weights g(t) - eta + A W - mu max(W - level, 0).

Here g is the penalty of the age, eta the average cost, and A the generator without state j.
W grows with the age, so each margin has one zero: the threshold. The sweep goes back from an old
age where W is known. To keep the digits of small margins, it does not store W but the *excess*

    y = W - level sending,

which is the margin of a state that is sent, and the cost-to-go of any other. On an instant channel
a sent state has W = level, so a step tests the sign of mu times its margin, which stays finite.

W, level and y have the shape (2, N, N): the second matrix is the derivative of the first in lambda,
which the search needs for its Newton step.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from aoii_jax._continuous.pair import stepping
from aoii_jax._continuous.problem import Problem
from aoii_jax._model.arrays import Matrix, Scalar
from aoii_jax._numerics.blocks import take
from aoii_jax._numerics.m_matrix import off_diagonal
from aoii_jax._smdp.evaluation import Evaluation

# The sweep runs at an average cost that is less by these shares of the mean and of the cost. That
# covers its rounding on long cycles, which the residual would otherwise set against the shortest.
_OF_MEAN, _OF_COST = 2e-10, 2e-13


class Stopping(NamedTuple):
    """What the equation is given. The first two come with their derivatives in the multiplier."""

    level: jax.Array  # (2, N, N)
    average_cost: jax.Array  # (2,) eta, less the allowance
    allowance: Scalar
    rounding: Matrix  # of a margin

    def only(self, rows: Any) -> "Stopping":
        return self._replace(level=take(self.level, rows), rounding=take(self.rounding, rows))


def stopping_problem(
    problem: Problem, evaluation: Evaluation, multiplier: Scalar, tolerance_factor: float
) -> Stopping:
    """From the values of the policy that is to be improved."""
    cost = evaluation.cost(multiplier)
    allowance = _OF_MEAN * tolerance_factor * evaluation.mean + _OF_COST * cost
    of_area = evaluation.differences[0]
    of_samples = off_diagonal(evaluation.differences[1] + problem.attempts)
    size = jnp.abs(of_area) + multiplier * jnp.abs(of_samples)
    # A margin is about its own inflow over the rate at which its state is left.
    inflow_rounding = 1e-14 * problem.exit_rates * size + 1e-13 * cost
    return Stopping(
        level=jnp.stack([of_area + multiplier * of_samples, of_samples]),
        average_cost=jnp.stack([cost - allowance, evaluation.rate]),
        allowance=allowance,
        rounding=inflow_rounding / stepping.delivery_rate(problem) / problem.attempts,
    )
