"""The side-by-side path that an accelerator takes, forced onto this machine's device."""

from collections.abc import Iterator
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np

import aoii_jax as aoii
from benchmarks.measure import BUDGET, MU, Row, Setting, isolated, median_ratio, standard
from benchmarks.slotted import sticky
from tests.hard import hard_problem

_FORCED = "aoii_jax._runtime.devices.side_by_side", lambda device: True


def run(setting: Setting) -> Iterator[Row]:
    n, count = (3, 4) if setting.quick else (8, 512)
    for name, (forced, jitted), useful in zip(
        ("standard", "hard"), isolated(_ratios, n, count), isolated(_useful, n, count), strict=True
    ):
        yield Row(
            f"{count} {name} problems, N = {n}, over the plain call",
            f"side by side {forced:.1f} times, with {useful:.0%} of lane-iterations useful; "
            f"under `jit` {jitted:.1f} times",
        )
    count = 4 if setting.quick else 256
    for timing in ("preempt",) if setting.quick else (None, "preempt"):
        yield Row(
            f"{count} problems side by side, N = {n}, {timing or 'continuous time'}",
            f"{isolated(_turns, n, count, timing):,} turns of loops of unknown length",
        )


def _batches(n: int, count: int) -> list[list[np.ndarray]]:
    usual = [(standard(n, seed), MU, BUDGET) for seed in range(count)]
    hard = [tuple(hard_problem(seed, n).values()) for seed in range(count)]
    return [[np.array(part) for part in zip(*rows, strict=True)] for rows in (usual, hard)]


def _plain(*batch: np.ndarray) -> Any:
    rows = aoii.solve_batch(*batch, progress=False)
    if not rows.converged.all():
        raise RuntimeError("a timed batch did not converge")
    return rows


def _forced(*batch: np.ndarray) -> Any:
    with patch(*_FORCED):
        return _plain(*batch)


def _ratios(n: int, count: int) -> list[list[float]]:
    import jax

    jax.config.update("jax_enable_x64", True)
    ways = _forced, jax.jit(aoii.solve_batch)
    return [
        [median_ratio(partial(way, *batch), partial(_plain, *batch), 5) for way in ways]
        for batch in _batches(n, count)
    ]


def _useful(n: int, count: int) -> list[float]:
    """The iterations that the problems needed, over those that any lane ran."""
    import jax

    from aoii_jax._smdp import search

    ran, step, shares = [], search.step, []
    width = jax.custom_batching.custom_vmap(lambda lane: 0 * lane + 1)
    width.def_vmap(lambda size, _, lanes: (0 * lanes[0] + size, False))

    def counted(model: Any, goal: Any, old: Any) -> Any:
        jax.debug.callback(lambda lanes: ran.append(int(lanes)), width(old.iterations))
        return step(model, goal, old)

    aoii.cache_programs(False)
    with patch.object(search, "step", counted):
        for batch in _batches(n, count):
            ran.clear()
            shares.append(_forced(*batch).iterations.sum() / sum(ran))
    return shares


def _turns(n: int, count: int, timing: str | None) -> int:
    """At each of them an accelerator waits for the host."""
    import jax

    turns, while_loop, fori_loop = [], jax.lax.while_loop, jax.lax.fori_loop

    def counted(step: Any) -> Any:
        def counted_step(*state: Any) -> Any:
            jax.debug.callback(lambda: turns.append(1))
            return step(*state)

        return counted_step

    def counted_while(go_on: Any, step: Any, start: Any) -> Any:
        return while_loop(go_on, counted(step), start)

    def counted_fori(first: Any, end: Any, step: Any, start: Any, **options: Any) -> Any:
        known = not any(isinstance(bound, jax.core.Tracer) for bound in (first, end))
        return fori_loop(first, end, step if known else counted(step), start, **options)

    aoii.cache_programs(False)
    source, mu = (sticky, aoii.Slots(0.8, timing)) if timing else (standard, MU)
    sources = np.stack([source(n, seed) for seed in range(count)])
    with patch.multiple(jax.lax, while_loop=counted_while, fori_loop=counted_fori):
        _forced(sources, mu, np.linspace(0.01, 0.2, count))
    return len(turns)
