"""The batch programs, compiled for an H100 by XLA's own GPU compiler. Nothing is run on it.

It needs the packages `jax-cuda12-plugin` and `nvidia-cuda-nvcc-cu12`, and no GPU. To check some
programs alone: `python -m benchmarks.gpu "late pair 8" "continuous estimate gradient 8"`.
"""

import os
import re
import sys
import time
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

import aoii_jax as aoii
from benchmarks.measure import BUDGET, MU, Row, Setting, isolated

_PROBLEMS = 32
_UNSLOTTED = {"continuous": MU, "delay": aoii.Delay(1 / MU, 4)}
_CASES = [
    *(f"continuous {kind}" for kind in ("estimate", "pair", "single", "poisson")),
    *(f"continuous estimate {extra}" for extra in ("paper", "descent", "gradient", "penalty")),
    *(f"{time} {kind}" for time in ("preempt", "late") for kind in ("estimate", "pair", "single")),
    "preempt estimate gradient",
    "late pair penalty",
    "delay estimate",
    "delay single",
]


class Compiled(NamedTuple):
    """What XLA reports of one program, and what the library expects of it."""

    memory: float  # bytes of working memory
    estimate: float
    kernels: int
    waits: int  # loops of unknown length and conditionals, at each turn of which the device stops
    seconds: float

    def __str__(self) -> str:
        return (
            f"{self.memory / 1e6:,.1f} MB, and {self.estimate / self.memory:.2f} times that "
            f"estimated; {self.kernels:,} kernels; {self.waits} places that wait for the host; "
            f"{self.seconds:.0f} s to compile"
        )


def run(setting: Setting) -> Iterator[Row]:
    if not find_spec("jax_cuda12_plugin"):
        yield Row("programs compiled for an H100", "skipped: jax-cuda12-plugin is not installed")
        return
    names = [f"{case} {size}" for size in (8, 128) for case in _CASES]
    for name in names[:1] if setting.quick else names:
        yield Row(f"for an H100, {_PROBLEMS} problems: {name}", str(isolated(compiled, name)))


def compiled(name: str) -> Compiled:
    """`name` is a timing, "continuous" or "delay"; a policy; any further words; and N."""
    os.environ.update(JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1", JAX_PLATFORMS="cpu")
    import jax

    jax.config.update("jax_enable_x64", True)
    timing, policy, *words, size = name.split()
    mu = _UNSLOTTED.get(timing) or aoii.Slots(0.8, timing)
    method = "paper" if "paper" in words else "gradient" if "descent" in words else "auto"
    penalty = aoii.Penalty(power=2) if "penalty" in words else None

    def solved(Qs: Any) -> Any:
        options = {"method": method, "penalty": penalty, "memory_limit": 1e15}
        return aoii.solve_batch(Qs, mu, BUDGET, policy, **options)

    gradient = "gradient" in words
    function = jax.grad(lambda Qs: solved(Qs).mean_aoii.sum()) if gradient else solved
    shape, start = (_PROBLEMS, int(size), int(size)), time.perf_counter()
    whole = jax.NamedSharding(jax.sharding.Mesh([_h100()], "gpu"), jax.P())
    Qs = jax.ShapeDtypeStruct(shape, np.float64, sharding=whole)
    with patch("aoii_jax._runtime.devices.side_by_side", lambda device: True):
        program = jax.jit(function).lower(Qs).compile()
    seconds, text = time.perf_counter() - start, program.as_text()
    loops = re.findall(r" while\(.*", text)
    return Compiled(
        memory=program.memory_analysis().temp_size_in_bytes,
        estimate=_estimate(shape[-1], mu, policy, method, penalty, gradient),
        kernels=len(re.findall(r" (?:fusion|custom-call)\(", text)),
        waits=sum("known_trip_count" not in loop for loop in loops) + text.count(" conditional("),
        seconds=seconds,
    )


def _estimate(size: int, mu: Any, policy: str, method: str, penalty: Any, gradient: bool) -> float:
    from aoii_jax._api.channels import cost_of, given_of
    from aoii_jax._api.method import Method
    from aoii_jax._model.channels import channel_of
    from aoii_jax._runtime.rounds import bytes_of_lanes

    given = given_of(np.zeros((size, size)), channel_of(mu), cost_of(penalty, size))
    solver = Method(channel_of(mu), policy, method).solver
    solving = bytes_of_lanes(solver, given, solver.tables.ample(size, None), _PROBLEMS)
    return max(solving, gradient * _PROBLEMS * solver.tangent_bytes(given))


def _h100() -> Any:
    from jax.experimental import topologies

    config = Path(__file__).with_name("h100.txtpb").read_text()
    found = topologies.get_topology_desc("h100", "cuda", topology="1x1x1", target_config=config)
    return found.devices[0]


if __name__ == "__main__":
    results = []
    for case in sys.argv[1:]:
        results.append(compiled(case))
        print(f"{case}: {results[-1]}", flush=True)
    sys.exit(not all(one.memory <= one.estimate <= 2 * one.memory for one in results))
