"""A square table as read from a file, before it is checked as a source or as weights."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from aoii_jax._model.arrays import Floats
from aoii_jax._model.axes import FROM_TO, STATE_ESTIMATE, STEP_FROM_TO, Axes
from aoii_jax._model.chain import Chain
from aoii_jax._model.errors import FileFormatError, warn
from aoii_jax._model.options import option
from aoii_jax._model.penalty import Penalty
from aoii_jax._model.source import (
    ROUNDED,
    Source,
    check_shape,
    for_probabilities,
    for_rates,
    sums_to_one,
)
from aoii_jax._model.text import listed, quoted, words
from aoii_jax._reading.matrices import captions, directions
from aoii_jax._reading.matrices.captions import Caption


class Draft(NamedTuple):
    """One reading of a file.

    Attributes:
        absent: (N, N) where the file gives no entry, so that `matrix` holds 0.
        is_list: the file is a list of edges, which may leave out any entry.
        has_axes: the names of a list's columns say which state is which.
        is_ctmc, is_dtmc: the file declares that the numbers are rates, or probabilities.
        corner, titles: all that the file says beside the numbers.
        doubt: why the format itself may hold the table the other way round.
        how_to_note: how a file of this format can say what its rows are.
    """

    matrix: Any
    states: Sequence[str] | None = None
    unit: str | None = None
    absent: np.ndarray | None = None
    is_list: bool = False
    has_axes: bool = False
    is_ctmc: bool = False
    is_dtmc: bool = False
    corner: Caption = Caption("the corner", "")
    titles: Sequence[Caption] = ()
    doubt: str = ""
    how_to_note: str = "add the line '# rows: {}'"

    def oriented(self, transpose: bool, axes: Axes) -> Any:
        """The matrix with the rows and columns that `axes` asks for, and at its full scale."""
        check_shape(np.shape(self.matrix))
        matrix = self.matrix.toarray() if hasattr(self.matrix, "toarray") else self.matrix
        factors = {text: captions.common_factor(text.text) for text in self.titles if text.is_title}
        factors = {text: factor for text, factor in factors.items() if factor}
        if len(factors) == 1:
            ((used, factor),) = factors.items()
            rest = [title for title in self.titles if title != used]
            return self._replace(matrix=matrix * factor, titles=rest).oriented(transpose, axes)
        for caption in (*factors, *filter(captions.says_scale, (self.corner, *self.titles))):
            raise FileFormatError(
                f"{caption} looks like a scale factor; write the numbers in full, and remove that "
                "text. If it is none, make it a comment with #"
            )
        matrix, mentioned = self._turned(matrix, transpose, axes)
        if axes.entries != "probabilities" or self.absent is None or self.absent.trace():
            self._quote_possible_factors(mentioned, axes)  # a sum of 1 would prove the scale
        return matrix

    def _turned(self, matrix: Any, transpose: bool, axes: Axes) -> tuple[Any, list[Caption]]:
        """The matrix, and the text that was quoted for its direction."""
        if transpose or self.has_axes or not (self.corner.text or self.titles or self.doubt):
            return matrix.T if transpose else matrix, []
        turned = None if self.is_list else directions.is_turned(self.corner, self.titles, axes)
        total = int(axes.entries == "probabilities")
        net = matrix - np.eye(len(matrix)) if total else matrix
        if _rows_sum_to_zero(net) and not _rows_sum_to_zero(net.T):  # the numbers decide
            if turned:
                warn(
                    "the header says that columns are the from-states, but it is rows that sum "
                    f"to {total}"
                )
            return matrix, []
        # The sums of a matrix with a diagonal are checked later, unless they fit both directions.
        has_diagonal = matrix.diagonal().all() if total else (matrix.diagonal() < 0).all()
        is_checked = has_diagonal and not _rows_sum_to_zero(net.T)
        if turned is None and not is_checked and not np.array_equal(matrix, matrix.T):
            return matrix, self._quote_unknown_text(axes)
        return matrix.T if turned else matrix, []

    def _quote_possible_factors(self, mentioned: list[Caption], axes: Axes) -> None:
        """No sum shows the scale of rates or weights."""
        states = " ".join(self.states or ())
        known = {*states.split(), *words(states)}
        known |= directions.axis_words(" ".join(title.text for title in self.titles), axes)
        texts = [text for text in (self.corner, *self.titles) if captions.may_scale(text, known)]
        if texts := [text for text in texts if text not in mentioned]:
            warn(
                f"{listed(texts, 3)} was not understood; if it gives a scale factor, that was not "
                "applied"
            )

    def _quote_unknown_text(self, axes: Axes) -> list[Caption]:
        """Neither the numbers nor any known words show the direction, so other words may."""
        rows, columns = axes.rows[0], axes.columns[0]
        remedy = self.how_to_note.format(columns)
        if self.is_list:
            remedy = f"list the entries under the names {rows} and {columns}"
        if axes.entries != "weights":  # in a command, the option does not reach the weights
            remedy = f"give {option('transpose', True)}"
        for title in () if self.is_list else self.titles:
            if directions.says_transposed(title, axes):
                raise FileFormatError(
                    f"{title} may say that the table is transposed; {remedy} if it is, and "
                    f"otherwise remove that text or {self.how_to_note.format(rows)}"
                )
        texts = (self.corner, *self.titles)
        states = set(words(" ".join(self.states or ())))
        unknown = [text for text in texts if not directions.is_harmless(text, states, axes)]
        if doubt := f"{listed(unknown, 3)} was not understood" if unknown else self.doubt:
            warn(
                f"{doubt}, and the numbers do not show their direction. They were read as "
                f"{rows}\\{columns}; if they are the other way round, {remedy}"
            )
        return [
            text
            for text in unknown[:3]
            if not captions.may_scale(text._replace(is_title=False), set())
        ]

    def source(self, transpose: bool) -> Source:
        """The checked source."""
        if self.is_dtmc:
            raise FileFormatError(
                "the file declares a DTMC, which has probabilities and no rates. "
                + for_probabilities()
            )
        matrix = self.oriented(transpose, FROM_TO)
        # A negative diagonal proves that these are rates; without one, the file's words count.
        if (self.titles or self.corner.text) and not (matrix.diagonal() < 0).any():
            captions.check_rates([*self.titles, self.corner])
        if self.absent is None:
            return Source(matrix, self.states, self.unit)
        loops, is_open = matrix.diagonal() > 0, self.absent.diagonal()
        if not self.is_list:
            self._mention_absent()
        elif loops.any() and not self.is_ctmc and sums_to_one(matrix):
            return Source(matrix, self.states)  # which refuses it, as probabilities
        else:
            if loops.any():
                looping = quoted(np.array(self.states)[loops])
                warn(f"edges from a state to itself change nothing and were dropped: {looping}")
            matrix = matrix - np.diag(np.where(loops, matrix.diagonal(), 0.0))
            is_open = matrix.diagonal() == 0
        if is_open.all() and not self.is_ctmc and np.allclose(matrix.sum(1), 1, rtol=0, atol=0.02):
            warn("every row adds up to 1: check that these are rates, not probabilities")
        # A missing rate that is not finite must be reported where it stands.
        sums = np.where(np.isfinite(matrix), matrix, 0.0).sum(1)
        return Source(matrix - np.diag(np.where(is_open, sums, 0.0)), self.states, self.unit)

    def chain(self, transpose: bool) -> Chain:
        """The checked probability matrix. A state keeps what its row leaves open."""
        if self.is_ctmc:
            raise FileFormatError(f"the file declares a CTMC; {for_rates()}")
        matrix = self.oriented(transpose, STEP_FROM_TO)
        if not matrix.diagonal().any():  # then the numbers may as well be rates
            captions.check_not_rates([*self.titles, self.corner])
        if self.absent is not None:
            rest = np.where(self.absent.diagonal(), 1 - matrix.sum(1), 0.0)
            is_rounded = np.allclose(matrix.sum(1), 1, rtol=0, atol=0.02)
            if (is_open := rest > ROUNDED).any() and not (is_rounded or _is_turned(matrix)):
                warn(
                    f"{is_open.sum()} states have no probability of staying, and got what their "
                    "rows leave of 1; check that these are probabilities, not rates"
                )
                matrix = matrix + np.diag(np.maximum(rest, 0.0))
            if not self.is_list:
                self._mention_absent()
        return Chain(matrix, self.states)

    def weights(self, transpose: bool) -> Any:
        """The checked weights: a data frame if the states have names, and otherwise an array."""
        weights = np.array(Penalty(self.oriented(transpose, STATE_ESTIMATE)).weights)
        self._mention_absent()
        if self.states is None:
            return weights
        import pandas as pd

        states = list(self.states)
        if len(set(states)) != len(weights) or len(states) != len(weights):
            raise FileFormatError(f"{len(weights)} states need one name each, not {quoted(states)}")
        return pd.DataFrame(
            weights, pd.Index(states, name="state"), pd.Index(states, name="estimate")
        )

    def _mention_absent(self) -> None:
        if self.absent is not None and (count := self.absent.sum() - self.absent.trace()):
            warn(f"{count} blank cells off the diagonal were read as 0")


def _is_turned(probabilities: Floats) -> bool:
    return np.allclose(probabilities.sum(0), 1, rtol=0, atol=ROUNDED)


def _rows_sum_to_zero(matrix: Floats) -> bool:
    return bool((np.abs(matrix.sum(1)) <= 1e-3 * -matrix.diagonal()).all())
