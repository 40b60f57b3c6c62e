"""A process that lives long, or in unusual surroundings."""

import os
from unittest.mock import Mock

import jax
import numpy as np
import pytest

import aoii_jax as aoii
from aoii_jax._runtime import store
from aoii_jax._runtime.effort import Effort, compiled
from tests.helpers import TERNARY, python

MANY_PROGRAMS = """
import jax, jax.numpy as jnp, numpy as np
from aoii_jax._runtime import kept, programs

def doubled(x):
    return 2 * x

def call(n):
    programs.run(doubled, (), np.ones(n, np.float32))
    jax.vmap(lambda x: programs.run(doubled, (), x))(np.ones((2, n), np.float32))
    return kept._mapped_share()

first = call(1)
step = (call(2) - first)
kept._MOST_MAPPED = first + 12 * step
print(step > 0, max(call(n) for n in range(3, 60)) < first + 30 * step)"""


@pytest.mark.skipif(not os.path.exists("/proc/self/maps"), reason="the limit is that of Linux")
def test_programs_are_dropped_before_the_mappings_run_out():
    assert python(MANY_PROGRAMS, env=os.environ | {"AOII_NO_CACHE": "1"}).split() == ["True"] * 2


def test_jax_clears_our_programs_with_its_own():
    script = """
import gc, weakref, jax, numpy as np
from aoii_jax._runtime.programs import program
held = weakref.ref(program(lambda x: -x, (), np.ones(2, np.float32)))
held().executable.result()
print(held() is None)
jax.clear_caches(), gc.collect()
print(held() is None)"""
    assert python(script).split() == ["False", "True"]


@pytest.mark.parametrize(
    "setting",
    [jax.debug_nans, jax.debug_infs, jax.disable_jit, lambda _: jax.transfer_guard("disallow")],
)
def test_plain_calls_work_under_a_users_checks(setting):
    def task():
        best = aoii.solve(TERNARY, 1, 0.2)
        run = aoii.simulate(TERNARY, 1, best, jumps=2000)
        rows, fleet = aoii.solve_batch([TERNARY], 1, 0.2), aoii.allocate([TERNARY] * 2, 1, 0.4)
        found = aoii.evaluate(TERNARY, 1, best)
        return [one.rate for one in (best, run, rows.row(0), fleet, found)]

    usual = task()
    with setting(True):
        assert task() == usual


def test_an_offset_of_the_seed_changes_no_simulation(tmp_path):
    script = "import aoii_jax as a; print(a.simulate(a.examples.binary(), 1, 0.5, jumps=900).rate)"
    offset = os.environ | {"JAX_RANDOM_SEED_OFFSET": "1", "AOII_NO_CACHE": "1"}
    usual = aoii.simulate(aoii.examples.binary(), 1, 0.5, jumps=900).rate
    assert float(python(script, env=offset)) == usual


def test_a_thread_solves_after_the_main_one_has_ended():
    script = """
import threading, aoii_jax as aoii
def late():
    threading.main_thread().join()
    print(aoii.evaluate(Q, 1, 0.0).rate > 0, aoii.simulate(Q, 1, 0.0, jumps=900).rate > 0)
Q, _ = aoii.examples.binary(), (aoii.evaluate, aoii.simulate)
threading.Thread(target=late).start()"""
    assert python(script, env=os.environ | {"AOII_NO_CACHE": "1"}).split() == ["True"] * 2


def test_a_user_without_a_home_has_no_cache(monkeypatch):
    monkeypatch.delenv("AOII_CACHE_DIR")
    monkeypatch.setattr(store, "_chosen", [])
    monkeypatch.setattr("platformdirs.user_cache_dir", Mock(side_effect=RuntimeError))
    assert store.entry_for("any", jax.devices()[0]) is None


def test_a_folder_is_expanded_and_said_once_to_be_shared(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr(store, "_chosen", [])
    (tmp_path / "x").mkdir()
    (tmp_path / "x").chmod(0o775)
    aoii.cache_programs("~/x")
    with pytest.warns(aoii.AoIIWarning, match="others can write"):
        store.entry_for("one", jax.devices()[0])
    assert store.entry_for("two", jax.devices()[0]).cache.folder == tmp_path / "x"


def test_an_option_that_is_rejected_is_left_out(monkeypatch):
    lowered = jax.jit(lambda x: 2 * x).lower(np.float32(1))
    assert compiled(lowered, {"xla_no_such_option": 1})(np.float32(4)) == 8
    monkeypatch.setenv("XLA_FLAGS", "")
    assert Effort.LEAST.options(jax.devices("cpu")[0])["xla_backend_optimization_level"] == 0
    assert not Effort.LEAST.options(Mock(platform="gpu"))
