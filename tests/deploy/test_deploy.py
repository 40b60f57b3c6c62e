"""Saved policies, the Sampler and replay."""

import json
import os
from dataclasses import replace

import numpy as np
import pytest

import aoii_jax as aoii
from aoii_jax import Action
from tests.helpers import DATA, TERNARY, close, python, strict_json
from tests.logs.test_fit import simulated
from tests.simulation.test_simulate import POLICIES

STORED = DATA / "policy_v1.json"
NEVER = np.inf


def test_stored_version_1_opens():
    mixture = aoii.ThresholdPolicy([NEVER, 0, 2.5], [0.5, 0, 2.5], [0.25, 0, 0])
    states = ("idle", "büsy", "off")
    assert aoii.load_policy(STORED) == aoii.SavedPolicy(
        mixture, states, "h", 1.0, 0.2, None, 0.75, 0.125, True
    )


@pytest.mark.parametrize("policy", POLICIES.values(), ids=POLICIES)
def test_every_policy_loads_back_equal(tmp_path, policy):
    policy = policy if isinstance(policy, tuple) else aoii.ThresholdPolicy(policy)
    saved = replace(aoii.load_policy(STORED), policy=policy, mean_aoii=1 / 3, budget=NEVER)
    aoii.save_policy(tmp_path / "p.json", saved)
    strict_json((tmp_path / "p.json").read_text())
    assert aoii.load_policy(tmp_path / "p.json") == saved


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 5}, "upgrade"),
        ({"version": "1"}, "no valid format version"),
        ({"format": "other"}, "not a saved policy"),
        ({"states": ["a", "b"]}, "damaged: for 2 states"),
        ({"mu": None}, "damaged: mu"),
        ({"predicted": {}}, "damaged: it lacks 'mean_aoii'"),
        ({"policy": {"kind": "poisson", "intensity": "fast"}}, "damaged: 'fast' is not a number"),
        (None, "not a readable JSON"),
    ],
)
def test_damage_is_named(tmp_path, change, message):
    text = STORED.read_text()
    (tmp_path / "p.json").write_text(json.dumps(json.loads(text) | change) if change else text[:90])
    with pytest.raises(aoii.FileFormatError, match=message):
        aoii.load_policy(tmp_path / "p.json")


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "p.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(aoii.InputError, match="No space left"):
        aoii.save_policy(tmp_path / "p.json", aoii.load_policy(STORED))
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_saved_policy_is_matched_to_a_source_by_name():
    saved, order = aoii.load_policy(STORED), [2, 0, 1]
    shuffled = aoii.Source(TERNARY[np.ix_(order, order)], np.array(saved.states)[order])
    close(
        aoii.evaluate(shuffled, 1, saved).rate, aoii.evaluate(TERNARY, 1, saved.policy).rate, 1e-12
    )
    with pytest.raises(aoii.InputError, match="differ in state"):
        aoii.evaluate(aoii.Source(TERNARY, "xyz"), 1, saved)
    with pytest.raises(aoii.InputError, match="policy is in 'h' but the source in 's'"):
        aoii.evaluate(aoii.Source(TERNARY, unit="s"), 1, saved)


def test_the_sampler_waits_sends_and_aborts():
    sampler = aoii.Sampler([[0, 9, 9], [2, 0, 9], [1, 4, 0]], state=0)
    assert sampler.observe(10, 1) == Action(abort=False, send=False, wake_at=12)
    assert sampler.observe(11, 1) == Action(False, False, 12)
    assert sampler.observe(11.5, 2) == Action(False, True, NEVER)
    assert sampler.observe(11.75, 1) == Action(True, False, 12)
    assert sampler.tick(12) == Action(False, True, NEVER)
    assert sampler.tick(12.5) == Action(False, False, NEVER)
    assert sampler.aoii(13) == 3
    assert sampler.delivered(13) == Action(False, False, NEVER)
    assert (sampler.estimate, sampler.aoii(14)) == ("1", 0)
    # An aborted update arrives after all, and makes the monitor wrong.
    assert sampler.delivered(15, state=2) == Action(False, False, 24)


def test_the_sampler_refuses_nonsense_and_stays_usable():
    sampler = aoii.Sampler(aoii.load_policy(STORED), "off", time=5)
    with pytest.raises(aoii.InputError, match="no state 'on'"):
        sampler.observe(6, "on")
    with pytest.raises(aoii.InputError, match="never go back"):
        sampler.observe(4, "idle")
    with pytest.raises(aoii.InputError, match="no update is under way"):
        sampler.delivered(6)
    assert sampler.observe(5, "idle").wake_at == 7.5


def test_deployment_needs_no_jax():
    code = f"""
import sys, aoii_jax as aoii
print(aoii.Sampler(aoii.load_policy({str(STORED)!r}), "off").observe(1, "idle").wake_at)
print({{"jax", "pandas", "scipy"}} & set(sys.modules))"""
    assert python(code).split() == ["3.5", "set()"]


@pytest.mark.parametrize("name", ["estimate", "pair", "poisson", "mixture"])
def test_replay_on_a_markov_log_meets_the_model(name):
    run = aoii.replay(simulated(30_000), POLICIES[name], 2, unit="s", runs=2)
    model, eager = (aoii.evaluate(TERNARY, 2, policy) for policy in (POLICIES[name], [0, 0, 0]))
    close([run.mean_aoii, run.rate], [model.mean_aoii, model.rate], 0.04)
    close([run.every_change_mean_aoii, run.every_change_rate], [eager.mean_aoii, eager.rate], 0.04)
    assert run.predicted_rate is None


def test_replay_starts_in_sync_after_each_gap():
    log = {"time": [0, 1, 4, 100, 102, 103], "state": ["off", "idle", "idle", "off", "idle", "off"]}
    saved = replace(aoii.load_policy(STORED), mu=1e12)
    run = aoii.replay(log, saved, max_gap=10)
    close([run.mean_aoii, run.rate], [(2.5**2 / 2 + 1 / 2) / 7, 1 / 7], 1e-9)
    assert (run.predicted_mean_aoii, run.changes, run.unit) == (0.75, 3, "h")
    with pytest.raises(aoii.LogError, match="no state 'on'"):
        aoii.replay({"time": [0, 1], "state": ["on", "off"]}, saved)
    with pytest.raises(aoii.InputError, match="policy is in 'h'"):
        aoii.replay(log, saved, unit="min")
