import numpy as np
import pytest

import aoii_jax as aoii
from aoii_jax._files.checkpoints import Checkpoints
from tests.helpers import DATA, SLOTTED, TERNARY, close, strict_json
from tests.logs.test_slotted_fit import STATES, TIMES, counted, lines

P = np.array(SLOTTED["sources"]["three"])


@pytest.fixture(autouse=True)
def matrix_file(tmp_path):
    aoii.write_source(tmp_path / "P.csv", aoii.Chain(P, "abc"))


def channel_of(record):
    return record["success"], record["timing"], record["slot"]


def test_from_a_polled_log_to_a_simulated_policy(run, tmp_path):
    (tmp_path / "log.csv").write_text(lines(TIMES, STATES, header=["time,state"]))
    assert "one slot: 30 s" in run("fit log.csv --slotted --output P.csv").out
    fitted = strict_json(run("fit log.csv --slotted --unit min --json").out)
    assert (fitted["counts"], fitted["slot"]) == (counted().tolist(), 0.5)
    printed = run("solve P.csv --success 0.8 --budget 0.1 --output p.json").out
    assert "slots, success 0.8, timing preempt" in printed
    assert "0.1 per slot" in printed
    best = aoii.solve(fitted["probabilities"], aoii.Slots(0.8), 0.1)
    assert f"{best.mean_aoii:.6g} slots" in printed
    size = "--jumps 2000 --replications 128"
    result = strict_json(run(f"simulate P.csv --policy-file p.json {size} --json").out)
    assert channel_of(result) == (0.8, "preempt", None)
    assert (
        abs(result["mean_aoii"] - result["computed"]["mean_aoii"]) < 4 * result["mean_aoii_error"]
    )
    other = strict_json(run("evaluate P.csv --policy-file p.json --success 0.5 --json").out)
    close(other["rate"], aoii.evaluate(fitted["probabilities"], aoii.Slots(0.5), best).rate, 1e-9)
    assert "ages in slots" in run("evaluate P.csv --policy-file p.json --mu 1", 2).err


def test_a_frontier_of_a_polled_generator(run):
    printed = run("frontier ternary --success 0.8 --slot 0.25 --budget 0.1 0.2 --json").out
    for row in strict_json(printed)["results"]:
        assert (row["mu"], *channel_of(row)) == (None, 0.8, "preempt", 0.25)
        best = aoii.solve(TERNARY, aoii.Slots(0.8, slot=0.25), row["budget"])
        close(row["mean_aoii"], best.mean_aoii, 1e-7)


@pytest.mark.slow
def test_a_batch_names_the_source_whose_averages_are_in_doubt(run, tmp_path):
    P = np.array([[6, 3, 0], [8, 0, 6], [3, 2, 4]]) / [[9], [14], [9]]
    np.savetxt(tmp_path / "rare.txt", P)
    np.savetxt(tmp_path / "plain.txt", [[0.9, 0.1], [0.1, 0.9]])
    printed = run("batch plain.txt rare.txt --success 0.1 --budget 0.05 --policy single").err
    assert "for 'rare.txt', the averages of 1 of 1 problems rest on a rare event" in printed


@pytest.mark.slow
def test_a_batch_resumes_only_on_its_own_channel(run, monkeypatch):
    np.save("stack.npy", [P, P.T])
    command = "batch stack.npy --success 0.5 0.8 --budget 0.1 --output out.json --json"
    monkeypatch.setattr(Checkpoints, "remove", lambda _: None)
    rows = strict_json(run(command, 1).out)["results"]
    assert [row["success"] for row in rows] == [0.5, 0.8] * 2
    assert [row["status"] for row in rows] == ["ok"] * 2 + ["invalid_source"] * 2
    assert list(rows[0]) == list(rows[-1])
    close(rows[1]["mean_aoii"], aoii.solve(P, aoii.Slots(0.8), 0.1).mean_aoii, 1e-7)
    assert "4 of them resumed" in run(command, 1).err
    assert "inputs have changed" in run(f"{command} --timing late", 2).err


@pytest.mark.slow
def test_a_fleet_a_comparison_and_the_pictures(run):
    command = "allocate P.csv P.csv --success 0.5 0.8 --budget 0.1"
    rows = strict_json(run(f"{command} --policies out --json").out)["results"]
    assert [aoii.load_policy(row["file"]).mu for row in rows] == [aoii.Slots(0.5), aoii.Slots(0.8)]
    assert "success by source" in run(command).out
    printed = run("compare P.csv --success 0.8 --budget 0.1 --plot c.png")
    assert "mean AoII in slots" in printed.out
    assert "poisson is left out" in printed.err
    for kind in ("single", "estimate", "pair"):
        command = f"solve P.csv --success 0.8 --timing late --budget 0.1 --policy {kind}"
        assert "with probability" in run(f"{command} --plot p.png").out


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("solve ternary --mu 1 --slot 1 --budget 1", "--slot is for slotted time"),
        ("batch ternary --mu 1 --timing late --budget 1", "--timing is for slotted time"),
        ("solve ternary --success 1 --budget 1", "--slot 0.1"),
        ("solve P.csv --mu 1 --budget 1", "--success in place of --mu"),
        ("solve P.csv --success 1 --slot 1 --budget 1", "no --slot"),
        ("batch P.csv --success 0.5 2 --budget 1", "at most 1"),
        ("solve P.csv --success 1 --budget 1 --max-panels 8", "--max-panels is for continuous"),
        ("solve P.csv --success 1 --budget 1 --method paper", "for continuous time"),
        ("evaluate P.csv --success 1 --intensity 1", "for continuous time"),
        ("evaluate P.csv --thresholds 1", "--success"),
        (f"evaluate P.csv --success 1 --policy-file {DATA}/policy_v1.json", "give --slot too"),
        ("fit P.csv", "--unit"),
    ],
)
def test_flags_that_do_not_fit(run, command, cause):
    assert cause in run(command, 2).err


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("solve P.csv --mu 1 --success 1 --budget 1", "not allowed with"),
        ("solve P.csv --budget 1", "--mu --success --delay is required"),
        ("tune log.csv --unit h --budget 1 --success 1", "--success is for slotted time"),
        ("replay log.csv p.json --slot 1", "--slot is for slotted time"),
    ],
)
def test_flags_that_the_parser_refuses(run, capsys, command, cause):
    with pytest.raises(SystemExit):
        run(command)
    assert cause in capsys.readouterr().err
