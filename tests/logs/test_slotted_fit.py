from contextlib import nullcontext
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import aoii_jax as aoii
from tests.helpers import close, quiet

CODES = np.cumsum(np.random.default_rng(0).choice(3, 600, p=[0.6, 0.25, 0.15])) % 3
STATES = np.array(["busy", "idle", "off line"])[CODES]
SLOTS = np.arange(CODES.size)
TIMES = pd.date_range("2024-03-01", periods=CODES.size, freq="30s")


def counted(codes=CODES, without=()):
    counts = np.zeros((3, 3), int)
    for k in set(range(len(codes) - 1)) - set(without):
        counts[codes[k], codes[k + 1]] += 1
    return counts


def lines(*columns, header=(), mark=","):
    return "\n".join([*header, *(mark.join(map(str, row)) for row in zip(*columns, strict=True))])


def fit(log, **options):
    return aoii.fit(log, slotted=True, **options)


@pytest.mark.parametrize(
    ("text", "slot", "unit"),
    [
        (lines(STATES), None, None),
        (lines(CODES), None, None),
        (lines(CODES, header=["# by hand", "mode"]) + "\n\n", None, None),
        (lines([f"level {code}" for code in CODES]), None, None),
        (lines([f"State {code}" for code in CODES], header=["status"]), None, None),
        (lines([f"State {code}" for code in CODES]), None, None),
        (lines(["x"] * 600, CODES, header=["note;state"], mark=";"), None, None),
        (lines(SLOTS, CODES, header=["slot,state"]), 1, None),
        (lines(SLOTS / 4, CODES, mark=" "), 0.25, None),
        (lines(TIMES, STATES, header=["time,state"]), 30, "s"),
        (lines(TIMES[::-1], STATES[::-1], header=["time,state"]), 30, "s"),
        (lines(STATES, [2] * 600, header=["state,duration"]), 2, None),
    ],
    ids=range(12),
)
def test_every_row_of_a_file_is_a_slot(tmp_path, text, slot, unit):
    (tmp_path / "log.csv").write_text(text)
    result = fit(tmp_path / "log.csv")
    assert (result.counts == counted()).all()
    assert (result.slot, result.slot_unit) == (slot, unit)


def test_the_estimate_from_what_python_holds(tmp_path):
    pd.DataFrame({"state": STATES}).to_excel(tmp_path / "log.xlsx", index=False)
    pd.DataFrame({"state": STATES}).to_json(tmp_path / "log.json", orient="records")
    read = aoii.read_log({"time": TIMES, "state": STATES}, unit="min")
    for log in (list(STATES), {"state": STATES}, *tmp_path.glob("log.*"), read):
        result = fit(log)
        assert result.source.states == ("busy", "idle", "off line")
        close(result.source.probabilities * result.time_in_state[:, None], counted(), 1e-14)
    assert (result.slot, result.slot_unit) == (0.5, "min")
    p, n = result.source.probabilities[0, 1], counted()[0].sum()
    close(result.standard_errors[0, 1], np.sqrt(p * (1 - p) / n), 1e-14)


def test_devices_that_take_turns_are_kept_apart():
    log = {"device": np.tile(["a", "b"], 600), "state": np.stack([CODES, CODES[::-1]], 1).ravel()}
    assert (fit(log, device="device").counts == counted() + counted(CODES[::-1])).all()
    with pytest.raises(aoii.LogError, match="device="):
        fit(log)
    assert (fit(log, where="device=a").counts == counted()).all()


def test_no_step_is_counted_over_a_blank_line_or_a_gap(tmp_path):
    (tmp_path / "log.csv").write_text(lines(np.where(SLOTS == 100, "", STATES)))
    with pytest.warns(aoii.AoIIWarning, match="has no state"):
        assert (fit(tmp_path / "log.csv").counts == counted(without=[99, 100])).all()
    log = pd.DataFrame({"time": TIMES, "state": STATES}).drop(100)
    with pytest.warns(aoii.AoIIWarning, match="gaps of more than one slot: 1, .* row 100"):
        assert (fit(log).counts == counted(without=[99, 100])).all()
    assert (fit(log, max_gap="40s").counts == counted(without=[99, 100])).all()


def test_jitter_and_a_cut_within_a_slot():
    times = SLOTS + np.random.default_rng(0).uniform(0, 0.2, 600)
    result = fit({"time": times, "state": STATES}, since=100.9)
    assert (result.counts == counted(without=range(101))).all()
    close(result.slot, 1, 1e-3)


def test_a_clock_that_is_coarser_than_the_slot():
    log = {"time": SLOTS // 2, "state": np.repeat(CODES[:300], 2)}
    with pytest.raises(aoii.LogError, match="time of another row: 300"):
        fit(log)
    assert (fit(log, ignore=["time"]).counts == counted(log["state"])).all()


def test_a_log_of_changes_is_not_one_of_slots():
    changes = np.flatnonzero(np.diff(CODES, prepend=-1))
    with pytest.raises(aoii.LogError, match="not evenly spaced"):
        fit({"time": changes, "state": STATES[changes]})
    with pytest.warns(aoii.AoIIWarning, match="only the changes"):
        fit(STATES[changes])
    with pytest.raises(aoii.LogError, match=r"not evenly spaced.* after row 50"):
        fit({"time": np.where(SLOTS == 50, 49.3, SLOTS), "state": STATES})


PARTS = np.split(STATES, [7, 20, 21, 300])
APART = counted(without=[6, 19, 20, 299])


@pytest.mark.parametrize(
    "log",
    [
        PARTS,
        dict(zip("abcde", map(list, PARTS), strict=True)),
        [step for part in PARTS for step in pairwise(part)],
    ],
    ids=["arrays", "by name", "steps"],
)
def test_lists_hold_whole_sequences(log):
    assert (fit(log).counts == APART).all()


@pytest.mark.parametrize("mark", ["# next subject", "state"])
def test_a_line_between_sequences_is_quoted_and_a_blank_one_parts_them(tmp_path, mark):
    (path := tmp_path / "log").write_text("state\n" + f"\n{mark}\n".join(map("\n".join, PARTS)))
    with pytest.warns(aoii.AoIIWarning, match=f"line 9: '{mark}'.* blank line"):
        fit(path)
    path.write_text("state\n" + "\n\n".join(map("\n".join, PARTS)))
    with pytest.warns(aoii.AoIIWarning, match="has no state"):
        assert (fit(path).counts == APART).all()


@pytest.mark.parametrize(
    ("column", "said"),
    [
        (SLOTS % 50 == 49, "stays the same over runs"),
        (np.where(SLOTS % 50, "", SLOTS.astype(str)), "stays the same over runs"),
        ([f"{2000 + k // 4}/{'ABCD'[k % 4]}" for k in SLOTS], "may hold times"),
        (0 * SLOTS, None),
        (np.array(["red", "green", "blue"])[CODES], None),
        (np.random.default_rng(0).normal(size=600), None),
    ],
    ids=["last of an episode", "merged cells", "quarters", "constant", "colour", "measurement"],
)
def test_a_spare_column_is_quoted_unless_its_cells_are_harmless(column, said):
    log = {"x": column, "state": STATES}
    with pytest.warns(aoii.AoIIWarning, match=said) if said else nullcontext():
        assert (fit(log).counts == counted()).all()


def test_a_subject_that_starts_after_the_first_rows_is_seen():
    log = {"animal": np.repeat(["a", "b"], 21_000), "state": np.tile(STATES, 70)}
    with pytest.warns(aoii.AoIIWarning, match="device='animal'"):
        fit(log)
    with pytest.warns(aoii.AoIIWarning, match="device='animal'"):
        aoii.read_log(log | {"time": np.arange(42_000)}, unit="s")


def test_many_short_sequences_that_take_turns():
    log = {"who": [f"u{k % 60}" for k in SLOTS], "state": STATES.reshape(60, 10).T.ravel()}
    with pytest.warns(aoii.AoIIWarning, match="take turns.*device='who'"):
        fit(log)
    assert (fit(log, device="who").counts == counted(without=range(9, 600, 10))).all()


def test_an_index_that_repeats_is_quoted():
    with pytest.warns(aoii.AoIIWarning, match="the index"):
        fit(pd.concat(map(pd.Series, PARTS)))


def test_columns_that_are_sequences_are_not_read_as_rows():
    log = pd.DataFrame({"a": CODES, "b": CODES[::-1], "c": np.roll(CODES, 77)})
    with pytest.raises(aoii.LogError, match="choose one with state=.*list of lists"):
        fit(log)
    assert (fit(log, state="a", ignore=["b", "c"]).counts == counted()).all()
    total = sum(counted(log[name].to_numpy()) for name in log)
    assert (fit(log.T.to_numpy().tolist()).counts == total).all()


@quiet
def test_steps_whose_rows_resemble_each_other():
    log = pd.DataFrame({"from": STATES[:-1], "to": STATES[1:]}).sort_values("from", kind="stable")
    log = log.iloc[np.r_[0:599:2, 1:599:2]].sort_values(
        "to", key=lambda to: to == "idle", kind="stable"
    )
    with pytest.warns(aoii.AoIIWarning, match="each row was read as one step"):
        assert (fit(log).counts == counted()).all()
    with pytest.warns(aoii.AoIIWarning, match="only one was read.* from and to"):
        fit(log.set_axis(["state", "next"], axis=1))


@quiet
@pytest.mark.parametrize("name", ["state", "mode"])
def test_a_set_point_is_no_next_state(name):
    log = {name: STATES[:30], "target": STATES[100:130]}
    assert (fit(log).counts == counted(CODES[:30])).all()


def test_a_table_of_counts_is_no_log():
    log = {"from": list("aabb"), "to": list("abab"), "n": [90, 10, 30, 70]}
    with pytest.raises(aoii.LogError, match="whatever number 'n'"):
        fit(log)


def test_no_step_is_counted_over_rows_that_a_filter_took_out():
    log = {"quality": np.where(np.isin(SLOTS, [100, 350]), "bad", "ok"), "state": STATES}
    with pytest.warns(aoii.AoIIWarning, match="rows that where= left out"):
        found = fit(log, where="quality=ok")
    assert (found.counts == counted(without=[99, 100, 349, 350])).all()


def test_a_state_that_is_never_left():
    with pytest.raises(aoii.LogError, match="absorbing state 'end'"):
        fit([*STATES, "end", "end"])
