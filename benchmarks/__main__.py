"""Run the benchmarks, and write their table and pictures."""

import argparse
import os
import platform
import re
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

from benchmarks.measure import Setting, describe_device, isolated

_SUITES = (
    "tasks starts solves breakdown pairs grid evaluation batches lanes methods events tuning "
    "scaling against reading slotted gpu"
)


def _machine() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", "numpy", "scipy"))
    return (
        f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores, JAX on "
        f"{isolated(describe_device)}; Python {platform.python_version()}, {versions}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=_SUITES.split(), default=_SUITES.split())
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that all runs")
    parser.add_argument("--output", type=Path, default=Path("build/benchmarks"), metavar="FOLDER")
    parser.add_argument("--against", metavar="COMMIT", help="also time this commit, by turns")
    args = parser.parse_args()
    if not args.quick:
        os.environ.pop("AOII_CACHE_DIR", None)  # or first calls would not compile
    args.output.mkdir(parents=True, exist_ok=True)

    setting = Setting(args.quick, args.output, args.against)
    lines = [_machine(), "", "| Measure | Result |", "|---|---|"]
    print(*lines, sep="\n")
    for suite in args.only:
        for row in import_module(f"benchmarks.{suite}").run(setting):
            lines.append(f"| {' | '.join(row)} |")
            print(lines[-1], flush=True)
            (args.output / "results.md").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    main()
