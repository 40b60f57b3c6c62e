"""Where the time of one solve goes, by source file, from JAX's profiler."""

import re
import tempfile
from collections import Counter
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import aoii_jax as aoii
from benchmarks.measure import Row, Setting, isolated, solve, standard
from benchmarks.slotted import sticky


def run(setting: Setting) -> Iterator[Row]:
    cases = [("estimate", 8), ("estimate", 256), ("estimate", 512), ("pair", 128), ("late", 16)]
    for kind, n in [("estimate", 3)] if setting.quick else cases:
        kernels, shares = isolated(_shares, kind, n)
        parts = ", ".join(f"{part} {share:.0%}" for part, share in shares if share >= 0.02)
        yield Row(f"profile of a solve, {kind}, N = {n}", f"{kernels:,} kernels run: {parts}")


def _origins(text: str) -> dict[str, str]:
    """The file that each operation of a compiled program comes from, with products apart."""
    files = dict(re.findall(r'^(\d+) ".*?(\w+)\.py"$', text, re.MULTILINE))
    places = dict(re.findall(r"(\d+) \{file_name_id=(\d+)", text))
    frames = dict(re.findall(r"(\d+) \{file_location_id=(\d+)", text))
    return {
        name: files[places[frames[frame]]] + " products" * operation.endswith("dot_general")
        for name, operation, frame in re.findall(
            r'%(\S+) = .*op_name="([^"]*)".*stack_frame_id=(\d+)', text
        )
    }


def _shares(kind: str, n: int) -> tuple[int, list[tuple[str, float]]]:
    import jax

    from aoii_jax._runtime.programs import Program

    late = partial(solve, sticky(n), "pair", aoii.Slots(0.8, "late"))
    task = late if kind == "late" else partial(solve, standard(n), kind)
    call, used = Program.__call__, {}

    def noted(program: Program, *arguments: Any) -> Any:
        used[id(program)] = program.executable
        return call(program, *arguments)

    with patch.object(Program, "__call__", noted):
        task()
    texts = [executable.result().as_text() for executable in used.values()]
    origins = {re.findall(r"HloModule ([^,]+)", text)[0]: _origins(text) for text in texts}
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, profiler_options=options):
            task()
        trace = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    times: Counter[str] = Counter()
    kernels = 0
    for event in (e for plane in trace.planes for line in plane.lines for e in line.events):
        module = dict(event.stats).get("hlo_module")
        if module in origins and not re.match("while|cond|call|end:", event.name):
            times[origins[module].get(event.name, "copies and other")] += event.duration_ns
            kernels += 1
    return kernels, [(part, time / times.total()) for part, time in times.most_common()]
