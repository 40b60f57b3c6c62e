"""How many panels a table has room for. Each number is a compilation, so there are few of them."""

import math
import statistics

import numpy as np

from aoii_jax._continuous.estimate.table import Memory, Table, empty_table, new_memory, table_bytes
from aoii_jax._continuous.problem import Problem
from aoii_jax._continuous.screening import Given
from aoii_jax._model.arrays import Scalar
from aoii_jax._smdp.solver import Tables

_CAPACITIES = (8, 16, 32, 64, 128, 256)
_FREE_BYTES = 20e6  # a table this small costs less than any chance of a second compilation
_BREAK_PANELS = 8  # the most that a grace and a cap add
_MAX_BYTES = 16e9
_SMALL = 32  # up to this N, a batch's table of twice the size costs less than a second compilation


class PanelTables(Tables):
    """The capacity is a number of panels."""

    def empty(self, problem: Problem, budget: Scalar, capacity: int) -> Table:
        return empty_table(problem, budget, capacity)

    def memory(self, size: int, capacity: int) -> Memory:
        return new_memory(size, capacity)

    def capacities(self, size: int, most: int | None, least: float = 0) -> list[int]:
        most = most or max(p for p in _CAPACITIES if p == 8 or table_bytes(size, p) <= _MAX_BYTES)
        return [panels for panels in _CAPACITIES if least <= panels < most] + [most]

    def likely(self, problem: Problem, budget: float) -> float:
        """Each panel triples the age."""
        exit_rates, size = np.asarray(problem.exit_rates), len(problem.rates)
        most, for_breaks = (64, 0) if problem.cost is None else (256, _BREAK_PANELS)
        typical = statistics.median(exit_rates.tolist())  # NumPy's takes longer than a small table
        age = min(3 * (1 + typical * float(problem.delay)) / budget, 30 * size / exit_rates.min())
        needed = 1 + math.log(max(exit_rates.max() * age / 4, 1.0), 3) + for_breaks
        free = [p for p in _CAPACITIES if p <= most and table_bytes(size, p) <= _FREE_BYTES]
        return max([needed, *free])

    def usual(self, given: Given) -> int:
        return (16 if given.size <= _SMALL else 8) * (1 if given.cost is None else 2)

    def ample(self, size: int, most: int | None) -> int:
        return most or (64 if size <= 64 else 32 if size <= 512 else 16 if size <= 1024 else 8)
