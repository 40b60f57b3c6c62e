"""However a generator or a table of weights is saved, it is read right or refused.

For a long run: `python -m tests.files.test_saved_matrices 30000`.
"""

import sys
import tempfile
import warnings
from collections import Counter
from functools import partial
from pathlib import Path
from random import Random

import numpy as np
import pandas as pd
import pytest

import aoii_jax as aoii
from tests.files.saving import saved_matrix
from tests.helpers import close

ADDED = ["w tysiącach", "gånger 60", "÷ 3600", "# divide by 24", "Q * 0.5", "单位：千分之一", "x60"]


def named_matrix(path, kind, **options):
    """The states, if the file names them, and the matrix."""
    if kind == "source":
        source = aoii.read_source(path, **options)
        return list(source.states), source.generator
    weights = aoii.read_weights(path, **options)
    return list(getattr(weights, "columns", ())), np.asarray(weights)


def outcome(seed, path):
    saved = saved_matrix(seed)
    path.write_bytes(saved.text.encode())
    with warnings.catch_warnings(action="ignore", category=aoii.AoIIWarning):
        try:
            states, matrix = named_matrix(path, saved.kind)
        except aoii.InputError:
            return "refused"
    if saved.states and sorted(states) == sorted(saved.states):
        order = [states.index(state) for state in saved.states]
        matrix = matrix[np.ix_(order, order)]
    elif saved.states:
        return f"wrong states at {seed}"
    right = matrix.shape == saved.matrix.shape and np.allclose(matrix, saved.matrix, rtol=1e-9)
    return "right" if right else f"wrong at {seed}"


def test_a_saved_matrix_is_read_right_or_refused(tmp_path):
    outcomes = Counter(outcome(seed, tmp_path / "table") for seed in range(1000))
    assert set(outcomes) == {"right", "refused"}
    assert outcomes["refused"] < 0.1 * outcomes.total()


def with_added_line(seed, path):
    """A line that scales the table, in words that no list has, must be applied or quoted."""
    saved, rng = saved_matrix(seed), Random(seed)
    line, lines = rng.choice(ADDED), saved.text.splitlines()
    lines.insert(rng.choice([0, 0, len(lines)]), line + "\n" * rng.randrange(3))
    path.write_text("\n".join(lines) + "\n", "utf-8")
    with warnings.catch_warnings(record=True, action="always") as said:
        try:
            named_matrix(path, saved.kind)
        except aoii.InputError:
            return "refused"
    text = " ".join(str(notice.message) for notice in said)
    return "quoted" if line[:8] in text or " more was not" in text else f"passed over at {seed}"


def as_frame(seed):
    """A frame must be matched by its names as the same table in a file is, or be refused too."""
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 5)
    names = [["idle", "busy", "down", "off", "new"], [1, 2, 3, 5, 8], [-1, 0, 1, 2, 3]][seed % 3]
    rows, columns = names[:n], names[(odd := rng.integers(4) // 3) :][:n]
    shares, order = rng.dirichlet(np.ones(n), n), rng.permutation(n)
    columns = np.array(columns, float if seed % 3 and rng.random() < 0.5 else object)
    frame = pd.DataFrame(shares[:, order], pd.Index(rows, name="state"), columns[order])
    return frame, None if odd else shares


def test_an_added_line_is_never_passed_over(tmp_path):
    outcomes = Counter(with_added_line(seed, tmp_path / "table") for seed in range(400))
    assert set(outcomes) == {"quoted", "refused"}


def test_a_frame_and_its_file_are_read_alike(tmp_path):
    for seed in range(90):
        frame, shares = as_frame(seed)
        frame.to_csv(path := tmp_path / "table")
        for read in (partial(aoii.Chain, frame), partial(aoii.read_source, path, slotted=True)):
            if shares is None:
                with pytest.raises(aoii.InputError):
                    read()
            else:
                close(read().probabilities, shares, 1e-12)


def test_whole_numbers_under_a_header_are_no_names(tmp_path):
    assert outcome(13804, tmp_path / "table") == "right"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for run in (outcome, with_added_line):
            print(Counter(run(seed, Path(folder, "table")) for seed in range(int(sys.argv[1]))))
