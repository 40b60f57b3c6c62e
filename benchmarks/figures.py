"""The benchmarks' pictures."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

_STYLES = {
    "auto": ("#0072B2", "o-"),
    "paper": ("#D55E00", "s--"),
    "gradient": ("#009E73", "^-."),
    "pair": ("#E69F00", "D:"),
    "NumPy baseline": ("k", "v-"),
}


def scaling(folder: Path, curves: dict[str, Any]) -> None:
    figure = Figure((12, 4.4), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    middle.sharey(left)
    for method, (sizes, first, times, memory, exponent) in curves.items():
        colour, style = _STYLES[method]
        left.loglog(sizes, first, style, color=colour, label=f"{method}, exponent {exponent:.1f}")
        middle.loglog(sizes, times, style, color=colour)
        right.plot(sizes, memory, style, color=colour)
    labels = "a first solve, with compilation (s)", "a later solve (s)", "peak memory (GB)"
    for ax, label in zip((left, middle, right), labels, strict=True):
        ax.set_xscale("log", base=2)
        ax.xaxis.set_major_formatter("{x:.0f}")
        ax.set(xlabel="states N", ylabel=label)
        ax.grid(alpha=0.3)
    right.set_ylim(bottom=0)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(folder / "scaling.png", dpi=110)


def throughput(
    folder: Path, counts: Sequence[int], times: Sequence[float], baseline: float
) -> None:
    figure = Figure((6, 3.6), layout="constrained")
    ax = figure.subplots()
    ax.loglog(counts, np.divide(counts, times), "o-", color=_STYLES["auto"][0], label="solve_batch")
    ax.axhline(1 / baseline, color="k", ls="--", label="NumPy baseline")
    ax.set(xlabel="problems in the batch, N = 8", ylabel="problems per second")
    ax.grid(alpha=0.3)
    ax.legend()
    figure.savefig(folder / "throughput.png", dpi=110)


def methods(folder: Path, results: dict[str, dict[str, Any]]) -> None:
    figure = Figure((3.2 * max(len(results), 2), 3.8), layout="constrained")
    axes = figure.subplots(1, len(results), sharex=True, sharey=True, squeeze=False)[0]
    for ax, (problem, curves) in zip(axes, results.items(), strict=True):
        for method, points in curves.items():
            (times, gaps, within), (colour, style) = np.transpose(points), _STYLES[method]
            ax.loglog(times, abs(gaps), style, color=colour, label=method)
            ax.plot(times[within == 0], abs(gaps[within == 0]), style[0], color=colour, mfc="w")
        ax.set_title(problem, fontsize=10)
        ax.set_xlabel("time (s)")
        ax.grid(alpha=0.3)
    axes[0].set_ylabel("size of the relative gap")
    handles = axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside right center", title="hollow: over budget")
    figure.savefig(folder / "methods.png", dpi=110)
