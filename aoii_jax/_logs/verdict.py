"""How a policy does on a log, beside the rules that one would write by hand."""

import math
import random
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from aoii_jax._logs.driving import Run, drive
from aoii_jax._logs.stays import Stays
from aoii_jax._model.arrays import Floats
from aoii_jax._model.channels import Channel
from aoii_jax._model.kinds import as_policy
from aoii_jax._model.penalty import Penalty
from aoii_jax._model.policies import PacedPolicy, SavedPolicy

BLOCKS = 10
POLICY, EVERY_CHANGE = "policy", "every change"
DEBOUNCE, CAPPED_DEBOUNCE = "debounce", "debounce with the bucket"
_RIVAL_RUNS = 4


@dataclass(frozen=True, eq=False)
class Outcome:
    """Of one rule on one log.

    Attributes:
        timer: of a debounce or a throttle.
        worst_samples, worst_length: the window of time whose samples exceed its budget the most,
            and `worst_excess` by how many. A bucket holds that to its burst.
        block_penalties, block_rates: over ten equal blocks of time.
        sent: the times of the samples in one run, in observed time.
    """

    mean_penalty: float
    mean_aoii: float
    rate: float
    timer: float | None
    worst_samples: int
    worst_length: float
    worst_excess: float
    block_penalties: Floats
    block_rates: Floats
    sent: Floats = field(repr=False, metadata={"bulky": True})


class Trial(NamedTuple):
    """A log and a channel. The penalty's weights are in the order of `names`."""

    stays: Stays
    names: Sequence[str]
    channel: Channel
    penalty: Penalty
    rng: random.Random

    def outcome(
        self, policy: Any, runs: int, budget: float | None, timer: float | None = None
    ) -> tuple[Outcome, Floats]:
        """Also returns the mean penalty, mean AoII and rate of each run."""
        stays, size, totals, blocks = self.stays, len(self.names), [], np.zeros((2, BLOCKS))
        worst = 0, 0.0, 0.0
        for _ in range(runs):
            run = drive(stays, self.names, policy, self._delay, self.rng)
            areas = (run.areas(stays, penalty, size).sum() for penalty in (self.penalty, Penalty()))
            totals.append([*areas, run.sent.size])
            blocks += self._by_block(run) * BLOCKS / stays.time / runs
            window = worst_window(run.sent, budget or run.sent.size / stays.time)
            worst = max(worst, window, key=lambda window: window[2])
        averages = np.array(totals) / stays.time
        mean, aoii, rate = averages.mean(0).tolist()
        return Outcome(mean, aoii, rate, timer, *worst, blocks[0], blocks[1], run.sent), averages

    def rivals(
        self, policy: Any, own: Outcome, runs: int, budget: float | None
    ) -> dict[str, Outcome]:
        """A debounce spends what the policy did. Beside a paced policy, another has its bucket."""
        instant, paced, found = self.channel.instant, as_policy(policy), {}
        eager = self.outcome(0.0, 1 if instant else runs, budget)[0]
        hold = matched_hold(self.stays, own.rate * self.stays.time)
        rules = {DEBOUNCE: (hold, self._timed(hold, 1.0, math.inf))}
        if isinstance(paced, PacedPolicy):
            tuned = getattr(policy, "fallback", None)
            hold = hold if tuned is None else tuned
            rules[CAPPED_DEBOUNCE] = hold, self._timed(hold, paced.budget, paced.burst)
        if allowed := budget or own.rate:
            rules["throttle"] = 1 / allowed, self._timed(0.0, allowed, 1.0)
        for name, (timer, rule) in rules.items():
            found[name] = self.outcome(
                rule, 1 if instant else min(runs, _RIVAL_RUNS), budget, timer
            )[0]
        return found | {EVERY_CHANGE: eager}

    def _delay(self, _: int) -> float:
        return self.channel.draw(self.rng)

    def _timed(self, hold: float, budget: float, burst: float) -> SavedPolicy:
        size = len(self.names)
        policy = PacedPolicy(np.zeros((1, size, size)), np.array([hold]), budget, burst)
        about = tuple(self.names), None, self.channel.mu, budget, None, 0, 0, False
        return SavedPolicy(policy, *about)

    def _by_block(self, run: Run) -> Floats:
        """Areas and samples. A stay that spans two blocks is cut."""
        stays, edges = self.stays, self.stays.edges
        cuts, size = np.linspace(0, edges[-1], BLOCKS + 1), len(self.names)
        k = np.minimum(np.searchsorted(edges, cuts, "right") - 1, stays.size - 1)
        before = np.append(0.0, np.cumsum(run.areas(stays, self.penalty, size)))[k]
        cut = Run(run.sent, run.estimate[k], run.age[k], np.minimum(run.wrong[k], cuts - edges[k]))
        areas = before + cut.areas(stays.part(k), self.penalty, size)
        return np.stack([np.maximum(np.diff(areas), 0.0), np.histogram(run.sent, cuts)[0]])


def worst_window(sent: Floats, budget: float) -> tuple[int, float, float]:
    """The samples and length of the window that is furthest over the budget, and by how many."""
    if sent.size == 0:
        return 0, 0.0, 0.0
    ahead = np.arange(sent.size) - budget * sent
    last = int(np.argmax(ahead - np.minimum.accumulate(ahead)))
    first = int(np.argmin(ahead[: last + 1]))
    count, length = last - first + 1, float(sent[last] - sent[first])
    return count, length, count - budget * length


def matched_hold(stays: Stays, samples: float) -> float:
    """The shortest debounce that takes no more samples than that on an instant channel."""
    holds = np.append(0.0, np.unique(stays.duration) * (1 + 1e-9))

    def fits(hold: float) -> bool:
        seen = stays.opens | (stays.duration > hold)
        state, opens = stays.state[seen], stays.opens[seen]
        return bool(((state[1:] != state[:-1]) & ~opens[1:]).sum() <= samples + 0.5)

    return float(holds[bisect_left(holds, True, key=fits)])
