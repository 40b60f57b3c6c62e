"""Logs as they come, and logs that invite a misreading."""

import gzip
import json
import warnings

import numpy as np
import pandas as pd
import pytest

import aoii_jax as aoii
from tests.files.test_faults import zipped
from tests.helpers import FAULTS, close, public, quiet

BERLIN = {"timezone": "Europe/Berlin"}
UP_DOWN = {"up": 3, "down": 1}


@pytest.fixture
def hours(tmp_path):
    """The hours in each state, and the warnings, of a named fault or of a log's content."""

    def hours(log, **options):
        if isinstance(log, str) and "\n" not in log:
            log = FAULTS / "logs" / log
        elif isinstance(log, str | bytes):
            (tmp_path / "log").write_bytes(log.encode() if isinstance(log, str) else log)
            log = tmp_path / "log"
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = aoii.read_log(log, unit="h", **options)
        totals = np.bincount(found.state, found.duration, len(found.states))
        return dict(zip(found.states, totals, strict=True)), " ".join(
            str(w.message) for w in caught
        )

    return hours


RECORDS = [{"at": t, "data": {"state": s}} for t, s in ((0, "up"), (3, "down"), (4, "up"))]
TEXT = "time,state\n0,up\n3,down\n4,up\n"
FRAME = pd.DataFrame({"time": [0, 3, 4], "state": ["up", "down", "up"]})
SPANS = "start,end,state\n0,4,a\n1,2,b\n3,6,a\n8,9,b\n9,9,a\n"
RIGHT = [
    ("cut.csv", {"until": "70%"}, {"off": 68, "on": 2}, ""),
    ("cut.csv", {"since": "70%"}, {"off": 30, "on": 0}, ""),
    ("ends.csv", {"end": "end"}, {"run": 2, "stop": 4}, "60.00% of the time has no state"),
    ("ends.csv", {"end": "end", "carry": True}, {"run": 11, "stop": 4}, ""),
    ("ends.csv", {"ignore": "end"}, {"run": 11, "stop": 1}, ""),
    ("durations.csv", {}, {"run": 7, "stop": 5}, ""),
    ("entities.csv", {"device": "entity_id"}, {"off": 8, "on": 8}, ""),
    ("entities.csv", {"where": {"entity_id": "switch.a"}}, {"off": 4, "on": 4}, ""),
    ("clock_back.csv", BERLIN, {"off": 17 / 6, "on": 7 / 6}, ""),
    ("midnight.csv", {"time_format": "%H:%M"}, {"sleep": 6, "wake": 1}, "a new day"),
    ("tabs.txt", {"time": "start"}, {"on": 4, "off": 3}, ""),
    ("dashes.csv", {}, {"up": 13 / 6, "down": 7 / 6}, ""),
    ("gmt.csv", {}, {"on": 4, "off": 1}, ""),
    ("torn.csv", {"time_unit": "s"}, UP_DOWN, "cut short"),
    ("wide.csv", {"state": "pump"}, {"on": 2, "off": 2}, "60.00% .* carry="),
    ("wide.csv", {"state": "pump", "carry": True}, {"on": 5, "off": 5}, ""),
    ("tie.csv", {}, {"run": 1, "idle": 1}, "the last row wins"),
    ("host_port.csv", {}, {"1": 3, "0": 1}, ""),
    (
        "influx.csv",
        {"time": "_time", "state": "_value", "device": "host"},
        {"up": 6, "down": 2},
        "",
    ),
    ("repeated_hour.csv", BERLIN | {"device": "device"}, {"on": 3, "off": 2}, ""),
    ("zone_names.csv", BERLIN, {"on": 4, "off": 1}, ""),
    ("lines.jsonl", {}, UP_DOWN, ""),
    ("readings.csv", {"bins": [20.4]}, {"below 20.4": 1, "20.4 and above": 2}, ""),
    (json.dumps(RECORDS) + "\n", {}, UP_DOWN, ""),
    (json.dumps({"count": 3, "rows": [RECORDS]}, indent=1), {}, UP_DOWN, ""),
    ("\n".join(map(json.dumps, RECORDS)) + '\n{"at": 5, "da', {}, UP_DOWN, "cut short"),
    *(
        (FRAME.to_json(orient=o) + "\n", {}, UP_DOWN, "")
        for o in ("columns", "split", "values", "table")
    ),
    (gzip.compress(TEXT.encode(), mtime=0), {}, UP_DOWN, ""),
    (zipped({"a.csv": "x", "b.csv": TEXT}), {"select": "b.csv"}, UP_DOWN, ""),
    ("0,T\n3,F\n4,T\n", {}, {"T": 3, "F": 1}, ""),
    (TEXT + "9,do", {}, UP_DOWN, "cut short"),
    (TEXT.replace("3,", "# a pause, then more, at 3\n3,") + "END\n", {}, UP_DOWN, ""),
    ("Interval,10\nSite,A\n" + TEXT.replace("\n0", "\nh,-\n0"), {}, UP_DOWN, "under the header"),
    ("time_min,state\n0,up\n180,down\n240,up\n", {}, UP_DOWN, ""),
    ("time,state\n4,up\n3,down\n3,up\n0,up\n", {}, UP_DOWN, "the last row wins"),
    ("time,state,duration_s\n0,up,10800\n3,down,3600\n4,up,5\n", {}, UP_DOWN, ""),
    ("time,state,id\n0,up,1\n3,down,2\n4,up,3\n", {}, UP_DOWN, ""),
    ("time,a,b\n0,up,\n0,,x\n3,down,\n3,,y\n4,up,\n", {"state": "a"}, UP_DOWN, ""),
    (SPANS, {"gap_state": "c"}, {"a": 5, "b": 2, "c": 2}, "overlap 1 times"),
    ("start,end\n5,6\n0,2\n1,3\n", {}, {"active": 4, "inactive": 2}, ""),
    ("start,duration,state\n0,03:00:00,up\n3,01:00:00,down\n", {}, UP_DOWN, ""),
    ("onset,duration,state\n0.1,0.2,a\n0.3,0.4,b\n", {}, {"a": 0.2, "b": 0.4}, ""),
]


@pytest.mark.parametrize(("log", "options", "right", "warning"), RIGHT, ids=lambda x: str(x)[:20])
def test_read_right(hours, log, options, right, warning):
    found, said = hours(log, **options)
    assert found == pytest.approx(right, rel=1e-12)
    assert pd.Series([said]).str.contains(warning or "^$")[0], said


def rows(*lines):
    return "\n".join(["time,state", *lines]) + "\n"


REFUSED = [
    ("ends.csv", {"time": "time"}, "give end="),
    ("entities.csv", {"time": "last_changed"}, "'entity_id' tells .* device="),
    ("entities.csv", {"ignore": "entity_id"}, "starts again in row 5"),
    ("entities.csv", {"where": "entity_id=switch.c"}, "has no 'switch.c'"),
    ("clock_back.csv", {}, "row 5, as at the end of summer time"),
    ("durations.csv", {"time": "duration"}, "duration="),
    ("torn.csv", {}, "seconds since 1970"),
    ("zone_names.csv", {}, "timezone="),
    ("zone_names.csv", {"timezone": "Asia/Tokyo"}, "not a time in Asia/Tokyo"),
    (rows("2024-01-01,a", "2024-01-02,b", "now,a"), {}, "row 4: the time 'now'"),
    (rows("2024-01-01,a", "2024-02-30,b"), {}, "row 3.* does not exist"),
    (rows("2024-03-31 01:00,a", "2024-03-31 02:30,b"), BERLIN, "skipped by a clock change"),
    (rows("08:00,a", "09:00,b", "07:00,a"), {"time_format": "%H:%M"}, "has no date"),
    (rows("Dec 30,a", "Dec 31,b", "Jan 1,a", "Jan 2,b"), {"time_format": "%b %d"}, "year"),
    (
        rows(*(f"2024-01-09 {h}:00,{s}" for h, s in zip((22, 23, 1, 2), "abab", strict=True))),
        {},
        "midnight",
    ),
    (rows("0,a", "1;b", "2,a", "3,b"), {}, "row 3"),
    (rows("0,a", "1,b", "Total,2"), {}, "row 4"),
    ('time,state,note\n0,a,"x\n1,b,\n2,a,y"\n3,b,\n', {}, "line 2 opens a quote"),
    ('time,state,note\n0,a,"x\ny"\n1,b,\n,a,\n', {}, "row 5"),
    (SPANS + "7,6,a\n", {}, "row 7 ends before it starts"),
    ("start,duration,state\n2024-01-01,3,a\n", {}, "unit of the durations"),
    (rows("0,1.5", "1,ERR", "2,3"), {"bins": [2]}, "row 3.* missing="),
    ("readings.csv", {"bins": [2, 1]}, "increase"),
    ('{"time": 0, "state": "a"}\n{"time": 1,\n{"time": 2, "state": "b"}\n', {}, "line 2"),
]


@pytest.mark.parametrize(("log", "options", "message"), REFUSED, ids=lambda x: str(x)[:20])
def test_refused(hours, log, options, message):
    with pytest.raises(aoii.InputError, match=message):
        hours(log, **options)


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y%m%dT%H%M%S",
        "%Y/%m/%d %H.%M.%S",
        "%Y-%m-%d_%H-%M-%S",
        "%d-%b-%y %I:%M:%S %p",
        "%d/%b/%Y:%H:%M:%S -0700",
        "%a, %d %b %Y %H:%M:%S GMT",
        "%a %b %d %H:%M:%S UTC %Y",
        "%a %b %d %Y %H:%M:%S GMT+0100 (Central European Time)",
        "%B %d, %Y at %I:%M:%S%p",
        "%H:%M:%S %d.%m.%Y",
        "[%Y-%m-%d %H:%M:%S,000]",
        "%Y-%m-%d %H:%M:%S PST",
    ],
)
def test_spellings_of_a_time(form):
    seconds = np.random.default_rng(0).integers(1, 10**6, 200)
    stamps = pd.Timestamp("2023-12-20") + pd.to_timedelta(seconds.cumsum(), "s")
    log = aoii.read_log({"time": stamps.strftime(form), "state": ["a", "b"] * 100}, unit="s")
    close(log.duration, seconds[1:], 0)


def test_parquet(hours):
    pytest.importorskip("pyarrow")
    assert hours(FRAME.to_parquet())[0] == UP_DOWN


def test_what_was_read_is_reported():
    with pytest.warns(aoii.AoIIWarning, match="carry="):
        reading = aoii.read_log(FAULTS / "logs/wide.csv", unit="h", state="pump", until=8).reading
    assert reading.columns == {"time": ("time",), "state": ("pump",), "unused": ("fan",)}
    assert (reading.rows, reading.rows_used) == (7, 3)
    close([reading.dropped, reading.cut], [5 / 8, 0.2], 1e-12)


@quiet
def test_advice_fits_the_log():
    with pytest.raises(aoii.LogError, match="bins="):
        aoii.fit(FAULTS / "logs/readings.csv", unit="h")
    assert "polling" not in " ".join(aoii.fit(FAULTS / "logs/events.csv", unit="h").warnings)


def test_replay_questions_a_forgotten_time_unit():
    policy = aoii.ThresholdPolicy([0.5, 0.5])
    saved = aoii.SavedPolicy(policy, ("down", "up"), "h", 10.0, 0.3, None, 0.05, 0.3, True)
    with pytest.warns(aoii.AoIIWarning, match="time_unit="):
        aoii.replay(FAULTS / "logs/seconds.csv", saved)


@quiet
@pytest.mark.parametrize(
    ("name", "options", "states", "total"),
    [
        ("downtime_windows.csv", {"where": "impact!=maintenance"}, 2, "incidents"),
        ("machine_temperature_system_failure.csv", {"bins": [70, 90]}, 3, 22694 / 12),
        (
            "sub-1_task-Sleep_acq-psg_events.tsv",
            {"state": "stage_hum", "time_unit": "s"},
            6,
            915 / 120,
        ),
        (
            "fault_trace.json",
            {"state": "event_type", "device": "node_id", "time_unit": "d"},
            2,
            None,
        ),
    ],
)
def test_public_logs(name, options, states, total):
    found = aoii.fit(public(f"logs/{name}"), unit="h", **options)
    assert len(found.source) == states
    if total == "incidents":
        tidy = aoii.fit(public("streams/incidents.csv"), unit="h")
        close(found.time_in_state, tidy.time_in_state, 1e-6)
    elif total:
        close(found.time_in_state.sum(), total, 1e-12)
