"""This checkout against another commit. Each has a process, and the two take turns."""

import inspect
import io
import statistics
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

import aoii_jax as aoii
from benchmarks.measure import BUDGET, DATA, MU, Row, Setting, seconds, solve, standard, worker
from benchmarks.slotted import sticky

_KINDS = "estimate", "pair"
_ROOT = Path(__file__).parents[1]
_CLUSTER = DATA / "generators" / "cluster_276.csv"


def run(setting: Setting) -> Iterator[Row]:
    if setting.against is None:
        return
    # What is timed, its size, the turns in one process, and the first turns that are left out.
    cases: list[tuple[str, Callable[[int, int], float], int, int, int]] = [
        ("first call of `solve`, N = 100", _solve, 100, 1, 0),
        ("first call for pairs, N = 8", _pairs, 8, 1, 0),
        ("solve, N = 8", _solve, 8, 202, 1),
        *[(f"solve, N = {n}", _solve, n, 52, 1) for n in (3, 17, 32, 64)],
        *[(f"pairs, N = {n}", _pairs, n, 22, 1) for n in (3, 9, 17)],
        ("solve, N = 256", _solve, 256, 22, 1),
        ("solve, N = 512", _solve, 512, 12, 1),
        ("pairs, N = 64", _pairs, 64, 12, 1),
        *[(f"slots, {kind}, N = 8", partial(_slotted, kind), 8, 52, 1) for kind in _KINDS],
        ("simulate, N = 8", _simulate, 8, 12, 1),
        ("batch of 4,096, N = 8", _batch, 4096, 6, 1),
        ("batch of 4,096 under `jit`, N = 8", _jitted_batch, 4096, 4, 1),
        ('512 problems by `"paper"`, N = 8', partial(_by_method, "paper"), 512, 2, 1),
        ('512 problems by `"gradient"`, N = 8', partial(_by_method, "gradient"), 512, 2, 1),
        *[("pairs on `cluster_276.csv`", _cluster, 0, 2, 1)] * _CLUSTER.exists(),
    ]
    with checkout(setting.against) as folder:
        for name, task, size, turns, skipped in cases[2:3] if setting.quick else cases:
            processes = 3 if name.startswith("first") else 1
            times = [
                pair
                for _ in range(processes)
                for pair in _turns(folder, task, size, turns)[skipped:]
            ]
            ratio, (old, new) = statistics.median(a / b for a, b in times), np.median(times, 0)
            yield Row(
                f"against {setting.against}: {name}",
                f"{ratio:.2f} times as fast ({new:.3g} s against {old:.3g} s)",
            )


@contextmanager
def checkout(commit: str) -> Iterator[str]:
    """A folder with the package as it was at that commit."""
    with tempfile.TemporaryDirectory() as folder:
        archive = ["git", "archive", commit, "aoii_jax"]
        data = subprocess.run(archive, cwd=_ROOT, check=True, stdout=subprocess.PIPE).stdout
        with tarfile.open(fileobj=io.BytesIO(data)) as files:
            files.extractall(folder, filter="data")
        yield folder


def in_checkout(folder: str, task: Callable[..., Any], *arguments: Any) -> Any:
    with worker() as other:
        _load(other, folder)
        return other.submit(task, *arguments).result()


def _load(process: Executor, folder: str) -> None:
    # A new process starts with its parent's path.
    with patch.object(sys, "path", [folder, *sys.path]):
        if not process.submit(_home).result().startswith(folder):
            raise RuntimeError("the other commit was not loaded")


def _turns(folder: str, task: Callable[..., float], size: int, turns: int) -> list[list[float]]:
    with worker() as other, worker() as this:
        _load(other, folder)
        return [[one.submit(task, size, k).result() for one in (other, this)] for k in range(turns)]


def _home() -> str:
    return aoii.__file__


def _solve(n: int, seed: int) -> float:
    _ = aoii.solve  # which loads JAX
    return seconds(solve, standard(n, seed))


def _pairs(n: int, seed: int) -> float:
    _ = aoii.solve
    return seconds(solve, standard(n, seed), "pair")


def _slotted(kind: str, n: int, seed: int) -> float:
    return seconds(solve, sticky(n, seed), kind, aoii.Slots(0.8))


def _simulate(n: int, seed: int) -> float:
    return seconds(aoii.simulate, standard(n), MU, 1.0, seed)


@cache
def _sources(count: int) -> Any:
    return np.stack([standard(8, seed) for seed in range(count)])


def _batch(count: int, _: int) -> float:
    return seconds(aoii.solve_batch, _sources(count), MU, BUDGET)


@cache
def _jitted() -> Callable[[Any], Any]:
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax.jit(lambda Qs: aoii.solve_batch(Qs, MU, BUDGET))


def _jitted_batch(count: int, _: int) -> float:
    return seconds(_jitted(), _sources(count))


def _by_method(method: str, count: int, turn: int) -> float:
    """In a batch, or in a loop for a commit that has no such batch. The first turn compiles."""
    Qs = _sources(count)[: count if turn else 1]
    if "method" in inspect.signature(aoii.solve_batch).parameters:
        return seconds(partial(aoii.solve_batch, Qs, MU, BUDGET, method=method, progress=False))
    return seconds(lambda: [aoii.solve(Q, MU, BUDGET, method=method) for Q in Qs])


def _cluster(*_: int) -> float:
    return seconds(aoii.solve, aoii.read_source(_CLUSTER), 1, 0.002, "pair")
