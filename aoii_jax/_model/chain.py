"""A checked probability matrix with state names: the source of slotted time."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from aoii_jax._model.arrays import Floats
from aoii_jax._model.errors import SourceError, warn
from aoii_jax._model.source import (
    EXACT,
    ROUNDED,
    Source,
    allowed_miss,
    check_finite,
    check_irreducible,
    for_rates,
    for_transposed,
    named_matrix,
    row_label,
)
from aoii_jax._model.text import listed

_NOT_PROBABILITIES = "this is a generator, not a probability matrix"


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Chain:
    """The transition matrix of an irreducible discrete-time Markov chain.

    Args:
        probabilities: (N, N) array-like or SciPy sparse matrix. Entry [i, j] is the probability
            that state i is followed by state j. Rows that miss a sum of 1 by printed rounding are
            rescaled, with a warning.
        states: the N names. The default is "0", "1", ...

    Raises:
        SourceError: with the cause, and the row or state.
    """

    probabilities: Floats
    states: tuple[str, ...]
    unit = None  # its time is counted in slots

    def __init__(self, probabilities: Any, states: Sequence[object] | None = None) -> None:
        matrix, names = named_matrix(probabilities, states)
        check_finite(matrix, names)
        notice = _check_probabilities(matrix, names)
        check_irreducible(matrix - np.diag(np.diag(matrix)), names)
        if notice:
            warn(notice)
        matrix = matrix / matrix.sum(1, keepdims=True)
        matrix.flags.writeable = False
        self.__dict__.update(probabilities=matrix, states=names)
        if "jax" in sys.modules:
            register_chain()

    def __len__(self) -> int:
        return len(self.states)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.array(self.probabilities, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        return f"<Chain of {len(self)} states: {listed(self.states)}>"


@cache
def register_chain() -> None:
    """Make Chain a pytree, once JAX is loaded."""
    import jax

    def rebuild(states: Any, leaves: Any) -> Chain:
        chain = object.__new__(Chain)
        chain.__dict__.update(probabilities=leaves[0], states=states)
        return chain

    jax.tree_util.register_pytree_node(Chain, lambda c: ((c.probabilities,), c.states), rebuild)


def as_chain(given: Any) -> Chain:
    """`given` itself if it is one."""
    if isinstance(given, Source):
        raise SourceError(f"{_NOT_PROBABILITIES}; {for_rates()}")
    return given if isinstance(given, Chain) else Chain(given)


def matrix_of(source: Source | Chain) -> Floats:
    """The generator or the probabilities."""
    return source.generator if isinstance(source, Source) else source.probabilities


def _check_probabilities(matrix: Floats, names: Sequence[str]) -> str | None:
    """Raise unless the rows can be rescaled; return a notice if they have to be."""
    off_diagonal = matrix - np.diag(np.diag(matrix))
    if np.diag(matrix).max() <= 0 and np.trace(matrix) < 0 and (off_diagonal >= 0).all():
        raise SourceError(f"{_NOT_PROBABILITIES}; {for_rates()}")
    for i, j in np.argwhere(matrix < 0)[:1]:
        raise SourceError(f"{row_label(i, names)}, column {j + 1} is negative: {matrix[i, j]:g}")
    miss = np.abs(matrix.sum(1) - 1)
    if miss.max() <= EXACT:
        return None
    allowed = allowed_miss(matrix, np.ones(len(matrix))) if miss.max() > ROUNDED else ROUNDED
    worst = int(np.argmax(miss / allowed))
    found, wrong = f"{row_label(worst, names)} sums to {matrix[worst].sum():.6g}", miss > allowed
    column_miss = np.abs(matrix.sum(0) - 1).max()
    if column_miss <= EXACT or (wrong.any() and column_miss <= min(0.05, miss.max() / 3)):
        raise SourceError(
            f"the matrix looks transposed: its columns sum to 1, but {found}. Rows must be the "
            f"from-state; {for_transposed('P')}"
        )
    if wrong.any():
        raise SourceError(
            f"{found}, not 1; if these are counts or percentages, divide each row by its sum"
            + ("" if np.diag(matrix).any() else f"; {for_rates()}")
        )
    return f"rows miss a sum of 1 by up to {miss.max():.2g}, as rounding would, and were rescaled"
