"""However a log is saved, it is read right, refused, or read with a warning that mends it.

For a long run: `python -m tests.logs.test_saved_logs 30000`.
"""

import re
import shlex
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import aoii_jax as aoii
from tests.logs.saving import saved_log


def hours(log):
    totals = np.bincount(log.state, log.duration, len(log.states))
    return {state: total for state, total in zip(log.states, totals, strict=True) if total}


def offered(key, messages):
    """The values that warnings or errors offer for an option."""
    return re.findall(
        rf"\b{key}='(.+?)'", " ".join(str(getattr(m, "message", m)) for m in messages)
    )


def outcome(seed, path):
    """It is "warned" if devices were joined, and the option in the warning gives the truth."""
    saved = saved_log(seed)
    path.write_bytes(saved.text.encode())

    def is_right(**options):
        log = aoii.read_log(path, unit="h", **saved.options | options)
        return hours(log) == pytest.approx(saved.hours, rel=1e-9)

    with warnings.catch_warnings(record=True, action="always", category=aoii.AoIIWarning) as said:
        try:
            if is_right():
                return "right"
        except aoii.InputError:
            return "refused"
        is_mended = any(is_right(device=name) for name in offered("device", said))
    return "warned" if is_mended else f"wrong at {seed}"


def with_added_column(seed, path):
    """A column of any name that changes what a log means must be quoted, in a file and a frame."""
    rng = np.random.default_rng(seed)
    size, name = rng.choice([12, 40, 200]), rng.choice(["x", "Tier", "poste", "wartość", "col3"])
    states = np.array(["run", "stop", "set-up"])[np.cumsum(rng.integers(1, 3, size + 1)) % 3]
    gaps = rng.integers(5, 300, size)
    times = pd.Timestamp("2024-03-13") + pd.to_timedelta(gaps.cumsum(), "min")
    added = [
        np.array(["ada", "ben", "cleo"])[np.arange(size) * 3 // size],  # subjects, one by one
        np.arange(size) * 2 // size + 7,
        states[1:],  # the new state, beside the one that was left
        times + pd.to_timedelta(np.roll(gaps, -1) * rng.uniform(0.2, 0.9, size), "min").round("s"),
        np.where(np.arange(size) < size // 2, "+01:00", "+02:00"),
    ][seed % 5]
    frame = pd.DataFrame({"time": times, "state": states[:-1], name: added})
    frame = frame[:: rng.choice([1, -1])]
    frame.to_csv(path, index=False)
    for log in (path, frame):
        with warnings.catch_warnings(record=True, action="always") as said:
            try:
                aoii.read_log(log, unit="h")
            except aoii.InputError as error:
                said.append(error)
        if not any(f"'{name}'" in str(getattr(m, "message", m)) for m in said):
            return f"passed over at {seed}"
    return "quoted"


def test_an_added_column_is_never_passed_over(tmp_path):
    assert {with_added_column(seed, tmp_path / "log") for seed in range(50)} == {"quoted"}


def test_a_saved_log_is_read_right_or_refused(tmp_path):
    outcomes = Counter(outcome(seed, tmp_path / "log") for seed in range(200))
    assert set(outcomes) == {"right", "refused"}
    assert outcomes["refused"] < 0.3 * outcomes.total()


@pytest.mark.filterwarnings("ignore::aoii_jax.AoIIWarning")
def test_the_printed_plan_gives_the_same_reading(tmp_path):
    path = tmp_path / "log"
    for seed in range(200, 250):
        if outcome(seed, path) == "right":
            options = saved_log(seed).options
            found = aoii.read_log(path, unit="h", **options)
            again = aoii.read_log(path, unit="h", **options | as_options(found.reading.plan))
            assert (hours(again), again.reading) == (hours(found), found.reading), seed


@pytest.mark.parametrize("seed", [920, 1149, 1850, 8039, 8279, 9591])
def test_what_a_long_run_found(tmp_path, seed):
    assert outcome(seed, tmp_path / "log") == "refused"


@pytest.mark.parametrize("seed", [2525, 9170])
def test_devices_that_the_cells_cannot_prove_get_a_warning(tmp_path, seed):
    assert outcome(seed, tmp_path / "log") == "warned"


def as_options(flags):
    said = shlex.split(flags)
    pairs = list(zip(said[::2], said[1::2], strict=True))
    time = [value for flag, value in pairs if flag == "--time"]
    return {flag[2:]: value for flag, value in pairs} | {"time": time}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for run in (outcome, with_added_column):
            print(Counter(run(seed, Path(folder, "log")) for seed in range(int(sys.argv[1]))))
