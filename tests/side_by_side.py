"""The hard problems through an accelerator's path, on the CPU, against single solves.

A whole run is `python -m tests.side_by_side COUNT SIZE TIMING:KIND...`, as in `late:pair`, where a
timing is one of `Slots` or `continuous`.
"""

import sys
import warnings
from unittest.mock import patch

import numpy as np

import aoii_jax as aoii
from tests.hard import hard_problem, in_slots


def differences(timing, kind, count, n):
    """Of each problem: the relative difference in the mean, and whether the statuses differ."""
    problems = [hard_problem(seed, n) for seed in range(count)]
    if timing != "continuous":
        problems = [in_slots(problem, seed, False) for seed, problem in enumerate(problems)]
    Qs, budgets = (np.array([problem[name] for problem in problems]) for name in ("Q", "budget"))
    numbers = np.array([getattr(problem["mu"], "success", problem["mu"]) for problem in problems])

    def channel(number):
        return number if timing == "continuous" else aoii.Slots(number, timing)

    with warnings.catch_warnings(action="ignore", category=aoii.AoIIWarning):
        with patch("aoii_jax._runtime.devices.side_by_side", lambda device: True):
            rows = aoii.solve_batch(Qs, channel(numbers), budgets, kind, progress=False)
        alone = [aoii.solve(Qs[k], channel(numbers[k]), budgets[k], kind) for k in range(count)]
    means, statuses = np.array([[one.mean_aoii, one.status] for one in alone]).T
    return np.abs(rows.mean_aoii - means) / np.maximum(means, 1e-300), rows.status != statuses


if __name__ == "__main__":
    count, size, *cases = sys.argv[1:]
    for case in cases:
        errors, other_status = differences(*case.split(":"), int(count), int(size))
        seeds = np.flatnonzero(~(errors <= 1e-9) | other_status).tolist()
        print(f"{case}: the means differ by {errors.max():.1e} at most; seeds {seeds}", flush=True)
