"""The commands `fit`, `tune` and `replay`."""

import sys
from argparse import Namespace
from typing import Any

import numpy as np

import aoii_jax as aoii
from aoii_jax._cli import inputs, pictures
from aoii_jax._cli.channels import given_channel
from aoii_jax._cli.readings import log_options, show_reading
from aoii_jax._cli.terminal import number, show
from aoii_jax._cli.verdicts import show_verdict
from aoii_jax._files.files import json_text
from aoii_jax._files.policies import stored_penalty
from aoii_jax._files.sources import source_fields, source_text
from aoii_jax._model.chain import matrix_of
from aoii_jax._model.channels import channel_of
from aoii_jax._model.errors import InputError, warn
from aoii_jax._model.kinds import kind_of
from aoii_jax._model.progress import working
from aoii_jax._model.text import in_unit

_MOST_ROWS = 60


def fit(args: Namespace) -> int:
    if args.json and args.output == "-":
        raise InputError("--json and --output - both print; give one of them")
    inputs.check_outputs(args, args.log)
    with working("reading the log"):
        result = aoii.fit(args.log, slotted=args.slotted, **log_options(args))
    source = result.source
    if args.output == "-":
        show_reading(result.reading, sys.stderr)
        if result.slot:
            print(_slot(result), file=sys.stderr)
        # JSON spells control characters out, so a name can neither steer a terminal nor change.
        plain = all(name.isprintable() for name in source.states)
        print(source_text(source, as_json=not plain), end="")
        return 0
    if args.output:
        aoii.write_source(args.output, source)
    if args.json:
        skipped = ("source",) if args.slotted else ("source", "slot", "slot_unit")
        evidence = {name: value for name, value in vars(result).items() if name not in skipped}
        print(json_text({"states": source.states} | source_fields(source) | evidence))
        return 0

    show_reading(result.reading, sys.stdout)
    if result.slot:
        print(_slot(result))
    time = in_unit("slots" if args.slotted else source.unit)
    changes = result.counts.sum(1) - result.counts.diagonal()
    total = number(result.time_in_state.sum())
    print(f"{len(source)} states, {changes.sum()} changes in {total}{time}\n")
    stays = zip(source.states, result.time_in_state, changes, strict=True)
    show([["state", f"time in{time}", "changes"], *([s, number(t), n] for s, t, n in stays)])
    print()
    pairs = np.argwhere(result.counts)
    rows = [
        [
            source.states[i],
            source.states[j],
            result.counts[i, j],
            number(matrix_of(source)[i, j]),
            f"{result.standard_errors[i, j]:.2g}",
        ]
        for i, j in pairs[:_MOST_ROWS]
    ]
    rate = f"rate{in_unit(source.unit, per=True)}"
    heading = ("steps", "probability") if args.slotted else ("changes", rate)
    show([["from", "to", *heading, "standard error"], *rows])
    if len(pairs) > _MOST_ROWS:
        print(f"and {len(pairs) - _MOST_ROWS} more; --json has them all")
    return 0


def _slot(result: Any) -> str:
    return f"one slot: {number(result.slot)}{in_unit(result.slot_unit)}"


def tune(args: Namespace) -> int:
    if args.output == "-":
        raise InputError("--output needs a file; --json prints the result")
    inputs.check_outputs(args, args.log)
    penalty = inputs.penalty(args)
    with working("reading the log"):
        log = aoii.read_log(args.log, **log_options(args))
    inputs.start_jax(Namespace(device=None, no_cache=args.no_cache))
    with working("tuning"):
        tuned = aoii.tune(log, args.budget, args.burst, args.mu, penalty, seed=args.seed)
    if args.output:
        aoii.save_policy(args.output, tuned)
    if args.plot and tuned.verdict:
        _draw(args.plot, tuned.verdict)
    elif args.plot:
        warn("there is no verdict to draw")
    if args.json:
        policy = {"kind": kind_of(tuned.policy).name, **tuned.policy._asdict()}
        print(json_text(vars(tuned) | {"policy": policy, "penalty": stored_penalty(tuned.penalty)}))
        return 0
    show_reading(tuned.reading, sys.stdout)
    budget, scores = number(args.budget), tuned.validation.items()
    promise = f"at most {number(args.burst)} + {budget} T samples in any T{in_unit(tuned.unit)}"
    print()
    show(
        [
            ["rule", _rule(tuned)],
            ["budget", promise if args.burst < np.inf else f"aims at {budget}, with no guarantee"],
            ["validation", ", ".join(f"{name} {score:.2f}" for name, score in scores) or "none"],
            ["certificate", "none: it is tuned on a log"],
        ]
    )
    if run := tuned.verdict:
        print(f"\nA policy tuned on the start of the log, replayed on the last {_extent(run)}:\n")
        show_verdict(run, bool(penalty))
    else:
        print("\nThe log is too short to tell whether the policy beats a debounce.")
    return 0


def replay(args: Namespace) -> int:
    inputs.check_outputs(args, args.log, args.policy_file)
    policy, penalty = aoii.load_policy(args.policy_file), inputs.penalty(args)
    with working("replaying the log"):
        run = aoii.replay(
            args.log,
            policy,
            given_channel(args, channel_of(policy.mu)),
            args.seed,
            runs=args.runs,
            penalty=penalty,
            **log_options(args),
        )
    if args.plot:
        _draw(args.plot, run)
    if args.json:
        print(json_text(run))
        return 0
    show_reading(run.reading, sys.stdout)
    print(f"{_extent(run)}\n")
    show_verdict(run, bool(penalty or policy.penalty))
    return 0


def _rule(tuned: Any) -> str:
    from aoii_jax._tuning.ladders import FAMILIES  # which loads JAX

    if not isinstance(tuned.policy, aoii.PacedPolicy):
        return FAMILIES[tuned.rule]
    if len(tuned.policy.holds) > 1:
        return f"{FAMILIES[tuned.rule]}; paced by the bucket"
    reason = "nothing beat it across the log" if tuned.validation else "the log is short"
    return f"a fixed debounce of {tuned.fallback:.3g}{in_unit(tuned.unit)}, since {reason}"


def _extent(run: Any) -> str:
    return f"{run.changes} changes in {number(run.observed_time)}{in_unit(run.unit)}"


def _draw(path: str, run: Any) -> None:
    pictures.save(path, aoii.plots.verdict(run, pictures.panels(2)))
