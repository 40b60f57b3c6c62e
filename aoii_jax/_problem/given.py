"""A problem as the caller gave it, in arrays; and its padding, so that a program serves many sizes.

A source is padded with *added* states that nothing leads to. They are transient, and so are their
estimates, so no average changes. Each has the rates of one *real* state, so no extreme rate changes
either. But an added estimate is never returned to, and its cycle could ask for work that no real
one needs. So the models never improve it, and leave it out of every test and bound.
A `Solver` of `_smdp/solver.py` says to which sizes it pads.
"""

from typing import Any, NamedTuple

import numpy as np

from aoii_jax._model.arrays import Index, Matrix, Value
from aoii_jax._numerics.padding import padded_array
from aoii_jax._problem.cost import Cost


class Arrays(NamedTuple):
    """Each kind of time has a subclass, which makes its own problem of them."""

    matrix: Matrix  # the generator, or in slots the probabilities
    channel: Any
    cost: Cost | None
    real_size: Index | None = None  # if it is padded: the real states, which come first

    @property
    def size(self) -> int:
        return self.matrix.shape[-1]

    @property
    def generator(self) -> Matrix:
        """The source's rates per unit time, with minus their sums on the diagonal."""
        raise NotImplementedError

    def side_by_side(self) -> Any:
        """For a program that solves many problems at once, on an accelerator."""
        return self

    def copied_state(self) -> int:
        """The real state whose rates the added ones get."""
        raise NotImplementedError

    def padded(self, size: int) -> Any:
        """With `size` states in all. It takes one problem in NumPy arrays, valid or not."""
        n, copied, matrix = self.size, self.copied_state(), padded_array(self.matrix, size)
        matrix[n:] = matrix[copied]
        # The copied diagonal entry moves onto each added state's own diagonal.
        added = np.arange(n, size)
        matrix[added, copied] = 0.0
        matrix[added, added] = matrix[copied, copied]
        cost = self.cost and self.cost._replace(weights=_padded_weights(self.cost.weights, size))
        return self._replace(matrix=matrix, cost=cost, real_size=np.int64(n))  # type: ignore[arg-type]


def real_states(size: int, real_size: Index | None) -> Value:
    """(N,) whether each state is real."""
    return np.ones(size, bool) if real_size is None else real_size > np.arange(size)


def wrong_pairs(real: Value) -> Value:
    """(N, N) whether an estimate and a state are both real, and differ."""
    return real & real[:, None] & ~np.eye(len(real), dtype=bool)


def _padded_weights(weights: Value, size: int) -> Value:
    """The least and the greatest weight of each real estimate, which bounds use, stay the same."""
    n, padded = len(weights), np.full((size, size), weights.max())
    padded[:n, :n] = weights
    padded[:n, n:] = np.where(np.eye(n, dtype=bool), 0.0, weights).max(1, keepdims=True)
    return padded
