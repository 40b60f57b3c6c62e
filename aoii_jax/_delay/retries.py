"""The last phase of a cycle, in which the sensor sends again after every jump.

It is linear in the chances x of the states at the threshold tau. With s and h from `attempt`, R the
rates between wrong states, and `F = (I - diag(h_0) R)^-1`, the attempts by state are `y = x F`, and

    samples = y . 1,        moves = y s,        time = y . h_0,
    area = sum_k (the k-th derivative of g at tau) x . r_k,
    r_k = F (h_k weights + sum_{l = 1..k} h_l R r_(k - l)),

where g is the penalty, products of vectors are entrywise, and each estimate has its own R and F. On
an instant channel the moves of a cycle are that x. So the cycles and the table of a delay are those
of an instant channel, with this phase added. The table keeps x itself: to apply F at each lookup is
cheaper than to apply it to every polynomial.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from aoii_jax._continuous.estimate.capacity import PanelTables
from aoii_jax._continuous.estimate.cycles import estimate_cycles
from aoii_jax._continuous.estimate.table import AREA, LENGTH, Entry, Table
from aoii_jax._continuous.last_phase import Solve, first_jump, with_inverses
from aoii_jax._continuous.problem import Problem
from aoii_jax._delay.attempt import Attempt
from aoii_jax._model.arrays import Matrix, Polynomials, Scalar, Vector
from aoii_jax._numerics import polynomials
from aoii_jax._numerics.m_matrix import inverse
from aoii_jax._smdp.cycles import Cycles


class LastPhase(NamedTuple):
    """What a table needs to add the last phase to its cycles."""

    attempt: Attempt
    shared: Matrix  # F with no estimate deleted
    tails: jax.Array  # (degree + 1, measures, N, N) r, as [estimate, state]
    totals: jax.Array  # (2, N, N) F 1 and F s, which turn x into samples and into leaving

    def moves(self, problem: Problem, x: Matrix) -> Matrix:
        """`x F s`."""
        attempts, _ = _with_inverses(problem, self.attempt, self.shared, x, problem.weights[:0])
        return attempts * self.attempt.success

    def expected(self, problem: Problem, differences: jax.Array) -> jax.Array:
        """(2, N, N) the change of value that a delivery will bring, from each state on."""
        columns, x = differences * self.attempt.success, first_jump(problem.rates)
        return _with_inverses(problem, self.attempt, self.shared, x, columns)[1]

    def integrals(self, problem: Problem, x: Matrix, ages: Vector) -> jax.Array:
        """(1 + measures, N) the phase's time and areas, from x at these ages."""
        weighted = (x * self.tails).sum(-1)
        areas = (problem.derivatives(ages, problem.piece(ages)) * weighted).sum(0)
        return jnp.concatenate([weighted[0, -1:], areas])

    def waiting(self, problem: Problem, entry: Entry) -> tuple[Vector, Vector]:
        """The length and the area of an entry's cycles without the phase."""
        time, area, *_ = self.integrals(problem, entry.moves, entry.age)
        return entry.costs[LENGTH] - time, entry.costs[AREA] - area

    def on_panel(
        self,
        problem: Problem,
        x: Polynomials,
        costs: Polynomials,
        x_at_start: Matrix,
        ends: tuple[Scalar, Scalar],
    ) -> Polynomials:
        """The costs on a panel, from those of an instant channel.

        Those costs go on from the last panel, so the phase at the start is taken out of them.
        """
        start, half = ends[0], (ends[1] - ends[0]) / 2
        weighted = jnp.einsum("tji,kmji->tkmj", x, self.tails)  # (terms, degree + 1, measures, N)
        derivatives = problem.derivatives(start + half, problem.piece(start))[..., None]
        areas = jnp.zeros_like(costs[:, AREA:])
        for m in range(len(derivatives)):  # the power of the place in g's Taylor series
            term = (derivatives[m:] * weighted[:, : len(derivatives) - m]).sum(1)
            areas = areas.at[m : m + len(x)].add(term * half**m / math.factorial(m))
        attempts, leaves = jnp.einsum("tji,kji->ktj", x, self.totals)
        plain = attempts, weighted[:, 0, -1], leaves
        samples, time, leaving = (polynomials.padded(row, len(costs)) for row in plain)
        held = self.integrals(problem, x_at_start, jnp.full(len(x_at_start), start))
        length = costs[:, LENGTH].at[0].add(-held[0]) + time
        areas += costs[:, AREA:].at[0].add(-held[1:])
        return jnp.concatenate([jnp.stack([samples, length, leaving], 1), areas], 1)


class DelayTables(PanelTables):
    """Tables whose moves are x, and whose costs include the last phase."""

    def empty(self, problem: Problem, budget: Scalar, capacity: int) -> Table:
        table, x = super().empty(problem, budget, capacity), first_jump(problem.rates)
        attempts, phase = _attempts_and_phase(problem, x)
        time, *areas = phase.integrals(problem, x, table.first.age)
        length, leaving = table.first.costs[LENGTH] + time, attempts @ phase.attempt.success
        first = table.first._replace(costs=jnp.stack([attempts.sum(1), length, leaving, *areas]))
        # The cutoff is in samples, so it is divided by a bound on the attempts that x still makes.
        longest = phase.tails[0, -1].max(1)
        most_attempts = 1 + longest * problem.fastest
        cutoff = table.cutoff / most_attempts[:, None]
        return table._replace(cutoff=cutoff, first=first, last=first, last_phase=phase)


def delay_cycles(
    problem: Problem, thresholds: Vector, way: str = "auto"
) -> tuple[Cycles, jax.Array]:
    """As `estimate_cycles`."""
    instant, too_long = estimate_cycles(problem, thresholds, way)
    x, scale = instant.moves, jnp.exp(instant.log_scale)
    attempts, phase = _attempts_and_phase(problem, x)
    ages = jnp.where(instant.samples > 0, thresholds, 0.0)
    time, *areas = scale * phase.integrals(problem, x, ages)
    cycles = Cycles(
        area=instant.area + areas[0],
        samples=scale * attempts.sum(1),
        length=instant.length + time,
        moves=attempts * phase.attempt.success,
        log_scale=instant.log_scale,
        age_area=instant.age_area + areas[-1],
    )
    return cycles, too_long


def _attempts_and_phase(problem: Problem, x: Matrix) -> tuple[Matrix, LastPhase]:
    """`x F`, and the phase."""
    attempt = Attempt.of(problem.law, problem.exit_rates, problem.degree)
    h = attempt.moments

    def columns(solve: Solve, weights: jax.Array, _: Vector) -> jax.Array:
        """The `totals`, and then each r_k."""
        found: list[jax.Array] = []
        for k in range(len(h)):
            later = sum(h[m] * (found[k - m] @ problem.rates.T) for m in range(1, k + 1))
            found.append(solve(h[k] * weights + later))
        ones = jnp.ones_like(weights[0])
        return jnp.concatenate([solve(jnp.stack([ones, ones * attempt.success])), *found])

    shared = inverse(h[0][:, None] * problem.rates, attempt.success)
    attempts, solved = _with_inverses(problem, attempt, shared, x, problem.weights, columns)
    tails = solved[2:].reshape(len(h), *problem.weights.shape)
    return attempts, LastPhase(attempt, shared, tails, solved[:2])


def _with_inverses(
    problem: Problem,
    attempt: Attempt,
    shared: Matrix,
    x: Matrix,
    columns: jax.Array,
    chain: Callable[[Solve, jax.Array, Vector], jax.Array] = lambda solve, own, _: solve(own),
) -> tuple[Matrix, jax.Array]:
    """`x F`, and by default F times the `columns`."""
    # An attempt is a step of a chain that moves by h_0 R, and ends with the chance s.
    steps = problem._replace(rates=attempt.moments[0][:, None] * problem.rates)
    return with_inverses(steps, attempt.success, x, columns, chain, jnp.ones_like(x), shared=shared)
