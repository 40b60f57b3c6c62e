"""How many panels a table has room for. Each number is a compilation, so there are few of them."""

import math
import statistics

import numpy as np

from aoii_jax._continuous.estimate.table import table_bytes
from aoii_jax._continuous.problem import Problem
from aoii_jax._smdp.solver import Solver

_SIZES = (8, 16, 32, 64, 128, 256)
_FREE_BYTES = 20e6  # a table this small costs less than any chance of a second compilation
_BREAK_PANELS = 8  # the most that a grace and a cap add
_MAX_BYTES = 16e9


def sizes_to_try(solver: Solver, size: int, max_panels: int | None, least: float = 0) -> list[int]:
    """For a source of `size` states. A problem that finds its table full goes on to the next."""
    if not solver.has_table:
        return [1]
    most = max_panels or max(p for p in _SIZES if p == 8 or table_bytes(size, p) <= _MAX_BYTES)
    return [panels for panels in _SIZES if least <= panels < most] + [most]


def likely_panels(problem: Problem, budget: float) -> float:
    """Where to start among the sizes, for a problem in NumPy arrays. Each panel triples the age."""
    exit_rates, size, plain = (
        np.asarray(problem.exit_rates),
        len(problem.rates),
        problem.cost is None,
    )
    typical = statistics.median(exit_rates.tolist())  # NumPy's takes longer than a small table
    age = min(3 * (1 + typical * float(problem.delay)) / budget, 30 * size / exit_rates.min())
    needed = 1 + math.log(max(exit_rates.max() * age / 4, 1.0), 3) + (0 if plain else _BREAK_PANELS)
    free = [
        p for p in _SIZES if p <= (64 if plain else 256) and table_bytes(size, p) <= _FREE_BYTES
    ]
    return max([needed, *free])


def traced_panels(solver: Solver, size: int, max_panels: int | None) -> int:
    """Under a transformation there is no second try, so the table starts larger."""
    default = 64 if size <= 64 else 32 if size <= 512 else 16 if size <= 1024 else 8
    return (max_panels or default) if solver.has_table else 1
