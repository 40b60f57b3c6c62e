"""The problem of a delay, and its solvers: those of continuous time, with the last phase added."""

from dataclasses import replace
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from aoii_jax._continuous import derivatives, screening
from aoii_jax._continuous.problem import Problem
from aoii_jax._continuous.solvers import SOLVERS as CONTINUOUS
from aoii_jax._delay.attempt import Law, log_success
from aoii_jax._delay.retries import DelayTables, delay_cycles
from aoii_jax._model.arrays import Index, Value
from aoii_jax._model.errors import LimitError, Status
from aoii_jax._model.kinds import ESTIMATE, SINGLE, Kind
from aoii_jax._numerics.loops import first_true, select
from aoii_jax._problem.classes import PolicyClass

_HOPELESS = 1e-30  # the chance of a delivery in the best state
_ATTEMPT_BYTES = 8 * 64  # for each state and component; a gradient keeps four times as many
_WITH_RETRIES = 1.2  # the memory of a solve, over that with an exponential delay


class Given(screening.Given):
    """The channel is a `Law`. The problem is that of an instant channel, with the law beside it."""

    def problem(self, valid: jax.Array) -> Problem:
        ones = jnp.ones_like(self.channel.means)
        law = select(valid, self.channel, Law(ones, ones, ones / len(ones)))
        return self._instant().problem(valid)._replace(law=law)

    def checked_problem(self) -> Problem:
        problem = self._instant().checked_problem()._replace(law=self.channel)
        if _is_hopeless(problem, np):
            raise LimitError(Status.DELAY_TOO_LONG.message)
        return problem

    def _instant(self) -> screening.Given:
        return screening.Given(self.matrix, np.float64(np.inf), self.cost, self.real_size)


def _screen(given: Given, valid: jax.Array) -> Index:
    means, shapes, weights = given.channel
    valid &= (jnp.isfinite(means) & (means >= 0) & (shapes > 0) & (weights >= 0)).all()
    status = screening.screen_one_piece(given._instant(), valid)
    hopeless = _is_hopeless(given.problem(status == Status.OK), jnp)
    return first_true((status != 0, status), (hopeless, Status.DELAY_TOO_LONG))


def _is_hopeless(problem: Problem, xp: Any) -> Value:
    success = xp.exp(log_success(problem.law, problem.exit_rates, xp)) @ problem.law.weights
    return success.max() < _HOPELESS


def _class(kind: Kind, tangent: Any) -> PolicyClass:
    exponential = cast(PolicyClass, CONTINUOUS.class_of(kind.name))
    old = exponential.solvers["auto"]

    def of_attempts(given: Given) -> float:
        return _ATTEMPT_BYTES * given.size * given.channel.means.shape[-1]

    solver = replace(
        old,
        name=f"delay {old.name}",
        screen=_screen,
        tangent=partial(tangent, delay_cycles),
        tables=DelayTables(),
        working_bytes=lambda given, panels: (
            _WITH_RETRIES * old.working_bytes(given, panels) + of_attempts(given)
        ),
        tangent_bytes=lambda given: (
            _WITH_RETRIES * old.tangent_bytes(given) + 4 * of_attempts(given)
        ),
    )
    return exponential._replace(cycles=delay_cycles, solvers={"auto": solver}, takes_breaks=False)


SOLVERS = CONTINUOUS._replace(
    classes=(_class(ESTIMATE, derivatives.of_thresholds), _class(SINGLE, derivatives.of_parameter)),
    given=lambda Q, channel, cost: Given(Q, Law(*channel.law), cost),
)
