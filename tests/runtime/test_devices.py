import os
import re
import shutil
import subprocess
import sys
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import pytest

import aoii_jax as aoii
from aoii_jax._api.batch import problems_at_once
from aoii_jax._continuous.screening import Given
from aoii_jax._continuous.solvers import SOLVERS
from aoii_jax._runtime.devices import Hardware
from aoii_jax._runtime.rounds import solve_many
from aoii_jax._smdp.goal import Goal
from aoii_jax._smdp.solver import Task
from tests.helpers import ROOT, TERNARY, close, python
from tests.side_by_side import differences

BUDGETS = np.geomspace(0.01, 0.9, 101)
SOLVE = """
import numpy as np, aoii_jax as aoii
rows = aoii.solve_batch(aoii.examples.ternary(), 1, np.geomspace(0.01, 0.9, 101))
print("result", jax.device_count(), *rows.mean_aoii.tolist())
"""


def check(output, devices):
    (line,) = (line for line in output.splitlines() if line.startswith("result"))
    count, *means = map(float, line.split()[1:])
    assert count == devices
    close(means, [aoii.solve(TERNARY, 1, budget).mean_aoii for budget in BUDGETS], 1e-10)


@pytest.mark.slow
def test_a_batch_that_does_not_divide_over_three_devices():
    check(python("import jax; jax.config.update('jax_num_cpu_devices', 3)" + SOLVE), 3)


@pytest.mark.slow
def test_a_users_mesh_and_settings_change_nothing():
    settings = """
import jax
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_default_matmul_precision", "F32_F32_F32")
jax.set_mesh(jax.make_mesh((2,), ("users",)))"""
    check(python(settings + SOLVE), 2)


@pytest.mark.slow
def test_a_users_settings_do_not_reach_derivatives(x64):
    def mean(mu):
        return aoii.solve(TERNARY, mu, 0.1).mean_aoii

    with jax.numpy_rank_promotion("raise"), jax.default_matmul_precision("F32_F32_F32"):
        slope = jax.grad(jax.jit(mean))(1.0)
    close(slope, (mean(1.0001) - mean(0.9999)) / 2e-4, 1e-7)


@pytest.mark.slow
def test_two_processes():
    """Both run in a network namespace that has nothing but loopback."""
    isolate = ["unshare", "--map-root-user", "--net", "--uts", "sh", "-ec"]
    prepare = "ip link set lo up; hostname localhost"
    if (
        not shutil.which("unshare")
        or subprocess.run([*isolate, prepare], capture_output=True).returncode
    ):
        pytest.skip("cannot make a network namespace")
    worker = """
import sys, jax
jax.distributed.initialize(
    "127.0.0.1:29517", 2, int(sys.argv[1]), coordinator_bind_address="127.0.0.1:29517",
    cluster_detection_method="deactivate", initialization_timeout=120,
)"""
    script = f'{prepare}; "$0" -c "$1" 1 >&2 & "$0" -c "$1" 0; wait $!'
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    done = subprocess.run(
        [*isolate, script, sys.executable, worker + SOLVE],
        capture_output=True, text=True, cwd=ROOT, env=environment, timeout=300,
    )  # fmt: skip
    assert done.returncode == 0, done.stderr
    check(done.stdout, 2)
    check(done.stderr, 2)


@pytest.mark.slow
def test_export_for_cuda_has_no_host_callback(x64):
    def mean(Q, mu, thresholds):
        return aoii.evaluate(Q, mu, thresholds).mean_aoii

    Q = aoii.examples.random(40).generator
    programs = [
        (jax.jit(mean), (Q, 1.0, np.ones(40))),
        (jax.jit(jax.grad(mean, (0, 1, 2))), (Q, 1.0, np.ones(40))),
        (
            jax.jit(partial(solve_many, SOLVERS.class_of("estimate").solvers["auto"], 16, 4)),
            (
                Given(np.stack([Q] * 8), np.ones(8), None),
                Task(Goal(np.ones(8), np.zeros(8, bool)), np.full(8, 1e-8)),
            ),
        ),
    ]
    for function, arguments in programs:
        text = jax.export.export(function, platforms=["cuda"])(*arguments).mlir_module()
        assert "stablehlo.while" in text
        assert not re.search(r"custom_call @\w*(callback|lapack)", text)


@pytest.mark.slow
@pytest.mark.parametrize(("timing", "kind"), [("continuous", "estimate"), ("preempt", "pair")])
def test_hard_problems_get_the_same_answers_side_by_side(timing, kind):
    errors, other_status = differences(timing, kind, 32, 4)
    assert errors.max() < 1e-9
    assert not other_status.any()


class Card(NamedTuple):
    """What the library asks of an accelerator before it runs anything there."""

    platform: str
    stats: dict | None = None
    process_index: int = 0

    def memory_stats(self):
        return self.stats


def test_the_default_memory_follows_the_device_with_the_least_free():
    cards = [Card("gpu", {"bytes_limit": 60e9, "bytes_in_use": used}) for used in (0, 20e9)]
    assert Hardware.of(None, cards).memory == 30e9
    assert Hardware.of(5e9, cards).memory == 5e9
    assert Hardware.of(None, [Card("gpu")]).memory == Hardware.of(None, None).memory == 2e9


@pytest.mark.parametrize(
    ("mu", "kind", "size", "xla"),  # the bytes that XLA's GPU compiler reports for 32 problems
    [(aoii.Slots(0.8, "late"), "pair", 32, 2.16e9), (aoii.Slots(0.8), "estimate", 128, 4.35e9)],
)
def test_no_more_problems_run_at_once_than_fit(mu, kind, size, xla):
    for memory in (2e9, 60e9):
        at_once = problems_at_once(size, mu, kind, None, memory, [Card("gpu")])
        assert memory / 4 < at_once * xla / 32 <= memory


def test_a_device_without_float64_is_passed_over(monkeypatch):
    metal, expected = Card("METAL"), aoii.solve(TERNARY, 1, 0.1).mean_aoii
    with pytest.warns(aoii.AoIIWarning, match="METAL device has no float64, so it is passed over"):
        rows = aoii.solve_batch(TERNARY, 1, [0.1], devices=[metal, *jax.devices()])
    monkeypatch.setattr("aoii_jax._runtime.precision.default_device", lambda: metal)
    with pytest.warns(aoii.AoIIWarning, match="the CPU is used in its place"):
        best = aoii.solve(TERNARY, 1, 0.1)
    close([rows.mean_aoii[0], best.mean_aoii], expected, 1e-12)
