"""The commands, with their options and help."""

import argparse
from typing import Any

from aoii_jax import __version__
from aoii_jax._cli import options

_POLICY_FILE = "a file from the --output of aoii solve or aoii tune"
_VERDICT = "the trade-off beside simple rules, and the bucket over time"


def parser() -> argparse.ArgumentParser:
    """The parser. Each command sets `run` to the "module:function" that carries it out."""
    root = argparse.ArgumentParser(
        prog="aoii",
        description="Find when a sensor should send updates, so that a remote monitor's Age of "
        "Incorrect Information (AoII) is least within a message budget.",
        epilog="Try: aoii solve ternary --mu 1 --budget 0.2. The exit status is 0 on success, 1 if "
        "a solve did not converge, and 2 on bad input.",
        allow_abbrev=False,
    )
    root.add_argument("--version", action="version", version=f"aoii {__version__}")
    commands = root.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(run: str, summary: str, example: str) -> Any:
        name = run.split(":")[1]
        sub = commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            epilog=f"Example: aoii {name} {example}",
            allow_abbrev=False,
        )
        sub.set_defaults(run=run)
        sub.add_argument("--json", action="store_true", help="print one strict JSON object")
        return sub

    sub = command(
        "solving:solve", "find the best policy within a budget", "ternary --mu 1 --budget 0.2"
    )
    options.problem(sub)
    options.goal(sub)
    options.kind(sub)
    options.method(sub)
    options.output(sub, "save the policy as JSON")
    options.plot(sub, "the thresholds, and the history of the search")

    sub = command(
        "assessing:evaluate",
        "compute the mean AoII and rate of a policy",
        "ternary --mu 1 --thresholds 0.3 1.5 2.5",
    )
    options.problem(sub, mu_required=False)
    options.given_policy(sub)
    options.plot(sub, "the contour map around the policy, for a source of 2 states")

    sub = command(
        "solving:frontier", "solve for a range of budgets", "ternary --mu 1 --budget 0.01:0.5:20"
    )
    options.problem(sub)
    options.goal(sub, many=True)
    options.kind(sub)
    options.method(sub)
    options.output(sub, "write a .csv or .json file instead of printing CSV")
    options.plot(sub, "mean AoII against the budget")

    sub = command(
        "comparing:compare",
        "set all policies side by side, with periodic sampling and the best for the AoI",
        "ternary --mu 1 --budget 0.2",
    )
    options.problem(sub)
    sub.add_argument("--budget", type=float, required=True, help=options.BUDGET)
    sub.add_argument("--seed", type=int, default=0, help="of the simulations (default: 0)")
    options.plot(sub, "mean AoII of each policy, for budgets around this one")

    sub = command(
        "assessing:simulate",
        "simulate a policy, beside its computed averages",
        "ternary --mu 1 --budget 0.2",
    )
    options.problem(sub, mu_required=False)
    group = options.given_policy(sub)
    group.add_argument("--period", type=float, help="sample this often, whatever the source does")
    group.add_argument(
        "--aoi-threshold", type=float, metavar="AGE", help="sample when the AoI has reached this"
    )
    group.add_argument("--budget", type=float, help="simulate the best policy within this budget")
    sub.add_argument(
        "--policy",
        choices=options.POLICIES,
        default="estimate",
        help="its kind (default: estimate)",
    )
    sub.add_argument(
        "--jumps", type=int, default=10_000, help="of the source, per replication (default: 10000)"
    )
    sub.add_argument("--replications", type=int, default=1024, help="default: 1024")
    sub.add_argument("--seed", type=int, default=0, help="default: 0")
    options.plot(sub, "a sample path")

    sub = command(
        "batch:batch",
        "solve every combination of sources, channels and budgets",
        "a.csv stack.npy --mu 1 5 --budget 0.01:0.5:20 --output results.csv",
    )
    options.problem(sub, many=True)
    options.goal(sub, many=True)
    options.kind(sub)
    options.method(sub)
    options.output(
        sub,
        "write a .csv or .json file; finished chunks are kept in FILE.parts, and the same "
        "command resumes from them",
    )
    sub.add_argument(
        "--chunk-size", type=int, metavar="N", help="problems per saved chunk (default: by size)"
    )
    options.memory(sub)

    sub = command(
        "fleet:allocate",
        "share one budget among many sources",
        "a.csv b.csv --mu 1 5 --budget 0.3 --policies policies",
    )
    options.problem(sub, many=True, each=True)
    sub.add_argument(
        "--budget", type=float, required=True, help=f"{options.BUDGET}, of all together"
    )
    options.kind(sub, options.POLICIES[:2])
    options.output(sub, "write a row for each source to a .csv or .json file")
    sub.add_argument("--policies", metavar="FOLDER", help="save each source's policy there")
    options.memory(sub)

    sub = command(
        "logs:fit",
        "estimate the generator, or the probability matrix, from a state log",
        "log.csv --time ts --state status --unit h --output Q.csv",
    )
    options.log(
        sub,
        "the time unit of the rates, and so of mu, the budget and the thresholds: s, min, h, "
        "d, ...; required, except with --slotted",
        False,
    )
    sub.add_argument(
        "--slotted",
        action="store_true",
        help="each row is one slot: fit a probability matrix. Times, if any, must be evenly spaced",
    )
    options.output(sub, "write the source as .csv or .json, or as CSV to standard output for -")

    sub = command(
        "logs:tune",
        "make a policy from a state log that cannot overspend",
        "log.csv --unit h --budget 0.02 --output policy.json",
    )
    options.log(sub, "the time unit of the budget, mu and the thresholds: s, min, h, d, ...", True)
    sub.add_argument("--budget", type=float, required=True, help=options.BUDGET)
    sub.add_argument(
        "--burst",
        type=float,
        default=20.0,
        help="any time T holds at most BURST + BUDGET * T samples; inf gives plain thresholds "
        "with no such guarantee (default: 20)",
    )
    sub.add_argument("--mu", type=float, default=float("inf"), help=f"{options.MU} (default: inf)")
    options.no_slots(sub)
    sub.add_argument("--seed", type=int, default=0, help="default: 0")
    options.penalty(sub)
    options.cache(sub)
    options.output(sub, "save the policy as JSON")
    options.plot(sub, _VERDICT)

    sub = command(
        "logs:replay",
        "run a saved policy over a state log",
        "log.csv policy.json --time ts --state status --since 70%",
    )
    options.log(sub, "the time unit (default: the policy's)", False)
    sub.add_argument("policy_file", metavar="POLICY", help=_POLICY_FILE)
    either = sub.add_mutually_exclusive_group()
    either.add_argument("--mu", type=float, help=f"{options.MU} (default: the policy's)")
    options.delay(sub, either)
    options.no_slots(sub)
    options.penalty(sub)
    sub.add_argument(
        "--runs", type=int, help="of the simulated channel (default: 20, fewer on a long log)"
    )
    sub.add_argument("--seed", type=int, default=0, help="default: 0")
    options.plot(sub, _VERDICT)

    sub = command(
        "export:export",
        "write a saved policy for a sensor or an alerting system",
        "policy.json --to c --output policy.h",
    )
    sub.add_argument("policy_file", metavar="POLICY", help=_POLICY_FILE)
    sub.add_argument("--to", required=True, choices=("c", "esphome", "prometheus"))
    sub.add_argument("--unit", help="of the policy's times, if its file has none, or slot")
    sub.add_argument(
        "--name", default="aoii", help="the prefix in C, the sensor or the alert (default: aoii)"
    )
    sub.add_argument("--on", metavar="STATE", help="which of two states is on, or firing")
    sub.add_argument(
        "--expr", default="state == 1", help="the alert's expression (default: state == 1)"
    )
    options.output(sub, "write to this file instead of printing")

    sub = command("check:check", "test and time the library on this machine's device", "--json")
    options.device(sub)
    return root
