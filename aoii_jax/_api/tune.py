"""The entry point from a log to a policy that keeps its budget."""

import math
import random
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any

import numpy as np

from aoii_jax._api.solve import frontier
from aoii_jax._logs.replay import Replay, judged
from aoii_jax._logs.stays import Stays
from aoii_jax._logs.surprises import drift
from aoii_jax._logs.verdict import Trial
from aoii_jax._model import limits
from aoii_jax._model.arrays import Floats
from aoii_jax._model.channels import channel_of
from aoii_jax._model.checks import positive, whole
from aoii_jax._model.errors import AoIIWarning, InputError, LogError, SourceError, warn
from aoii_jax._model.penalty import Penalty, checked_penalty
from aoii_jax._model.policies import SavedPolicy
from aoii_jax._model.progress import report, working
from aoii_jax._model.source import check_irreducible
from aoii_jax._model.text import quoted
from aoii_jax._reading.logs.log import Reading, StateLog, as_log
from aoii_jax._runtime import precision, programs
from aoii_jax._tuning.ladders import Model
from aoii_jax._tuning.replayer import Grid, Replayer
from aoii_jax._tuning.selection import FEWEST_CHANGES, STEPS, choose

_HELD_OUT = 0.3  # the last share of the stays, on which the verdict is given
_PAIRS_UP_TO = 16  # states; a log seldom has the changes to support more thresholds
# Where the warnings begin.
_FEW_STAYS = 5  # of one state
_FEW_SAMPLES = 30  # that the budget allows in the whole log
_WORSE = 1.05  # times a debounce's penalty in the verdict


@dataclass(frozen=True)
class Tuned(SavedPolicy):
    """What `tune` returns: a saved policy with the evidence for it. It has no certificate.

    Attributes:
        mean_aoii, rate, mean_penalty: on the log that it was tuned on, so they flatter it.
        rule: the family of the policy: "debounce", "single", "model" or "adjusted". A
            debounce is fixed if the policy has one hold, and otherwise varies with the bucket.
        validation: each family's penalty over a debounce's, on blocks that it was not tuned on.
        verdict: a replay of the last 30% of the stays, by a policy that was tuned in the same way
            without them. None if the log is too short for that. Its `comparison` says
            whether the policy beats a debounce.
        warnings: the reasons for doubt. Each is also raised as a warning.
    """

    rule: str = ""
    validation: dict[str, float] = field(default_factory=dict, compare=False)
    verdict: Replay | None = field(default=None, compare=False, repr=False)
    warnings: tuple[str, ...] = ()
    reading: Reading | None = field(default=None, compare=False, repr=False)


def tune(
    log: Any,
    budget: float,
    burst: float = 20,
    mu: float = math.inf,
    penalty: Penalty | None = None,
    *,
    seed: int = 0,
    **options: Any,
) -> Tuned:
    """A policy from a log, which starts at most `burst + budget * T` transmissions in any time T.

    Args:
        log: a `StateLog`, or anything that `read_log` takes, with its `options`. `unit` is needed.
        budget: samples per unit of time.
        burst: the size of the token bucket. With infinity the result is plain thresholds, which
            aim at the budget and guarantee nothing.
        mu: the channel's rate.
        penalty: unnamed weights are in the order of the log's states.
        seed: for the delays of a channel that is not instant.
    """
    budget, burst = positive("the budget", budget), positive("the burst", burst, infinite=True)
    if burst < 1:
        raise InputError(f"the burst must be at least 1, or nothing could be sent; it is {burst}")
    channel, seed = channel_of(mu).checked(), whole("seed", seed, 0)
    if channel.slots:
        raise InputError(
            "tune works in continuous time, and takes no slotted channel. Fit a source to the log, "
            "and solve that with Slots"
        )
    if channel.rate is None:
        raise InputError(
            "tune is for an exponential delay. Tune with the same mean, and replay with this "
            "Delay; or fit a source, and solve or simulate that"
        )
    log = as_log(log, options)
    stays, size = Stays.of(log), len(log.states)
    if stays.changes < 2:
        raise LogError(f"tuning needs at least 2 changes of state, but the log has {stays.changes}")
    limits.TUNED_STATES.check(size)
    penalty = checked_penalty(penalty, log.states)
    delays = np.random.default_rng(seed).exponential(size=stays.size) / channel.rate
    replayer = Replayer(stays, delays, size, penalty or Penalty(), Grid.of(stays), programs.run)

    def tuned_on(replayer: Replayer, purpose: str) -> Tuned:
        model = _model(channel.rate, penalty, purpose)
        with precision.float64():
            choice = choose(replayer, budget, burst, model)
        about = log.states, log.unit, channel.mu, budget, None, 0.0, 0.0, False, None, penalty
        return Tuned(choice.policy, *about, choice.debounce_time, choice.family, choice.validation)

    def trial(stays: Stays) -> Trial:
        return Trial(stays, log.states, channel, replayer.penalty, random.Random(seed))

    earlier, later = np.split(np.arange(stays.size), [round((1 - _HELD_OUT) * stays.size)])
    verdict = None
    with working("tuning", logged=False):
        if stays.part(earlier).changes >= FEWEST_CHANGES:
            without_end = tuned_on(replayer.part(earlier), "for the verdict")
            report("replaying the end of the log for the verdict")
            verdict = judged(trial(stays.part(later)), without_end, 2, log.unit)
        tuned = tuned_on(replayer, "on the whole log")
        report("replaying the whole log")
        own = trial(stays).outcome(tuned, 1, budget)[0]
    messages = [m for m in (*_doubts(log, stays, budget, burst, verdict), drift(stays)) if m]
    for message in messages:
        warn(message)
    return replace(
        tuned,
        mean_aoii=own.mean_aoii,
        rate=own.rate,
        mean_penalty=own.mean_penalty,
        verdict=verdict,
        warnings=tuple(messages),
        reading=log.reading,
    )


def _model(mu: float, penalty: Penalty | None, purpose: str) -> Model:
    """The optima of a fitted model. Each step of tuning asks once, so it also reports progress."""
    steps = count(1)

    def optima(Q: Floats, budgets: Floats) -> Floats:
        size = len(Q)
        # It is only a start, so a solve that stops short of its certificate will do.
        with warnings.catch_warnings(action="ignore", category=AoIIWarning):
            kind = "pair" if 2 < size <= _PAIRS_UP_TO else "estimate"
            found = frontier(Q, mu, budgets, kind, penalty=penalty).thresholds
        report(f"{purpose}, step {next(steps)} of {STEPS}")
        found = np.broadcast_to(found.reshape(len(budgets), -1, size), (len(budgets), size, size))
        return np.nan_to_num(found, nan=0.0, posinf=np.inf)

    return optima


def _doubts(
    log: StateLog, stays: Stays, budget: float, burst: float, verdict: Replay | None
) -> Iterator[str]:
    size = len(log.states)
    if verdict is None:
        yield (
            f"the log is too short for a verdict: it has {stays.changes} changes of state, "
            f"and needs about {math.ceil(FEWEST_CHANGES / (1 - _HELD_OUT))}"
        )
    elif budget * stays.time < _FEW_SAMPLES:
        yield f"the log is short: the budget allows only {budget * stays.time:.3g} samples in it"
    if stays.changes <= burst < math.inf:
        yield (
            f"a full bucket of {burst:g} tokens pays for every change in the log, so tuning "
            "cannot learn what to leave out; use a longer log"
        )
    if (rare := np.flatnonzero(np.bincount(stays.state, minlength=size) < _FEW_STAYS)).size:
        names = quoted(log.states[k] for k in rare)
        subject = f"state {names} has" if rare.size == 1 else f"states {names} each have"
        yield f"{subject} fewer than {_FEW_STAYS} stays in the log, too few to tune on"
    counts = np.zeros((size, size))
    counts[log.state[log.changes], log.following[log.changes]] = 1
    try:
        check_irreducible(counts, log.states)
    except SourceError as error:
        yield f"the fit is not irreducible: {error}; rare changes between all states were assumed"
    if verdict and (found := verdict.comparison) and found.ratio > _WORSE:
        ratio = f"a policy tuned without it had {found.ratio:.2f} times a debounce's penalty"
        yield f"on the last {_HELD_OUT:.0%} of the log, {ratio}: {found}"
