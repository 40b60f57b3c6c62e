"""The command `check`: whether this machine gives the right answers, and how fast."""

import platform
import time
from argparse import Namespace
from importlib.metadata import version
from typing import Any

import numpy as np

import aoii_jax as aoii
from aoii_jax._cli import inputs
from aoii_jax._cli.terminal import show
from aoii_jax._files.files import json_text
from aoii_jax._model.progress import working

_CHAIN = [[0.558, 0.227, 0.215], [0.009, 0.564, 0.427], [0.23, 0.122, 0.648]]
_BATCHES = (512, 8), (16, 128)  # problems and states
_ACCURACY = 1e-7


def check(args: Namespace) -> int:
    inputs.start_jax(args)
    import jax

    from aoii_jax._runtime.precision import with_float64
    from aoii_jax._runtime.programs import default_device

    def tell(*rows: list[str]) -> None:
        if not args.json:
            show(rows)
            print(flush=True)

    versions = {"aoii": aoii.__version__, "Python": platform.python_version()}
    versions |= {name: version(name) for name in ("jax", "jaxlib", "numpy")}
    (device,), cpu = with_float64([default_device()]), jax.local_devices(backend="cpu")[0]
    about = {"devices": ", ".join(map(_name, jax.devices())), "checked": _name(device)}
    note = [["GPU", "JAX finds none"]] * all(one.platform == "cpu" for one in jax.devices())
    tell(*map(list, (versions | about).items()), *note)

    with jax.default_device(device), working("solving"):
        answers = _answers()
    lines = ([x["problem"], f"{x['mean']:.9f}", _verdict(x["right"])] for x in answers)
    tell(["problem", "mean AoII", "answer"], *lines)
    with working("timing"):
        batches = [row for size in _BATCHES for row in _timed(*size, [cpu, device])]
    tell(
        ["batch", "device", "first call", "compiled", "answers"],
        *(
            [
                f"{x['problems']} of {x['states']} states",
                x["device"],
                *(f"{x[name]:.2f} s" for name in ("first_seconds", "seconds")),
                _verdict(x["right"]),
            ]
            for x in batches
        ),
    )
    right = all(row["right"] for row in answers + batches)
    report = {"versions": versions, **about, "answers": answers, "batches": batches, "right": right}
    print(json_text(report) if args.json else f"the answers are {_verdict(right)}")
    return 0 if right else 1


def _answers() -> list[dict[str, Any]]:
    """Optima that were found by other methods; the tests have them too."""
    ternary, slots = aoii.examples.ternary(), aoii.Slots(0.3)
    known = {
        "continuous time": (aoii.solve(ternary, 1, 0.1), 0.6803217258),
        "a small budget": (aoii.solve(ternary, 1, 1e-6), 0.9410482338),
        "pairs in slots": (aoii.solve(_CHAIN, slots, 0.03, "pair"), 1.456625244),
    }
    return [
        {"problem": name, "mean": best.mean_aoii, "known": mean, "right": _agrees(best, mean)}
        for name, (best, mean) in known.items()
    ]


def _timed(count: int, size: int, devices: list[Any]) -> list[dict[str, Any]]:
    """One batch on each device. All must be certified, and agree with the first device."""
    Qs = np.stack([aoii.examples.random(size, seed).generator for seed in range(count)])
    rows, means = [], None
    for device in dict.fromkeys(devices):
        seconds = []
        for _ in range(2):
            start = time.perf_counter()
            found = aoii.solve_batch(Qs, 1.0, 0.05, devices=[device], progress=False)
            seconds.append(time.perf_counter() - start)
        means = found.mean_aoii if means is None else means
        times = {"first_seconds": seconds[0], "seconds": seconds[1], "right": _agrees(found, means)}
        rows.append({"problems": count, "states": size, "device": _name(device)} | times)
    return rows


def _agrees(found: Any, means: Any) -> bool:
    return bool(np.all(found.converged) and np.allclose(found.mean_aoii, means, _ACCURACY, 0))


def _name(device: Any) -> str:
    return f"{device.device_kind} #{device.id}"


def _verdict(right: bool) -> str:
    return "right" if right else "WRONG"
