"""Replays of many rules over one log, with and without a token bucket."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from aoii_jax._deploy.pacing import leads
from aoii_jax._logs.stays import Stays
from aoii_jax._model.arrays import Floats, Integers
from aoii_jax._model.penalty import Penalty, parts_of
from aoii_jax._numerics.padding import padded_size
from aoii_jax._tuning import kernel
from aoii_jax._tuning.kernel import Candidates, Carry

_MULTIPLES = 20  # of a grid's step that are checked; longer stays add up its rounding
_ON_GRID = 0.02  # of a step; a stay this close to a multiple counts as one


class Rules(NamedTuple):
    """Rules without a bucket, along any leading axes."""

    thresholds: Floats  # (..., N, N) as [state, estimate]
    holds: Floats  # (...)


class Grid(NamedTuple):
    """A log that was polled changes only at multiples of a step, give or take a margin."""

    step: float
    margin: float

    @staticmethod
    def of(stays: Stays) -> "Grid | None":
        """None unless nine in ten of the short stays are multiples of one step."""
        # A low quantile and not the minimum, which one stray row would set.
        rough = float(np.quantile(stays.duration, 0.02, method="higher"))
        short = stays.duration[stays.duration < (_MULTIPLES + 0.5) * rough]
        steps = np.maximum(np.round(short / rough), 1)
        step = float(np.median(short / steps))
        misses = np.abs(short - steps * step)
        close = misses < _ON_GRID * step
        if close.mean() < 0.9 or short.size < _MULTIPLES:
            return None
        # The margin is generous, since a wait that ends before a late poll wastes a sample.
        return Grid(step, 4 * float(np.quantile(misses[close], 0.95)) + 1e-6 * step)

    def earliest(self, waits: Floats) -> Floats:
        """Between two polls nothing is learnt, so a wait may as well end just after the first."""
        whole = np.floor(waits / self.step) * self.step
        return np.where(whole > 0, whole + self.margin, 0.0)


class Replayer(NamedTuple):
    """A log, with all else that a replay of it needs."""

    stays: Stays
    delays: Floats  # of a transmission that starts in each stay
    size: int  # the number of states
    penalty: Penalty
    grid: Grid | None
    call: Callable[..., Any]  # compiles and runs a function

    def part(self, index: Integers) -> "Replayer":
        return self._replace(stays=self.stays.part(index), delays=self.delays[index])

    def snapped(self, rules: Rules) -> Rules:
        """On a polled log, with each wait rounded down to just after a poll."""
        return rules if self.grid is None else Rules(*map(self.grid.earliest, rules))

    def uncapped(self, rules: Rules) -> Floats:
        """(2, ...) the mean penalty and the rate of each rule, without a bucket."""
        holds = rules.holds.reshape(1, -1)
        thresholds = rules.thresholds.reshape(-1, self.size, self.size).transpose(1, 2, 0)
        levels = np.arange(holds.size, dtype=np.int32)[None]
        totals = self.replayed(Candidates(thresholds, levels, holds), parts=1)
        return totals.reshape(2, *rules.holds.shape)

    def capped(
        self, ladder: Rules, levels: Integers, budgets: Floats, burst: float, parts: int = 1
    ) -> Floats:
        """(parts, C) what each part of the log adds to the mean penalty, under a bucket.

        Candidate c has the rungs `levels[c]` of the ladder, and the budget `budgets[c]`.
        """
        rungs = levels.T.astype(np.int32)
        ahead = leads(1.0, burst, len(rungs))[:, None] / budgets
        thresholds, holds = ladder.thresholds.transpose(1, 2, 0), ladder.holds[rungs]
        return self.replayed(Candidates(thresholds, rungs, holds, ahead, 1 / budgets), parts)[0]

    def replayed(self, candidates: Candidates, parts: int) -> Floats:
        """(2, parts, C) what parts with equally many stays add to the mean penalty and the rate."""
        stays, edges = self.stays, self.stays.edges
        rows = np.stack([stays.state, stays.opens, edges[:-1], edges[1:], self.delays], 1)
        weights, *others = (np.asarray(part, float) for part in parts_of(self.penalty, self.size))
        added = (0, padded_size(self.size) - self.size)
        penalty = np.pad(weights, added), *others
        thresholds = np.pad(candidates.thresholds, [added, added, (0, 0)])
        candidates = candidates._replace(thresholds=thresholds)
        candidates = Candidates(*(x if x is None else np.ascontiguousarray(x) for x in candidates))
        carry = Carry.first(candidates.holds.shape[-1])
        totals = [(carry.area, carry.samples)]
        for part in np.array_split(rows, parts):
            for start in range(0, len(part), kernel.CHUNK):
                chunk = part[start : start + kernel.CHUNK]
                padded = np.pad(chunk, ((0, kernel.CHUNK - len(chunk)), (0, 0)))
                carry = self.call(
                    kernel.advance, (), candidates, penalty, padded, len(chunk), carry
                )
            totals.append((carry.area, carry.samples))
        return np.diff(totals, axis=0).swapaxes(0, 1) / stays.time
