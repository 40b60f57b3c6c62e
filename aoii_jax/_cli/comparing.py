"""The command `compare`."""

from argparse import Namespace
from typing import Any

import numpy as np

import aoii_jax as aoii
from aoii_jax._api.records import records
from aoii_jax._cli import inputs, pictures
from aoii_jax._cli.channels import given_channel
from aoii_jax._cli.solving import context
from aoii_jax._cli.terminal import number, show
from aoii_jax._files.files import json_text
from aoii_jax._model.checks import positive
from aoii_jax._model.errors import warn
from aoii_jax._model.kinds import KINDS
from aoii_jax._model.penalty import checked_penalty

_BASELINES = "single", "poisson", "periodic", "aoi"


def compare(args: Namespace) -> int:
    inputs.check_outputs(args, args.source)
    channel = given_channel(args)
    source = inputs.source(args, args.source, channel)
    budget = positive("the budget", args.budget, infinite=not args.plot)
    penalty = checked_penalty(inputs.penalty(args), source.states)
    inputs.start_jax(args)
    from aoii_jax._api.compare import RIVALS, compared, table_of

    rows = {row.policy: row for row in compared(source, channel, budget, penalty, args.seed)}
    for kind in KINDS.keys() - rows.keys():
        warn(
            f"policy {kind} is left out: it is not for this problem; solve --policy {kind} says why"
        )
    if args.plot:
        budgets = budget * np.geomspace(0.2, 5, 11)
        curves = compared(source, channel, budgets, penalty, args.seed, with_aoi=False)
        table = table_of(curves, source, channel)
        pictures.save(args.plot, aoii.plots.frontiers(table, pictures.panels()[0]))

    figures = {name: row.record() for name, row in rows.items()}
    for own in figures.values():
        own |= {f"gain_over_{name}": _gain(own, figures.get(name)) for name in _BASELINES}
    if args.json:
        solved = {name: records(row.exact)[0] for name, row in rows.items() if row.exact}
        blank = dict.fromkeys(solved["estimate"])
        policies = {name: solved.get(name, blank) | own for name, own in figures.items()}
        absent = dict.fromkeys([*KINDS, *RIVALS])
        print(json_text(context(source, penalty) | {"policies": absent | policies}))
    else:
        show(channel.summary(source.unit))
        time, rate = channel.units(source.unit)
        _show(figures, "mean penalty" if penalty else f"mean AoII{time and ' in'}{time}", rate)
    return 0 if all(row.exact.converged for row in rows.values() if row.exact) else 1


def _gain(own: dict[str, Any], baseline: dict[str, Any] | None) -> float | None:
    if baseline is None:
        return None
    return 1 - own["mean_penalty"] / baseline["mean_penalty"] if baseline["mean_penalty"] else 0.0


def _show(figures: dict[str, dict[str, Any]], mean: str, rate: str) -> None:
    baselines = [name for name in _BASELINES if name in figures]
    header = ["policy", mean, "standard error", f"rate{rate}", "mean AoI", *baselines]
    header[5] = f"gain over {header[5]}"
    lines = [
        [
            name,
            number(own["mean_penalty"]),
            f"{own['mean_penalty_error']:.2g}" if own["simulated"] else "exact",
            number(own["rate"]),
            f"{own['mean_aoi']:.3g}",
            *(f"{own[f'gain_over_{other}']:z.1%}" for other in baselines),
        ]
        for name, own in figures.items()
    ]
    show([header, *lines])
