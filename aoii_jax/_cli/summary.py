"""Solutions for people to read."""

from typing import Any

import numpy as np

from aoii_jax._cli.terminal import number, show
from aoii_jax._model.channels import channel_of
from aoii_jax._model.kinds import KINDS

_WIDEST_MATRIX = 12


def show_solution(best: Any, kind: str) -> None:
    """The averages and the certificate, then the policy by state name."""
    _show_averages(best, kind)
    print()
    _show_policy(best)


def _show_averages(best: Any, kind: str) -> None:
    channel = channel_of(best.mu)
    time, rate = channel.units(best.unit)
    goal = f"price {number(best.price)}" if best.budget is None else f"budget {number(best.budget)}"
    rows = [
        ["policy", f"{KINDS[kind].description}, for {len(best.states)} states"],
        *channel.summary(best.unit),
        *[["mean penalty", number(best.mean_penalty)]] * bool(best.penalty),
        ["mean AoII", number(best.mean_aoii) + time],
        ["rate", f"{number(best.rate)}{rate} ({goal})"],
        ["multiplier", number(best.multiplier)],
    ]
    if best.lower_bound > 0:
        bound = number(best.lower_bound) + ("" if best.penalty else time)
        rows.append(["lower bound", f"{bound} (gap {best.gap:.1e})"])
    show([*rows, ["status", best.message if best.converged else f"not converged: {best.message}"]])


def _show_policy(best: Any) -> None:
    channel = channel_of(best.mu)
    policy, states, (time, rate) = best.policy, best.states, channel.units(best.unit)
    heading = f"threshold{time and ' in'}{time}"
    # Stale updates change the estimate within a cycle, whose draw and threshold stay.
    late = channel.late
    cycle = "last agreed on" if late else "estimate"
    if best.thresholds is None:
        show([["intensity", number(best.intensity) + rate]])
    elif best.thresholds.ndim == 0 and not (best.mixed and np.ptp(policy.probability)):
        otherwise = [["otherwise", _otherwise(policy, 0)]] if best.mixed else []
        show([[heading, _age(best.thresholds)], *otherwise])
    elif best.thresholds.ndim < 2:
        ages = np.broadcast_to(best.thresholds, len(states))
        rows = [
            [name, _age(ages[j]), _otherwise(policy, j) if best.mixed else ""]
            for j, name in enumerate(states)
        ]
        show([[cycle, heading, "otherwise" if best.mixed else ""], *rows])
    elif len(states) > _WIDEST_MATRIX:
        print("The matrix of thresholds is too large to show; use --json, --output or --plot.")
    else:
        print(f"{heading}, by source state (rows) and estimate (columns)")
        _show_matrix(best.thresholds, states)
        drawn = np.flatnonzero(policy.probability).tolist() if best.mixed else []
        for j in drawn:
            column = ", ".join(_age(age) for age in policy.alternative[:, j])
            other = "the matrix below" if late else f"column {column}"
            show(
                [[f"{cycle} {states[j]}: {other} with probability {number(policy.probability[j])}"]]
            )
        if drawn and late:
            _show_matrix(policy.alternative, states)


def _show_matrix(thresholds: Any, states: tuple[str, ...]) -> None:
    cells = [
        ["-" if i == j else _age(x) for j, x in enumerate(row)] for i, row in enumerate(thresholds)
    ]
    show([["", *states], *([name, *row] for name, row in zip(states, cells, strict=True))])


def _otherwise(policy: Any, j: int) -> str:
    """The threshold that a mixture may draw in a cycle from state j."""
    age, chance = (
        np.broadcast_to(policy.alternative, len(policy.probability))[j],
        policy.probability[j],
    )
    return f"{_age(age)} with probability {number(chance)}" if chance > 0 else ""


def _age(threshold: float) -> str:
    """A whole number of slots keeps all its digits."""
    if np.isinf(threshold):
        return "never"
    return f"{threshold:.0f}" if threshold % 1 == 0 and threshold < 1e15 else number(threshold)
