"""Each piece alone, on two states, where a wrong pair only stays or returns."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from aoii_jax._slotted.forward import sweep_forward
from aoii_jax._slotted.problem import Problem, SlotArrays, polled
from aoii_jax._slotted.slot import backward, forward, slot_of
from aoii_jax._slotted.span import through_spans
from aoii_jax._slotted.tail import tail_of
from aoii_jax._slotted.terminal import terminal_condition
from aoii_jax._slotted.values import Equation
from tests.helpers import close

pytestmark = pytest.mark.usefixtures("x64")
WRONG = ~np.eye(2, dtype=bool)


def problem(timing, P=((0.75, 0.25), (0.5, 0.5)), success=0.5):
    channel = SlotArrays(jnp.asarray(success), jnp.ones(()), timing == "instant", timing == "late")
    return Problem.of(jnp.array(P), channel, None)


@pytest.mark.parametrize(
    ("timing", "charged", "synced", "after"),
    [
        ("preempt", 1, 1 / 4, [[0, 1 / 4], [0, 0]]),
        ("instant", 1 / 2, 1 / 2, [[0, 1 / 4], [0, 0]]),
        ("late", 1, 1 / 4, [[0, 1 / 4], [1 / 4, 0]]),
    ],
)
def test_one_slot_of_sending_state_1_to_estimate_0(timing, charged, synced, after):
    own, x = problem(timing), jnp.array([[[0, 1.0], [0, 0]]])
    slot, values = slot_of(own, WRONG), jnp.array([[0, 3.0], [5, 0]])
    close([slot.charged[0, 1], slot.synced[0, 1]], [charged, synced], 1e-15)
    close(forward(own, slot.by_cycle(True), x)[0], after, 1e-15)
    close(backward(own, slot, values)[0, 1], (np.array(after) * values).sum(), 1e-15)


def test_spans_keep_a_probability_that_underflows():
    own = problem("preempt")
    slot = slot_of(own, 0 * WRONG).by_cycle(False)

    def apply(span, total):
        return total + span.log_scale[0] + jnp.log(span.power[0, 1, 1])

    close(through_spans(own, slot, jnp.asarray(1e6), apply, 0.0), 1e6 * np.log(0.5), 1e-14)


def test_a_tail_is_a_geometric_series():
    """State 1 stays wrong with probability 1/4, so it has 4/3 slots, whose ages add up to 4/9."""
    x = jnp.array([[[0, 1.0]], [[0, 0]]])
    tail = tail_of(problem("preempt"), WRONG, 3.0 * WRONG, x)
    close([*tail.moments[:, 0, 0, 1], tail.sums[0, 1]], [4 / 3, 4 / 9, 4], 1e-15)
    close(tail.ends[0, 1], 1 / 3, 1e-15)


@pytest.mark.parametrize("timing", ["instant", "late"])
def test_the_shared_inverse_gives_the_tail_of_the_separate_ones(timing, monkeypatch):
    rng = np.random.default_rng(0)
    own, sending = problem(timing, rng.random((4, 4))), np.ones((4, 4), bool)
    x = rng.random((4, 1, 4)) * (1 - np.eye(4))[:, None]

    def tail():
        return jax.jit(lambda: tail_of(own, sending, 1 - jnp.eye(4), x))()

    separate = tail()
    monkeypatch.setattr("aoii_jax._slotted.tail._SEPARATE_UP_TO", 0)
    for one, other in zip(tail(), separate, strict=True):
        close(one, other, 1e-13, 1e-15)


def test_a_cycle_that_waits_for_one_slot():
    """Half of it comes to age 2, where it has 4/3 slots of the mean age 2 + 1/3."""
    cycles, _ = jax.jit(sweep_forward)(problem("preempt"), jnp.array([2.0, jnp.inf]))
    close(cycles.samples, [2 / 3, 0], 1e-15)
    close(cycles.length, [4 + 1 + 2 / 3, 2 + 4], 1e-15)
    close(cycles.area, [1 + 2 / 3 * 7 / 3, 16], 1e-15)
    close(cycles.transitions[0, 1], 1 / 6, 1e-15)


@pytest.mark.parametrize(("price", "exact"), [(1.0, True), (100.0, False)])
def test_terminal_values_are_exact_only_past_the_threshold(price, exact):
    """With eta = 0, sending from age 10 on costs 4/3 (price + 10 + 1/3), and waiting 2 (10 + 1)."""
    zeros = jnp.zeros((2, 2, 2))
    equation = Equation(
        problem("preempt"), jnp.array([price, 1]), zeros[..., :1], zeros, zeros[0, 0]
    )
    found = jax.jit(terminal_condition)(equation, WRONG, jnp.asarray(9.0))
    assert (found.exact[0], found.sending[0, 1]) == (exact, exact)
    close(found.values[0, 0, 1], 4 / 3 * (1 + 10 + 1 / 3) if exact else 2 * 9, 1e-14)


def test_polling_keeps_the_digits_of_a_tiny_slot():
    P = polled(jnp.array([[-1.0, 1], [3, -3]]), jnp.asarray(1e-12))
    close(P[0, 1], -np.expm1(-4e-12) / 4, 1e-14)
