"""The command `allocate`."""

import re
from argparse import Namespace
from pathlib import Path
from typing import Any

import aoii_jax as aoii
from aoii_jax._api.records import records
from aoii_jax._cli import inputs
from aoii_jax._cli.channels import given_channels
from aoii_jax._cli.records import write_records
from aoii_jax._cli.terminal import number, show
from aoii_jax._model.channels import Channel, channel_of
from aoii_jax._model.errors import InputError, SourceError
from aoii_jax._model.penalty import Penalty
from aoii_jax._model.progress import working
from aoii_jax._model.text import printable, quoted

_MOST_ROWS = 40
_TOTALS = "budget mean_penalty rate multiplier lower_bound gap converged equal_split gain"


def allocate(args: Namespace) -> int:
    inputs.check_outputs(args, *args.source)
    if args.policies and Path(args.policies).exists() and not Path(args.policies).is_dir():
        raise InputError(f"--policies needs a folder, but {printable(args.policies)} is a file")
    channels = given_channels(args)
    flag = "mu" if args.mu else "delay" if args.delay else "success"
    sources: dict[str, Any] = {}
    mu, penalties = [], []
    for k, name in enumerate(args.source):
        own_mu, penalty = _own(args, flag, channels, k), _penalty(args, k)
        for label, source in inputs.sources(args, name, own_mu):
            if isinstance(source, SourceError):
                raise SourceError(f"source {quoted([label])}: {source}")
            sources[f"{label} ({len(sources)})" if label in sources else label] = source
            mu.append(own_mu)
            penalties.append(penalty)
    inputs.start_jax(args)
    import jax

    options = {name: getattr(args, name) for name in ("tolerance", "max_panels", "memory_limit")}
    options |= {"penalty": penalties, "devices": jax.devices(args.device)}
    with working("solving"):
        fleet = aoii.allocate(sources, mu, args.budget, args.policy, **options)

    rows = [
        {"source": name, "size": len(best.states or ())} | records(best)[0]
        for name, best in zip(fleet.names, fleet.solutions, strict=True)
    ]
    if args.policies:
        for row, path in zip(rows, _save(Path(args.policies), fleet), strict=True):
            row["file"] = path
    unit = next((best.unit for best in fleet.solutions if best.unit), None)
    if args.output or args.json:
        write_records(args, rows, unit=unit, **{n: getattr(fleet, n) for n in _TOTALS.split()})
    if not args.json and args.output != "-":
        _show(fleet, channel_of(mu), unit, "mean penalty" if any(penalties) else "mean AoII")
    return 0 if fleet.converged else 1


def _own(args: Namespace, name: str, values: list[Any] | None, k: int) -> Any:
    """The value of an option for the k-th source on the command line."""
    if values and len(values) not in (1, len(args.source)):
        raise InputError(
            f"give one --{name}, or one for each of the {len(args.source)} sources, not "
            f"{len(values)}"
        )
    return values[k % len(values)] if values else None


def _penalty(args: Namespace, k: int) -> Penalty | None:
    own = {n: _own(args, n, getattr(args, n), k) for n in ("weights", "power", "grace", "cap")}
    return inputs.penalty(
        Namespace(**vars(args) | own | ({"weights": None} if own["weights"] == "none" else {}))
    )


def _save(folder: Path, fleet: Any) -> list[str]:
    """A number keeps apart the sources whose files have one name."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make {printable(folder)}: {error.strerror}") from None
    paths, digits = [], len(str(len(fleet.names) - 1))
    for k, (name, best) in enumerate(zip(fleet.names, fleet.solutions, strict=True)):
        stem = re.sub(r"[^\w-]+", "_", Path(name).stem)[:50].strip("_")
        paths.append(str(folder / f"{k:0{digits}}-{stem}.json"))
        aoii.save_policy(paths[-1], best)
    return paths


def _show(fleet: Any, channels: Channel, unit: str | None, measure: str) -> None:
    _, rate = channels.units(unit)
    show(
        [
            *channels.summary(unit),
            [f"sum of the {measure}", number(fleet.mean_penalty)],
            ["with an equal split", f"{number(fleet.equal_split)} (gain {fleet.gain:z.1%})"],
            ["rate", f"{number(fleet.rate)}{rate} (budget {number(fleet.budget)})"],
            ["multiplier", number(fleet.multiplier)],
            ["lower bound", f"{number(fleet.lower_bound)} (gap {fleet.gap:.1e})"],
            ["status", "converged" if fleet.converged else "not converged"],
        ]
    )
    print()
    rows = [
        [name, len(best.states), number(best.rate), number(best.mean_penalty)]
        for name, best in zip(fleet.names[:_MOST_ROWS], fleet.solutions, strict=False)
    ]
    show([["source", "states", f"rate{rate}", measure], *rows])
    if len(fleet.names) > _MOST_ROWS:
        print(f"and {len(fleet.names) - _MOST_ROWS} more; --output has them all")
