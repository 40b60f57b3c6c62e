import pytest

import aoii_jax as aoii
from tests.helpers import TERNARY, close, strict_json


def test_a_mixture_is_solved_saved_and_evaluated(run):
    flags = "--delay 0.1,4 --delay-shape inf --delay-weights 0.9 0.1"
    printed = run(f"solve ternary {flags} --budget 0.2 --output policy.json").out
    assert "a mixture of 2, with the mean 0.49" in printed
    assert "--policy pair" not in printed
    found = strict_json(run("evaluate ternary --policy-file policy.json --json").out)
    link = aoii.Delay([0.1, 4], float("inf"), [0.9, 0.1])
    close(found["mean_aoii"], aoii.solve(TERNARY, link, 0.2).mean_aoii, 1e-8)


def test_another_mean_keeps_the_shape_of_a_saved_policy(run):
    run("solve ternary --delay 1 --delay-shape inf --budget 0.2 --output policy.json")
    assert (
        "fixed, with the mean 2" in run("evaluate ternary --policy-file policy.json --delay 2").out
    )


def test_a_batch_has_a_row_for_each_mean(run):
    printed = run("batch ternary --delay 0.5 1 --delay-shape 4 --budget 0.2 --json").out
    rows = strict_json(printed)["results"]
    assert [(row["mu"], row["delay"], row["delay_shape"]) for row in rows] == [
        (None, 0.5, 4),
        (None, 1, 4),
    ]
    close(rows[1]["mean_aoii"], aoii.solve(TERNARY, aoii.Delay(1, 4), 0.2).mean_aoii, 1e-8)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--delay 1 2", "--delay-weights to make a mixture"),
        ("--mu 1 --delay-shape 2", "need --delay"),
        ("--delay 1 --delay-shape 2 --policy pair", "simulate takes every policy"),
    ],
)
def test_bad_flags_are_named(run, flags, cause):
    assert cause in run(f"solve ternary {flags} --budget 0.2", 2).err


@pytest.mark.parametrize("policy", ["--intensity 1", "--period 2", "--aoi-threshold 2"])
def test_what_has_no_formula_is_simulated_alone(run, policy):
    command = f"simulate ternary --delay 1 --delay-shape 4 {policy} --jumps 1000 --replications 256"
    assert strict_json(run(f"{command} --json").out)["computed"] is None
    assert "mean AoI " in run(command).out
