"""Reading sources and weights from any supported file."""

from typing import Any, Literal, overload

from aoii_jax._files.files import PathLike
from aoii_jax._model.axes import FROM_TO, STATE_ESTIMATE, STEP_FROM_TO
from aoii_jax._model.chain import Chain
from aoii_jax._model.source import Source
from aoii_jax._reading.matrices.formats import Options, read_square


@overload
def read_source(path: PathLike, *, slotted: Literal[False] = False, **options: Any) -> Source: ...
@overload
def read_source(path: PathLike, *, slotted: Literal[True], **options: Any) -> Chain: ...
@overload
def read_source(path: PathLike, *, slotted: bool, **options: Any) -> Source | Chain: ...
def read_source(  # type: ignore[misc]
    path: PathLike,
    *,
    transpose: bool = False,
    layout: str | None = None,
    select: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    slotted: bool = False,
) -> Source | Chain:
    """Read a generator or a probability matrix from a file, "-" or a data frame.

    The format is recognised from the content. The options settle what a file leaves ambiguous, and
    an error says when one is needed.

    Args:
        transpose: the columns, not the rows, are the from-states.
        layout: of a table: "matrix", "edges", or "named" for a matrix whose first row and column
            are names although they look like rates.
        select: the sheet, variable or key that holds the generator.
        decimal: the decimal mark, "." or ",".
        encoding: of text that is neither Unicode nor Windows-1252.
        slotted: the file holds a probability matrix; return a `Chain`.
    """
    options = Options(layout, select, decimal, encoding)
    if slotted:
        return read_square(path, options, STEP_FROM_TO, lambda draft: draft.chain(transpose))
    return read_square(path, options, FROM_TO, lambda draft: draft.source(transpose))


def read_weights(
    path: PathLike,
    *,
    transpose: bool = False,
    layout: str | None = None,
    select: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Any:
    """Read the weights of a `Penalty`, with a row per state and a column per estimate.

    The formats and the options are those of `read_source`.

    Returns:
        A data frame if the file names the states, so that they are matched to a source by name.
        Otherwise an array, which is matched by position.
    """
    options = Options(layout, select, decimal, encoding)
    return read_square(path, options, STATE_ESTIMATE, lambda draft: draft.weights(transpose))
