"""The words that name the two axes of a square table."""

from collections.abc import Sequence
from typing import NamedTuple

from aoii_jax._model.text import words

EARLIER = ("previous", "prev", "old")  # words for the state before the present one


class Axes(NamedTuple):
    """The words for what the rows and the columns of a table stand for, the usual one first."""

    rows: list[str]
    columns: list[str]
    entries: str  # "rates", "probabilities" or "weights"

    def of(self, name: str) -> int | None:
        """0 if the first word that names an axis is one for rows, and 1 if for columns."""
        said = [word for word in words(name) if word in self.rows + self.columns]
        return int(said[0] in self.columns) if said else None

    def is_bare(self, name: str) -> bool:
        """Whether the name says no more than which axis it is."""
        known = {*self.rows, *self.columns, "state", "states"}
        return self.of(name) is not None and set(words(name)) <= known

    def are_named(self, header: Sequence[str]) -> bool:
        return {0, 1} <= set(map(self.of, header))

    def for_names(self, *names: str) -> "Axes":
        """Beside a previous state and no next one, the current state is where a step ends."""
        said = set(words(" ".join(names)))
        if said.isdisjoint(EARLIER) or not said.isdisjoint(self.columns):
            return self
        rows = [word for word in self.rows if word != "current"]
        return self._replace(rows=rows, columns=[*self.columns, "current"])


_FROM = f"from source src start origin i row current before tail {' '.join(EARLIER)}"
_TO = "to target dst dest destination end j col column next new after head"
FROM_TO = Axes(
    f"{_FROM} von quelle depuis départ origine desde origen origem van od 从 来源 из".split(),
    f"{_TO} nach ziel vers arrivée hacia destino destinazione para naar do 到 目标".split(),
    "rates",
)
STEP_FROM_TO = FROM_TO._replace(entries="probabilities")
_STATE = "state true actual real truth zustand état estado stato"
_ESTIMATE = (
    "estimate estimated estimation pred predicted prediction est monitor believed belief reported"
)
STATE_ESTIMATE = Axes(
    [*_STATE.split(), *FROM_TO.rows],
    [*_ESTIMATE.split(), "schätzung", "estimación", "stima", *FROM_TO.columns],
    "weights",
)
