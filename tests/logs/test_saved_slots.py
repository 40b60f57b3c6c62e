"""However slots are kept, in a file or a frame, no line or column is passed over in silence.

For a long run: `python -m tests.logs.test_saved_slots 5000`.
"""

import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path
from random import Random

import numpy as np

import aoii_jax as aoii
from tests.logs.saving_slots import saved_slots
from tests.logs.test_saved_logs import offered


def counted(log, **options):
    found = aoii.fit(log, slotted=True, **options)
    states = found.source.states
    return {(states[i], states[j]): found.counts[i, j] for i, j in np.argwhere(found.counts)}


def verdict(log, saved):
    """It is "mended" if the device that a message offers gives the true counts."""
    with warnings.catch_warnings(record=True, action="always", category=aoii.AoIIWarning) as said:
        try:
            if counted(log, **saved.options) == saved.counts:
                return "right"
            result = "wrong"
        except aoii.InputError as error:
            result = "refused"
            said.append(error)
        for name in offered("device", said)[:1]:
            mended = saved._replace(options=saved.options | {"device": name})
            if "device" not in saved.options:
                return verdict(log, mended).replace("right", "mended")
    return result


def outcome(seed, path):
    saved = saved_slots(seed)
    saved.table.to_csv(path, index=False, sep=Random(seed).choice(",;\t"))
    found = {verdict(log, saved) for log in (path, saved.table)}
    return found.pop() if len(found) == 1 and found != {"wrong"} else f"{sorted(found)} at {seed}"


def test_a_file_and_its_frame_are_read_right_mended_or_refused(tmp_path):
    outcomes = Counter(outcome(seed, tmp_path / "log") for seed in range(80))
    assert {"right", "mended"} <= set(outcomes) <= {"right", "mended", "refused"}
    assert outcomes["refused"] < 0.1 * outcomes.total()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        print(Counter(outcome(seed, Path(folder, "log")) for seed in range(int(sys.argv[1]))))
