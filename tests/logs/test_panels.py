"""Panels, in which each subject is seen once a period, and other logs that users bring."""

import numpy as np
import pandas as pd
import pytest

import aoii_jax as aoii
from tests.helpers import quiet
from tests.logs.test_slotted_fit import CODES, STATES, counted, fit

PERIODS = 20
SUBJECT, PERIOD = np.divmod(np.arange(CODES.size), PERIODS)
RIGHT = counted(without=range(PERIODS - 1, CODES.size, PERIODS))
PANEL = pd.DataFrame({"id": SUBJECT, "state": STATES})
QUARTERS = [f"{2019 + k // 4}Q{k % 4 + 1}" for k in PERIOD]
WAVES = [f"wave{k + 1}" for k in PERIOD]


@pytest.mark.parametrize(
    "labels",
    [
        QUARTERS,
        [f"Q{k % 4 + 1} {2019 + k // 4}" for k in PERIOD],
        [f"FY{2000 + k}" for k in PERIOD],
    ],
)
def test_periods_with_a_year_show_which_way_the_rows_run(labels):
    panel = PANEL.assign(period=labels)
    assert (fit(panel, device="id").counts == RIGHT).all()
    with pytest.warns(aoii.AoIIWarning, match="newest row first"):
        assert (fit(panel[::-1], device="id").counts == RIGHT).all()


@pytest.mark.parametrize(
    ("panel", "cause"),
    [
        (PANEL.assign(period=WAVES)[::-1], "counts down"),
        (PANEL.assign(period=WAVES).sort_values(["id", "period"]), "goes back"),
        (PANEL.assign(period=QUARTERS)[PERIOD != 7], "has 30 gaps"),
        (PANEL.assign(period=[f"{'abcd'[k % 4]}-{k // 4}x" for k in PERIOD]), "cannot be read"),
    ],
)
def test_periods_that_speak_against_the_order_of_the_rows_are_quoted(panel, cause):
    with pytest.warns(aoii.AoIIWarning, match=f"'period'.*{cause}"):
        fit(panel, device="id")


@quiet
@pytest.mark.parametrize(
    ("names", "order"),
    [
        ([f"FY{2000 + k}" for k in range(PERIODS)], lambda names: names[::-1]),
        (WAVES[:PERIODS], sorted),
        ([f"lag{PERIODS - k}" for k in range(PERIODS)], list),
    ],
)
def test_a_column_for_each_period_goes_by_its_name(names, order):
    wide = pd.DataFrame(STATES.reshape(-1, PERIODS), columns=names)
    assert (fit(wide[order(names)]).counts == RIGHT).all()


@quiet
@pytest.mark.parametrize(
    "columns",
    [
        {"leverage": np.random.default_rng(1).random(CODES.size), "fyear": 2000 + PERIOD},
        {"year": 2019 + PERIOD // 12, "month": PERIOD % 12 + 1},
    ],
)
def test_times_that_come_back_for_each_subject(columns):
    assert (fit(PANEL.assign(**columns)[::-1], device="id").counts == RIGHT).all()


@pytest.mark.parametrize("mark", [".", "*"])
def test_a_mark_among_numbers_may_mean_a_missing_state(mark):
    states = np.where(PERIOD == 7, mark, CODES.astype(str))
    with pytest.warns(aoii.AoIIWarning) as said:
        fit(states)
    assert any(f"missing='{mark}'" in str(one.message) for one in said)
    lost = np.flatnonzero(np.isin(PERIOD, (6, 7)))
    assert (fit(states, missing=mark).counts == counted(without=lost)).all()


def test_the_change_that_ends_the_last_interval_is_not_lost_in_silence():
    stays = np.arange(CODES.size)
    table = {"id": SUBJECT, "start": PERIOD, "end": PERIOD + 1}
    table |= {"from": STATES, "to": STATES[(stays + 1) % CODES.size]}
    with pytest.warns(aoii.AoIIWarning, match="'to' holds the state of the next row. A change"):
        aoii.read_log(table, unit="d", device="id", state="from")


@pytest.mark.parametrize(
    ("log", "options", "cause"),
    [
        (PANEL.assign(night=PERIOD // 10), {"device": ["id", "night"]}, "join them in one"),
        ([" > ".join(row) for row in STATES.reshape(-1, PERIODS)], {}, "each holds a sequence"),
        ({"from": [*"abacbc"], "to": [*"abbcca"], "n": [90, 70, 30, 20, 9, 5]}, {}, "counts"),
    ],
)
def test_a_refusal_names_the_true_cause(log, options, cause):
    with pytest.raises(aoii.InputError, match=cause):
        fit(log, **options)


@pytest.mark.parametrize("name", ["state_lag1", "lagged"])
def test_a_lagged_state_gives_the_direction_whatever_the_order_of_the_rows(name):
    steps = pd.DataFrame({"state": STATES[1:], name: STATES[:-1]})[::-1]
    assert (fit(steps).counts == counted()).all()


@quiet
def test_the_device_that_is_offered_is_not_the_time():
    panel = pd.DataFrame({"mouse": SUBJECT, "epoch": PERIOD, "state": STATES})
    with pytest.raises(aoii.InputError, match="device='mouse'"):
        fit(panel)
    assert (fit(panel, device=1).counts == RIGHT).all()


@quiet
def test_small_numbers_beside_a_step_are_no_sequence():
    actions = np.random.default_rng(2).integers(3, size=CODES.size - 1)
    log = {"obs": CODES[:-1], "action": actions, "next_obs": CODES[1:]}
    with pytest.raises(aoii.InputError, match="name the state column"):
        fit(log)
    assert (fit(log, ignore=2).counts == counted()).all()


def test_a_series_of_lists_holds_sequences():
    assert (fit(PANEL.groupby("id")["state"].agg(list)).counts == RIGHT).all()


def test_offsets_in_hours_lead_to_a_time_zone():
    times = pd.date_range("2024-03-30", periods=CODES.size, freq="10min")
    log = {"time": times, "utc_offset": 1 + (times > "2024-03-31 02:00"), "state": STATES}
    with pytest.warns(aoii.AoIIWarning) as said:
        aoii.read_log(log, unit="h")
    assert "timezone=" in str(said[0].message)
