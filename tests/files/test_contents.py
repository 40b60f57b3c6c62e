"""Files, frames and lists that only their contents explain. Each remedy is applied.

In `cases.json`, `via` says how the file is loaded first, and a message must match `cause`.
"""

import json
import re
import warnings

import numpy as np
import pandas as pd
import pytest

import aoii_jax as aoii
from aoii_jax._cli.main import main
from tests.helpers import FAULTS, close, quiet
from tests.logs.test_saved_logs import hours, offered

FOLDER = FAULTS / "contents"
CASES = {case["file"]: case for case in json.loads((FOLDER / "cases.json").read_text())}
WARNED = {"sequences_user.csv": "device", "hypnogram_artefacts.txt": "missing"}
REFUSED = {"crosstab_journeys.csv", "moseq_bigram.csv"}
LOADERS = {
    None: lambda path: path,
    "frame": pd.read_csv,
    "lists": lambda path: json.loads(path.read_text()),
    "labelled_frame": lambda path: pd.read_csv(path, index_col=0),
}


def check(case, via, **more):
    given, options, right = (
        LOADERS[via](FOLDER / case["file"]),
        case["options"] | more,
        case["right"],
    )
    if case["reader"] == "log":
        assert hours(aoii.read_log(given, unit="h", **options)) == pytest.approx(right)
        return
    if case["reader"] == "steps":
        found = aoii.fit(given, slotted=True, **options)
        states, matrix = found.source.states, found.counts
    else:
        slotted = case["reader"] == "chain"
        source = aoii.Chain(given) if via else aoii.read_source(given, slotted=slotted)
        states, matrix = source.states, np.asarray(source)
    order = [states.index(state) for state in right["states"]]
    assert len(order) == len(states)
    close(matrix[np.ix_(order, order)], right["matrix"], 1e-12)


@quiet
@pytest.mark.parametrize("name", sorted(CASES.keys() - WARNED.keys() - REFUSED))
def test_read_right(name):
    case = CASES[name]
    check(case, None)
    if name.endswith(".json"):
        check(case, "lists")
    if name.endswith(".csv") and name != "time_h_m.csv" and case["reader"] != "source":
        check(case, "labelled_frame" if case["reader"] == "chain" else "frame")


@pytest.mark.parametrize("name", WARNED)
def test_the_option_in_the_warning_gives_the_right_answer(name):
    case, key = CASES[name], WARNED[name]
    with warnings.catch_warnings(record=True, action="always") as said:
        aoii.fit(FOLDER / name, slotted=True)
        check(case, None, **{key: offered(key, said)[0]})
    assert re.search(case["cause"], str(said[0].message))


@pytest.mark.parametrize("name", sorted(REFUSED))
def test_a_file_and_its_frame_are_refused_for_the_true_cause(name):
    frame = pd.read_csv(FOLDER / name, **{"index_col": 0} if "cross" in name else {"header": None})
    with pytest.raises(aoii.InputError, match=CASES[name]["cause"]):
        aoii.read_source(FOLDER / name, slotted=True)
    with pytest.raises(aoii.InputError, match=CASES[name]["cause"]):
        aoii.Chain(frame)


def test_joint_shares_are_read_once_divided_as_the_message_says():
    shares = np.loadtxt(FOLDER / "moseq_bigram.csv", delimiter=",")
    with pytest.raises(aoii.SourceError, match="divide each row by its sum"):
        aoii.Chain(shares)
    close(aoii.Chain(shares / shares.sum(1)[:, None]).probabilities[0], [0, 0.75, 0.25], 1e-15)


def test_a_frame_whose_sides_share_no_name_is_matched_with_a_warning():
    rates = [[-1, 1], [2, -2]]
    with pytest.warns(aoii.AoIIWarning, match="row 'A' was taken .* column 'up'"):
        assert aoii.Source(pd.DataFrame(rates, ["A", "B"], ["up", "down"])).states == ("up", "down")
    with pytest.warns(aoii.AoIIWarning, match="row 'from a' was taken .* column 'to a'"):
        frame = pd.DataFrame(np.fliplr(rates), ["from a", "from b"], ["to b", "to a"])
        close(aoii.Source(frame).generator, rates, 0)
    assert aoii.Source(pd.DataFrame(rates, columns=[1, 2])).states == ("1", "2")


def test_a_command_reports_the_rows_of_a_file_of_steps(capsys):
    assert main(["fit", str(FOLDER / "pairs_from_to.csv"), "--slotted"]) == 0
    assert "slots 'from_state', 'to_state'\nrows used: 300 of 300;" in capsys.readouterr().out


def test_a_command_names_flags_and_python_names_keywords(capsys):
    assert main(["fit", str(FOLDER / "sequences_user.csv"), "--slotted"]) == 0
    assert "with --device user, pick one with --where, or" in capsys.readouterr().err
    with warnings.catch_warnings(record=True, action="always") as said:
        aoii.fit(FOLDER / "sequences_user.csv", slotted=True)
    assert "with device='user', pick one with where=, or" in str(said[0].message)


STEPS = pd.DataFrame({"current": [*"bca"], "previous": [*"abc"], "rate": [1.0, 2.0, 3.0]})


@quiet
@pytest.mark.parametrize("rows", [None, "previous", "current"])
def test_beside_a_previous_state_the_current_one_is_where_a_step_ends(rows):
    columns = "current" if rows == "previous" else "previous"
    frame = STEPS.pivot(index=rows, columns=columns, values="rate") if rows else STEPS
    source = aoii.read_source(frame)
    assert source.states == ("a", "b", "c")
    close(source.generator, [[-1, 1, 0], [0, -2, 2], [3, 0, -3]], 0)
    steps = pd.concat([STEPS.iloc[:, :2]] * 20).sample(frac=1, random_state=0, ignore_index=True)
    close(aoii.fit(steps, slotted=True).source.probabilities, np.roll(np.eye(3), 1, 1), 0)


def test_a_frame_whose_rows_are_named_as_columns_are_is_quoted():
    frame = pd.DataFrame(np.roll(np.eye(3), 1, 1)).rename_axis(index="from", columns="to")
    close(aoii.Chain(frame).probabilities, frame, 0)
    with pytest.warns(aoii.AoIIWarning, match="rows of the frame are named 'to'.* frame.T"):
        aoii.Chain(frame.T)
    with pytest.warns(aoii.AoIIWarning, match="named 'estimate'.* frame.T"):
        aoii.Penalty(frame.rename_axis(index="estimate", columns="state"))


def test_an_index_of_periods_shows_which_way_the_rows_run():
    frame = pd.DataFrame(
        {"state": [*"aabbcc"] * 20}, pd.period_range("1990", periods=120, freq="Q")
    )
    assert aoii.fit(frame[::-1], slotted=True).counts[0].tolist() == [20, 20, 0]


def test_hours_and_minutes_are_read_beside_a_date_and_otherwise_joined_as_the_message_says():
    log = pd.DataFrame({"hour": [6, 6, 7, 9], "minute": [0, 15, 45, 0], "state": [*"abab"]})
    right = pytest.approx({"a": 1.5, "b": 1.5})
    assert hours(aoii.read_log(log.assign(date="2024-03-29"), unit="h")) == right
    with pytest.raises(aoii.InputError, match="parts of one time .* as in 6h 14min"):
        aoii.read_log(log, unit="h")
    log["hour"] = log.hour.astype(str) + "h " + log.pop("minute").astype(str) + "min"
    assert hours(aoii.read_log(log, unit="h")) == right


@pytest.mark.parametrize("code", ["-999", "."])
def test_a_lone_label_without_letters_is_quoted(code):
    with pytest.warns(aoii.AoIIWarning, match=f"give missing='{code}'"):
        aoii.read_log({"time": range(6), "state": ["on", "off", code] * 2}, unit="h")


def test_an_offset_in_minutes_is_quoted_with_the_option_that_applies_it():
    times = ["2024-03-30 23:00", "2024-03-31 01:00", "2024-03-31 04:00"]
    log = {"time": times, "offset": [60, 60, 120], "state": [*"aba"]}
    with pytest.warns(aoii.AoIIWarning, match="'offset' may hold time zones.* timezone="):
        aoii.read_log(log, unit="h")
    assert hours(aoii.read_log(log, unit="h", timezone="Europe/Rome")) == {"a": 2, "b": 2}
