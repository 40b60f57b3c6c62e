"""How a sweep crosses a stretch of age on which the generator is constant: in the cheaper way.

A *Taylor step* serves all estimates with one matrix product per term, but spans only a few of the
shortest holding times. An *exponential step* squares one estimate's own matrix. It spans any length
at a logarithmic cost, but costs one estimate about as much as a Taylor step costs all of them.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from aoii_jax._continuous.exponential import LONGEST_WAIT, among
from aoii_jax._continuous.problem import Problem
from aoii_jax._model.arrays import Index, Matrix, Scalar, Value, Vector
from aoii_jax._model.errors import LimitError
from aoii_jax._numerics.loops import batch_any, redo_rows, select
from aoii_jax._numerics.taylor import System

Rows = TypeVar("Rows")

_MAX_STATES = 512
TOGETHER_UP_TO = 16  # states; with more, exponentials are taken one by one and stay in the cache
_SHORTEST_EXPONENTIAL = 3.0  # Taylor steps
_PRODUCTS_PER_STEP = 25
_MAX_OPERATIONS = 1e13  # in one sweep, which holds it to minutes


def check_pair_size(size: int, *_: object) -> None:
    """Refuse a source on which a solve would take hours."""
    if size > _MAX_STATES:
        raise LimitError(
            f"pair thresholds are limited to {_MAX_STATES} states, and the source has {size}; "
            'use policy "estimate"'
        )


def resolvable(problem: Problem) -> Problem:
    """With an instant channel in place of one that no float can tell from it."""
    instant = problem.delay * lax.stop_gradient(problem.exit_rates.max()) < 1e-20
    return problem._replace(delay=jnp.where(instant, 0.0, problem.delay))


def forward_system(problem: Problem, sending: jax.Array, looseness: Value = 1.0) -> System:
    """The equations of x, for Taylor steps."""
    return System(problem.rates, problem.exit_rates, problem.delay, sending, looseness=looseness)


def takes_exponential(saved: Vector, remaining: Vector) -> jax.Array:
    """(N,) from the Taylor steps that an exponential would save, and those that remain in all.

    Steps are saved only if every row that would otherwise still be stepping takes one too.
    """
    n = len(saved)
    others = n if n <= TOGETHER_UP_TO else (remaining > (remaining - saved)[:, None]).sum(1)
    return saved > jnp.maximum(_break_even(n) * others / n, _SHORTEST_EXPONENTIAL)


def only_exponentials(size: int, differentiable: bool) -> bool:
    """Derivatives of one way compile far sooner, and few states run as fast with it."""
    return differentiable and size <= TOGETHER_UP_TO


def max_steps(size: int) -> int:
    """Eight times what a sweep should need: per event, the steps that an exponential replaces."""
    return int(8 * (size + 4) * (_break_even(size) + 8))


def out_of_reach(problem: Problem, age: Vector, sending_age: Vector) -> jax.Array:
    """Whether a sweep to `age`, which sends from `sending_age` on, takes too long either way."""
    n = len(age)
    waits, sends = (forward_system(problem, jnp.full((n, n), x)).reach for x in (False, True))
    steps = (age / waits + jnp.maximum(age - sending_age, 0.0) / sends).max()
    operations = jnp.minimum(steps, n * _break_even(n)) * _PRODUCTS_PER_STEP * 2.0 * n**3
    return (operations > _MAX_OPERATIONS) | (age.max() * problem.exit_rates.max() > LONGEST_WAIT)


def own_rates(problem: Problem, sending: jax.Array, j: Index) -> tuple[Matrix, Vector, jax.Array]:
    """The rates and exits of estimate j while it sends some states, and the states that last."""
    lasting = (jnp.arange(len(sending)) != j) & ~(sending & (problem.delay == 0))
    return *among(problem.rates, lasting, problem.mu * sending), lasting


def with_exponentials(step: Callable[[Index], Rows], wanted: jax.Array, rows: Rows) -> Rows:
    """Row j of every leaf replaced by `step(j)`, where that is wanted."""
    if len(wanted) > TOGETHER_UP_TO:
        return redo_rows(step, wanted, rows)

    def together() -> Rows:
        return jax.vmap(select)(wanted, jax.vmap(step)(jnp.arange(len(wanted))), rows)

    return lax.cond(batch_any(wanted), together, lambda: rows)


def delivery_rate(problem: Problem) -> Scalar:
    """mu. On an instant channel it is 1, since a `System` then holds mu times what is sent."""
    return jnp.where(problem.delay > 0, problem.mu, 1.0)


def _break_even(size: int) -> float:
    """The Taylor steps that cost as much as an exponential step of every estimate."""
    return max(_SHORTEST_EXPONENTIAL, min(size**2 / 12, 1.5 * size))
