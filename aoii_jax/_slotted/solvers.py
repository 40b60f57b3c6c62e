"""The kinds of policy that slotted time has, with their cycles and their solvers."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax

from aoii_jax._model.channels import Channel
from aoii_jax._model.errors import LimitError, Status
from aoii_jax._model.kinds import ESTIMATE, PAIR, SINGLE, Kind
from aoii_jax._problem.classes import ChannelSolvers, PolicyClass
from aoii_jax._slotted import answers, memory
from aoii_jax._slotted import policy_iteration as search
from aoii_jax._slotted.forward import is_coupled, threshold_cycles
from aoii_jax._slotted.problem import Given, Problem, screen
from aoii_jax._slotted.restarts import long_run, restarts_would_show
from aoii_jax._smdp.cycles import Cycles
from aoii_jax._smdp.evaluation import Evaluation, stationary
from aoii_jax._smdp.solver import Solver, Stage

# An inverse for each estimate takes 8 N^3 bytes, and so do the chances of coupled estimates.
_MOST_STATES, _MOST_COUPLED = 512, 256
# Squarings cost N^4, and N^6 for coupled estimates, so few states may be added.
_SIZES = (4, 6, 8, 12, 16, 24, 32, 48, 64)
_COUPLED_SIZES = (3, 4, 6, 8, 10, 12, 14, 16, 20, 24, 28, 32, 40, 48, 56, 64)


def _check_size(kind: Kind, size: int, channel: Channel, penalised: bool) -> None:
    """Refuse a source that would take too much memory."""
    if size > _MOST_STATES:
        raise LimitError(f"the source has {size} states, and the limit in slots is {_MOST_STATES}")
    if size > _MOST_COUPLED and is_coupled(channel.late, kind is PAIR, penalised):
        raise LimitError(
            f'the source has {size} states, and under the timing "late" the limit is '
            f"{_MOST_COUPLED} for pair thresholds and for penalties"
        )


def _sizes(kind: Kind, given: Given) -> tuple[int, ...]:
    coupled = is_coupled(given.channel.late, kind is PAIR, given.cost is not None)
    return _COUPLED_SIZES if coupled else _SIZES


def _class(
    kind: Kind, begin: Callable[..., Any], finish: Callable[..., Any], **options: Any
) -> PolicyClass:
    stages = (Stage(begin, None, search.iterate, heavy=True),)
    sizes = partial(memory.working_bytes, kind), partial(memory.tangent_bytes, kind)
    parts = screen, stages, partial(answers.up_to_rounding, finish), answers.tangent, *sizes
    solver = Solver(f"slotted {kind.name}", *parts, sizes=partial(_sizes, kind), **options)
    limits: Any = {"check_size": partial(_check_size, kind), "out_of_reach": Status.TOO_MANY_SLOTS}
    return PolicyClass(kind, threshold_cycles, {"auto": solver}, **limits)


def _long_run(problem: Problem, cycles: Cycles, _: jax.Array) -> tuple[Evaluation, jax.Array]:
    """Optimal policies split the estimates, so that is no error."""
    start = stationary(problem.rates)
    values = long_run(problem, start, cycles)
    too_slow = values.multichain & restarts_would_show(problem, start)
    return values, too_slow * Status.NEARLY_REDUCIBLE


_CLASSES = (
    _class(ESTIMATE, search.begin_estimates, answers.finish),
    _class(PAIR, search.begin_pairs, answers.finish, tolerance=1e-6),
    _class(SINGLE, search.begin_single, answers.finish_single, has_bound=False),
)
SOLVERS = ChannelSolvers(_CLASSES, Given.of, _long_run)
