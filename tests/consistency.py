"""Seeded sources with structure, on which a solve must report what its policy does.

A whole run is `python -m tests.consistency COUNT TIMING...`, where a timing is one of `Slots` or
`continuous`.
"""

import sys
import warnings
from collections import Counter

import numpy as np
from scipy.sparse.csgraph import connected_components

import aoii_jax as aoii
from tests.hard import stationary

FAMILIES = ("periodic", "zero-diagonal", "sticky", "symmetric")
POLICIES = ("pair", "estimate", "single")


def structured_chain(family, n, rng):
    ring, eye = np.roll(np.eye(n), 1, 1), np.eye(n)
    weights = rng.exponential(size=(n, n)) * ((rng.random((n, n)) < 0.7) | (ring > 0)) * (1 - eye)
    if family == "periodic":
        period = rng.choice([d for d in range(2, n + 1) if n % d == 0])
        phase = np.arange(n) % period
        weights *= (phase[:, None] + 1) % period == phase
    if family == "symmetric":
        weights = [1 - eye, ring, ring + ring.T][rng.integers(3)]
    stays = {
        "periodic": np.zeros(n),
        "zero-diagonal": rng.random(n) * (rng.random(n) < rng.choice([0, 0.5, 0.8])),
        "sticky": 1 - 10 ** rng.uniform(-5, -0.5, n),
        "symmetric": np.full(n, rng.choice([0, 0.1, 0.5, 0.99])),
    }[family]
    return weights / weights.sum(1, keepdims=True) * (1 - stays)[:, None] + np.diag(stays)


def structured_problem(seed, timing, sizes=(2, 3, 4, 4, 4, 5, 6)):
    """The arguments of `solve`."""
    rng = np.random.default_rng([seed, 25])
    n = rng.choice(sizes)
    P = structured_chain(FAMILIES[seed % len(FAMILIES)], n, rng)
    moves = P * (1 - np.eye(n))
    changes, success = stationary(moves) @ moves.sum(1), rng.choice([1, 1, 0.8, 0.5, 0.1])
    share = rng.choice([0.05, 0.1, 0.2, 0.25, 0.5, 10 ** rng.uniform(-3, 0.3)])
    penalties = [{}, {}, {"cap": 2}, {"power": 2}, {"power": 0}, {"grace": 1}]
    problem = {"budget": share * changes, "penalty": aoii.Penalty(**rng.choice(penalties))}
    if timing == "continuous":
        return problem | {"Q": moves - np.diag(moves.sum(1)), "mu": 3 * success}
    return problem | {"Q": P, "mu": aoii.Slots(success, timing)}


def class_rates(problem, policy):
    """The rate in each closed class of estimates."""
    thresholds, alternative, p = policy
    parts = [(thresholds, 1.0)] if p is None else [(thresholds, 1 - p), (alternative, p)]
    samples = length = moves = 0
    for own, weight in parts:
        cycles = aoii.cycles(problem["Q"], problem["mu"], own, penalty=problem["penalty"])
        samples, length = samples + weight * cycles.samples, length + weight * cycles.length
        moves = moves + (weight * np.exp(cycles.log_scale))[:, None] * cycles.moves
    count, labels = connected_components((moves > 0) * 1, connection="strong")
    closed = [c for c in (labels == k for k in range(count)) if not moves[c][:, ~c].any()]
    shares = [stationary(moves[c][:, c]) for c in closed]
    return [f @ samples[c] / (f @ length[c]) for f, c in zip(shares, closed, strict=True)]


def faults(problem):
    """What is wrong with the three solves, and which of them did not converge."""
    Q, mu, found, means = problem["Q"], problem["mu"], [], {}
    late = getattr(mu, "timing", None) == "late"
    with warnings.catch_warnings(action="ignore", category=aoii.AoIIWarning):
        for kind in POLICIES:
            best = aoii.solve(**problem, policy=kind)
            exact, means[kind] = aoii.evaluate(Q, mu, best), best.mean_penalty
            reported, true = ([x.mean_penalty, x.mean_aoii, x.rate] for x in (best, exact))
            if not np.allclose(reported, true, rtol=1e-8, atol=1e-15):
                found.append(f"{kind} differs: {reported} evaluates to {true}")
            if (rate := max(class_rates(problem, best.policy))) > problem["budget"] * (1 + 1e-9):
                found.append(f"{kind} overspends: {rate} in one class")
            if not best.converged and not (late and kind == "pair"):
                found.append(f"{kind} unconverged: gap {best.gap:.1e}")
        means["never"] = aoii.evaluate(Q, mu, np.inf, penalty=problem["penalty"]).mean_penalty
    # Under `late`, per-estimate thresholds are not among the pair thresholds.
    order = [("pair", "never" if late else "estimate"), ("estimate", "single"), ("single", "never")]
    for richer, poorer in order:
        if means[richer] > means[poorer] * (1 + 1e-6) + 1e-15:
            found.append(f"{richer} loses: {means[richer]} to {means[poorer]} of {poorer}")
    return found


if __name__ == "__main__":
    count, *timings = sys.argv[1:]
    for timing in timings:
        counts = Counter()
        for seed in range(int(count)):
            try:
                found = faults(structured_problem(seed, timing))
            except aoii.AoIIError as error:
                found = [f"refused: {error}"]
            for fault in found:
                counts[fault.partition(":")[0]] += 1
                print(timing, seed, fault, flush=True)
        print(f"{timing}: {count} problems, with {dict(counts) or 'no faults'}", flush=True)
