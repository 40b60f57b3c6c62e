"""The working memory of one problem, fitted to what XLA reports (benchmarks/gpu.py)."""

from aoii_jax._continuous.last_phase import SEPARATE_UP_TO
from aoii_jax._continuous.pair.stepping import TOGETHER_UP_TO
from aoii_jax._continuous.panel import TERMS
from aoii_jax._continuous.screening import Given


def with_table(given: Given, panels: int) -> float:
    """Of a solve that holds a table."""
    n, (matrices, vectors) = given.size, (150, 100) if given.cost is None else (195, 270)
    return 8 * ((panels * TERMS + matrices) * n**2 + panels * vectors * n)


def of_pairs(given: Given, panels: int) -> float:
    """The sweeps need less than the table, unless the source is small enough to batch them."""
    return with_table(given, panels) + 8 * 56 * given.size**3 * (given.size <= TOGETHER_UP_TO)


def matrices(count: int, given: Given, _: int = 0) -> float:
    """Of a program that holds `count` N x N matrices, and half as many again under a penalty."""
    return 8 * count * (1 if given.cost is None else 1.5) * given.size * (given.size + 4)


def of_gradient(count: int, given: Given) -> float:
    """The same, where a small source also has an inverse or an exponential for each estimate."""
    return matrices(count + 100 * given.size * (given.size <= SEPARATE_UP_TO), given)
