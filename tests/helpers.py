import json
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import aoii_jax as aoii

ROOT = Path(__file__).parents[1]
DATA = Path(__file__).parent / "data"
FAULTS = DATA / "faults"
REFERENCE = json.loads((DATA / "reference.json").read_text())
FAMILIES = ("sparse", "dense", "stiff", "cyclic", "decomposable")

quiet = pytest.mark.filterwarnings("ignore::aoii_jax.AoIIWarning")
# For policies with thresholds so long that no run would show their averages.
unsettled = pytest.mark.filterwarnings("ignore:the averages .*(rare event|first estimate)")


def public(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip("the public data is absent")
    return path


def generator(rates):
    rates = np.array(rates, float)
    np.fill_diagonal(rates, 0)
    return rates - np.diag(rates.sum(1))


def source(name):
    """A generator by its name in the reference values."""
    if name in REFERENCE["sources"]:
        return generator(REFERENCE["sources"][name])
    if name.endswith(".csv"):
        return generator(np.loadtxt(public(f"generators/{name}"), delimiter=","))
    return aoii.examples.named(name).generator


def random_problem(family, n, seed):
    """A generator, mu and a budget between 1e-6 and 1 of the source's rate."""
    rng = np.random.default_rng([FAMILIES.index(family), n, seed])
    ring, weights = np.roll(np.eye(n), 1, 1), rng.exponential(size=(n, n))
    links = (rng.random((n, n)) < 1.5 / n) | (ring > 0)
    group = np.arange(n) % 2
    rates = {
        "sparse": weights * links,
        "dense": weights,
        "stiff": 10 ** rng.uniform(-3.5, 3.5, (n, n)) * links,
        "cyclic": ring * rng.uniform(0.8, 1.2, (n, 1)),
        "decomposable": weights * np.where(group[:, None] == group, 1, 10 ** rng.uniform(-8, -3)),
    }
    Q = generator(rates[family])
    balance = Q.T.copy()
    balance[0] = 1
    rate = np.linalg.solve(balance, np.eye(n)[0]) @ -np.diag(Q)
    decades = 6 if seed % 3 == 0 else 2
    return Q, rate * 10 ** rng.uniform(-1.5, 2), rate * 10 ** -rng.uniform(0, decades)


def python(code, **options):
    """Run code in a fresh interpreter, and return what it printed."""
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT, **options
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@contextmanager
def compilations():
    """The names of what JAX traces and compiles meanwhile."""
    import jax

    seen, listening = [], [True]
    jax.monitoring.register_event_duration_secs_listener(
        lambda name, *_, **__: listening and seen.append(name)
    )
    yield seen
    before = len(seen)
    jax.jit(lambda x: x + 1)(1)
    assert len(seen) > before, "the listener hears nothing"
    del seen[before:], listening[:]


def strict_json(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def close(actual, expected, rtol, atol=0.0):
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol, equal_nan=False)


TERNARY = source("ternary")


SLOTTED = json.loads((ROOT / "tests/data/slotted.json").read_text())


DELAYS = json.loads((DATA / "delays.json").read_text())


def delayed_problem(case):
    """The generator and the channel of a case in `DELAYS`."""
    return source(case["source"]), aoii.Delay(**case["delay"])


def slotted_problem(case):
    """The matrix, the channel and the penalty of a case in `SLOTTED`."""
    family, *numbers = case["source"].split(":")
    parts = dict(case.get("penalty") or {})
    if family == "symmetric":
        n, stay = int(numbers[0]), float(numbers[1])
        P = np.where(np.eye(n, dtype=bool), stay, (1 - stay) / (n - 1))
    elif family == "walk":
        n = int(numbers[0])
        apart = np.abs(np.arange(n) - np.arange(n)[:, None])
        parts["weights"] = np.minimum(apart, n - apart)
        P = 0.4 * (parts["weights"] == 0) + 0.3 * (parts["weights"] == 1)
    else:
        P = np.array(SLOTTED["sources"][family])
    return P, aoii.Slots(case["success"], case["timing"]), aoii.Penalty(**parts) if parts else None
