"""A log as the stays of one source, end to end in observed time."""

from typing import NamedTuple

import numpy as np

from aoii_jax._model.arrays import Floats, Integers
from aoii_jax._reading.logs.log import StateLog


class Stays(NamedTuple):
    """Neighbours differ in their state, unless observation `opens` between them."""

    state: Integers
    duration: Floats
    opens: np.ndarray

    @staticmethod
    def of(log: StateLog) -> "Stays":
        starts = np.flatnonzero(log.opens | np.append(True, log.state[1:] != log.state[:-1]))
        opens = log.opens[starts] | (starts == 0)
        return Stays(log.state[starts], np.add.reduceat(log.duration, starts), opens)

    @property
    def size(self) -> int:
        return self.state.size

    @property
    def time(self) -> float:
        return float(self.duration.sum())

    @property
    def changes(self) -> int:
        return int(self.size - self.opens.sum())

    @property
    def edges(self) -> Floats:
        """When each stay starts, and last when the log ends."""
        return np.append(0.0, np.cumsum(self.duration))

    def changes_by_block(self, blocks: int) -> Integers:
        """How many changes fall in each of so many equal blocks of time."""
        edges = self.edges
        return np.histogram(edges[:-1][~self.opens], np.linspace(0, edges[-1], blocks + 1))[0]

    def part(self, index: Integers) -> "Stays":
        """Some stays in their order. Observation opens wherever others were left out."""
        opens = self.opens[index] | (np.diff(index, prepend=-2) != 1)
        return Stays(self.state[index], self.duration[index], opens)
