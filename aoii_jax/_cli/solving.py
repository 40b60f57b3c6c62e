"""The commands `solve`, `frontier` and `compare`."""

from argparse import Namespace
from typing import Any

import numpy as np

import aoii_jax as aoii
from aoii_jax._api.records import records
from aoii_jax._cli import inputs, pictures
from aoii_jax._cli.channels import given_channel
from aoii_jax._cli.records import write_records
from aoii_jax._cli.summary import show_solution
from aoii_jax._cli.terminal import number, show
from aoii_jax._files.files import json_text
from aoii_jax._files.policies import stored_penalty
from aoii_jax._model.chain import Chain
from aoii_jax._model.checks import positive
from aoii_jax._model.errors import InputError, LimitError, warn
from aoii_jax._model.kinds import KINDS, POISSON
from aoii_jax._model.penalty import Penalty, checked_penalty, departures
from aoii_jax._model.progress import working
from aoii_jax._model.source import Source

_CHEAP_PAIRS = range(3, 33)  # states; with two, pairs are no better


def method_options(args: Namespace) -> dict[str, Any]:
    """The arguments that `solve`, `frontier` and `solve_batch` share."""
    names = "policy method tolerance max_panels cost_tolerance rate_tolerance steps"
    return {name: getattr(args, name) for name in names.split()}


def solve(args: Namespace) -> int:
    if args.output == "-":
        raise InputError("--output needs a file; --json prints the solution")
    inputs.check_outputs(args, args.source)
    channel = given_channel(args)
    source = inputs.source(args, args.source, channel)
    penalty = checked_penalty(inputs.penalty(args), source.states)
    inputs.start_jax(args)
    with working("solving"):
        best = aoii.solve(
            source, channel, args.budget, price=args.price, penalty=penalty, **method_options(args)
        )
    if args.output:
        aoii.save_policy(args.output, best)
    if args.plot:
        axes = pictures.panels(2)
        aoii.plots.thresholds(best, axes[0])
        aoii.plots.convergence({args.method: best}, axes[1])
        pictures.save(args.plot, axes[0])
    if args.json:
        context = _context(source, penalty) | {"method": args.method}
        print(json_text(records(best)[0] | context | {"history": vars(best.history)}))
    else:
        show_solution(best, args.policy)
        if args.policy == "estimate" and len(source) in _CHEAP_PAIRS and channel.model != "delay":
            gain = "may do better" if channel.late else "finds the optimum over all policies"
            print(f"\n--policy pair {gain}, and is quick at this size.")
    return 0 if best.converged else 1


def frontier(args: Namespace) -> int:
    inputs.check_outputs(args, args.source)
    channel, (name, amounts) = given_channel(args), inputs.goals(args)
    source = inputs.source(args, args.source, channel)
    penalty = checked_penalty(inputs.penalty(args), source.states)
    inputs.start_jax(args)
    options = {f"{name}s": amounts, **method_options(args)}
    with working("solving"):
        rows = aoii.frontier(source, channel, penalty=penalty, **options)
    if args.plot:
        pictures.save(args.plot, aoii.plots.frontiers({args.policy: rows}, pictures.panels()[0]))
    return write_records(args, records(rows), **_context(source, penalty))


def compare(args: Namespace) -> int:
    inputs.check_outputs(args, args.source)
    channel = given_channel(args)
    source = inputs.source(args, args.source, channel)
    budget = positive("the budget", args.budget, infinite=not args.plot)
    penalty = checked_penalty(inputs.penalty(args), source.states)
    inputs.start_jax(args)
    results, curves = {}, {}
    for kind in KINDS:
        if kind == POISSON.name and channel.slots:
            warn(f"policy {kind} is left out: it is for continuous time")
            continue
        if kind == POISSON.name and {"grace", "cap"} & set(departures(penalty)):
            warn(f"policy {kind} is left out: it takes no grace and no cap")
            continue
        try:
            with working(f"solving for {KINDS[kind].description}"):
                results[kind] = aoii.solve(source, channel, budget, kind, penalty=penalty)
                if args.plot:
                    curves[kind] = aoii.frontier(
                        source, channel, budget * np.geomspace(0.2, 5, 11), kind, penalty=penalty
                    )
        except LimitError as error:
            warn(f"policy {kind} is left out: {error}")
    if args.plot:
        pictures.save(args.plot, aoii.plots.frontiers(curves, pictures.panels()[0]))

    gains = {
        kind: {f"gain_over_{x}": _gain(best, results.get(x)) for x in ("single", "poisson")}
        for kind, best in results.items()
    }
    if args.json:
        policies = {kind: records(best)[0] | gains[kind] for kind, best in results.items()}
        print(json_text(_context(source, penalty) | {"policies": dict.fromkeys(KINDS) | policies}))
    else:
        time, rate = channel.units(source.unit)
        show(channel.summary(source.unit))
        header = [
            "policy",
            "mean penalty" if penalty else f"mean AoII{time and ' in'}{time}",
            f"rate{rate}",
            "gain over single",
            "gain over poisson",
        ]
        rows = [
            [
                kind,
                number(best.mean_penalty),
                number(best.rate),
                *("-" if g is None else f"{g:z.1%}" for g in gains[kind].values()),
            ]
            for kind, best in results.items()
        ]
        show([header, *rows])
    return 0 if all(best.converged for best in results.values()) else 1


def _gain(best: Any, baseline: Any) -> float | None:
    if baseline is None:
        return None
    return 1 - best.mean_penalty / baseline.mean_penalty if baseline.mean_penalty else 0.0


def _context(source: Source | Chain, penalty: Penalty | None) -> dict[str, Any]:
    return {"states": source.states, "unit": source.unit, "penalty": stored_penalty(penalty)}
