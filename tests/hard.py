"""Seeded hard problems, for the stress tests and the benchmarks.

A whole run is `python -m tests.hard KIND COUNT SIZE...`; the kind `pair+penalty` adds penalties,
and `pair+slots`, `pair+late` or `pair+late+penalty` take slotted time, and `estimate+fixed` or
`single+bursty` a delay that is not exponential.
"""

import sys
import warnings

import numpy as np

import aoii_jax as aoii

FAMILIES = ("dense", "sparse", "stiff", "ring", "clustered", "line", "tied", "star", "wells")


def stationary(rates):
    """By elimination without subtraction, since some states are as rare as 1e-30."""
    work = rates.copy()
    for k in range(len(work) - 1, 0, -1):
        work[:k, k] /= work[k, :k].sum()
        work[:k, :k] += np.outer(work[:k, k], work[k, :k])
    shares = np.ones(len(work))
    for k in range(1, len(work)):
        shares[k] = shares[:k] @ work[:k, k]
    return shares / shares.sum()


def hard_rates(family, n, rng):
    ring, weights = np.roll(np.eye(n), 1, 1), rng.exponential(size=(n, n))
    links = (rng.random((n, n)) < 1.5 / n) | (ring > 0)
    up, down, groups = np.eye(n, k=1), np.eye(n, k=-1), rng.integers(0, 3, n)
    hub = (np.arange(n) == 0) ^ (np.arange(n)[:, None] == 0)
    # Two wells a quarter of the way in from each end, with a barrier of up to e^40 between them.
    height = rng.uniform(1, 20) * np.cos(np.linspace(0, 4 * np.pi, n)) + rng.normal(0, 0.3, n)
    return {
        "dense": weights,
        "sparse": weights * links,
        "stiff": 10 ** rng.uniform(-3.5, 3.5, (n, n)) * links,
        "ring": ring * rng.uniform(0.8, 1.2, (n, 1)),
        "clustered": weights * np.where(groups[:, None] == groups, 1, 10 ** rng.uniform(-7, -2)),
        "line": (up + down) * 10 ** rng.uniform(-1, 1, (n, n)),
        "tied": [np.ones((n, n)), ring, ring + ring.T, rng.integers(1, 3, (n, n))][rng.integers(4)],
        "star": hub * 10 ** rng.uniform(-2, 2, (n, n)),
        "wells": (up + down) * np.exp(np.minimum(height[:, None] - height, 0)),
    }[family] * (1 - np.eye(n))


def hard_problem(seed, n, penalised=False):
    """The arguments of `solve`. The channel and the budget scale with the mean rate of change."""
    rng = np.random.default_rng([seed, n])
    rates = hard_rates(FAMILIES[seed % len(FAMILIES)], n, rng)
    changes = stationary(rates) @ rates.sum(1)
    problem = {
        "Q": rates - np.diag(rates.sum(1)),
        "mu": changes * 10 ** rng.uniform(-2, 4),
        "budget": changes * 3 * 10 ** rng.uniform(-5, 0),
    }
    if penalised:
        weights = 10 ** rng.uniform(-1, 1, (n, n)) * (rng.random((n, n)) > 0.3 * (seed % 4 == 0))
        weights[0, 1] = 1
        problem["mu"] = np.inf if rng.random() < 0.3 else problem["mu"]
        problem["penalty"] = aoii.Penalty(
            weights if rng.random() < 0.7 else None,
            power=rng.integers(5),
            grace=(rng.random() < 0.4) * 10 ** rng.uniform(-2, 0.7) / changes,
            cap=np.inf if rng.random() < 0.6 else 10 ** rng.uniform(-1.5, 1.5) / changes,
        )
    return problem


def in_slots(problem, seed, late):
    """The problem with a probability matrix: periodic, restless, or with up to 1e7 slots a stay."""
    rng, rates = np.random.default_rng([seed, 1]), np.maximum(problem["Q"], 0)
    exits = rates.sum(1, keepdims=True)
    busiest = [1, 1, 0.5, 0.5, 0.1, 1e-3, 1e-7][rng.integers(7)]
    jumps = rates / (exits if rng.random() < 0.25 else exits.max()) * busiest
    P = jumps + np.diag(np.maximum(1 - jumps.sum(1), 0) * (jumps.sum(1) < 1 - 1e-12))
    changes = stationary(jumps) @ jumps.sum(1)
    success = [1, 0.001, 0.8, rng.uniform(0.05, 1)][rng.integers(4)]
    timing = "late" if late else ["preempt", "instant"][rng.integers(2)]
    slotted = {"Q": P, "mu": aoii.Slots(success, timing)}
    slotted["budget"] = changes / success**0.5 * 2 * 10 ** rng.uniform(-4, 0)
    if penalty := problem.get("penalty"):
        stretch = stationary(rates) @ exits[:, 0] / changes
        times = penalty.grace * stretch, penalty.cap * stretch
        slotted["penalty"] = aoii.Penalty(penalty.weights, penalty.power, *times)
    return slotted


def with_delay(problem, law):
    """The problem with a fixed or a bursty delay of the same mean, and without grace and cap."""
    mean = min(1 / problem["mu"], 10 / -np.diag(problem["Q"]).max())
    link = aoii.Delay(mean, np.inf) if law == "fixed" else aoii.Delay(mean, 0.2)
    if penalty := problem.get("penalty"):
        problem = problem | {"penalty": aoii.Penalty(penalty.weights, penalty.power)}
    return problem | {"mu": link}


def failure(kind, seed, n, penalised=False, time=None):
    """What is wrong with the solve of one hard problem, if anything."""
    problem = hard_problem(seed, n, penalised)
    if time in ("fixed", "bursty"):
        problem = with_delay(problem, time)
    elif time:
        problem = in_slots(problem, seed, time == "late")
    # Under `late`, no pair thresholds need be optimal, and per-estimate ones are not among them.
    certain = (kind, time) != ("pair", "late")
    with warnings.catch_warnings(action="ignore", category=aoii.AoIIWarning):
        best = aoii.solve(**problem, policy=kind)
        if not best.converged and (certain or best.status != aoii.Status.GAP_TOO_LARGE):
            return f"gap {best.gap:.1e}: {best.message}"
        exact = aoii.evaluate(problem["Q"], problem["mu"], best)
        relaxed = aoii.solve(**problem) if kind == "pair" else best
    if exact.rate > problem["budget"] * (1 + 1e-9):
        return f"over budget by {exact.rate / problem['budget'] - 1:.1e}"
    # With a grace, a mean can be as small as exp(-40) of that without one.
    slack = 1e-6 * best.mean_penalty + 1e-17 * penalised * best.mean_aoii
    if abs(exact.mean_penalty - best.mean_penalty) > slack:
        return f"{best.mean_penalty} evaluates to {exact.mean_penalty}"
    if best.lower_bound > relaxed.mean_penalty + slack:
        return f"the bound {best.lower_bound} is over {relaxed.mean_penalty}"
    if best.converged and best.mean_penalty > relaxed.mean_penalty + slack:
        return f"{best.mean_penalty} is worse than {relaxed.mean_penalty}"
    return None


if __name__ == "__main__":
    kind, count, *sizes = sys.argv[1:]
    kind, *options = kind.split("+")
    time = next((option for option in options if option != "penalty"), None)
    for size in map(int, sizes):
        found = {
            s: why
            for s in range(int(count))
            if (why := failure(kind, s, size, "penalty" in options, time))
        }
        print(f"N = {size}: {len(found)} of {count} fail", *found.items(), sep="\n", flush=True)
