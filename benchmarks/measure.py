"""Timing, peak memory, and a fresh process for each measurement."""

import multiprocessing
import os
import resource
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import aoii_jax as aoii

MU, BUDGET = 1.0, 0.05  # the standard problem, on `standard(N)`
# Public data is not in the repository. Rows that need it are left out where it is absent.
DATA = Path(os.environ.get("AOII_DATA", Path(__file__).parents[2] / "shared" / "data"))


class Row(NamedTuple):
    """One line of the report."""

    measure: str
    result: str


class Setting(NamedTuple):
    """What the command line asks of every suite."""

    quick: bool
    folder: Path  # for pictures
    against: str | None  # a commit


def standard(size: int, seed: int = 0) -> np.ndarray:
    return aoii.examples.random(size, seed).generator


def solve(Q: Any, policy: str = "estimate", mu: Any = MU, **options: Any) -> None:
    if not aoii.solve(Q, mu, BUDGET, policy, **options).converged:
        raise RuntimeError("a timed solve did not converge")


def worker() -> ProcessPoolExecutor:
    """A new process, so that neither memory nor compiled code carries over."""
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _prepare)


def isolated(function: Callable[..., Any], *arguments: Any) -> Any:
    with worker() as pool:
        return pool.submit(function, *arguments).result()


def _prepare() -> None:
    warnings.simplefilter("ignore", aoii.AoIIWarning)
    if "AOII_CACHE_DIR" not in os.environ:
        os.environ["AOII_NO_CACHE"] = "1"  # or first calls would not compile
    elif hasattr(aoii, "cache_programs"):
        aoii.cache_programs()


def peak_gb() -> float:
    """The most host memory that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e6
    )


def seconds(function: Callable[..., Any], *arguments: Any) -> float:
    start = time.perf_counter()
    result = function(*arguments)
    if "jax" in sys.modules:
        sys.modules["jax"].block_until_ready(result)
    return time.perf_counter() - start


def median_seconds(function: Callable[[Any], Any], inputs: Iterable[Any]) -> float:
    return statistics.median(seconds(function, item) for item in inputs)


def median_ratio(top: Callable[[], Any], bottom: Callable[[], Any], repeats: int) -> float:
    """The ratio of two times after a first call of each. They take turns, since machines drift."""
    ratios = [seconds(top) / seconds(bottom) for _ in range(repeats + 1)]
    return statistics.median(ratios[1:])


def product_timer(size: int) -> Callable[[], float]:
    """Times one float64 product in JAX. Call it beside each solve: machines drift."""
    import jax

    multiply = jax.jit(lambda a: a @ a)

    def timer() -> float:
        with jax.enable_x64(True):
            return median_seconds(multiply, [jax.device_put(standard(size))] * 41)

    timer()
    return timer


def describe_device() -> str:
    import jax

    return f"{jax.device_count()} x {jax.devices()[0].device_kind}"
