"""Very rare restarts, which give every policy one recurrent class and finite relative values.

Infinite thresholds and periodic sources can split the estimates into classes that never meet. After
a restart the monitor is in sync, in the source's stationary distribution, so each class gets the
share of time that it has from such a start. The search always restarts. The `long_run` of a policy,
which is what users are told, does so only if the policy is split.
"""

import jax
import jax.numpy as jnp

from aoii_jax._model.arrays import Scalar, Thresholds, Vector
from aoii_jax._numerics.loops import select
from aoii_jax._numerics.m_matrix import inverse
from aoii_jax._slotted.problem import Problem
from aoii_jax._smdp.cycles import Cycles
from aoii_jax._smdp.evaluation import Evaluation, determine_values
from aoii_jax._smdp.model import Improvement
from aoii_jax._smdp.multichain import with_restarts, without_restarts

_RESTART = 1e-60  # per slot
_SLOWEST = 1e30  # slots
_HARDLY = 1e-40  # samples per cycle


def restart_rates(problem: Problem, start: Vector) -> Vector:
    """To each estimate, per unit time, in proportion to the chances of a `start`."""
    return _RESTART / problem.channel.length * start / start.sum()


def long_run(problem: Problem, start: Vector, cycles: Cycles) -> Evaluation:
    """The policy with these cycles, from a first estimate with the chances `start`."""
    start = start / start.sum()
    split = determine_values(cycles, start=start).multichain
    cycles = select(split, with_restarts(cycles, restart_rates(problem, start)), cycles)
    return determine_values(cycles, start=start)._replace(multichain=split)


def restarts_would_show(problem: Problem, start: Vector) -> jax.Array:
    """Whether the source or the channel can take so long that a restart may come first."""
    usual = jnp.arange(len(start)) == jnp.argmax(start)
    among = jnp.where(usual | usual[:, None], 0.0, problem.rates)
    to_usual = inverse(among, jnp.where(usual, 1.0, problem.rates @ usual)).sum(1).max()
    return ~(to_usual / problem.channel.success < _SLOWEST)


def costs_nothing(evaluation: Evaluation, multiplier: Scalar) -> jax.Array:
    """Whether only the restarts keep the average cost from zero."""
    cycles = evaluation.cycles
    costs = cycles.area + multiplier * cycles.samples
    return without_restarts(evaluation.frequency, cycles) @ costs == 0


def never_if_hardly(greedy: Improvement, old: Thresholds, cycles: Cycles) -> Improvement:
    """A cycle that sends as rarely as it restarts must never send, or the restarts would show."""
    hardly = (cycles.samples < _HARDLY) & (greedy.advantage == 0)
    policy = jnp.where(hardly & (old.T > 0), jnp.inf, greedy.policy.T).T
    return greedy._replace(policy=policy, changed=(policy != old).any())
