"""Pictures, with matplotlib from the extra "plot". Each function returns the axes it drew on."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from aoii_jax._api.evaluate import evaluate
from aoii_jax._api.results import Solution
from aoii_jax._api.solve import frontier
from aoii_jax._logs.replay import Replay
from aoii_jax._model.chain import matrix_of
from aoii_jax._model.channels import channel_of
from aoii_jax._model.errors import InputError
from aoii_jax._model.kinds import as_policy
from aoii_jax._model.penalty import Penalty
from aoii_jax._model.policies import PacedPolicy, PoissonPolicy, ThresholdPolicy, check_one_problem
from aoii_jax._model.slots import slot_length
from aoii_jax._model.text import printable
from aoii_jax._numerics.settings import enable_x64
from aoii_jax._simulation.paths import SamplePath

__all__ = ["contours", "convergence", "frontiers", "sample_path", "thresholds", "verdict"]

# Okabe and Ito's palette. Markers and dashes tell the series apart as well.
_BLUE, _VERMILION, _GREEN, _ORANGE, _GREY = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#777777"
_STYLES = (
    (_BLUE, "o-"),
    (_VERMILION, "s--"),
    (_GREEN, "^-."),
    (_ORANGE, "D:"),
    ("k", "v-"),
    ("#CC79A7", "P--"),
)
_MOST_TICKS = 20
_MOST_STAIRS = 2000  # slots of a sample path; more look like a line
_GRID = 61


def frontiers(curves: Any, ax: Axes | None = None) -> Axes:
    """The mean penalty against the budget.

    `curves` is the table of `compare`, or a dictionary with results of `frontier` by their labels.
    Simulated points have bars of two standard errors.
    """
    ax, lines = ax or _new(), {}
    if isinstance(curves, Mapping):
        for label, rows in curves.items():
            x, unit = (
                rows.rate if rows.budget is None else rows.budget,
                _time_unit(rows.mu, rows.unit),
            )
            lines[label] = np.stack([x, rows.mean_penalty, 0 * rows.rate])
            names = "rate" if rows.budget is None else "budget", _mean(bool(rows.penalty), unit)
    else:
        for label, rows in curves.groupby("policy", sort=False):
            lines[label] = rows[["budget", "mean_penalty", "mean_penalty_error"]].to_numpy().T
        unit = curves.attrs.get("unit")
        names = (
            "budget",
            _mean(not np.allclose(curves.mean_penalty, curves.mean_aoii, 1e-12, 0), unit),
        )
    for (label, line), (colour, style) in zip(lines.items(), cycle(_STYLES)):
        x, mean, error = line[:, np.argsort(line[0])]
        ax.plot(x, mean, style, color=colour, ms=4, label=_text(label))
        if error.any():
            ax.vlines(x, mean - 2 * error, mean + 2 * error, colour)
        ax.set(xlabel=f"{names[0]} (samples per {_unit(unit)})", ylabel=names[1])
    ax.set_ylim(bottom=0)
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def thresholds(solution: Any, ax: Axes | None = None) -> Axes:
    """Bars by estimate, or a heat map of pair thresholds, for a solution or a saved policy."""
    ax, policy, states = ax or _new(), as_policy(solution), solution.states
    channel = channel_of(getattr(solution, "mu", None))
    label = f"threshold ({_unit(_time_unit(channel, solution.unit), 's')})"
    if isinstance(policy, PoissonPolicy):
        ax.text(
            0.5,
            0.5,
            f"no thresholds: Poisson sampling at intensity {policy.intensity:.4g}",
            ha="center",
        )
        ax.set_axis_off()
        return ax
    if isinstance(policy, PacedPolicy):
        ax.set_title("with the bucket half full")
        policy = ThresholdPolicy(
            np.maximum(policy.thresholds.T, policy.holds).T[len(policy.holds) // 2]
        )
    if np.ndim(policy.thresholds) == 2:
        ages = np.ma.masked_where(
            np.eye(len(states), dtype=bool) | np.isinf(policy.thresholds), policy.thresholds
        )
        ax.figure.colorbar(
            ax.imshow(ages, cmap="viridis", interpolation="nearest"), ax=ax, label=label
        )
        never = np.argwhere(np.isinf(policy.thresholds))
        if never.size:
            ax.plot(never[:, 1], never[:, 0], "kx", ms=min(8, 200 / len(states)), label="never")
        if policy.probability is not None:
            # Under "late" a cycle may meet every estimate, and otherwise only its own.
            drawn = (policy.probability > 0) | (channel.late and policy.probability.any())
            i, j = np.nonzero((policy.alternative != policy.thresholds) & drawn)
            if i.size:
                size = min(6, 150 / len(states))
                ax.plot(j, i, "D", color=_VERMILION, ms=size, label="another in some cycles")
        if ax.get_legend_handles_labels()[0]:
            ax.legend(ncols=2, loc="lower right", bbox_to_anchor=(1, 1), frameon=False)
        _name_ticks(ax.yaxis, states)
        ax.set_ylabel("source state")
    else:
        _bars(ax, np.broadcast_to(policy.thresholds, len(states)), policy)
        ax.set_ylabel(label)
        if channel.takes_chain:
            ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    _name_ticks(ax.xaxis, states)
    by_agreement = channel.late and np.ndim(policy.thresholds) < 2
    ax.set_xlabel("state last agreed on" if by_agreement else "estimate")
    return ax


def sample_path(path: SamplePath, axes: Sequence[Axes] | None = None) -> Axes:
    """The source and the estimate on the first of two axes, and the AoII on the second."""
    top, bottom = _figure().subplots(2, sharex=True) if axes is None else axes
    seen, levels = np.unique([path.state, path.estimate], return_inverse=True)
    state, estimate = levels.reshape(2, -1)
    top.step(path.time, state, where="post", color=_GREY, lw=3, alpha=0.6, label="source")
    top.step(path.time, estimate, "--", where="post", color=_BLUE, label="estimate")
    _name_ticks(top.yaxis, [path.states[k] for k in seen], most=10)
    top.set_ylabel("state")
    top.legend(ncols=2, loc="lower right", bbox_to_anchor=(1, 1), frameon=False)

    unit = _unit(_time_unit(path.slots, path.unit), "s")
    bottom.plot(*_ages(path), color=_VERMILION)
    sent = path.time[path.sending] + (slot_length(path.slots) / 2 if path.slots else 0)
    bottom.plot(sent, path.aoii[path.sending], "k^", ms=5, label="sample taken")
    bottom.set_xlabel(f"time ({unit})")
    bottom.set_ylabel(f"AoII ({unit})")
    bottom.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False)
    return bottom


def contours(
    Q: Any,
    mu: Any,
    budgets: Sequence[float],
    longest: float | None = None,
    ax: Axes | None = None,
    penalty: Penalty | None = None,
) -> Axes:
    """The mean and the rate over a binary source's two thresholds, and each budget's optimum."""
    channel = channel_of(mu).checked()
    source, ax = channel.source(Q), ax or _new()
    if len(source) != 2:
        raise InputError(f"a contour map needs a source of 2 states, not {len(source)}")
    levels, unit, optima = np.unique(budgets), _time_unit(channel, source.unit), np.zeros((0, 2))
    if levels.size:
        best: Any = frontier(source, mu, levels, penalty=penalty).policy
        optima = _mean_thresholds(best) if channel.slots else best.thresholds
    leaving = np.fliplr(matrix_of(source)).diagonal()
    reach = longest or max(1.25 * optima[np.isfinite(optima)].max(initial=0), 2 / leaving.max())
    ages = np.linspace(0, reach, _GRID)
    if channel.slots:  # whole slots, between which the lines are interpolated
        slots = np.linspace(1, max(np.ceil(reach / slot_length(channel.slots)), 4), _GRID)
        ages = np.unique(slots.round()) * slot_length(channel.slots)
    grid = np.stack(np.meshgrid(ages, ages), -1).reshape(-1, 2)
    with enable_x64():
        values = jax.vmap(lambda both: evaluate(source, mu, both, penalty=penalty))(grid)
        mean, rate = (
            np.asarray(part).reshape(ages.size, -1) for part in (values.mean_penalty, values.rate)
        )

    ax.clabel(ax.contour(ages, ages, mean, 12, colors=_GREY, linewidths=0.8), fontsize=7)
    legend = [Line2D([], [], color=_GREY, lw=0.8, label=_mean(bool(penalty), unit))]
    if levels.size:
        lines = ax.contour(ages, ages, rate, levels, colors=_VERMILION, linestyles="--")
        # Left to themselves, the labels tend to land on the optima.
        middles = [line[len(line) // 2] for level in lines.allsegs for line in level if len(line)]
        ax.clabel(lines, fontsize=8, fmt="%.3g", manual=middles or False)
        legend.append(Line2D([], [], color=_VERMILION, ls="--", label=f"rate (per {_unit(unit)})"))
        ax.plot(
            *optima.T, "X", color=_BLUE, ms=8, clip_on=False, zorder=3, label="optimum at that rate"
        )
    for handle in legend:
        ax.add_line(handle)
    for axis, name in zip((ax.xaxis, ax.yaxis), source.states, strict=True):
        cycle_of = "after agreeing on" if channel.late else "of estimate"
        axis.set_label_text(f"threshold {cycle_of} {_text(name)} ({_unit(unit, 's')})")
        if channel.takes_chain:
            axis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(loc="upper left", framealpha=0.95)
    return ax


def convergence(runs: Mapping[str, Solution], ax: Axes | None = None) -> Axes:
    """How far each policy in a history was from the lower bound; hollow where over budget.

    A solution without a positive bound, such as a baseline, is measured against its own mean.
    """
    ax = ax or _new()
    for (label, run), (colour, style) in zip(runs.items(), cycle(_STYLES)):
        check_one_problem(run)
        history = run.history
        if history is None:
            raise InputError("the solutions of a batch or a fleet keep no history; use solve")
        spent = (run.price or 0.0) * (history.rate - run.rate)
        best = run.lower_bound or run.mean_penalty
        # A distance under the precision of a float is drawn at that precision.
        distance = np.maximum(np.abs(history.mean_penalty + spent - best) / (best or 1.0), 1e-16)
        over = history.rate > (np.inf if run.budget is None else run.budget)
        ax.semilogy(distance, style, color=colour, ms=4, lw=1, label=_text(label))
        if over.any():
            ax.semilogy(
                np.flatnonzero(over),
                distance[over],
                style[0],
                color=colour,
                mfc="w",
                ms=4,
                label=f"{_text(label)}, over budget",
            )
        if run.mixed:  # the history holds only the policies that it draws from
            left = max(abs(run.mean_penalty - best) / (best or 1.0), 1e-16)
            mixture = f"{_text(label)}, final mixture"
            ax.semilogy(len(distance), left, "*", color=colour, ms=9, label=mixture)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_xlabel("policies evaluated")
    ax.set_ylabel("relative distance from the lower bound")
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def verdict(run: Replay, axes: Sequence[Axes] | None = None) -> Axes:
    """Of a replay: each rule's penalty against its rate, and the tokens left in a bucket over time.

    Faint marks are blocks of time. Below zero, a rule has spent more than the bucket would allow.
    """
    left, right = _figure().subplots(1, 2) if axes is None else axes
    budget, burst = run.budget or run.rate, run.burst or 0.0
    for (name, outcome), (colour, style) in zip(run.outcomes.items(), cycle(_STYLES)):
        left.plot(
            outcome.block_rates, outcome.block_penalties, style[0], color=colour, ms=3, alpha=0.25
        )
        left.plot(outcome.rate, outcome.mean_penalty, style[0], color=colour, ms=8, label=name)
        if name in ("policy", "debounce") and outcome.sent.size:
            ahead = np.arange(outcome.sent.size) - budget * outcome.sent
            after = burst - 1 - ahead + np.minimum.accumulate(ahead)
            levels = np.stack([after + 1, after], 1).ravel()
            right.plot(
                np.repeat(outcome.sent, 2), levels, style[1:], color=colour, lw=1, label=name
            )
    if run.budget:
        left.axvline(run.budget, color=_GREY, lw=1, label="budget")
    left.set_xlabel(f"rate (samples per {_unit(run.unit)})")
    left.set_ylabel("mean penalty")
    right.axhline(0, color=_GREY, lw=1, label="empty" if run.burst else "no burst allowed")
    right.set_xlabel(f"observed time ({_unit(run.unit, 's')})")
    right.set_ylabel("tokens in the bucket")
    left.legend()
    right.legend()
    return right


def _ages(path: SamplePath) -> tuple[np.ndarray, np.ndarray]:
    """The corners of the AoII over time. In slots it rises by steps."""
    time, age, wrong = path.time, path.aoii, path.state != path.estimate
    if path.slots and time[-1] <= _MOST_STAIRS * (length := slot_length(path.slots)):
        first = np.round(time / length)
        slots = np.arange(first[-1] + 2)
        row = np.searchsorted(first, slots, "right") - 1
        age = age[row] + (slots - first[row]) * length * wrong[row]
        return np.repeat(slots * length, 2)[1:-1], np.repeat(age[:-1], 2)
    grown = age[:-1] + np.diff(time) * wrong[:-1]
    return np.repeat(time, 2)[1:-1], np.stack([age[:-1], grown], 1).ravel()


def _mean_thresholds(policy: Any) -> np.ndarray:
    """A mixture of whole slots lies between its two thresholds."""
    chance, own = policy.probability, policy.thresholds
    if chance is None:
        return own
    with np.errstate(invalid="ignore"):
        return np.where(chance > 0, (1 - chance) * own + chance * policy.alternative, own)


def _bars(ax: Axes, ages: np.ndarray, policy: Any) -> None:
    never, x = np.isinf(ages), np.arange(len(ages))
    width = 0.8 if len(ages) <= 60 else 1.0
    ax.bar(x[~never], ages[~never], width, color=_BLUE)
    top = 1.2 * (ages[~never].max(initial=0) or 1)
    if policy.probability is not None:
        other, draws = np.broadcast_to(policy.alternative, x.shape), policy.probability > 0
        for shown, heights, marker, label in (
            (draws & np.isfinite(other), other, "D", "drawn in some cycles"),
            (draws & np.isinf(other), np.full(x.shape, top), "^", "never, in some cycles"),
        ):
            if shown.any():
                style: Any = {"color": _VERMILION, "clip_on": False, "zorder": 3, "label": label}
                ax.plot(x[shown], heights[shown], marker, **style)
    if never.any():
        ax.bar(x[never], top, width, color="w", edgecolor=_GREY, hatch="//", label="never")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(ncols=2, loc="lower right", bbox_to_anchor=(1, 1), frameon=False)


def _name_ticks(axis: Any, names: Sequence[str], most: int = _MOST_TICKS) -> None:
    places = range(0, len(names), -(-len(names) // most))
    labels = [_text(names[k] if len(names[k]) <= 20 else names[k][:19] + "…") for k in places]
    crowded = axis.axis_name == "x" and max(map(len, labels)) * len(labels) > 50
    axis.set_ticks(list(places), labels, rotation=90 if crowded else 0)


def _text(text: str) -> str:
    """Users' text stays text, and never starts mathematics."""
    return printable(text).replace("$", r"\$")


def _mean(penalised: bool, unit: str | None) -> str:
    return "mean penalty" if penalised else f"mean AoII ({_unit(unit, 's')})"


def _time_unit(mu: Any, unit: str | None) -> str | None:
    return "slot" if channel_of(mu).takes_chain else unit


def _unit(unit: str | None, plural: str = "") -> str:
    return _text(unit) if unit and unit != "slot" else f"{unit or 'time unit'}{plural}"


def _figure() -> Figure:
    """With pyplot, the figure shows in notebooks and by `plt.show()`."""
    from matplotlib import pyplot

    return pyplot.figure(figsize=(6.4, 4.4), layout="constrained")


def _new() -> Axes:
    return _figure().subplots()
