"""The sources of a batch, as one stack of matrices for each size."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from aoii_jax._api.results import Labels
from aoii_jax._model.arrays import Floats, Integers, Value
from aoii_jax._model.chain import Chain, matrix_of
from aoii_jax._model.channels import Channel
from aoii_jax._model.errors import SourceError, warn
from aoii_jax._model.source import EXACT, Source, check_shape
from aoii_jax._model.text import numbered


class Stacks(NamedTuple):
    """The sources are numbered in row-major order."""

    shape: tuple[int, ...]  # of their leading axes
    labels: list[Labels]  # of each; a bare array has numbered states
    by_size: list[tuple[Integers, Value]]  # the numbers of some sources, and their matrices

    @staticmethod
    def of(Qs: Any, channel: Channel, xp: Any) -> "Stacks":
        """From arrays, sources, and lists of those. `xp` is NumPy, or JAX's if they are traced."""
        blocks: list[Value] = []
        labels: list[Labels] = []

        def gather(Q: Any) -> tuple[int, ...]:
            """Returns the leading axes."""
            if isinstance(Q, list | tuple) and Q and not _is_row(Q[0]):
                if len(shapes := {gather(part) for part in Q}) > 1:
                    raise SourceError(f"the lists of sources differ in shape: {sorted(shapes)}")
                return len(Q), *shapes.pop()
            try:
                matrices, own = _matrices(Q, channel, xp)
            except SourceError as error:
                raise SourceError(f"source {len(labels)}: " * (Q is not Qs) + str(error)) from None
            blocks.append(matrices.reshape(-1, *matrices.shape[-2:]))
            labels.extend([own] * len(blocks[-1]))
            return matrices.shape[:-2]

        shape = gather(Qs)
        sizes, by_size = np.array([len(states) for states, _ in labels]), []
        for size in np.unique(sizes):
            matrices = xp.concatenate([block for block in blocks if block.shape[-1] == size])
            by_size.append((np.flatnonzero(sizes == size), matrices))
        if xp is np and (count := sum(_repair(matrices, channel) for _, matrices in by_size)):
            how = "rows were rescaled" if channel.takes_chain else "diagonals were recomputed"
            warn(f"{count} sources were off by rounding or lacked a diagonal; their {how}")
        return Stacks(shape, labels, by_size)


def _is_row(item: Any) -> bool:
    """Whether a list that starts with this item is one matrix, or less."""
    if isinstance(item, list | tuple):
        return not item or not (
            isinstance(item[0], list | tuple | Source | Chain) or np.ndim(item[0])
        )
    return np.isscalar(item) or len(getattr(item, "shape", (0, 0))) < 2


def _matrices(Q: Any, channel: Channel, xp: Any) -> tuple[Value, Labels]:
    if isinstance(Q, Mapping):
        raise SourceError("a batch takes a list of sources, such as list(sources.values())")
    if len(getattr(Q, "shape", ())) >= 2:
        check_shape(tuple(Q.shape[-2:]))
    if isinstance(Q, Source | Chain | str) or hasattr(Q, "columns") or hasattr(Q, "source"):
        source = channel.source(Q)
        return xp.asarray(matrix_of(source)), (source.states, source.unit)
    try:
        matrices = xp.asarray(Q.toarray() if hasattr(Q, "toarray") else getattr(Q, "generator", Q))
        if xp.iscomplexobj(matrices):
            raise TypeError("they are complex")
        matrices = xp.asarray(matrices, float)
    except (TypeError, ValueError) as error:
        raise SourceError(f"the sources must be real square matrices: {error}") from None
    check_shape(matrices.shape[-2:])
    return matrices, (numbered(matrices.shape[-1]), None)


def _repair(Qs: Floats, channel: Channel) -> int:
    """Mend in place the matrices that `solve` accepts with a notice, and count them."""
    with np.errstate(invalid="ignore"):
        total, negatives = (1, 0) if channel.takes_chain else (0, 1)  # in a row
        odd = (np.abs(Qs.sum(2) - total) > EXACT * Qs.max(2)) | ((Qs < 0).sum(2) > negatives)
    repaired = 0
    for k in np.flatnonzero(odd.any(1)):
        # What cannot be repaired gets its status from the compiled screen.
        with warnings.catch_warnings(action="ignore"), suppress(SourceError):
            Qs[k] = matrix_of(channel.source(Qs[k]))
            repaired += 1
    return repaired
