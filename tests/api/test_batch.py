import io

import jax
import numpy as np
import pandas as pd
import pytest

import aoii_jax as aoii
from aoii_jax import Status
from aoii_jax._cli.main import main
from tests.helpers import FAMILIES, TERNARY, close, generator, random_problem

PROBLEMS = [random_problem(family, 3, seed) for family in FAMILIES for seed in range(8)]
BAD = [
    (TERNARY.T, 1, 0.1, Status.INVALID_SOURCE),
    (TERNARY * np.nan, 1, 0.1, Status.INVALID_SOURCE),
    (np.full((3, 3), 1 / 3), 1, 0.1, Status.INVALID_SOURCE),
    (generator([[0, 1, 0], [1, 0, 1], [0, 0, 0]]), 1, 0.1, Status.REDUCIBLE_SOURCE),
    (TERNARY, -1, 0.1, Status.INVALID_PARAMETER),
    (TERNARY, 1, 0, Status.INVALID_PARAMETER),
    (TERNARY, 1, np.nan, Status.INVALID_PARAMETER),
]


def check_against_single_solves(solver):
    rows = solver(*(np.array([problem[k] for problem in BAD + PROBLEMS], float) for k in range(3)))
    singles = [aoii.solve(*problem) for problem in PROBLEMS]
    assert rows.status.tolist() == [problem[3] for problem in BAD] + [0] * len(PROBLEMS)
    assert np.isnan(rows.mean_aoii[: len(BAD)]).all()
    close(rows.mean_aoii[len(BAD) :], [best.mean_aoii for best in singles], 1e-9)
    close(rows.rate[len(BAD) :], [best.rate for best in singles], 1e-8, 1e-15)


@pytest.mark.parametrize("in_one_program", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_bad_problems_leave_the_others_unharmed(in_one_program, monkeypatch):
    if in_one_program:
        monkeypatch.setattr("aoii_jax._runtime.devices._MANY", 1)
    with pytest.warns(aoii.AoIIWarning, match="7 of 47 problems"):
        check_against_single_solves(aoii.solve_batch)


def test_the_same_holds_under_jit(x64):
    check_against_single_solves(jax.jit(aoii.solve_batch))


@pytest.mark.slow
def test_an_accelerators_rounds_give_the_same(monkeypatch):
    monkeypatch.setattr("aoii_jax._runtime.devices.side_by_side", lambda device: True)
    with pytest.warns(aoii.AoIIWarning, match="7 of 47 problems"):
        check_against_single_solves(aoii.solve_batch)


def test_leading_axes_broadcast(capsys):
    sources, channels, budgets = (
        [aoii.Source(TERNARY), 2 * TERNARY],
        [[[1]], [[5]], [[9]]],
        [[0.1], [0.3]],
    )
    rows = aoii.solve_batch(sources, channels, budgets, progress=True)
    assert rows.thresholds.shape == (3, 2, 2, 3)
    assert rows.mean_aoii.dtype == np.float64
    close(rows.thresholds[1, 0, 1], aoii.solve(2 * TERNARY, 5, 0.1).thresholds, 1e-7)
    assert "12/12" in capsys.readouterr().err
    with pytest.raises(aoii.InputError, match="do not broadcast"):
        aoii.solve_batch(sources, [1, 2, 3], 0.1)


def test_sources_may_differ_in_size_and_names():
    named = aoii.Source(TERNARY, ["idle", "busy", "down"], "h")
    sources = [aoii.examples.random(6), named, aoii.examples.random(4).generator.tolist(), TERNARY]
    rows = aoii.solve_batch(sources, 1, [[0.1], [0.2]], "pair")
    assert rows.thresholds.shape == (2, 4, 6, 6)
    assert np.isnan(rows.thresholds[0, 1, 3:]).all()
    for k, source in enumerate(sources):
        row, alone = rows.row(1, k), aoii.solve(source, 1, 0.2, "pair")
        assert (row.states, row.unit) == (alone.states, alone.unit)
        close(row.thresholds, alone.thresholds, 1e-12)
        close(aoii.evaluate(source, 1, row).mean_aoii, alone.mean_aoii, 1e-9)
    with pytest.raises(aoii.InputError, match="the weights need the shape"):
        aoii.solve_batch(sources, 1, 0.1, penalty=aoii.Penalty(np.ones((3, 3))))


def test_a_frame_is_the_table_of_the_command(capsys):
    assert main(["batch", "ternary", "random:5", "--mu", "1", "--budget", "0.1", "0.2"]) == 0
    table = pd.read_csv(io.StringIO(capsys.readouterr().out))
    frame = aoii.solve_batch([[TERNARY], [aoii.examples.random(5)]], 1, [0.1, 0.2]).to_frame()
    assert list(frame.columns) == list(table.columns)
    assert frame["source"].tolist() == [0, 0, 1, 1]
    assert frame["thresholds"].map(len).tolist() == table["size"].tolist() == [3, 3, 5, 5]
    others = table.columns.drop(["source", "thresholds", "alternative", "probability", "gap"])
    pd.testing.assert_frame_equal(frame[others], table[others])
    assert len(aoii.solve(TERNARY, 1, 0.1, "single").to_frame()) == 1


def test_prices_and_rounded_rows():
    rounded = np.array([[-0.33, 0.17, 0.17], [0.05, -0.75, 0.7], [0.4, 0.01, -0.41]])
    with pytest.warns(aoii.AoIIWarning, match="recomputed"):
        rows = aoii.solve_batch([rounded], 1, price=[0, 1], memory_limit=1)
    close(rows.mean_aoii[1], aoii.solve(generator(rounded), 1, price=1).mean_aoii, 1e-10)
    assert rounded[0, 0] == -0.33
