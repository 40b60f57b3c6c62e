"""A checked generator with state names."""

import sys
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aoii_jax._model.arrays import Floats
from aoii_jax._model.axes import FROM_TO, Axes
from aoii_jax._model.errors import LimitError, SourceError, warn
from aoii_jax._model.limits import MAX_STATES
from aoii_jax._model.options import either
from aoii_jax._model.states import column_order, different_states, share_names
from aoii_jax._model.text import listed, quoted

# Misses of a row sum, relative to the exit rate.
EXACT = 1e-10  # floating point alone
ROUNDED = 1e-3  # always put down to rounding
_COARSE = 0.05  # put down to rounding if the entries have few enough digits to explain it
# Negative or imaginary parts up to this share of the largest entry are a matrix logarithm's noise.
_NOISE = 1e-11


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Source:
    """The generator of an irreducible continuous-time Markov chain.

    Args:
        generator: (N, N) array-like or SciPy sparse matrix. Entry [i, j] is the rate from state i
            to state j, and rows sum to zero. A diagonal that is all zero, or off by printed
            rounding, is recomputed with a warning.
        states: the N names. The default is "0", "1", ...
        unit: the time unit of the rates, such as "h". It is a label that follows the results.

    Raises:
        SourceError: with the cause, and the row or state.
        LimitError: past 2048 states.
    """

    generator: Floats
    states: tuple[str, ...]
    unit: str | None

    def __init__(
        self, generator: Any, states: Sequence[object] | None = None, unit: str | None = None
    ) -> None:
        matrix, names = named_matrix(generator, states)
        check_finite(matrix, names)
        _check_signs(matrix, names)
        rates = matrix - np.diag(np.diag(matrix))
        notice = _check_row_sums(matrix, rates, names)
        check_irreducible(rates, names)
        if notice:
            warn(notice)
        matrix = rates - np.diag(rates.sum(1))
        matrix.flags.writeable = False
        self.__dict__.update(generator=matrix, states=names, unit=unit)
        if "jax" in sys.modules:
            register_source()

    def __len__(self) -> int:
        return len(self.states)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.array(self.generator, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        unit = f", per {self.unit}" if self.unit else ""
        return f"<Source of {len(self)} states: {listed(self.states)}{unit}>"


@cache
def register_source() -> None:
    """Make Source a pytree. This waits until JAX is loaded, so that reading a file needs none."""
    import jax

    def rebuild(labels: tuple[Any, Any], leaves: Any) -> Source:
        source = object.__new__(Source)
        source.__dict__.update(generator=leaves[0], states=labels[0], unit=labels[1])
        return source

    jax.tree_util.register_pytree_node(
        Source, lambda source: ((source.generator,), (source.states, source.unit)), rebuild
    )


def as_source(Q: Any) -> Source:
    """`Q` itself if it is a Source, the source of a fit, and a checked matrix otherwise."""
    Q = Q.source if hasattr(getattr(Q, "source", None), "states") else Q
    if hasattr(Q, "probabilities") and not hasattr(Q, "columns"):
        raise _not_rates()  # a `Chain`, even if its zero diagonal would pass for rates
    return Q if isinstance(Q, Source) else Source(Q)


def for_probabilities() -> str:
    """The remedy for probabilities that were given in place of rates."""
    return "To solve for probabilities per slot, " + either(
        "give Slots(success, timing) without a slot in place of mu, and read a file with "
        "slotted=True",
        "give --success in place of --mu, and no --slot",
    )


def for_rates() -> str:
    """The remedy for rates that were given in place of probabilities."""
    return "for rates, give the length of a slot too, as in " + either(
        "Slots(success, timing, slot=0.1), and read a file without slotted=True", "--slot 0.1"
    )


def for_transposed(matrix: str) -> str:
    """The remedy for a matrix whose columns are the from-states."""
    return either(f"pass {matrix}.T, or read a file with transpose=True", "give --transpose")


def _not_rates() -> SourceError:
    return SourceError(
        f"this is a probability matrix: its rows or columns sum to 1. {for_probabilities()}. A "
        "generator holds rates, and for a short time step dt is about (P - I) / dt"
    )


def check_shape(shape: tuple[int, ...]) -> None:
    """Refuse a shape that cannot be a generator, before anything of that size is allocated."""
    if len(shape) != 2 or shape[0] != shape[1]:
        raise SourceError(f"the source must be a square matrix, but its shape is {shape}")
    if shape[0] < 2:
        raise SourceError(f"the source needs at least 2 states, but has {shape[0]}")
    if shape[0] > MAX_STATES:
        raise LimitError(f"the source has {shape[0]} states, and the limit is {MAX_STATES}")


def check_irreducible(rates: Floats, names: Sequence[str]) -> None:
    """Name the absorbing or unreachable states, if there are any."""
    links, labels = rates > 0, np.array(names, dtype=object)
    if (stuck := ~links.any(1)).any():
        raise SourceError(
            f"absorbing state {quoted(labels[stuck])}: the source never leaves it, so there is no "
            "long-run average; every state must be able to reach every other"
        )
    if (lost := ~_reached(links)).any():
        raise SourceError(
            f"unreachable state {quoted(labels[lost])}: no path leads there from state "
            f"{quoted(labels[:1])}; every state must be able to reach every other"
        )
    if (closed := ~_reached(links.T)).any():
        raise SourceError(
            f"state {quoted(labels[:1])} is unreachable from state {quoted(labels[closed])}; "
            "every state must be able to reach every other"
        )


def _reached(links: NDArray[np.bool_]) -> NDArray[np.bool_]:
    seen = frontier = np.arange(len(links)) == 0
    while not seen.all() and frontier.any():
        frontier = links[frontier].any(0) & ~seen
        seen = seen | frontier
    return seen


def from_data_frame(frame: Any, axes: Axes = FROM_TO) -> tuple[Any, list[str] | None]:
    """The frame with its columns in the order of its rows, as a file's would be, and the states."""
    rows, columns = [str(x) for x in frame.index], [str(x) for x in frame.columns]
    if len(rows) != len(columns):
        return frame, None
    left, top = (str(axis.name or "") for axis in frame.axes)
    if (axes := axes.for_names(left, top)).of(left) == 1 and axes.of(top) != 1:
        warn(
            f"the rows of the frame are named {quoted([left])}, but were read as "
            f"{axes.rows[0]}\\{axes.columns[0]}; if they are the other way round, pass frame.T"
        )
    has_default = any(
        hasattr(axis, "step") and axis.name is None and list(axis) == list(range(len(rows)))
        for axis in frame.axes
    )
    if len(set(columns)) < len(columns) or (has_default and set(rows) != set(columns)):
        return frame, columns
    matched = column_order(rows, columns)
    if matched and not any(matched.axes):
        return frame.iloc[:, matched.order], matched.states
    if not matched and share_names(rows, columns):
        raise SourceError(different_states(rows, columns))
    order = matched.order if matched else list(range(len(rows)))
    warn(
        f"the rows and columns have different names; row {quoted(rows[:1])} was taken to be the "
        f"state of column {quoted([columns[order[0]]])}, and so on"
    )
    return frame.iloc[:, order], [columns[k] for k in order]


def named_matrix(given: Any, states: Sequence[object] | None) -> tuple[Floats, tuple[str, ...]]:
    """A square array without a matrix function's noise, and the names of its states."""
    if states is None and hasattr(given, "columns"):
        given, states = from_data_frame(given)
    matrix = _square_array(given)
    return _without_noise(matrix), _names(states, len(matrix))


def _square_array(generator: Any) -> Floats:
    if isinstance(generator, str):
        raise SourceError("expected a matrix, not text; read a file with read_source")
    if hasattr(generator, "shape"):
        check_shape(tuple(generator.shape))
    if hasattr(generator, "toarray"):
        generator = generator.toarray()
    try:
        array = np.asarray(generator)
        matrix = np.array(array.real, dtype=np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise SourceError(
            f"the source must be a square matrix of numbers: {error!s:.200}"
        ) from None
    if np.iscomplexobj(array) and array.imag.any():
        if not np.abs(array.imag).max() <= _NOISE * np.abs(matrix).max():
            raise SourceError("the source has complex entries")
        warn("imaginary parts of the size of rounding were dropped")
    check_shape(matrix.shape)
    return matrix


def _names(states: Sequence[object] | None, size: int) -> tuple[str, ...]:
    names = tuple(str(name) for name in (range(size) if states is None else states))
    if len(names) != size:
        raise SourceError(f"there are {len(names)} state names for {size} states")
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise SourceError(f"state name {quoted(repeated)} is used more than once")
    return names


def row_label(i: int, names: Sequence[str]) -> str:
    """Row i, as messages name it."""
    return f"row {i + 1} (state {quoted([names[i]])})"


def _without_noise(matrix: Floats) -> Floats:
    """Zero for negative rates of the size of rounding, and for positive ones that are no larger."""
    rates = np.where(np.eye(len(matrix), dtype=bool), 0.0, matrix)
    noise = -rates.min()
    if not 0 < noise <= _NOISE * np.abs(matrix).max() < np.inf:
        return matrix
    small = (rates != 0) & (np.abs(rates) <= noise)
    warn(f"{small.sum()} rates within {noise:.2g} of zero, some negative, were set to zero")
    return np.where(small, 0.0, matrix)


def sums_to_one(matrix: Floats) -> bool:
    """Whether all rows or all columns add up to 1, or to 100 as percentages do."""
    sums = (matrix.sum(axis) / whole for axis in (0, 1) for whole in (1, 100))
    return any(np.allclose(total, 1, rtol=0, atol=0.02) for total in sums)


def check_finite(matrix: Floats, names: Sequence[str]) -> None:
    """Name the first entry that is not a finite number."""
    if (bad := ~np.isfinite(matrix)).any():
        i, j = np.argwhere(bad)[0]
        what = "NaN" if np.isnan(matrix[i, j]) else "infinite"
        raise SourceError(f"{row_label(i, names)}, column {j + 1} is {what}")


def _check_signs(matrix: Floats, names: Sequence[str]) -> None:
    if (bad := (matrix < 0) & ~np.eye(len(matrix), dtype=bool)).any():
        i, j = np.argwhere(bad)[0]
        raise SourceError(
            f"{row_label(i, names)} has the negative rate {matrix[i, j]:g} to state "
            f"{quoted([names[j]])}; only the diagonal may be negative"
        )


def _check_row_sums(matrix: Floats, rates: Floats, names: Sequence[str]) -> str | None:
    """Raise unless the diagonal can be recomputed; return a notice if it has to be."""
    diagonal, exit_rates = np.diag(matrix), rates.sum(1)
    if not diagonal.any():
        doubt = "; its entries add up to 1, so check that they are rates, not probabilities"
        doubt *= sums_to_one(matrix)
        return f"the diagonal is all zero, and was recomputed from the rates{doubt}"
    if (diagonal >= 0).all() and sums_to_one(matrix):
        raise _not_rates()
    sizes = _row_sizes(diagonal, exit_rates)
    miss = np.abs(matrix.sum(1)) / sizes
    if miss.max() <= EXACT:
        return None
    allowed = allowed_miss(matrix, sizes) if miss.max() > ROUNDED else np.full(len(miss), ROUNDED)
    column_miss = (np.abs(matrix.sum(0)) / _row_sizes(diagonal, rates.sum(0))).max()
    worst = int(np.argmax(miss / allowed))
    wrong = miss[worst] > allowed[worst]
    if column_miss <= EXACT or (wrong and column_miss <= min(_COARSE, miss.max() / 3)):
        raise SourceError(
            f"the generator looks transposed: its columns sum to 0, but {row_label(worst, names)} "
            f"sums to {matrix[worst].sum():.3g}. Rows must be the from-state; "
            + for_transposed("Q")
        )
    if wrong:
        raise SourceError(
            f"{row_label(worst, names)} sums to {matrix[worst].sum():.6g}, not 0: its diagonal is "
            f"{diagonal[worst]:.6g} but its rates add up to {exit_rates[worst]:.6g}"
        )
    return (
        f"rows miss a sum of zero by up to {np.abs(matrix.sum(1)).max():.2g}, as rounding would; "
        "the diagonal was recomputed from the rates"
    )


def _row_sizes(diagonal: Floats, exit_rates: Floats) -> Floats:
    return np.maximum(np.maximum(np.abs(diagonal), exit_rates), 1e-300)


def allowed_miss(matrix: Floats, sizes: Floats) -> Floats:
    """The miss of each row sum, relative to its size, that the printed digits can explain."""
    return np.clip(1.001 * _printed_rounding(matrix).sum(1) / sizes, ROUNDED, _COARSE)


def _printed_rounding(matrix: Floats) -> Floats:
    """Half a unit in the last printed place of each entry, in fixed or significant digits."""
    entries = np.abs(matrix[matrix != 0])
    decade = 10.0 ** np.floor(np.log10(entries))
    half = np.zeros_like(entries)
    for leading in (decade, np.full_like(decade, decade.max())):
        for digits in range(1, 7):
            unit = leading / 10**digits
            if np.allclose(entries / unit, np.round(entries / unit), rtol=1e-9, atol=0):
                half = np.maximum(half, unit / 2)
                break
    result = np.zeros_like(matrix)
    result[matrix != 0] = half
    return result
