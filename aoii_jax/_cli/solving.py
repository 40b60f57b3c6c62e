"""The commands `solve` and `frontier`."""

from argparse import Namespace
from typing import Any

import aoii_jax as aoii
from aoii_jax._api.records import records
from aoii_jax._cli import inputs, pictures
from aoii_jax._cli.channels import given_channel
from aoii_jax._cli.records import write_records
from aoii_jax._cli.summary import show_solution
from aoii_jax._files.files import json_text
from aoii_jax._files.policies import stored_penalty
from aoii_jax._model.chain import Chain
from aoii_jax._model.channels import Channel
from aoii_jax._model.errors import InputError
from aoii_jax._model.penalty import Penalty, checked_penalty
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
        about = context(source, penalty) | {"method": args.method}
        print(json_text(records(best)[0] | about | {"history": vars(best.history)}))
    else:
        show_solution(best, args.policy)
        if args.policy == "estimate" and len(source) in _CHEAP_PAIRS and _takes_pairs(channel):
            gain = "may do better" if channel.late else "finds the optimum over all policies"
            print(f"\n--policy pair {gain}, and is quick at this size.")
    return 0 if best.converged else 1


def _takes_pairs(channel: Channel) -> bool:
    from aoii_jax._api.channels import FAMILIES

    return FAMILIES[channel.family].class_of("pair") is not None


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
    return write_records(args, records(rows), **context(source, penalty))


def context(source: Source | Chain, penalty: Penalty | None) -> dict[str, Any]:
    """What JSON output says of the problem."""
    return {"states": source.states, "unit": source.unit, "penalty": stored_penalty(penalty)}
