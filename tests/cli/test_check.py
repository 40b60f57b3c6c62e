from dataclasses import replace

import pytest

import aoii_jax as aoii
from tests.helpers import strict_json


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr("aoii_jax._cli.check._BATCHES", [(3, 3)])


def test_a_sound_machine_passes(run):
    report = strict_json(run("check --json").out)
    assert report["right"]
    assert report["versions"]["aoii"] == aoii.__version__
    assert [len(report[part]) for part in ("answers", "batches")] == [3, 1]


@pytest.mark.parametrize("fault", [{"mean_aoii": 0.68032}, {"status": aoii.Status.GAP_TOO_LARGE}])
def test_a_wrong_answer_fails(run, monkeypatch, fault):
    solve = aoii.solve
    monkeypatch.setattr(aoii, "solve", lambda *given: replace(solve(*given), **fault))
    assert "the answers are WRONG" in run("check", 1).out
