"""The shape of a log, the types of its columns, and their roles."""

import json
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest

import aoii_jax as aoii
from aoii_jax._reading.logs.shape import grids
from tests.files.test_faults import with_sheet
from tests.files.test_read_source import workbook, written
from tests.helpers import quiet
from tests.logs.test_saved_logs import hours

RIGHT = {"run": 5, "stop": 1}
STATES = ["run", "stop", "run", "stop"]
TIMES = [f"2024-03-04 {hour:02}:00" for hour in (8, 10, 11, 14)]
FRAME = pd.DataFrame({"time": pd.to_datetime(TIMES), "state": STATES})
ROWS = "".join(f"{time},{state}\n" for time, state in zip(TIMES, STATES, strict=True))
SPANS = [("08:00", "10:00", "run"), ("12:00", "13:00", "stop"), ("22:00", "01:00", "run")]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "log").write_bytes(content.encode() if isinstance(content, str) else content)
        return hours(aoii.read_log(tmp_path / "log", unit="h", **options))

    return read


def spans(header, form):
    return "\n".join([header, *(form.format(*span) for span in SPANS)]) + "\n"


@quiet
@pytest.mark.parametrize(
    "text",
    [
        f"2024-03-05,export\n\ntime,state\n{ROWS}\nExported,2024-03-05 09:00\n",
        "state,duration\nrun,2\nstop,1\nrun,3\nYhteensä,6\n",
        "state,duration\nrun,2\nstop,1\nrun,3\nAverage,2\n",
        "time,state\nmin,-\n0,run\n120,stop\n180,run\n360,stop\n",
        "time  state\n" + ROWS.replace(",", "   "),
        ROWS.replace("2024-03-04", "4. März 2024"),
        "".join(f"[{time}] {state}\n" for time, state in zip(TIMES, STATES, strict=True)),
        "".join(f"Mon Mar 4 {time[-5:]}:00 UTC 2024 {STATES[k]}\n" for k, time in enumerate(TIMES)),
        "time,state\n" + ROWS.replace("2024-03-04", "Mar 4, 2024"),
        "time,from,to\n0,stop,run\n2,run,stop\n3,stop,run\n6,run,stop\n",
        "a,b\nrun,2 h\nstop,1h\nrun,180 min\n",
        "onset,duration_s,state\n0,7200,run\n7200,3600,stop\n10800,10800,run\n",
        spans("start,end,state", "2024-03-04 {},{},{}"),
        spans("Datum;Von;Bis;Zustand", "24.03.2024;{};{};{}"),
        "a,b,c\nrun,2,0\nstop,3,2\nrun,6,3\n",
        f"start,end,state\n{TIMES[0]},{TIMES[1]},run\n{TIMES[1]},{TIMES[2]},stop\n"
        f"{TIMES[2]},{TIMES[3]},run\n{TIMES[3]},4712-12-31,stop\n",
        "time,state,local\n"
        + "".join(
            f"2024-03-04 0{k}:00,{'run' if k != 2 else 'stop'},2024-03-04 0{k + 1}:00\n"
            for k in range(7)
        ),
        "time,operator,state\n0,ann,run\n1,bob,run\n2,bob,stop\n3,ann,run\n6,ann,stop\n",
        "_start,_stop,_time,_value\n"
        + ROWS.replace("2024", "2024-03-01 06:00,2024-03-09 06:00,2024"),
        "time,state,before\n0,run,run\n1,stop,run\n1.5,stop,stop\n2,run,stop\n6,stop,run\n",
        json.dumps({"series": [{"name": "m", "values": list(zip(TIMES, STATES, strict=True))}]}),
    ],
    ids=lambda text: text[:20],
)
def test_the_cells_decide(read, text):
    assert read(text) == pytest.approx(RIGHT)


@quiet
@pytest.mark.parametrize(
    ("text", "option", "value"),
    [
        (spans("date,in,out,state", "2024-03-04,{},{},{}"), "end", "out"),
        ("time,state,x\n0,run,2 h\n4,stop,1 h\n9,run,3 h\n", "duration", "x"),
        ("In minutes\ntime,state\n0,run\n120,stop\n180,run\n360,stop\n", "time_unit", "min"),
        (
            "t,x,state\n0,A,run\n0,B,stop\n1,A,run\n1,B,run\n2,A,stop\n2,B,run\n4,B,run\n",
            "device",
            "x",
        ),
        ("t,x,state\n0,A,run\n2,A,stop\n2.5,B,run\n3,A,run\n3.5,B,stop\n5,A,stop\n", "device", "x"),
    ],
    ids=lambda text: text[:20],
)
def test_what_is_unused_and_matters_stops_the_reading(read, text, option, value):
    with pytest.raises(aoii.LogError, match=f"{option}='{value}'"):
        read(text)
    assert read(text, **{option: value}) == pytest.approx(RIGHT)


def test_a_column_with_the_next_state_gets_a_warning(read):
    text = "time,state,x\n0,off,run\n2,run,stop\n3,stop,run\n6,run,off\n"
    with pytest.warns(aoii.AoIIWarning, match="next row.*state='x'"):
        read(text)
    assert read(text, state="x") == RIGHT


def test_zones_that_stand_apart_from_the_time_get_a_warning(read):
    text = (
        "time,state,z\n2024-03-31 00:00,a,CET\n2024-03-31 03:00,b,CEST\n2024-03-31 04:00,a,CEST\n"
    )
    with pytest.warns(aoii.AoIIWarning, match="'z' may hold time zones.*timezone="):
        read(text)
    assert read(text, timezone="Europe/Rome") == {"a": 2, "b": 1}


def test_a_measurement_in_no_order_is_no_time():
    log = {"speed": np.random.default_rng(0).random(100), "state": np.repeat(STATES, 25)}
    with pytest.raises(aoii.LogError, match="may be a measurement"):
        aoii.read_log(log, unit="h")


def test_an_ignored_date_turns_durations_round():
    log = {
        "date": pd.date_range("2024", periods=3)[::-1],
        "state": list("cba"),
        "duration": [3, 2, 1],
    }
    with pytest.warns(aoii.AoIIWarning, match="newest row first"):
        assert aoii.read_log(log, unit="h", ignore="date").duration.tolist() == [1, 2, 3]


def test_a_comma_before_milliseconds_splits_nothing(read):
    text = "".join(f"2024-03-04 08:00:0{k},{k}00 INFO {STATES[k]}\n" for k in range(4))
    assert read(text) == pytest.approx({"run": 2.2 / 3600, "stop": 1.1 / 3600})


def test_labels_that_only_take_turns_get_a_warning(read):
    states = ["run", "run", "stop", "run", "run", "run", "stop"]
    text = "time,state,shift\n" + "".join(f"{k},{states[k]},{'AB'[k % 2]}\n" for k in range(7))
    with pytest.warns(aoii.AoIIWarning, match="device='shift'.*ignore='shift'"):
        assert read(text) == RIGHT
    assert read(text, ignore="shift") == RIGHT


@pytest.mark.parametrize("spread", [0, 4], ids=["on their own clocks", "at random times"])
def test_polled_devices_need_no_telling_name(spread):
    rng, k = np.random.default_rng(0), np.arange(60)
    polls = [
        pd.DataFrame(
            {"time": 10 * k + lag + spread * rng.random(60), "x": lag, "state": k // n % 2}
        )
        for lag, n in ((0, 7), (2, 11))
    ]
    with pytest.raises(aoii.LogError, match="device='x'"):
        aoii.read_log(pd.concat(polls).sort_values("time"), unit="h")


@pytest.mark.parametrize(
    "text",
    [
        "minutes_since_start,state\n0,run\n120,stop\n180,run\n360,stop\n",
        "state,duration,unit\nrun,120,min\nstop,60,min\nrun,180,min\n",
        "t,state\n0,run\n120,stop\n180,run\n360,stop\n\nAll times in minutes\n",
        json.dumps({"unit": "min", "rows": list(zip((0, 120, 180, 360), STATES, strict=True))}),
    ],
    ids=["header", "column", "footer", "key"],
)
def test_a_unit_that_is_stated_elsewhere_gets_a_warning(read, text):
    with pytest.warns(aoii.AoIIWarning, match="time_unit='min'"):
        read(text)
    assert read(text, time_unit="min") == pytest.approx(RIGHT)


@pytest.mark.parametrize("mark", ["", "."])
def test_a_time_of_day_without_a_colon_is_not_left_unused(read, mark):
    text = "dato,kl,state\n" + ROWS.replace(" ", ",").replace(":", mark)
    with pytest.raises(aoii.LogError, match="time=.'dato', 'kl'."):
        read(text)
    assert read(text, time=["dato", "kl"]) == RIGHT


def test_a_blank_date_is_named(read):
    with pytest.raises(aoii.LogError, match="row 3.*blank date"):
        read("date,time,state\n2024-03-04,08:00,run\n,10:00,stop\n2024-03-05,11:00,run\n")


def test_a_status_that_never_changes_gets_a_warning(read):
    text = "time,value,status\n" + ROWS.replace("\n", ",Good\n").replace("14:00,stop", "14:00,off")
    with pytest.warns(aoii.AoIIWarning, match="state= if it is 'value'"):
        read(text)
    assert read(text, state="value") == RIGHT


def test_a_blank_state_column_is_not_replaced(read):
    with pytest.raises(aoii.LogError, match="nothing but blanks"):
        read("time,state,temp\n0,,20\n1,,21\n2,,20\n")


def test_chunks_change_nothing(read, monkeypatch):
    rows = [
        f"{k},{'ab'[k % 2]},{STATES[k // 2 % 2]}\n" + "# note\n" * (k % 7 == 0) for k in range(81)
    ]
    monkeypatch.setattr(grids, "_CHUNK_CELLS", 30)
    text = "".join(["time,kind,state\n", *rows, "Total\n"])
    assert read(text, where="kind=a") == {"run": 40, "stop": 40}


def test_arrow_columns_and_lists(read):
    pytest.importorskip("pyarrow")
    for frame in (FRAME, FRAME.assign(time=TIMES), FRAME.assign(time=FRAME.time - FRAME.time[0])):
        assert (
            hours(aoii.read_log(frame.convert_dtypes(dtype_backend="pyarrow"), unit="h")) == RIGHT
        )
        assert read(frame.convert_dtypes().assign(x=[[1], [2, 3], [], None]).to_parquet()) == RIGHT


def test_formulas_whose_value_is_empty_text(read):
    rows = [["time", "state", "note"], *([*row, '=""'] for row in zip(TIMES, STATES, strict=True))]
    as_text = with_sheet(
        workbook(rows), lambda xml: re.sub(rb'(<c r="C\d+")><f', rb'\1 t="str"><f', xml)
    )
    assert read(as_text) == RIGHT


def test_elapsed_times_in_a_workbook(read):
    book = openpyxl.Workbook()
    book.active.append(["time", "state"])
    for elapsed, state in zip((21, 23, 24, 27), STATES, strict=True):
        book.active.append([elapsed / 24, state])
        book.active.cell(book.active.max_row, 1).number_format = "[h]:mm:ss"
    assert read(written(book.save)) == RIGHT


def test_names_of_zones_in_a_format(read):
    text = "2024-10-27 00:30 CEST,run\n2024-10-27 02:30 CEST,stop\n2024-10-27 02:30 CET,run\n"
    with pytest.raises(aoii.LogError, match="timezone="):
        read(text, time_format="%Y-%m-%d %H:%M %Z")
    found = read(text, time_format="%Y-%m-%d %H:%M %Z", timezone="Europe/Berlin")
    assert found == {"run": 2, "stop": 1}


@pytest.mark.parametrize("states", [["set-up", "set up"], ["Run", "run."], ["ON", "ＯＮ"]])
def test_labels_that_look_alike_are_questioned(states):
    with pytest.warns(aoii.AoIIWarning, match="differ only in"):
        aoii.read_log({"time": np.arange(4), "state": states * 2}, unit="h")


def test_signs_tell_numbers_apart():
    log = aoii.read_log({"time": np.arange(4), "state": ["-1", "1", "1.5", "15"]}, unit="h")
    assert len(log.states) == 4
