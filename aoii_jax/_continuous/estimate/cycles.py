"""Cycles under one threshold tau per estimate. Nothing is sent before tau, and everything after it:

    d = 1 / sigma_j + integral from 0 to tau of x(t) . 1 dt + (the time of the last phase),
    a = integral from 0 to tau of g(t) x(t) . weights dt + (its area),

and c and p are those of the `last_phase` from x(tau) alone. The integrals come from `exponential`
or `resolvent`.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from aoii_jax._continuous import exponential, resolvent
from aoii_jax._continuous.exponential import Crossed
from aoii_jax._continuous.last_phase import cycles_of, drift, first_jump, rest_of_cycle
from aoii_jax._continuous.problem import BOUNDARY_LAYER, Problem
from aoii_jax._model.arrays import Matrix, Vector
from aoii_jax._numerics.loops import select
from aoii_jax._numerics.settings import exact
from aoii_jax._numerics.tangents import dense
from aoii_jax._smdp.cycles import Cycles

WAYS = ("auto", "exponential", "resolvent")
# Up to here both ways run equally fast (benchmarks/evaluation.py), and this one compiles sooner.
_EXPONENTIAL_UP_TO = 8

_CrossAll = Callable[[Problem, Matrix, Vector, Vector], Crossed]


class _Integrals(NamedTuple):
    """One row per estimate, taken to its threshold and on past the breaks that it still reaches."""

    x: Matrix  # at the threshold, over exp(log_scale)
    log_scale: Vector
    time: Vector  # out of sync before the threshold
    waiting: jax.Array  # (N, measures) the area before it
    sending: jax.Array  # (N, measures) the area from there to `end`
    end: Vector
    later: Matrix  # x at `end`


class _Stretch(NamedTuple):
    """How far the `integrals` of each estimate have come."""

    integrals: _Integrals
    log_scale: Vector  # of their `later`
    piece: jax.Array  # (N,) of the penalty
    waits: jax.Array  # (N,) the threshold is still to come


def estimate_cycles(
    problem: Problem, thresholds: Vector, way: str = "auto"
) -> tuple[Cycles, jax.Array]:
    """The cycles of a scalar or (N,) thresholds, and whether those were too long.

    Differentiable in every argument, in every mode and to any order.
    """
    n = len(problem.rates)
    longest = exponential.LONGEST_WAIT / lax.stop_gradient(problem.exit_rates).max()
    thresholds = jnp.where(problem.real, thresholds, 0.0)
    too_long = jnp.isfinite(thresholds) & (thresholds > longest)
    thresholds = jnp.where(too_long, longest, thresholds)
    separate = way == "exponential" or (way == "auto" and n <= _EXPONENTIAL_UP_TO)
    integrals = _integrals(
        exponential.cross_all if separate else resolvent.cross_all, problem, thresholds
    )

    sent = jnp.broadcast_to(jnp.isfinite(thresholds)[:, None], (n, n))
    rest = rest_of_cycle(problem, integrals.x, sent, separate)
    last = rest.areas(
        integrals.later, problem.derivatives(integrals.end, problem.piece(integrals.end))
    )
    cycles = cycles_of(
        problem,
        areas=(integrals.waiting + integrals.sending).T + last,
        time=integrals.time + jnp.exp(integrals.log_scale) * rest.spent.sum(1),
        moves=rest.moves,
        log_scale=integrals.log_scale,
    )
    # Cutting a wait is exact once nothing is left of it.
    return cycles, (too_long & (cycles.samples > 0)).any()


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _integrals(cross_all: _CrossAll, problem: Problem, thresholds: Vector) -> _Integrals:
    return _stretches(cross_all, problem, thresholds)


def _stretches(cross_all: _CrossAll, problem: Problem, thresholds: Vector) -> _Integrals:
    """Each stretch ends at a break or at the threshold; at a tie the break comes first."""
    n = len(thresholds)

    def stretch(before: _Stretch, _: None) -> tuple[_Stretch, None]:
        old, log_scale, piece, waits = before
        coming = problem.breaks[piece]
        breaks = ~waits | (coming <= thresholds)
        target = jnp.where(breaks, coming, thresholds)
        goes = jnp.isfinite(target) & (waits | (target - old.end <= BOUNDARY_LAYER * problem.delay))
        target = jnp.where(goes, target, old.end)
        decay = jnp.zeros(n) if problem.cost is None else jnp.where(waits, 0.0, problem.mu)
        crossed = cross_all(problem, old.later, target - old.end, decay)
        moments = jnp.exp(log_scale)[:, None, None] * crossed.moments
        areas = (jnp.moveaxis(problem.taylor_coefficients(old.end, piece), -1, 0) * moments).sum(1)
        log_scale += crossed.log_scale
        waited = _Integrals(
            crossed.x, log_scale, old.time + moments[:, 0, -1], old.waiting + areas, *old[4:]
        )
        new = jax.vmap(select)(waits, waited, old._replace(sending=old.sending + areas))
        new = new._replace(end=target, later=crossed.x)
        return _Stretch(new, log_scale, piece + (goes & breaks), waits & (breaks | ~goes)), None

    x, zeros, areas = first_jump(problem.rates), jnp.zeros(n), jnp.zeros((n, len(problem.weights)))
    empty = _Integrals(x, zeros, zeros, areas, areas, zeros, x)
    first = _Stretch(empty, log_scale=zeros, piece=jnp.zeros(n, int), waits=zeros == 0)
    last, _ = stretch(first, None) if problem.cost is None else lax.scan(stretch, first, length=3)
    return last.integrals._replace(later=last.integrals.later * jnp.exp(last.log_scale)[:, None])


@exact()
def _integrals_jvp(
    cross_all: _CrossAll, primals: tuple[Problem, Vector], tangents: tuple[Problem, Vector]
) -> tuple[_Integrals, _Integrals]:
    """The derivative in the thresholds is one product; only that in the problem needs the loops."""
    (problem, thresholds), (d_problem, d_thresholds) = primals, tangents
    moving = jax.tree.leaves(d_problem.rates if problem.cost is None else d_problem)
    if all(isinstance(leaf, SymbolicZero) for leaf in moving):
        integrals = _integrals(cross_all, problem, thresholds)
        change = jax.tree.map(jnp.zeros_like, integrals)
    else:
        stretches = partial(_stretches, cross_all, thresholds=thresholds)
        integrals, change = jax.jvp(stretches, (problem,), (dense(d_problem),))
    if isinstance(d_thresholds, SymbolicZero):
        return integrals, change

    finite = jnp.isfinite(thresholds)
    age, scale = jnp.where(finite, thresholds, 0.0), jnp.exp(integrals.log_scale)[:, None]
    mass = scale * (integrals.x * problem.weights).sum(-1).T
    running = mass * problem.taylor_coefficients(age, problem.piece(age))[0].T
    moved = drift(problem.rates, integrals.x)
    past = (integrals.end > thresholds)[
        :, None
    ]  # a later threshold leaves more for the breaks past it
    slopes = _Integrals(
        x=moved,
        log_scale=0 * age,
        time=mass[:, -1],
        waiting=running,
        sending=jnp.where(past, problem.mu * integrals.sending - running, 0.0),
        end=1.0 - past[:, 0],
        later=jnp.where(past, problem.mu * integrals.later, scale * moved),
    )
    step = jnp.where(finite, d_thresholds, 0.0)
    return integrals, jax.tree.map(lambda a, slope: a + (slope.T * step).T, change, slopes)


_integrals.defjvp(_integrals_jvp, symbolic_zeros=True)
