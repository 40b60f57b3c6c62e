"""What a replay should warn of: a missed budget, and a log that is not what the policy expects."""

import math
from typing import Any

import numpy as np

from aoii_jax._logs.stays import Stays
from aoii_jax._logs.verdict import BLOCKS, POLICY
from aoii_jax._model.options import option
from aoii_jax._model.text import quoted

_OTHER_UNIT = 10  # a factor between the model and the log that drift hardly explains
_OVER = 1.05  # times the budget
_FAR = 1.5  # a factor between what was predicted and what happened
_CHANCE = 3.0  # standard deviations of a count that chance explains


def surprises(run: Any, stays: Stays, policy: Any) -> list[str]:
    """Every warning that applies to a `Replay`."""
    found = _overspent(run), _other_unit(run, policy) or _unforeseen(run), drift(stays)
    return [message for message in found if message]


def drift(stays: Stays) -> str | None:
    """If the source changes far more often in some blocks of time than in others."""
    counts = stays.changes_by_block(BLOCKS)
    low, high = np.sort(counts)[[[0, 1], [-2, -1]]].sum(1).tolist()
    # The square root of a count has a standard deviation of 1/2, and real sources come in bursts.
    if high <= _FAR * low or math.sqrt(high) - math.sqrt(low) <= 1.5 * _CHANCE:
        return None
    return (
        f"the log drifts: its busiest fifth has {high} changes and its quietest {low}, so a policy "
        "will do differently from one period to the next"
    )


def _overspent(run: Any) -> str | None:
    if run.budget is None:
        return None
    allowed, spent = run.budget * run.observed_time, run.rate * run.observed_time
    if spent <= max(_OVER * allowed, allowed + (run.burst or math.sqrt(allowed))):
        return None
    rates = run.outcomes[POLICY].block_rates / run.budget
    return (
        f"over budget by {spent / allowed - 1:.0%}: the rate is {run.rate:.4g} against "
        f"{run.budget:.4g}, and {rates.min():.2f} to {rates.max():.2f} times that by block; aoii "
        "tune makes a policy that cannot overspend"
    )


def _unforeseen(run: Any) -> str | None:
    """If the predictions miss by more than the blocks of time scatter."""
    own = run.outcomes[POLICY]
    pairs = {
        "rate": (run.predicted_rate, own.block_rates),
        "mean penalty": (run.predicted_mean_penalty, own.block_penalties),
    }
    for name, (predicted, blocks) in pairs.items():
        mean, error = blocks.mean(), blocks.std(ddof=1) / math.sqrt(BLOCKS)
        far = predicted and not 1 / _FAR <= mean / predicted <= _FAR
        if far and abs(mean - predicted) > _CHANCE * error and run.changes >= BLOCKS:
            return (
                f"the {name} is {mean / predicted:.2f} times the predicted one: the source has "
                "drifted since the policy was made, or does not follow its model"
            )
    return None


def _other_unit(run: Any, policy: Any) -> str | None:
    """Numbers in the wrong unit make the log far slower or faster than the policy expects."""
    if not (run.reading and run.reading.unit_assumed and hasattr(policy, "rate")):
        return None
    eager, expected = run.every_change_rate, policy.mean_aoii
    slow = eager * _OTHER_UNIT < policy.rate
    fast = eager > _OTHER_UNIT * policy.rate and run.mean_aoii * _OTHER_UNIT < expected
    if not (slow or fast or run.mean_aoii > _OTHER_UNIT * expected > 0):
        return None
    return (
        f"the log runs at a very different pace from the policy's model. Its times were taken "
        f"to be in {quoted([run.unit])}; if they are not, give {option('time_unit')}"
    )
