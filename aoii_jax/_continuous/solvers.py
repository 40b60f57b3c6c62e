"""The half of each kind of policy that needs JAX: its cycles, and a solver for each method.

The other half is in `_model/kinds.py`. All other code asks one of the two.
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from aoii_jax._continuous import derivatives, memory
from aoii_jax._continuous.baselines import line_search, poisson, single
from aoii_jax._continuous.estimate import comparison, descent, paper
from aoii_jax._continuous.estimate import policy_iteration as per_estimate
from aoii_jax._continuous.estimate.capacity import PanelTables
from aoii_jax._continuous.estimate.cycles import WAYS, estimate_cycles
from aoii_jax._continuous.pair import policy_iteration as per_pair
from aoii_jax._continuous.pair.forward import pair_cycles
from aoii_jax._continuous.pair.stepping import check_pair_size
from aoii_jax._continuous.problem import Problem
from aoii_jax._continuous.screening import Given, screen, screen_one_piece
from aoii_jax._model.errors import Status
from aoii_jax._model.kinds import ESTIMATE, PAIR, POISSON, SINGLE
from aoii_jax._numerics.loops import batch_any
from aoii_jax._problem.classes import ChannelSolvers, PolicyClass
from aoii_jax._smdp.cycles import Cycles
from aoii_jax._smdp.evaluation import Evaluation, determine_values, stationary
from aoii_jax._smdp.solver import Solver, Tables

_ESTIMATE = Solver(
    name="estimate",
    screen=screen,
    stages=(per_estimate.STAGE,),
    finish=per_estimate.finish,
    tangent=partial(derivatives.of_thresholds, estimate_cycles),
    working_bytes=memory.with_table,
    tangent_bytes=partial(memory.of_gradient, 400),
    tables=PanelTables(),
)
_PAPER = replace(
    _ESTIMATE,
    name="paper",
    stages=(per_estimate.STAGE, paper.STAGE),
    finish=comparison.finish,
    tangent=derivatives.refused,
)
_GRADIENT = replace(
    _PAPER, name="gradient", stages=(per_estimate.STAGE, descent.STAGE), tolerance=1e-6
)
_PAIR = replace(
    _ESTIMATE,
    name="pair",
    stages=(per_estimate.STAGE, per_pair.STAGE),
    finish=per_pair.finish,
    tangent=partial(derivatives.of_thresholds, pair_cycles),
    working_bytes=memory.of_pairs,
    tangent_bytes=partial(memory.of_gradient, 500),
    tolerance=1e-6,
)
_SINGLE = replace(
    _ESTIMATE,
    name="single",
    stages=(single.STAGE,),
    finish=line_search.finish,
    tangent=partial(derivatives.of_parameter, estimate_cycles),
    has_bound=False,
    mixes=False,
)
_POISSON = replace(
    _SINGLE,
    name="poisson",
    screen=screen_one_piece,
    stages=(poisson.STAGE,),
    tangent=partial(derivatives.of_parameter, poisson.poisson_cycles),
    working_bytes=partial(memory.matrices, 40),
    tangent_bytes=partial(memory.matrices, 60),
    tables=Tables(),
)
_METHODS = {"auto": _ESTIMATE, "paper": _PAPER, "gradient": _GRADIENT}
_CLASSES = (
    PolicyClass(ESTIMATE, estimate_cycles, _METHODS, WAYS),
    PolicyClass(PAIR, pair_cycles, {"auto": _PAIR}, check_size=check_pair_size),
    PolicyClass(SINGLE, estimate_cycles, {"auto": _SINGLE}, WAYS),
    PolicyClass(POISSON, poisson.poisson_cycles, {"auto": _POISSON}, takes_breaks=False),
)


def _long_run(problem: Problem, cycles: Cycles, never: jax.Array) -> tuple[Evaluation, jax.Array]:
    rates, kept = problem.rates, (cycles.moves.sum(1) <= 0).sum()
    uniform = jnp.full(len(rates), 1 / len(rates))
    start = lax.cond(batch_any(kept > 1), stationary, lambda _: uniform, rates)
    values = determine_values(cycles, start=start)
    # Only infinite thresholds truly keep estimates apart.
    cause = jnp.where(never, Status.START_DEPENDENT, Status.NEARLY_REDUCIBLE)
    return values, values.multichain * cause


SOLVERS = ChannelSolvers(_CLASSES, lambda Q, channel, cost: Given(Q, channel.rate, cost), _long_run)
