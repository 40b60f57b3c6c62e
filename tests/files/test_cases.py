"""Logs, generators and weights of kinds that were once misread, with their right answers.

In `cases.json`, `right` is null if the file must be refused. A refusal must match `cause`, and
`or_refuse` allows one instead of the answer.
"""

import json
import re

import numpy as np
import pytest

import aoii_jax as aoii
from tests.files.test_saved_matrices import named_matrix
from tests.helpers import FAULTS, close, quiet
from tests.logs.test_saved_logs import hours

FOLDER = FAULTS / "readers"
CASES = {case["file"]: case for case in json.loads((FOLDER / "cases.json").read_text("utf-8"))}
# The files that are refused, with the options that their messages offer and the hours then.
REMEDIES = {
    "tags.csv": ({"device": "tag"}, None),
    "nested_device.jsonl": ({"device": "meta.origin.device"}, None),
    "epoch_hour.csv": ({"time_unit": "s"}, None),
    "end_before_start.csv": ({"timezone": "Europe/Berlin"}, {"run": 5, "stop": 0.5}),
}
REFUSED = {
    *REMEDIES,
    "title_scale.csv",
    "blank_ends.csv",
    "start_stop_rows.csv",
    "select_unknown.json",
}


def read(case, **more):
    options = {key: value for key, value in case["options"].items() if key != "states"} | more
    if case["reader"] == "log":
        return hours(aoii.read_log(FOLDER / case["file"], unit="h", **options))
    return named_matrix(FOLDER / case["file"], case["reader"], **options)


@quiet
@pytest.mark.parametrize("name", sorted(CASES.keys() - REFUSED))
def test_read_right(name):
    found, right = read(CASES[name]), CASES[name]["right"]
    if CASES[name]["reader"] == "log":
        assert found == pytest.approx(right, rel=1e-12)
        return
    states, matrix = found
    order = [(states or right["states"]).index(state) for state in right["states"]]
    close(matrix[np.ix_(order, order)], right["matrix"], 1e-8)


@pytest.mark.parametrize("name", sorted(REFUSED))
def test_refused_for_the_true_cause(name):
    case = CASES[name]
    assert case["or_refuse"] or case["right"] is None
    with pytest.raises(aoii.InputError) as error:
        read(case)
    assert re.search(case["cause"], str(error.value).split(name)[-1], re.IGNORECASE)


@pytest.mark.parametrize("name", REMEDIES)
def test_the_remedy_works(name):
    options, right = REMEDIES[name]
    (option,) = options
    with pytest.raises(aoii.InputError, match=f"{option}="):
        read(CASES[name])
    assert read(CASES[name], **options) == pytest.approx(right or CASES[name]["right"])
