"""A replay for people to read: the policy beside its rivals."""

from typing import Any

from aoii_jax._cli.terminal import number, show
from aoii_jax._logs.comparison import Comparison
from aoii_jax._logs.verdict import POLICY
from aoii_jax._model.text import in_unit


def show_verdict(run: Any, penalised: bool) -> None:
    """One row for each rule, with its spread over blocks of time and its worst window."""
    time, rate = in_unit(run.unit), in_unit(run.unit, per=True)
    mean = "mean penalty" if penalised else f"mean AoII in{time}"
    rows = [["", mean, "by block", f"rate{rate}", "by block", "worst window"]]
    for name, outcome in run.outcomes.items():
        timer = "" if outcome.timer is None else f" ({outcome.timer:.3g}{time})"
        window = f"{outcome.worst_samples} in {outcome.worst_length:.3g}{time}"
        rows.append(
            [
                name + timer,
                f"{outcome.mean_penalty:.4g}",
                _spread(outcome.block_penalties),
                f"{outcome.rate:.4g}",
                _spread(outcome.block_rates),
                f"{window}, {outcome.worst_excess:.1f} over",
            ]
        )
        if name == POLICY and run.rate_error + run.mean_penalty_error > 0:
            errors = f"{run.mean_penalty_error:.2g}", "", f"{run.rate_error:.2g}"
            rows.append(["  error from the channel alone", *errors, "", ""])
        if name == POLICY and run.predicted_rate is not None:
            expected = (
                "-" if run.predicted_mean_penalty is None else f"{run.predicted_mean_penalty:.4g}"
            )
            rows.append(["  predicted", expected, "", f"{run.predicted_rate:.4g}", "", ""])
    show(rows)
    if penalised:
        print(f"\nthe policy's mean AoII is {number(run.mean_aoii)}{time}")
    print()
    _show_comparison(run.comparison)


def _show_comparison(found: Comparison) -> None:
    low, high = found.interval
    ratio = f"{found.ratio:.2f} times the penalty of the {found.rival}"
    rows = [["policy", f"{ratio} (90% interval: {low:.2f} to {high:.2f})"]]
    if blocks := found.by_block:
        wins = f"lower in {sum(block < 1 for block in blocks)} of {len(blocks)}"
        rows.append(["by block", f"{min(blocks):.2f} to {max(blocks):.2f} times; {wins}"])
    show([*rows, ["verdict", str(found)]])


def _spread(blocks: Any) -> str:
    return f"{blocks.min():.2g} to {blocks.max():.2g}"
