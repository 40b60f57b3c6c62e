"""The commands `evaluate` and `simulate`."""

from argparse import Namespace
from typing import Any

import numpy as np

import aoii_jax as aoii
from aoii_jax._cli import inputs, pictures
from aoii_jax._cli.terminal import number, show
from aoii_jax._files.files import json_text
from aoii_jax._model.errors import InputError
from aoii_jax._model.kinds import checked_policy
from aoii_jax._model.penalty import checked_penalty, penalty_of
from aoii_jax._model.progress import working

_PATH_JUMPS = 30


def evaluate(args: Namespace) -> int:
    inputs.check_outputs(args, args.source)
    source, channel, policy = inputs.given_problem(args)
    checked = checked_policy(policy, source.states, source.unit)
    penalty = checked_penalty(penalty_of(policy, inputs.penalty(args)), source.states)
    if args.plot and (len(source) != 2 or args.intensity is not None or checked[0].ndim == 2):
        raise InputError(
            "--plot draws a contour map, which needs 2 states and a threshold per estimate"
        )
    inputs.start_jax(args)
    with working("evaluating"):
        result = aoii.evaluate(source, channel, checked, penalty=penalty)
    if args.plot:
        axes = aoii.plots.contours(
            source,
            channel,
            [float(result.rate)] * bool(result.rate),
            ax=pictures.panels()[0],
            penalty=penalty,
        )
        axes.plot(*np.broadcast_to(checked[0], 2), "ko", label="this policy")
        axes.legend()
        pictures.save(args.plot, axes)
    if args.json:
        print(json_text(_averages(result) | {"unit": source.unit} | channel.fields()))
    else:
        time, rate = channel.units(source.unit)
        show(
            [
                *channel.summary(source.unit),
                *[["mean penalty", number(result.mean_penalty)]] * bool(penalty),
                ["mean AoII", number(result.mean_aoii) + time],
                ["rate", number(result.rate) + rate],
            ]
        )
    return 0


def simulate(args: Namespace) -> int:
    inputs.check_outputs(args, args.source)
    source, channel, policy = inputs.given_problem(args)
    penalty = checked_penalty(penalty_of(policy, inputs.penalty(args)), source.states)
    inputs.start_jax(args)
    computed: aoii.Solution | aoii.Averages
    with working("simulating"):
        if policy is None:
            policy = computed = aoii.solve(
                source, channel, args.budget, args.policy, penalty=penalty
            )
        else:
            computed = aoii.evaluate(source, channel, policy, penalty=penalty)
        size = {"jumps": args.jumps, "replications": args.replications, "penalty": penalty}
        run = aoii.simulate(
            source, channel, policy, args.seed, path_jumps=_PATH_JUMPS * bool(args.plot), **size
        )
    if run.path:
        pictures.save(args.plot, aoii.plots.sample_path(run.path, pictures.panels(rows=2)))
    if args.json:
        simulated = {name: value for name, value in vars(run).items() if name != "path"}
        context = {"computed": _averages(computed), "unit": source.unit} | channel.fields()
        print(json_text(simulated | context))
    else:
        time, rate = channel.units(source.unit)
        show(channel.summary(source.unit))
        time = time and f" in{time}"
        means = number(run.mean_penalty), f"{run.mean_penalty_error:.2g}"
        show(
            [
                ["", "simulated", "standard error", "computed"],
                *[["mean penalty", *means, number(computed.mean_penalty)]] * bool(penalty),
                [
                    f"mean AoII{time}",
                    number(run.mean_aoii),
                    f"{run.mean_aoii_error:.2g}",
                    number(computed.mean_aoii),
                ],
                [f"rate{rate}", number(run.rate), f"{run.rate_error:.2g}", number(computed.rate)],
                ["share in sync", number(run.in_sync), f"{run.in_sync_error:.2g}", ""],
                *(
                    [f"AoII, {q:.0%} quantile", f"{age:.3g}", "", ""]
                    for q, age in run.quantiles.items()
                ),
                ["events", f"{run.events:,}", "", ""],
            ]
        )
    return int(computed.status != 0)


def _averages(result: Any) -> dict[str, float]:
    return {name: getattr(result, name) for name in ("mean_aoii", "rate", "mean_penalty")}
