"""The entry points that take a policy: its averages, its cycles and its relative values."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from aoii_jax._api.arguments import (
    policy_argument,
    problem_arguments,
    scalar_argument,
)
from aoii_jax._api.channels import FAMILIES, channel_argument, check_applies, class_for
from aoii_jax._api.outcome import warn_if_unresolved
from aoii_jax._api.results import Averages, RelativeValues
from aoii_jax._api.settling import warn_if_unsettled
from aoii_jax._continuous.estimate.cycles import WAYS
from aoii_jax._model.arrays import Scalar
from aoii_jax._model.channels import Channel
from aoii_jax._model.checks import is_traced, one_of
from aoii_jax._model.errors import InputError, LimitError, Status, warn
from aoii_jax._model.kinds import (
    POISSON,
    kind_of,
)
from aoii_jax._model.penalty import Penalty, penalty_of
from aoii_jax._model.policies import Policy
from aoii_jax._numerics.loops import first_true
from aoii_jax._numerics.m_matrix import off_diagonal
from aoii_jax._numerics.padding import padded_array, unpadded_array
from aoii_jax._problem.classes import PolicyClass
from aoii_jax._runtime.effort import Effort
from aoii_jax._runtime.failure import void
from aoii_jax._runtime.precision import float64, to_numpy
from aoii_jax._runtime.programs import run
from aoii_jax._smdp.cycles import Cycles
from aoii_jax._smdp.evaluation import determine_values


def evaluate(
    Q: Any,
    mu: Any,
    thresholds_or_policy: Any,
    method: str = "auto",
    *,
    penalty: Penalty | None = None,
) -> Averages:
    """The long-run mean AoII, sampling rate and mean penalty of a policy.

    It works under `jit` and `vmap`, and differentiates to any order in Q, mu and the policy.

    Args:
        Q, mu: the source and the channel, as `solve` takes them.
        thresholds_or_policy: a scalar, (N,) by estimate, (N, N) as [state, estimate], a policy,
            a solution or a saved policy.
        method: for scalar and (N,) thresholds, "exponential" (one per estimate), "resolvent"
            (all estimates at once), or "auto" for the faster one.
        penalty: the default is that of a solution or a saved policy, and otherwise the AoII.

    If several estimates are never corrected, the averages depend on where the monitor starts. It
    is taken to start in sync, in the source's stationary distribution, with a warning.
    """
    with float64(Q, mu, penalty, thresholds_or_policy) as traced:
        channel = channel_argument(mu)
        given, policy, penalty = _arguments(Q, channel, penalty, thresholds_or_policy, method)
        found = _run(_averages, channel, method, given, policy)
        if traced:
            return found[0]
        averages, kept, settling_time = to_numpy(found)
    _raise_for(averages.status)
    warn_if_unresolved(averages.mean_penalty, averages.rate, channel, penalty)
    if kept.item() > 1:
        warn(
            f"{kept} estimates or groups of them are never corrected, so the averages depend on "
            "the first estimate; it is taken from the source's stationary distribution"
        )
    else:
        warn_if_unsettled(settling_time, given.generator)
    return averages


def cycles(
    Q: Any,
    mu: Any,
    thresholds_or_policy: Any,
    method: str = "auto",
    *,
    penalty: Penalty | None = None,
) -> Cycles:
    """The per-cycle a, c, d and p of a policy. The arguments are those of `evaluate`."""
    with float64(Q, mu, penalty, thresholds_or_policy) as traced:
        channel = channel_argument(mu)
        given, policy, penalty = _arguments(Q, channel, penalty, thresholds_or_policy, method)
        result, status = _run(_cycles, channel, method, given, policy)
        if traced:
            return result
        _raise_for(status)
        return jax.tree.map(lambda part: unpadded_array(part, given.size), to_numpy(result))


def relative_values(cycles: Cycles, multiplier: Any = 0.0) -> RelativeValues:
    """Value determination: the averages and relative values at a price per sample."""
    with float64(cycles, multiplier) as traced:
        multiplier = scalar_argument("the multiplier", multiplier, zero=True)
        effort = Effort.of(np.shape(cycles.area)[-1])
        result, status = run(_relative_values, (), cycles, multiplier, effort=effort)
        if traced:
            return result
        _raise_for(status)
        return to_numpy(result)


def _arguments(
    Q: Any, channel: Channel, penalty: Any, held: Any, method: str
) -> tuple[Any, Policy, Penalty | None]:
    one_of("method", method, WAYS)
    given, source, penalty = problem_arguments(Q, channel, penalty_of(held, penalty))
    policy = policy_argument(held, source, given.size)
    check_applies(channel, kind_of(policy).name, given.size, penalty)
    if method not in class_for(channel, kind_of(policy).name).ways:
        raise InputError(
            f"method {method!r} is for scalar and per-estimate thresholds in continuous time only"
        )
    return given, policy, penalty


def _run(
    function: Callable[..., Any], channel: Channel, way: str, given: Any, policy: Policy
) -> Any:
    """Plain values are padded as the solver of their kind of policy pads them."""
    solver = class_for(channel, kind_of(policy).name).solvers["auto"]
    if not is_traced(given, policy):
        given = solver.padded_problem(given)
        policy = jax.tree.map(lambda part: padded_array(part, given.size), policy)
    effort = Effort.of(given.size, repeated=True, heavy=solver.stages[-1].heavy)
    return run(function, (channel.family, way), given, policy, effort=effort)


def _raise_for(code: Any) -> None:
    status = Status(int(code))
    if status != Status.OK:
        is_limit = status >= Status.TOO_STIFF and status != Status.START_DEPENDENT
        raise (LimitError if is_limit else InputError)(status.message)


def _screened_cycles(
    family: str, way: str, given: Any, policy: Policy
) -> tuple[Any, Cycles, jax.Array]:
    valid = jnp.stack([met.all() for *_, met in kind_of(policy).conditions(policy)]).all()
    policies = cast(PolicyClass, FAMILIES[family].class_of(kind_of(policy).name))
    status = policies.solvers["auto"].screen(given, valid)
    problem = given.problem(status == Status.OK)
    policy = jax.tree.map(lambda part: jnp.where(status == Status.OK, part, 1.0), policy)
    result, own = policies.policy_cycles(problem, policy, way)
    return problem, result, first_true((status != 0, status), (own != 0, own))


def _cycles(family: str, way: str, given: Any, policy: Policy) -> tuple[Cycles, jax.Array]:
    _, result, status = _screened_cycles(family, way, given, policy)
    return void(result, status, given, policy), status


def _averages(
    family: str, way: str, given: Any, policy: Policy
) -> tuple[Averages, jax.Array, Scalar]:
    """And the number of estimates or groups that are never left, and the settling time."""
    problem, result, status = _screened_cycles(family, way, given, policy)
    never = (kind_of(policy) is not POISSON) & jnp.isinf(policy[0]).any()
    values, own = FAMILIES[family].long_run(problem, result, never)
    kept = jnp.maximum((result.moves.sum(1) <= 0).sum(), 2 * values.multichain)
    status = first_true((status != 0, status), (True, own))
    aoii, rate, mean = void((values.mean_aoii, values.rate, values.mean), status, given, policy)
    return Averages(aoii, rate, status, mean), kept, values.settling_time


def _relative_values(cycles: Cycles, multiplier: Scalar) -> tuple[RelativeValues, jax.Array]:
    cycles = replace(cycles, moves=off_diagonal(cycles.moves))
    values = determine_values(cycles)
    split = values.multichain | ((cycles.moves.sum(1) <= 0).sum() > 1)
    status = first_true((split, Status.START_DEPENDENT))
    result = RelativeValues(
        mean_aoii=values.mean_aoii,
        rate=values.rate,
        average_cost=values.cost(multiplier),
        values=values.values[:, 0] + multiplier * values.values[:, 1],
        distribution=values.frequency / values.frequency.sum(),
        mean_penalty=values.mean,
    )
    return void(result, status, cycles, multiplier), status
