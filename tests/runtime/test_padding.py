"""Small sources share their programs, and nothing of that shows in a result."""

import jax
import numpy as np
import pytest

import aoii_jax as aoii
from aoii_jax._smdp.solver import Solver
from tests.hard import hard_problem, in_slots
from tests.helpers import close, compilations, quiet

slow = pytest.mark.slow


def whole_task(size, mu):
    source = aoii.examples.random(size)
    best = aoii.solve(source, mu, 0.1)
    rows = aoii.solve_batch([source, source], mu, 0.1)
    aoii.evaluate(source, mu, best.thresholds), aoii.allocate([source, source], mu, 0.2)
    aoii.simulate(source, mu, best.thresholds, jumps=2000)
    assert best.thresholds.shape == (size,)
    assert aoii.cycles(source, mu, best.thresholds).transitions.shape == (size, size)
    close(rows.mean_aoii, best.mean_aoii, 1e-12)


@quiet
@pytest.mark.parametrize(("mu", "sizes"), [(1, [5, 6, 8]), (aoii.Slots(0.8, slot=0.5), [3, 4])])
def test_a_new_size_compiles_nothing(mu, sizes):
    whole_task(sizes[0], mu)
    with compilations() as seen:
        for size in sizes[1:]:
            whole_task(size, mu)
    assert not seen


@quiet
@pytest.mark.parametrize(
    ("size", "options", "penalised", "time"),
    [
        (3, {}, False, None),
        pytest.param(3, {"policy": "pair"}, True, None, marks=slow),
        pytest.param(3, {"policy": "single"}, False, None, marks=slow),
        pytest.param(3, {"method": "paper"}, False, None, marks=slow),
        pytest.param(3, {"policy": "pair"}, False, "slots", marks=slow),
        pytest.param(5, {"policy": "pair"}, False, "late", marks=slow),
    ],
    ids=str,
)
def test_padding_changes_no_answer(size, options, penalised, time, monkeypatch):
    # Under `late`, these once took an added estimate for a class of its own.
    seeds = [0, 1, 4, 6, 11, 20, 23] if time == "late" else range(27)
    problems = [hard_problem(seed, size, penalised) for seed in seeds]
    if time:
        problems = [in_slots(p, k, time == "late") for k, p in zip(seeds, problems, strict=True)]
    padded = [aoii.solve(**problem, **options) for problem in problems]
    monkeypatch.setattr(Solver, "padded_problem", lambda self, given: given)
    for problem, found in zip(problems, padded, strict=True):
        exact = aoii.solve(**problem, **options)
        assert found.status == exact.status
        assert jax.tree.map(np.shape, found.policy)[0] == jax.tree.map(np.shape, exact.policy)[0]
        close(found.mean_penalty, exact.mean_penalty, 1e-9, 1e-17 * exact.mean_aoii)


@slow
@quiet
def test_padding_makes_no_source_too_stiff():
    best = aoii.solve(**hard_problem(71, 5), policy="pair")
    assert best.converged
    close(best.mean_aoii, 1.3619239342861917e17, 1e-9)


def test_an_added_estimate_is_not_one_that_is_never_corrected():
    with pytest.warns(aoii.AoIIWarning, match="^3 estimates"):
        found = aoii.evaluate(aoii.examples.symmetric(3), 1, np.inf)
    close([found.mean_aoii, found.rate], [4 / 3, 0], 1e-12)
