"""Matrices as programs print them and as pandas holds them."""

import numpy as np
import pandas as pd
import pytest

import aoii_jax as aoii
from tests.helpers import close, quiet

P = [[0.9, 0.1], [0.3, 0.7]]


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "matrix.txt").write_text(text)
        return np.asarray(aoii.read_source(tmp_path / "matrix.txt", **options))

    return read


@quiet
@pytest.mark.parametrize(
    "text",
    [
        "  toS2 toS1\nfromS1 0.1 0.9\nfromS2 0.7 0.3\n",
        "  c1 c2\nr1 .9 .1\nr2 .3 .7\n",
        "Transition matrix:\n[[0.9 0.1]\n [0.3 0.7]]\n",
        "[[0.9 0.1]\n [0.3 0.7]]\nEstimated from 500 days\n",
        "tensor([[0.9000, 0.1000],\n        [0.3000, 0.7000]], dtype=torch.float64)\n",
        "[1]\nstate,idle,busy\nidle,0.9,0.1\nbusy,0.3,0.7\n",
    ],
    ids=["depmixS4", "Stata", "NumPy under a title", "NumPy over a note", "PyTorch", "no literal"],
)
def test_probabilities(read, text):
    close(read(text, slotted=True), P, 1e-12)


def test_the_common_factor_that_octave_prints(read):
    text = "Q =\n\nCommon scale factor is 1.0e-03\n\n -1.5 1.5\n 2 -2\n"
    close(read(text)[0], [-1.5e-3, 1.5e-3], 1e-12)


def test_a_note_beside_brackets_is_accounted_for(read):
    with pytest.raises(aoii.InputError, match="scale factor"):
        read("Rates per 1000 h\n[[-1 1]\n [2 -2]]\n")
    with pytest.warns(aoii.AoIIWarning, match="Zehntel"):
        read("[[-1 1]\n [2 -2]]\nAngaben in Zehntel\n")


def test_a_column_without_a_row_is_named(read):
    with pytest.raises(aoii.InputError, match="no row for 'D'"):
        read(",A,B,D\nA,0.8,0.1,0.1\nB,0.2,0.7,0.1\n", slotted=True)


def test_the_shares_of_a_crosstab_with_margins(read):
    before, after = np.repeat([[*"aabb"], [*"abab"]], [9, 1, 3, 7], axis=1)
    table = pd.crosstab(before, after, normalize="index", margins=True)
    close(read(table.rename_axis(index=None).to_csv(), slotted=True), P, 1e-12)


@quiet
def test_a_frame_with_the_states_in_its_first_column():
    frame = pd.DataFrame({"today": ["rain", "sun"], "sun": [0.1, 0.7], "rain": [0.9, 0.3]})
    chain = aoii.read_source(frame, slotted=True)
    assert chain.states == ("rain", "sun")
    close(chain.probabilities, P, 1e-12)
