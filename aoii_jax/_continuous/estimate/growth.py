"""Adding panels to a table. Each solves `p' = p A` over its width, and integrates d' and a'."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from aoii_jax._continuous import panel
from aoii_jax._continuous.estimate import areas
from aoii_jax._continuous.estimate.table import (
    AREA,
    LENGTH,
    Entry,
    Memory,
    Resolution,
    Table,
    area_slope,
    costs_at,
    no_edges,
    norms,
)
from aoii_jax._model.arrays import Scalar
from aoii_jax._numerics import polynomials
from aoii_jax._numerics.loops import loop, select
from aoii_jax._numerics.m_matrix import off_diagonal


class Extent(NamedTuple):
    """The table that a solver needs. Its progress holds this, so the table can be built again."""

    end: Scalar
    resolution: Resolution

    @staticmethod
    def of(table: Table) -> "Extent":
        return Extent(table.end, table.resolution)

    def one_panel_more(self) -> "Extent":
        return self._replace(end=self.end * (1 + 1e-9))


def extend(
    table: Table, resolution: Resolution, wanted: Callable[[Table], jax.Array]
) -> tuple[Table, jax.Array]:
    """Add panels, at least one in all, while `wanted` names a row that has not ended.

    Also returns whether the table became full before that was done.
    """

    def lacking(table: Table) -> jax.Array:
        rows = (wanted(table) | (table.end == 0)) & ~table.last.ended
        return rows.any() | table.incomplete

    table = loop(lambda t: lacking(t) & ~t.full, _add_panel, _at_resolution(table, resolution))
    full = lacking(table) & table.full
    has_layers = table.problem.cost is not None and table.last_phase is None
    return _with_boundary_layers(table) if has_layers else table, full


def _at_resolution(table: Table, asked: Resolution) -> Table:
    """The table if it is as fine as that, and otherwise a finer one with no panel."""
    own = table.resolution
    finer = Resolution(
        first_width=jnp.minimum(asked.first_width, own.first_width),
        depth=jnp.minimum(asked.depth, own.depth),
        floor_share=jnp.maximum(asked.floor_share, own.floor_share),
    )
    emptied = no_edges(len(table.costs)), 0 * table.used, panel.StepControl.zero(), table.first
    kept = table.edges, table.used, table.control, table.last
    edges, used, control, last = select((jnp.stack(finer) != jnp.stack(own)).any(), emptied, kept)
    return table._replace(resolution=finer, edges=edges, used=used, control=control, last=last)


def _next_edge(table: Table) -> Scalar:
    problem, start = table.problem, table.end
    width = table.control.width(problem.exit_rates.max())
    # The area grows as a power of the age past the grace, and a panel may not span too much of it.
    late = start - problem.grace
    most = jnp.maximum(table.resolution.first_width, panel.WIDEST * late)
    width = jnp.where(late < 0, width, jnp.minimum(width, most))
    return jnp.minimum(start + width, areas.next_edge(problem, start))


def _add_panel(table: Table, wanted: jax.Array) -> Table:
    """Try one panel. If it is not accurate, only the step control changes."""
    problem, old, start, end = table.problem, table.last, table.end, _next_edge(table)
    both_norms, width = norms(problem), end - start

    # The polynomials of p, and from them those of the costs.
    live = jnp.where(old.ended[:, None], 0.0, old.moves)
    poly, miss, buffer = panel.expand(problem.rates, live, width, table.memory.buffer)
    leaving, samples = jnp.moveaxis(poly @ both_norms, -1, 0)
    slopes, parts = areas.slopes_on_panel(problem, poly, leaving, table.tails, start, end)
    area = areas.integrated(slopes, width).at[0].add(old.costs[AREA:])
    length = polynomials.integral(leaving * width / 2).at[0].add(old.costs[LENGTH])
    plain = [polynomials.padded(row, len(area))[:, None] for row in (samples, length, leaving)]
    costs = jnp.concatenate([*plain, area], 1)
    if table.last_phase is not None:
        costs = table.last_phase.on_panel(problem, poly, costs, live, (start, end))

    # Each row goes to the end of the panel, or to the place s where it falls below the cutoff.
    cutoff = table.cutoff * table.resolution.depth
    below = polynomials.on_grid(samples) < cutoff[:, 1]
    s = jnp.where(below.any(0), jnp.asarray(polynomials.GRID)[jnp.argmax(below, 0)], 1.0)
    age = jnp.where(s < 1, start + width * (s + 1) / 2, end)
    moves = off_diagonal(polynomials.value(poly, s[:, None]))
    new = Entry(age, below.any(0), moves, polynomials.value(costs, s))

    floor = cutoff / table.resolution.floor_share
    sizes = [jnp.maximum(jnp.abs(p) @ both_norms, floor) for p in (old.moves, moves)]
    error = jnp.where(old.ended, 0.0, panel.error(poly, miss, both_norms, *sizes)).max()
    control = table.control.after(end, error, problem.exit_rates.max())
    accepted = wanted & (error <= 1)
    rows = accepted & ~old.ended

    def stored(panels: jax.Array, one: jax.Array) -> jax.Array:
        """Under vmap a problem whose table is full comes here too, and must keep its last panel."""
        return panels.at[table.used].set(one, mode="drop", unique_indices=True)

    is_new_edge = accepted & (jnp.arange(table.edges.size) == table.used + 1)
    return table._replace(
        memory=Memory(stored(table.memory.moves, poly), buffer),
        costs=stored(table.costs, costs),
        slopes=jax.tree.map(stored, table.slopes, parts),
        edges=jnp.where(is_new_edge, end, table.edges),
        used=table.used + accepted,
        control=select(wanted, control, table.control),
        last=Entry(
            *jax.vmap(select)(rows, new[:3], old[:3]), jnp.where(rows, new.costs, old.costs)
        ),
    )


def _with_boundary_layers(table: Table) -> Table:
    """The penalty's area again, now from the last panel back to the first."""
    problem, first = table.problem, table.first
    lag = jnp.where(table.last.ended, 0.0, area_slope(table, table.last)[1])
    within, rises, lag = areas.integrate_back(problem, table.slopes, table.edges, table.used, lag)
    at_zero = problem.delay * (area_slope(table, first)[0] + lag)
    starts = at_zero + jnp.cumsum(jnp.concatenate([0 * rises[:1], rises[:-1]]), 0)
    table = table._replace(
        costs=table.costs.at[:, :, AREA].set(within.at[:, 0].add(starts)),
        first=first._replace(costs=first.costs.at[AREA].set(at_zero)),
    )
    return table._replace(last=table.last._replace(costs=costs_at(table, table.last.age)))
