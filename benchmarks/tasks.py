"""Whole tasks from an empty cache: what a user waits for, with compilation."""

import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import NamedTuple

import aoii_jax as aoii
from benchmarks import numpy_baseline
from benchmarks.against import checkout, in_checkout
from benchmarks.measure import BUDGET, MU, Row, Setting, isolated, solve, standard


class Times(NamedTuple):
    """In seconds. The processor's time counts every core."""

    wait: float
    processor: float

    def __str__(self) -> str:
        return f"{self.wait:.1f} s ({self.processor:.1f} s of processor time)"


def run(setting: Setting) -> Iterator[Row]:
    figure, sweep, count, repeats = (3, 4, 8, 1) if setting.quick else (12, 48, 300, 3)
    with checkout(setting.against) if setting.against else nullcontext() as folder:

        def compared(name: str, repeats: int, *task: object) -> tuple[Times, Row]:
            turns = [
                (isolated(_timed, *task), folder and in_checkout(folder, _timed, *task))
                for _ in range(repeats)
            ]
            new = _median([new for new, _ in turns])
            if not folder:
                return new, Row(name, str(new))
            old = _median([old for _, old in turns])
            ratio = f"{old.processor / new.processor:.1f} times the processor time"
            return new, Row(name, f"{new}; {setting.against} takes {old}, or {ratio}")

        first, row = compared("a first solve, N = 3", repeats, _sizes, 3, 3, ["estimate"])
        yield row
        policies = ["single", "estimate", "pair"]
        yield compared(f"three policies, N = 2 to {figure}", 1, _sizes, 2, figure, policies)[1]

    ours, baseline = isolated(_timed, _sizes, 2, sweep, ["estimate"]), isolated(_baseline, sweep)
    yield Row(
        f"per estimate, N = 2 to {sweep}",
        f"{ours}, {baseline / ours.wait:.1f} times as fast as the NumPy baseline",
    )
    batch = _median([isolated(_timed, _mixed_batch, count) for _ in range(repeats)])
    yield Row(
        f"{count} sources of 3 to 6 states in one batch",
        f"{batch}, or {batch.wait / first.wait:.2f} first solves",
    )


def _median(times: list[Times]) -> Times:
    return Times(*map(statistics.median, zip(*times, strict=True)))


def _timed(task: Callable[..., None], *arguments: object) -> Times:
    _ = aoii.solve  # which loads JAX
    wait, processor = time.perf_counter(), time.process_time()
    task(*arguments)
    return Times(time.perf_counter() - wait, time.process_time() - processor)


def _sizes(first: int, last: int, policies: list[str]) -> None:
    for n in range(first, last + 1):
        for policy in policies:
            solve(standard(n), policy)


def _baseline(last: int) -> float:
    start = time.perf_counter()
    for n in range(2, last + 1):
        numpy_baseline.solve(standard(n), MU, BUDGET)
    return time.perf_counter() - start


def _mixed_batch(count: int) -> None:
    sources = [standard(3 + seed % 4, seed) for seed in range(count)]
    if not aoii.solve_batch(sources, MU, BUDGET, progress=False).converged.all():
        raise RuntimeError("a timed batch did not converge")
