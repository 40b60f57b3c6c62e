"""The first call, a later one and peak memory against N, for every method."""

from collections.abc import Iterator

import numpy as np

import aoii_jax as aoii
from benchmarks import figures, numpy_baseline
from benchmarks.measure import (
    BUDGET,
    MU,
    Row,
    Setting,
    isolated,
    median_seconds,
    peak_gb,
    seconds,
    standard,
)

_SIZES = {
    "NumPy baseline": (4, 16, 32, 64),
    "paper": (16, 256, 1024),
    "auto": (4, 16, 64, 256, 1024),
    "gradient": (16, 256, 1024),
    "pair": (16, 64, 256),
}
_FITTED = 2  # the largest sizes, where overheads no longer hide the order


def run(setting: Setting) -> Iterator[Row]:
    curves = {}
    for method, sizes in _SIZES.items():
        sizes = (
            sizes[: 2 if method in ("NumPy baseline", "auto") else 1] if setting.quick else sizes
        )
        first, times, memory = np.transpose([isolated(_measure, method, n) for n in sizes])
        exponent = (
            np.polyfit(*np.log([sizes[-_FITTED:], times[-_FITTED:]]), 1)[0]
            if len(sizes) > 1
            else np.nan
        )
        curves[method] = sizes, first, times, memory, exponent
        result = (
            f"{first[-1]:.3g} s at first, then {times[-1]:.3g} s, in {memory[-1]:.1f} GB; "
            f"time grows as N^{exponent:.1f} from N = {sizes[-_FITTED:][0]}"
        )
        yield Row(f"{method}, N = {sizes[-1]}", result)
    figures.scaling(setting.folder, curves)


def _measure(method: str, n: int) -> tuple[float, float, float]:
    def solve(Q: np.ndarray) -> object:
        if method == "NumPy baseline":
            return numpy_baseline.solve(Q, MU, BUDGET)
        return aoii.solve(
            Q, MU, BUDGET, *(("pair", "auto") if method == "pair" else ("estimate", method))
        )

    _ = aoii.solve  # which loads JAX
    first = seconds(solve, standard(n))
    long = n >= (128 if method in ("pair", "NumPy baseline") else 512)
    later = median_seconds(solve, [standard(n, seed) for seed in range(1, 2 if long else 4)])
    return first, later, peak_gb()
