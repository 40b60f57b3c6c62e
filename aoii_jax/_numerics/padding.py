"""Arrays at one of a few sizes, so that one compiled program serves many."""

from collections.abc import Sequence

import numpy as np

from aoii_jax._model.arrays import Floats, Value

SIZES = (8, 16, 32, 48, 64)  # past these, a solve outlasts the compilation that padding would save


def padded_size(size: int, sizes: Sequence[int] = SIZES) -> int:
    """The least of the `sizes` that holds `size`, or else that size itself."""
    return next((larger for larger in sizes if larger >= size), size)


def padded_array(array: Value, size: int) -> Floats:
    """With zeros up to `size` along every axis."""
    padded = np.zeros((size,) * np.ndim(array))
    padded[tuple(map(slice, np.shape(array)))] = array
    return padded


def unpadded_array(array: Value, size: int) -> Value:
    """The first `size` entries along every axis."""
    return array[(slice(size),) * np.ndim(array)]
