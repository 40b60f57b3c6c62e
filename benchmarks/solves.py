"""One constrained solve: against the baseline, against a matrix product, and with a penalty."""

import statistics
from collections.abc import Iterator
from functools import partial

import numpy as np

import aoii_jax as aoii
from benchmarks import numpy_baseline
from benchmarks.measure import (
    BUDGET,
    MU,
    Row,
    Setting,
    isolated,
    median_ratio,
    median_seconds,
    product_timer,
    seconds,
    solve,
    standard,
)


def run(setting: Setting) -> Iterator[Row]:
    n = 3 if setting.quick else 128
    baseline, fast, pair = isolated(_against_baseline, n)
    yield Row(
        f"solve against the NumPy baseline, N = {n}",
        f"{baseline / fast:.0f} times ({fast:.3g} s against {baseline:.3g} s)",
    )
    yield Row(
        f"pair solve against the same baseline, N = {n}",
        f"{baseline / pair:.1f} times ({pair:.3g} s)",
    )
    for n in (3,) if setting.quick else (256, 512):
        products, took, compiling, stiff = isolated(_in_products, n, n < 512)
        yield Row(
            f"solve in float64 products, N = {n}",
            f"{products:.0f} ({took:.3g} s; compilation {compiling:.0f} s apart)",
        )
        if stiff:
            yield Row(
                f"exit rates over six decades, N = {n}",
                f"{stiff[0]:.1f} standard solves from 1e-3 to 1e3, {stiff[1]:.1f} from 0.2 to 2e5",
            )
    n = 3 if setting.quick else 256
    yield Row(
        f"a weighted, quadratic, capped penalty, N = {n}",
        f"{isolated(_penalised, n):.2f} standard solves",
    )
    yield Row(f"a fixed delay, N = {n}", f"{isolated(_delayed, n):.2f} standard solves")


def _delayed(n: int) -> float:
    Q, link = standard(n), aoii.Delay(1 / MU, np.inf)
    return median_ratio(partial(solve, Q, mu=link), partial(solve, Q), 15)


def _penalised(n: int) -> float:
    Q, weights = standard(n), np.random.default_rng(0).uniform(0.5, 2, (n, n))
    penalty = aoii.Penalty(weights, power=2, cap=60)
    return median_ratio(partial(solve, Q, penalty=penalty), partial(solve, Q), 15)


def _against_baseline(n: int) -> tuple[float, float, float]:
    baseline = seconds(numpy_baseline.solve, standard(n, 1), MU, BUDGET)
    solve(standard(n))
    fast = median_seconds(solve, [standard(n, seed) for seed in range(1, 10)])
    solve(standard(n), "pair")
    return baseline, fast, seconds(solve, standard(n, 1), "pair")


def _in_products(n: int, with_stiff: bool) -> tuple[float, float, float, list[float]]:
    first, product = seconds(solve, standard(n)), product_timer(n)
    pairs = [(seconds(solve, standard(n, seed)), product()) for seed in range(1, 10)]
    took, stiff = statistics.median(t for t, _ in pairs), []
    for ends in ((1e-3, 1e3), (0.2, 2e5)) if with_stiff else ():
        sources = [aoii.examples.random(n, seed, *ends) for seed in range(6)]
        solve(sources[0])
        stiff.append(
            statistics.median(seconds(solve, Q) / seconds(solve, standard(n)) for Q in sources[1:])
        )
    return statistics.median(t / p for t, p in pairs), took, first - took, stiff
