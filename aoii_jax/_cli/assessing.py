"""The commands `evaluate` and `simulate`."""

from argparse import Namespace
from contextlib import suppress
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
    if args.period is not None:
        policy = aoii.PeriodicPolicy(args.period)
    elif args.aoi_threshold is not None:
        policy = aoii.AgePolicy(args.aoi_threshold)
    computed: Any = None
    with working("simulating"):
        if policy is None:
            policy = aoii.solve(source, channel, args.budget, args.policy, penalty=penalty)
            computed = policy
        size = {"jumps": args.jumps, "replications": args.replications, "penalty": penalty}
        run = aoii.simulate(
            source, channel, policy, args.seed, path_jumps=_PATH_JUMPS * bool(args.plot), **size
        )
        with suppress(InputError):  # the simulator takes more than the formulas do
            computed = computed or aoii.evaluate(source, channel, policy, penalty=penalty)
    if run.path:
        pictures.save(args.plot, aoii.plots.sample_path(run.path, pictures.panels(rows=2)))
    if args.json:
        simulated = {name: value for name, value in vars(run).items() if name != "path"}
        context = {
            "computed": computed and _averages(computed),
            "unit": source.unit,
        } | channel.fields()
        print(json_text(simulated | context))
    else:
        time, rate = channel.units(source.unit)
        show(channel.summary(source.unit))
        time = time and f" in{time}"
        labels = {"mean_penalty": "mean penalty"} if penalty else {}
        labels |= {
            "mean_aoii": f"mean AoII{time}",
            "rate": f"rate{rate}",
            "in_sync": "share in sync",
        }
        labels |= {"mean_peak": f"mean peak{time}", "mean_aoi": f"mean AoI{time}"}
        exact = {x: number(y) for x, y in _averages(computed).items()} if computed else {}
        show(
            [
                ["", "simulated", "standard error", "computed" if computed else ""],
                *(
                    [
                        label,
                        number(vars(run)[x]),
                        f"{vars(run)[f'{x}_error']:.2g}",
                        exact.get(x, ""),
                    ]
                    for x, label in labels.items()
                ),
                *(
                    [f"AoII, {q:.0%} quantile", f"{age:.3g}", "", ""]
                    for q, age in run.quantiles.items()
                ),
                ["events", f"{run.events:,}", "", ""],
            ]
        )
    return int(bool(computed and computed.status))


def _averages(result: Any) -> dict[str, float]:
    return {name: getattr(result, name) for name in ("mean_aoii", "rate", "mean_penalty")}
