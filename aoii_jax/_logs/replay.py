"""A `Sampler` driven over a real log, with a simulated channel."""

import math
import random
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from aoii_jax._logs.comparison import Comparison, compared
from aoii_jax._logs.stays import Stays
from aoii_jax._logs.surprises import surprises
from aoii_jax._logs.verdict import CAPPED_DEBOUNCE, DEBOUNCE, EVERY_CHANGE, POLICY, Outcome, Trial
from aoii_jax._model.channels import channel_of
from aoii_jax._model.checks import whole
from aoii_jax._model.errors import InputError, LogError, warn
from aoii_jax._model.kinds import as_policy, policy_size
from aoii_jax._model.limits import REPLAYED
from aoii_jax._model.options import option
from aoii_jax._model.penalty import Penalty, checked_penalty, names_of, penalty_of, with_weights
from aoii_jax._model.policies import PacedPolicy, by_name_if_known
from aoii_jax._model.text import numbered, quoted
from aoii_jax._model.units import factor
from aoii_jax._reading.logs.log import Reading, StateLog, as_log


@dataclass(frozen=True)
class Replay:
    """Averages over the observed time of a log, and over several runs of the channel.

    Attributes:
        mean_aoii_error, rate_error, mean_penalty_error: standard errors from the channel alone.
            The log is fixed; the blocks in `outcomes` show how much it varies.
        predicted_mean_aoii, predicted_rate, predicted_mean_penalty: the policy's, if it has them.
        every_change_mean_aoii, every_change_rate: for a sensor that sends at every change that
            leaves the monitor wrong.
        reading: the columns and rows that were used, and the share of time that was dropped.
        outcomes: of "policy", "debounce", "throttle" and "every change"; for a paced policy also of
            "debounce with the bucket".
        budget, burst: the policy's, if it has them.
        warnings: of overspending and drift. Each is also raised as a warning.
        comparison: the policy's penalty over a debounce's, and how sure that is.
    """

    mean_aoii: float
    mean_aoii_error: float
    rate: float
    rate_error: float
    predicted_mean_aoii: float | None
    predicted_rate: float | None
    every_change_mean_aoii: float
    every_change_rate: float
    observed_time: float
    changes: int
    unit: str
    reading: Reading | None = None
    mean_penalty: float = 0.0
    mean_penalty_error: float = 0.0
    predicted_mean_penalty: float | None = None
    outcomes: dict[str, Outcome] = field(default_factory=dict, compare=False)
    budget: float | None = None
    burst: float | None = None
    warnings: tuple[str, ...] = ()
    comparison: Comparison | None = None


def replay(
    log: Any,
    policy: Any,
    mu: Any = None,
    seed: int = 0,
    *,
    runs: int | None = None,
    penalty: Penalty | None = None,
    **options: Any,
) -> Replay:
    """Run a policy over a log. The monitor is in sync wherever observation starts or resumes.

    Args:
        log: a `StateLog`, or anything that `read_log` takes, with its `options`.
        policy: a solution, a tuned or a saved policy, which bring `mu`, the penalty and the unit.
            Bare thresholds are in the order of the log's states.
        mu: the channel's rate, if not the policy's. The predictions are then left out.
        runs: of the channel. The default is 20, and fewer on a long log.
    """
    unit, own_mu = getattr(policy, "unit", None), getattr(policy, "mu", None)
    if channel_of(mu).slots or channel_of(own_mu).slots:
        raise InputError(
            "replay runs in continuous time, and takes no slotted policy or channel. Use simulate "
            "on a fitted source, or give a Sampler the state of each slot of the log"
        )
    if not isinstance(log, StateLog) and options.get("unit") is None:
        options["unit"] = unit
    log = as_log(log, options)
    if unit and factor(unit, log.unit) != 1:
        raise InputError(
            f"the policy is in {quoted([unit])}, but the log was read in {quoted([log.unit])}"
        )
    if mu is None and own_mu is None:
        raise InputError("give mu, the rate of the channel")
    channel = channel_of(own_mu if mu is None else mu).checked()
    policy = by_name_if_known(policy, log.states)
    names, rng = _names(log, policy), random.Random(whole("seed", seed, 0))
    cost = _penalty(penalty_of(policy, penalty), log.states, getattr(policy, "states", None))
    stays = Stays.of(log)
    result = replace(
        judged(Trial(stays, names, channel, cost, rng), policy, runs, log.unit),
        changes=int(log.changes.sum()),
        reading=log.reading,
    )
    if channel.mu == own_mu:
        result = replace(
            result,
            predicted_mean_aoii=float(policy.mean_aoii),
            predicted_rate=float(policy.rate),
            predicted_mean_penalty=None if penalty else getattr(policy, "mean_penalty", None),
        )
    messages = surprises(result, stays, policy)
    for message in messages:
        warn(message)
    return replace(result, warnings=tuple(messages))


def judged(trial: Trial, policy: Any, runs: int | None, unit: str) -> Replay:
    """The policy and its rivals, without predictions or warnings."""
    stays, plain = trial.stays, as_policy(policy)
    runs = min(20, max(2, 10**6 // stays.size)) if runs is None else whole("runs", runs, 2)
    REPLAYED.check(runs * stays.size)
    paced = isinstance(plain, PacedPolicy)
    budget = plain.budget if isinstance(plain, PacedPolicy) else getattr(policy, "budget", None)
    budget = float(budget) if budget and math.isfinite(budget) else None
    draws = hasattr(plain, "intensity") or getattr(plain, "probability", None) is not None
    own, averages = trial.outcome(policy, runs if draws or not trial.channel.instant else 1, budget)
    errors = averages.std(0, ddof=1) / math.sqrt(runs) if len(averages) > 1 else np.zeros(3)
    outcomes = {POLICY: own} | trial.rivals(policy, own, runs, budget)
    rival = CAPPED_DEBOUNCE if paced else DEBOUNCE
    return Replay(
        mean_aoii=own.mean_aoii,
        mean_aoii_error=float(errors[1]),
        rate=own.rate,
        rate_error=float(errors[2]),
        predicted_mean_aoii=None,
        predicted_rate=None,
        every_change_mean_aoii=outcomes[EVERY_CHANGE].mean_aoii,
        every_change_rate=outcomes[EVERY_CHANGE].rate,
        observed_time=stays.time,
        changes=stays.changes,
        unit=unit,
        mean_penalty=own.mean_penalty,
        mean_penalty_error=float(errors[0]),
        outcomes=outcomes,
        budget=budget,
        burst=float(plain[-1]) if paced else None,
        comparison=compared(
            rival, own.block_penalties, outcomes[rival].block_penalties, stays.changes
        ),
    )


def _names(log: StateLog, policy: Any) -> tuple[str, ...]:
    """What the policy calls each state of the log."""
    known = getattr(policy, "states", None)
    if known is None:
        if (size := policy_size(policy)) and size != len(log.states):
            raise InputError(
                f"there are thresholds for {size} states, but the log has {quoted(log.states)}"
            )
        return numbered(len(log.states))
    unknown = [name for name in log.states if name not in known]
    if unknown and getattr(policy, "fallback", None) is None:
        raise LogError(
            f"the policy has no state {quoted(unknown)}, only {quoted(known)}; fit on a log that "
            f"has it, or drop it with {option('missing')}"
        )
    return log.states


def _penalty(penalty: Any, states: tuple[str, ...], known: tuple[str, ...] | None) -> Penalty:
    """In the order of the log, which may lack some of the policy's states and have others.

    A state without weights gets the greatest.
    """
    if not isinstance(penalty, Penalty) or penalty.weights is None:
        return checked_penalty(penalty, states) or Penalty()
    order = known or (states if set(states) - set(own := names_of(penalty) or ()) else own)
    weights = (checked_penalty(penalty, order) or penalty).weights
    index = [order.index(name) if name in order else -1 for name in states]
    weights = np.pad(weights, (0, 1), constant_values=weights.max())[np.ix_(index, index)]
    return with_weights(penalty, weights)
