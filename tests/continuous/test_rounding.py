"""The compiler may round one expression in two ways, with and without a fused multiply-add."""

import itertools
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from aoii_jax._continuous.estimate import areas
from aoii_jax._continuous.estimate.table import empty_table
from aoii_jax._continuous.problem import Problem
from aoii_jax._numerics.loops import loop
from aoii_jax._problem.cost import Cost

pytestmark = pytest.mark.usefixtures("x64")
RATES = 1 - np.eye(3)


def test_a_layer_starts_at_the_same_age_however_it_is_rounded():
    def edge(grace, delay):
        problem = Problem(jnp.asarray(RATES), delay, Cost(RATES, 1, grace, jnp.inf))
        return areas.next_edge(problem, jnp.zeros(()))

    delays = np.random.default_rng(0).uniform(0.1, 0.2, 200)
    edges = np.asarray(jax.jit(jax.vmap(edge, (None, 0)))(9.0, delays))
    # The width is a float, so there is nothing that fusing could keep from being rounded.
    assert all((9 - Fraction(age)) / 40 == (9 - age) / 40 for age in edges)
    np.testing.assert_allclose(edges, 9 - 40 * delays, rtol=1e-12)


def test_a_step_is_told_what_the_loop_has_decided():
    limits = itertools.chain([5], itertools.repeat(3))  # as if each copy rounded differently

    def step(state, going):
        return state[0] + going, state[1] + 1

    def running(state):
        return (state[0] < next(limits)) & (state[1] < 100)

    done, turns = loop(running, step, (0, 0))
    assert done == turns == 3


def test_a_table_that_cannot_narrow_its_panel_is_full():
    table = jax.jit(empty_table, static_argnums=2)(Problem(RATES, 1.0), 0.1, 4)
    assert not table.full
    assert table._replace(control=table.control._replace(growth=jnp.array(jnp.nan))).full
