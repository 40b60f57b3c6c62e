import numpy as np
import pytest

import aoii_jax as aoii
from aoii_jax._model.channels import channel_of
from aoii_jax._model.slots import first_slot_from, first_slot_past
from tests.helpers import TERNARY, close

P = np.array([[0.9, 0.1], [0.3, 0.7]])


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        (TERNARY, "slot=0.1"),
        ([[0, 2], [3, 0]], "slot=0.1"),
        (P.T, "transposed"),
        (100 * P, "divide each row"),
        ([[1.1, -0.1], [0.3, 0.7]], "column 2 is negative"),
        ([[1, 0], [0.3, 0.7]], "absorbing state"),
        ([[np.nan, 0.1], [0.3, 0.7]], "NaN"),
    ],
)
def test_a_bad_chain_is_refused_for_its_cause(matrix, cause):
    with pytest.raises(aoii.SourceError, match=cause):
        aoii.Chain(matrix)


def test_rounded_rows_are_rescaled_with_a_warning():
    with pytest.warns(aoii.AoIIWarning, match="rescaled"):
        close(aoii.Chain(np.full((3, 3), 0.33)).probabilities, np.full((3, 3), 1 / 3), 1e-15)


@pytest.mark.parametrize("channel", [1.0, aoii.Slots(0.5, slot=0.1)])
@pytest.mark.parametrize("source", [P, aoii.Chain([[0, 1], [1, 0]])])
def test_probabilities_in_place_of_rates_are_refused_with_the_remedy(channel, source):
    with pytest.raises(aoii.SourceError, match=r"Slots\(success, timing\) without a slot"):
        channel_of(channel).source(source)


@pytest.mark.parametrize(
    "arguments", [(0,), (1.5,), (np.nan,), ("high",), (1, "early"), (1, "late", 0)]
)
def test_a_bad_channel_is_refused(arguments):
    with pytest.raises(aoii.InputError, match=r"success|timing|slot"):
        aoii.Slots(*arguments)


def test_ages_become_whole_slots_whatever_their_rounding():
    counts = np.arange(1, 1000)
    assert (first_slot_from(counts * 0.1, 0.1) == counts).all()
    assert (first_slot_past(counts / 10, 0.1) == counts + 1).all()
    assert first_slot_from(np.array([0, 2.5, np.inf]), 1.0).tolist() == [1, 3, np.inf]
