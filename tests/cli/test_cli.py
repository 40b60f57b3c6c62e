import csv
import io
import shutil
import signal
import subprocess
import sys

import jax
import numpy as np
import pytest

import aoii_jax as aoii
from tests.helpers import DATA, ROOT, TERNARY, close, python, quiet, source, strict_json
from tests.logs.test_fit import simulated


def test_help_needs_no_jax():
    code = """
import sys
from aoii_jax._cli.main import main
names = "solve evaluate frontier compare simulate batch allocate fit tune replay export check"
for command in ["", *names.split()]:
    try:
        main([*command.split(), "--help"])
    except SystemExit as stop:
        assert stop.code == 0
print({"jax", "numpy"} & set(sys.modules))"""
    printed = python(code)
    assert printed.count("usage: aoii") == 13
    assert printed.endswith("set()\n")


def test_solve_prints_names_as_text(run):
    aoii.write_source("Q.json", aoii.Source(TERNARY, ["idle", "\x1b[31m", "$x$"], "h"))
    printed = run("solve Q.json --mu 1 --budget 0.3 --plot p.svg").out
    assert "0.406158 h" in printed
    assert "\\x1b[31m" in printed
    assert "\x1b" not in printed


def test_json_is_strict_and_alone(run, monkeypatch):
    text = "\n".join(",".join(map(str, row)) for row in source("silent"))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    result = strict_json(run("solve - --mu 1 --budget 0.5 --json").out)
    assert "inf" in result["thresholds"]
    assert result["converged"] is True
    close(result["mean_aoii"], 0.034168310326626684, 1e-9)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("solve ternery --mu 1 --budget 1", "no file 'ternery'"),
        ("solve absent.csv --mu 1 --budget 1", "cannot read absent.csv"),
        ("solve ternary --mu 0 --budget 1", "mu must be positive"),
        ("solve ring:99999 --mu 1 --budget 1", "limit is 2048"),
        ("solve ternary --mu 1 --budget 1 --output no/p.json", "folder does not exist"),
        ("solve Q.csv --mu 1 --budget 1 --output Q.csv", "would be overwritten"),
        ("solve ternary --mu 1 --budget 1 --plot p.txt", "must end in"),
        ("evaluate ternary --mu 1 --thresholds 1 2", "give 1, 3 or 9"),
        ("frontier ternary --mu 1 --budget 0:1:5", "must be positive"),
        ("frontier ternary --mu 1 --budget 1e-3:1:1000000000", "the limit is 1,000,000"),
        ("batch ternary --mu 1:2:100000 --budget 1:2:100000", "too many problems"),
        ("simulate ternary --mu 1 --thresholds 1 --replications 1000000000", "many replications"),
        ("simulate ternary --mu 1 --thresholds 1 --jumps 1000000000000", "too many jumps"),
    ],
)
def test_bad_input_exits_with_2(run, command, message):
    printed = run(command, status=2)
    assert message in printed.err
    assert not printed.out


def test_an_unconverged_solve_exits_with_1(run):
    assert "raise max_panels" in run("solve ternary --mu 1 --budget 1e-6 --max-panels 1", 1).err


def test_frontier_is_tidy(run):
    rows = list(csv.DictReader(io.StringIO(run("frontier ternary --mu 1 --budget 0.01:1:3").out)))
    close([float(row["mean_aoii"]) for row in rows], [0.89914906, 0.68032173, 0.25279943], 1e-7)


@pytest.mark.slow
def test_compare(run):
    policies = strict_json(run("compare ternary --mu 1 --budget 0.3 --json").out)["policies"]
    close(policies["pair"]["gain_over_poisson"], 1 - 0.3845722 / 0.5174297, 1e-6)
    assert policies["periodic"].keys() == policies["pair"].keys()
    assert policies["periodic"]["simulated"]
    assert "16.5%" in run("compare ternary --mu 1 --budget 0.3").out


def test_from_a_log_to_a_replay(run):
    simulated(5000).to_csv("log.csv", index=False)
    assert "4999 changes" in run("fit log.csv --unit min --output Q.csv").out
    solved = strict_json(run("solve Q.csv --mu 1 --budget 0.2 --output p.json --json").out)
    assert aoii.load_policy("p.json").unit == "min"
    evaluated = strict_json(run("evaluate Q.csv --policy-file p.json --json").out)
    close(evaluated["mean_aoii"], solved["mean_aoii"], 1e-10)
    replayed = strict_json(run("replay log.csv p.json --runs 3 --json").out)
    assert replayed["predicted_mean_aoii"] == solved["mean_aoii"]
    close(replayed["mean_aoii"], solved["mean_aoii"], 0.1)
    printed = run(
        "simulate Q.csv --policy-file p.json --jumps 1000 --replications 256 --plot p.png"
    ).out
    assert f"{solved['mean_aoii']:.6g}" in printed


def test_fit_says_what_it_read_and_keeps_names_as_text(run):
    log = simulated(500).replace({"state": {0: "\x1b[2J", 1: "b", 2: "c"}})
    log.to_csv("log.csv", index=False)
    printed = run("fit log.csv --unit h --output -")
    assert "time 'time'; state 'state'" in printed.err
    assert "rows used: 500 of 500; time dropped: 0.0%" in printed.err
    assert "\x1b" not in printed.out + printed.err
    assert strict_json(printed.out)["states"][0] == "\x1b[2J"


def test_a_missing_gpu_shows_the_cause(run):
    if jax.default_backend() != "cpu":
        pytest.skip("there is a GPU")
    with pytest.raises(RuntimeError) as cause:
        jax.devices("gpu")
    assert str(cause.value) in run("solve ternary --mu 1 --budget 1 --device gpu", 2).err


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        "simulate ternary --mu 1 --thresholds 1 --jumps 900000000",
        "batch random:64 --mu 1:2:1000 --budget 0.01:0.1:1000",
        "solve random:384 --mu 1 --budget 0.05 --policy pair",
    ],
)
def test_ctrl_c_stops_compiled_work(command):
    """Each of these runs for many minutes."""
    code = "import signal; signal.signal(2, signal.default_int_handler); import aoii_jax.__main__"
    with subprocess.Popen([sys.executable, "-c", code, *command.split()], cwd=ROOT) as process:
        try:
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(15)
            process.send_signal(signal.SIGINT)
            assert process.wait(20) == 130
        finally:
            process.kill()


BATCH = "batch stack.npy ternary --mu 1 5 --budget 0.1 0.3 --chunk-size 3 --output out.csv"


def read_rows():
    with open("out.csv", newline="") as file:
        return list(csv.DictReader(file))


def test_a_killed_batch_resumes(run, tmp_path):
    np.save("stack.npy", [2 * TERNARY, TERNARY.T])
    killed = f"""
import os, sys
sys.path.insert(0, {str(ROOT)!r})
from aoii_jax._cli.main import main
replace, count = os.replace, iter(range(3, -1, -1))
os.replace = lambda old, new: (
    replace(old, new) if ".program" in str(new) or next(count) else os.kill(os.getpid(), 9)
)
main({BATCH!r}.split())"""
    assert subprocess.run([sys.executable, "-c", killed]).returncode == -signal.SIGKILL
    assert not (tmp_path / "out.csv").exists()
    assert "inputs have changed" in run(BATCH.replace("0.3", "0.4"), 2).err

    (tmp_path / "out.csv.parts/chunk-000001.json").write_text("{")
    printed = run(BATCH, 1).err
    assert "a damaged chunk is solved again" in printed
    assert "12 problems, 3 of them resumed" in printed
    resumed = read_rows()
    assert [row["status"] for row in resumed] == ["ok"] * 4 + ["invalid_source"] * 4 + ["ok"] * 4
    assert "transposed" in resumed[4]["message"]
    assert "0 of them resumed" in run(BATCH, 1).err
    assert read_rows() == resumed
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out.csv", "stack.npy"]


def test_a_stored_version_1_batch_resumes(run):
    shutil.copytree(DATA / "batch_v1", "out.csv.parts")
    assert "1 of them resumed" in run("batch ternary --mu 1 --budget 0.1 0.3 --output out.csv").err
    close([float(row["mean_aoii"]) for row in read_rows()], [0.68032173, 0.40615807], 1e-7)


@quiet
@pytest.mark.slow
@pytest.mark.parametrize("command", ["batch", "frontier"])
def test_many_problems_take_the_papers_method(run, command):
    """It stops at its own tolerances, short of a certificate, so the exit status is 1."""
    printed = run(f"{command} ternary --mu 1 --budget 0.1 0.3 --method paper --json", 1).out
    for row in strict_json(printed)["results"]:
        alone = aoii.solve(TERNARY, 1, row["budget"], method="paper")
        close(row["thresholds"], alone.thresholds, 1e-6)
        assert row["message"] == alone.message


def test_a_penalty_goes_from_flags_to_a_file_and_back(run, tmp_path):
    aoii.write_source("Q.csv", aoii.Source(TERNARY, "abc"))
    (tmp_path / "w.csv").write_text(",c,a,b\nb,2,1,0\nc,0,10,1\na,5,0,1\n")
    command = "solve Q.csv --mu inf --budget 0.2 --weights w.csv --power 2 --grace 0.5 --cap 2"
    solved = strict_json(run(f"{command} --output p.json --json").out)
    close(solved["mean_penalty"], 0.2883222, 1e-6)
    assert "mean penalty  0.288322" in run("evaluate Q.csv --policy-file p.json").out
    aoii.write_source("Q.csv", aoii.Source(TERNARY, "abd"))
    assert "differ in state 'c', 'd'" in run(command, 2).err


def test_allocate_saves_each_policy_and_names_a_bad_source(run):
    np.save("stack.npy", [TERNARY, 2 * TERNARY])
    command = "allocate stack.npy ternary --mu 1 inf --budget 0.5"
    fleet = strict_json(run(f"{command} --policies out --json").out)
    saved = [aoii.load_policy(row["file"]) for row in fleet["results"]]
    assert [policy.mu for policy in saved] == [1, 1, np.inf]
    close(sum(policy.rate for policy in saved), 0.5, 1e-9)
    assert f"(gain {fleet['gain']:.1%})" in run(command).out
    assert "one for each of the 2 sources" in run(f"{command} --power 1 2 3", 2).err
    np.save("stack.npy", [TERNARY, TERNARY.T])
    assert "source 'stack.npy[1]': " in run(command, 2).err


@pytest.mark.slow
def test_from_a_log_to_a_header(run, tmp_path):
    simulated(1000).to_csv("log.csv", index=False)
    printed = run("tune log.csv --unit min --budget 0.2 --output p.json --plot v.svg").out
    assert "at most 20 + 0.2 T samples in any T min" in printed
    assert all(rival in printed for rival in ("debounce", "throttle", "every change"))
    assert "times the penalty of the debounce with the bucket (90% interval: " in printed
    replayed = strict_json(run("replay log.csv p.json --json").out)
    assert replayed["outcomes"]["policy"]["worst_excess"] <= 20
    assert replayed["comparison"]["finding"] == "better"
    assert "pump_observe(" in run("export p.json --to c --name pump").out
    assert (tmp_path / "v.svg").exists()
