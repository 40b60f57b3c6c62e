import numpy as np
import pandas as pd
import pytest

import aoii_jax as aoii
from benchmarks.tuning import markov_log
from tests.helpers import TERNARY, close, public, quiet

STATES = ["a", "a", "b", "a", "b", "b", "a"]
STAMPS = pd.Timestamp("2024-01-12 22:00") + pd.to_timedelta([0, 1, 3, 4, 8, 9, 11], "h")


@pytest.fixture
def fit(tmp_path):
    def fit(text, **options):
        (tmp_path / "log.csv").write_bytes(text.encode() if isinstance(text, str) else text)
        return aoii.fit(tmp_path / "log.csv", **{"unit": "h"} | options)

    return fit


def log(times, header="time,state", states=STATES):
    return "\n".join([header, *(f"{t},{s}" for t, s in zip(times, states, strict=True))]) + "\n"


def simulated(jumps, seed=0):
    return pd.DataFrame(markov_log(TERNARY, jumps - 1, seed))


HOURS = [0, 1, 3, 4, 8, 9, 11]
ZONES = ["UTC", "Asia/Tokyo", "America/Lima"] * 3
FORMS = {
    "numbers": (log(HOURS), {}),
    "no header": (log(HOURS, ""), {}),
    "other names": (log(HOURS, "when,mode"), {}),
    "title": ("Pump 3, January\n\n" + log(HOURS).replace("\n", "\r\n\r\n"), {}),
    "a note over two lines": (
        log(HOURS, "time,state,note", ['a,"first\nrow"', *(f"{s}," for s in STATES[1:])]),
        {},
    ),
    "UTF-16": (log(HOURS).encode("utf-16"), {}),
    "decimal commas": (log(np.add(HOURS, 0.5)).replace(",", ";").replace(".", ","), {}),
    "unsorted": (log(HOURS[::-1], states=STATES[::-1]) + "3,b\n", {}),
    "epoch": (log(1700000000 + 3600 * np.array(HOURS)), {"time_unit": "seconds"}),
    "ISO": (log(STAMPS), {}),
    "offsets": (
        log(
            t.tz_localize("UTC").tz_convert(z).isoformat()
            for t, z in zip(STAMPS, ZONES, strict=False)
        ),
        {},
    ),
    "day first": (log(STAMPS.strftime("%d.%m.%Y %H:%M")), {}),
    "month first": (log(STAMPS.strftime("%m/%d/%Y %I:%M:%S %p")), {}),
    "month names": (log(STAMPS.strftime("%d %b %Y %H:%M")), {}),
    "format": (log(STAMPS.strftime("%y%j-%H")), {"time_format": "%y%j-%H"}),
    "two columns": (log(STAMPS.strftime("%Y-%m-%d,%H:%M:%S"), "Date,Time,State"), {}),
    "clock change": (
        log(
            (pd.Timestamp("2024-03-30 22:00Z") + (STAMPS - STAMPS[0]))
            .tz_convert("Europe/Rome")
            .tz_localize(None)
        ),
        {"timezone": "Europe/Rome"},
    ),
}


@quiet
@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_log(fit, form):
    text, options = FORMS[form]
    found = fit(text, **options)
    assert (found.source.states, found.source.unit) == (("a", "b"), "h")
    assert found.counts.tolist() == [[0, 2], [2, 0]]
    close(found.time_in_state, [7, 4], 1e-12)
    close(found.source.generator[0, 1], 2 / 7, 1e-12)
    close(found.standard_errors[1, 0], 2**0.5 / 4, 1e-12)


@quiet
def test_data_frames_and_workbooks(tmp_path):
    frame = pd.DataFrame({"time": STAMPS, "state": STATES})
    frame.to_excel(tmp_path / "log.xlsx", index=False)
    for given in (frame, frame.set_index("time"), tmp_path / "log.xlsx"):
        close(aoii.fit(given, unit="min").time_in_state, [420, 240], 1e-12)


@quiet
def test_devices_missing_labels_and_gaps(fit):
    text = "t,state,id\n0,1.0,x\n0,2,y\n1,2,x\n2,1,y\n3,ERR,x\n4,1,x\n5,2,x\n50,1,x\n51,,x\n3,1,y\n"
    found = fit(text, device="id", missing=["ERR"], max_gap="600min")
    assert found.source.states == ("1", "2")
    assert found.counts.tolist() == [[0, 2], [1, 0]]
    close(found.time_in_state, [4, 4], 0)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (log(f"0{k}/02/2024" for k in range(1, 8)), {}, "row 2 .* ambiguous day and month"),
        (log(["13/01/2024", "01/14/2024"], states="ab"), {}, "row 2 has the day first, but row 3"),
        (log(HOURS, states="aababcc"), {}, "not irreducible: absorbing state 'c'"),
        (log(HOURS, states="aaaaaaa"), {}, "the log has 1"),
        (log([0, "#DIV/0!", *HOURS[2:]]), {}, "row 3: '#DIV/0!' is not a number"),
        (log([*STAMPS[:6], "soon"]), {}, "row 8: the time 'soon'"),
        (log([*STAMPS[:6], "2024-02-01 10:00+01:00"]), {}, "row 8.* UTC offset"),
        (log(STAMPS.strftime("%H:%M")), {}, "has no date"),
        (log(20240101 + np.array(HOURS)), {}, "time_format='%Y%m%d'"),
        (log(45300.5 + np.array(HOURS)), {}, "time_unit='d'"),
        (log(HOURS) + "12,5,b\n", {}, "line 9 has more cells"),
        (log(HOURS), {"state": "mode"}, "no column 'mode'"),
        (log(HOURS), {"unit": None}, "unit="),
        (log(STAMPS), {"unit": "fortnight"}, "cannot convert"),
    ],
)
def test_refusals(fit, text, options, message):
    with pytest.raises(aoii.InputError, match=message):
        fit(text, **options)


@pytest.mark.parametrize(("time", "states"), [("#DIV/0!", STATES), ("", STATES), ("", "1121221")])
def test_a_first_row_without_a_time_is_refused(fit, time, states):
    with pytest.raises(aoii.InputError, match="row 2"):
        fit(log([time, *HOURS[1:]], states=states))


@quiet
def test_accents_match_however_they_are_composed():
    frame = {"time": [0, 1, 3, 4], "state": ["é", "b", "e\u0301", "b"]}
    assert aoii.fit(frame, unit="h").counts.tolist() == [[0, 1], [2, 0]]


def test_a_long_log_recovers_its_generator_without_a_warning():
    found = aoii.fit(simulated(100_000), unit="s")
    assert (abs(found.source.generator - TERNARY) < 4 * found.standard_errors).all()
    assert (found.standard_errors < 0.05 * abs(TERNARY)).all()


@quiet
def test_each_doubt_is_raised_by_its_own_cause():
    events = simulated(5000)
    polls = np.arange(0, events.time.max(), 1.0)
    cases = {
        "long gaps": events.assign(time=events.time + 1e4 * (events.index > 2500)),
        "few transitions": events[:100],
        "slow polling": {
            "time": polls,
            "state": events.state.to_numpy()[np.searchsorted(events.time, polls, "right") - 1],
        },
        "far from exponential": events.assign(
            time=np.random.default_rng(0).uniform(1, 2, 5000).cumsum()
        ),
    }
    assert aoii.fit(events, unit="s").warnings == ()
    for message, given in cases.items():
        assert message in aoii.fit(given, unit="s").warnings[0]


@quiet
def test_since_and_until_split_a_log():
    events = simulated(1000)
    whole, first, rest = (
        aoii.fit(events, unit="s", **part) for part in ({}, {"until": "70%"}, {"since": "70%"})
    )
    close(first.counts + rest.counts, whole.counts, 0)
    close(first.time_in_state + rest.time_in_state, whole.time_in_state, 1e-12)
    close(first.time_in_state.sum(), 0.7 * whole.time_in_state.sum(), 1e-12)


@pytest.mark.parametrize(
    ("name", "options", "states", "changes", "doubt"),
    [
        ("seattle-weather.csv", {"state": "weather"}, 5, 538, "slow polling"),
        (
            "Occupancy_Estimation.csv",
            {"state": "Room_Occupancy_Count"},
            4,
            28,
            "longest is 15.26 d",
        ),
        (
            "sme_company_A_labelled_subset.csv",
            {"device": "asset"},
            3,
            104 + 164 + 861,
            "exponential",
        ),
    ],
)
@quiet
def test_public_logs(name, options, states, changes, doubt):
    found = aoii.fit(public(f"logs/{name}"), unit="d", **options)
    assert (len(found.source), found.counts.sum()) == (states, changes)
    assert doubt in " ".join(found.warnings)
