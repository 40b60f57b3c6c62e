"""What the commands that read a log share: its options, and the report of what was read."""

from argparse import Namespace
from typing import Any, TextIO

from aoii_jax._model.text import printable, quoted

_OPTIONS = (
    "unit time state device missing max_gap since until time_unit time_format dayfirst "
    "timezone select decimal encoding end duration gap_state where carry ignore sort"
)


def log_options(args: Namespace) -> dict[str, Any]:
    bins = args.bins and ",".join(args.bins).split(",")
    return {name: getattr(args, name) for name in _OPTIONS.split()} | {"bins": bins}


def show_reading(reading: Any, stream: TextIO) -> None:
    columns = (f"{role} {quoted(names)}" for role, names in reading.columns.items() if names)
    unit = reading.time_unit and f"; numbers are in {printable(reading.time_unit)}"
    cut = f", after {reading.cut:.1%} was cut off" if reading.cut else ""
    plan = reading.plan and f"read as: {reading.plan}\n"
    print(
        f"columns: {'; '.join(columns)}{unit or ''}\n"
        f"{plan}rows used: {reading.rows_used} of {reading.rows}; "
        f"time dropped: {reading.dropped:.1%}{cut}",
        file=stream,
    )
