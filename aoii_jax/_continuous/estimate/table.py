"""The cycles of every estimate as piecewise polynomials in its threshold tau.

With `M = mu I - A`, the probabilities of the next estimate are `p(tau) = mu x(tau) M^-1`. That
inverse commutes with `exp(tau A)`, so p obeys the same equation as x, and the rest follows from p:

    p' = p A,        c = p . (sigma / mu + 1),        d' = p . 1,        a' as in `areas`.

So the table needs one inverse, at tau = 0, and an iteration of a solver needs none. Each *panel* is
an interval of tau with one polynomial. Panels are added as longer thresholds are called for, and
the row of an estimate *ends* where its samples have decayed to a cutoff. That of an added estimate
ends at zero. With a delay that is not exponential, the table holds x (see `_delay/retries.py`).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from aoii_jax._continuous import panel
from aoii_jax._continuous.estimate import areas
from aoii_jax._continuous.last_phase import sending_at_once
from aoii_jax._continuous.panel import StepControl
from aoii_jax._continuous.problem import Problem
from aoii_jax._model.arrays import Index, Matrix, Scalar, Vector
from aoii_jax._numerics import polynomials
from aoii_jax._numerics.blocks import take
from aoii_jax._numerics.m_matrix import off_diagonal
from aoii_jax._smdp.cycles import Cycles

# A row keeps relative accuracy down to this many samples per cycle, or as the budget needs.
_ACCURATE_DOWN_TO = 1e-6
_CUTOFF = 1e-8  # it ends this far below that, where it would become rounding noise
# The rows of `Table.costs`. The last is the plain age's area, which may be the same as `AREA`.
SAMPLES, LENGTH, LEAVING, AREA = range(4)


class Resolution(NamedTuple):
    """How fine a table is. Few problems need more than the usual; see `resolution`."""

    first_width: Scalar  # the most for the first panel past the grace
    depth: Scalar  # a factor on the cutoff
    floor_share: Scalar  # the cutoff over the floor, down to which a row has relative accuracy

    @staticmethod
    def usual() -> "Resolution":
        return Resolution(*jnp.array([jnp.inf, 1.0, _CUTOFF]))

    def accurate_to_the_end(self) -> "Resolution":
        return self._replace(floor_share=jnp.ones(()))


class Entry(NamedTuple):
    """The cycle of each estimate at one threshold."""

    age: Vector
    ended: jax.Array  # (N,) the row goes no further
    moves: Matrix  # with a `last_phase`, those of an instant channel, which are x
    costs: jax.Array  # (rows of `Table.costs`, N)


class Memory(NamedTuple):
    """The large arrays of a table, which may hold anything until they are written."""

    moves: jax.Array  # (panels, TERMS, N, N) the polynomials of p, or of x as in `Entry`
    buffer: jax.Array  # for `panel.expand`


class Table(NamedTuple):
    """A fixed number of panels, of which the first `used` are filled."""

    problem: Problem
    tails: jax.Array  # M^-(k + 1) times the weights, as in `last_phase.Rest`
    cutoff: jax.Array  # (N, 2) where rows usually end, in the two `norms`
    resolution: Resolution
    memory: Memory
    costs: jax.Array  # (panels, terms, 3 + measures, N)
    slopes: Any  # `areas.Slopes` by panel, if there is a penalty
    edges: jax.Array  # (panels + 1,), infinite past `used`
    used: Index
    control: StepControl
    first: Entry  # at the threshold zero
    last: Entry  # at the longest threshold of each row
    last_phase: Any = None  # for a delay's `law`: it adds to the costs, and turns x into p

    @property
    def end(self) -> Scalar:
        """Of the last panel."""
        return self.control.start

    @property
    def full(self) -> jax.Array:
        """Whether no panel can be added."""
        return (self.used == len(self.costs)) | self.control.exhausted

    @property
    def incomplete(self) -> jax.Array:
        """Whether it stops within the boundary layer of a break, on which its last areas depend."""
        return areas.in_boundary_layer(self.problem, self.end) & ~self.last.ended.all()


def table_bytes(size: int, panels: int) -> int:
    """About the memory of a table, by which its capacity is chosen."""
    return 8 * ((panels * panel.TERMS + 100) * size**2 + (panels + 12) * 200 * size)


def new_memory(size: int, panels: int) -> Memory:
    """For a table of this many states and panels."""
    return Memory(jnp.zeros((panels, panel.TERMS, size, size)), panel.new_buffer(size))


def cutoff_samples(budget: Scalar, length: Vector) -> Vector:
    """The samples per cycle of this length that a budget cannot tell from none."""
    return _CUTOFF * jnp.clip(budget * length, 1e-200, _ACCURATE_DOWN_TO)


def empty_table(problem: Problem, budget: Scalar, panels: int) -> Table:
    """A table with no panel yet, accurate for budgets down to `budget`."""
    n = len(problem.rates)
    cycles, tails = sending_at_once(problem)
    sizes = cycles.moves @ norms(problem)
    measures = [cycles.area, cycles.age_area][: len(problem.weights)]
    costs = jnp.stack([sizes[:, 1], cycles.length, sizes[:, 0], *measures])
    first = Entry(jnp.zeros(n), ~jnp.asarray(problem.real), cycles.moves, costs)
    return Table(
        problem=problem,
        tails=tails,
        cutoff=cutoff_samples(budget, cycles.length)[:, None] * sizes / sizes[:, 1:],
        resolution=Resolution.usual(),
        memory=new_memory(n, panels),
        costs=jnp.zeros((panels, areas.node_count(problem) + 1, *costs.shape)),
        slopes=areas.empty_slopes(problem, panels),
        edges=no_edges(panels),
        used=jnp.zeros((), int),
        control=StepControl.zero(),
        first=first,
        last=first,
    )


def no_edges(panels: int) -> jax.Array:
    """The edges of an empty table."""
    return jnp.full(panels + 1, jnp.inf).at[0].set(0.0)


def norms(problem: Problem) -> jax.Array:
    """(N, 2) columns that turn a row of p into its sum and into samples."""
    return jnp.stack([jnp.ones(len(problem.rates)), problem.attempts], 1)


def locate(table: Table, thresholds: Vector) -> tuple[jax.Array, Vector]:
    """The panel of each threshold, and its place in [-1, 1] there."""
    index = jnp.minimum((table.edges[1:] < thresholds[:, None]).sum(1), table.used - 1)
    start, end = table.edges[index], table.edges[1:][index]
    return index, 2 * (thresholds - start) / (end - start) - 1


def costs_at(table: Table, thresholds: Vector) -> jax.Array:
    """(rows of `Table.costs`, N) at thresholds of at most `table.last.age`."""
    index, s = locate(table, thresholds)
    own = table.costs[index, :, :, np.arange(s.size)].transpose(1, 2, 0)
    costs = polynomials.stored_value(own, s)
    # A polynomial rounds at the size of its largest value, and the area at zero may be far less.
    exact = jnp.where(thresholds == 0, table.first.costs, jnp.maximum(costs, 0.0))
    return costs - lax.stop_gradient(costs) + lax.stop_gradient(exact)


def table_cycles(table: Table, thresholds: Vector) -> Cycles:
    """The cycles at thresholds of at most `table.last.age`."""
    index, s = locate(table, thresholds)
    n, terms = thresholds.size, np.arange(panel.TERMS)[::-1, None]
    own = take(table.memory.moves.reshape(-1, n), (index * panel.TERMS + terms) * n + np.arange(n))
    # Horner's rule. Outside a loop, XLA would repeat it for each use.
    moves, _ = lax.scan(
        lambda total, term: (total * s[:, None] + term, None), jnp.zeros((n, n)), own, unroll=10
    )
    moves, costs = jnp.maximum(off_diagonal(moves), 0.0), costs_at(table, thresholds)
    moves = jnp.where(table.problem.real[:, None], moves, table.first.moves)
    if table.last_phase is not None:
        moves = table.last_phase.moves(table.problem, moves)
    return Cycles(costs[AREA], costs[SAMPLES], costs[LENGTH], moves, jnp.zeros(n), costs[-1])


def area_slope(table: Table, entry: Entry) -> tuple[Vector, Vector]:
    """The two parts of the area's slope at an entry, as in `areas`: `g P` and the lag."""
    problem = table.problem
    derivatives = problem.derivatives(entry.age, problem.piece(entry.age))[:, 0]
    columns = jnp.concatenate([problem.weights[:1], table.tails[:-1, 0]])
    terms = derivatives * (entry.moves * columns).sum(-1)
    return terms[0], terms[1:].sum(0)
