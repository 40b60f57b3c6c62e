"""Each function takes one vector that moves Q, mu and the policy or budget at once."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import aoii_jax as aoii
from tests.helpers import TERNARY, close, generator, source, unsettled

pytestmark = pytest.mark.usefixtures("x64")
STIFF = generator([[0, 1e4, 0.01], [2, 0, 1e-3], [0.05, 3e2, 0]])


def moved(Q, amount):
    return Q + amount * generator(Q * np.random.default_rng(0).random(Q.shape))


def differences(function, size=3, step=1e-4):
    return np.stack([(function(e) - function(-e)) / (2 * step) for e in step * np.eye(size)], -1)


def averages(way, Q, direction, thresholds, x):
    result = aoii.evaluate(Q + x[0] * direction, 1 + x[1], thresholds * (1 + x[2]), way)
    return jnp.stack([result.mean_aoii, result.rate])


@pytest.mark.parametrize("way", ["exponential", "resolvent"])
@unsettled
def test_evaluate_in_both_modes(way):
    reverse = jax.jit(jax.jacrev(partial(averages, way), 3))
    forward = jax.jit(jax.jacfwd(partial(averages, way), 3))
    for Q in (TERNARY, STIFF):
        for thresholds in ([0.3, 1.5, 2.5], [0, 0, 0], [0, 1, 1e7]):
            arguments = Q, moved(Q, 1) - Q, np.array(thresholds, float)
            expected = differences(partial(averages, way, *arguments))
            close(reverse(*arguments, jnp.zeros(3)), expected, 1e-6, 1e-9 * abs(expected).max())
            close(forward(*arguments, jnp.zeros(3)), expected, 1e-6, 1e-9 * abs(expected).max())


@pytest.mark.parametrize("way", ["exponential", pytest.param("resolvent", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_second_derivatives(way):
    function = partial(averages, way, TERNARY, moved(TERNARY, 1) - TERNARY)
    first, second = jax.jit(jax.jacfwd(function, 1)), jax.jit(jax.hessian(function, 1))
    for thresholds in np.array([[0.3, 1.5, 2.5], [0, 1, 100]]):
        close(second(thresholds, jnp.zeros(3)), differences(partial(first, thresholds)), 1e-6, 1e-8)
    # Past a threshold of 200, estimate 2 is as good as never left.
    far, farther = (second(np.array([0, 1, age]), jnp.zeros(3)) for age in (200.0, 1e10))
    close(farther, far, 1e-9, 1e-12)


def test_thresholds_at_zero_and_infinity_under_vmap():
    def mean(thresholds):
        return aoii.evaluate(TERNARY, 1.0, thresholds).mean_aoii

    points = np.array([[0, 0, 0], [0, 1, 2], [np.inf, 0, 1], [0, -1, 0]])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(mean)))(points)
    for point, gradient in zip(points[:3], gradients, strict=False):
        one_sided = [
            (4 * mean(point + e) - mean(point + 2 * e) - 3 * mean(point)) / 2e-5
            for e in 1e-5 * np.eye(3)
        ]
        close(gradient, one_sided, 1e-6, 1e-9)
    assert np.isnan(values[3])
    assert np.isnan(gradients[3]).all()


def test_the_diagonal_follows_the_rates():
    gradient = jax.grad(lambda Q: aoii.evaluate(Q, 1.0, jnp.ones(3)).mean_aoii)(TERNARY)
    step = 1e-5 * generator([[0, 1, 0], [0, 0, 0], [0, 0, 0]])
    up, down = (aoii.evaluate(TERNARY + sign * step, 1, [1, 1, 1]).mean_aoii for sign in (1, -1))
    close(gradient[0, 1], (up - down) / 2e-5, 1e-7)
    assert not np.diag(gradient).any()


def test_pair_thresholds_with_ties_and_zeros():
    thresholds = np.array([[0, 2.0, 1.0], [0.25, 0, 1.0], [0, 0.5, 0]])
    function = partial(averages, "auto", TERNARY, moved(TERNARY, 1) - TERNARY)
    by_threshold, by_rest = jax.jit(jax.jacrev(function, (0, 1)))(thresholds, jnp.zeros(3))
    close(by_rest, differences(partial(function, thresholds)), 1e-6)
    for i, j in np.argwhere(1 - np.eye(3)):
        step = np.zeros((3, 3))
        step[i, j] = 1e-7
        forward = (
            function(thresholds + step, np.zeros(3)) - function(thresholds, np.zeros(3))
        ) / 1e-7
        close(by_threshold[:, i, j], forward, 1e-5, 1e-7)


def optimum(kind, Q, direction, mu, budget, x):
    best = aoii.solve(Q + x[0] * direction, mu * (1 + x[1]), budget * (1 + x[2]), kind)
    draws = getattr(best.policy, "probability", None)
    draws = jnp.zeros(len(Q)) if draws is None else draws
    return jnp.concatenate(
        [jnp.stack([best.mean_aoii, best.rate, best.multiplier]), jnp.ravel(best.policy[0]), draws]
    )


def check_optimum(kind, problems, rtol):
    jacobian = jax.jit(jax.jacrev(partial(optimum, kind), 4))
    for Q, mu, budget in problems:
        arguments = Q, moved(Q, 1) - Q, float(mu), float(budget)
        expected = differences(partial(optimum, kind, *arguments), step=2e-5)
        close(jacobian(*arguments, jnp.zeros(3)), expected, rtol, rtol * abs(expected).max() / 10)


@pytest.mark.slow
def test_solve_with_a_binding_a_slack_and_a_jumping_budget():
    jump = source("jump")
    check_optimum(
        "estimate", [(jump, 5, 0.5), (jump, 5, 100), (jump, 5, 1e-4), (jump, 5, 1.21)], 1e-4
    )


def test_the_gradient_of_the_mean_takes_no_derivative_of_the_thresholds(monkeypatch):
    monkeypatch.setattr("aoii_jax._continuous.derivatives.answer_change", pytest.fail)
    direction = moved(TERNARY, 1) - TERNARY

    def mean(x):
        return aoii.solve(TERNARY + x[0] * direction, 1 + x[1], 0.2 + x[2]).mean_aoii

    close(jax.grad(mean)(jnp.zeros(3)), differences(mean, step=2e-5), 1e-5)
    assert np.isnan(jax.grad(mean)(jnp.array([0, -2.0, 0]))).all()


@pytest.mark.slow
def test_solve_at_a_price():
    def mean(x):
        return aoii.solve(TERNARY, 1 + x[0], price=1 + x[1]).mean_aoii

    close(jax.grad(mean)(jnp.zeros(2)), differences(mean, 2), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["single", "poisson", "pair"])
def test_solve_for_the_other_policies(kind):
    check_optimum(kind, [(TERNARY, 1, 0.1), (TERNARY, 5, 0.3)], 1e-4)


@pytest.mark.slow
def test_solve_to_second_order_and_under_vmap():
    def mean(mu):
        return aoii.solve(TERNARY, mu, 0.1).mean_aoii

    curvature = jax.jit(jax.vmap(jax.jacfwd(jax.grad(mean))))(jnp.array([1.0, 3.0]))
    expected = [(mean(mu + 0.01) - 2 * mean(mu) + mean(mu - 0.01)) / 1e-4 for mu in (1, 3)]
    close(curvature, expected, 1e-3)


@pytest.mark.slow
def test_second_derivative_of_a_mixture():
    """Its two policies are evaluated in a scan, where JAX would drop a derivative rule."""
    mixture = aoii.ThresholdPolicy(np.ones(3), np.full(3, 2.0), np.full(3, 0.5))

    def mean(mu):
        return aoii.evaluate(TERNARY, mu, mixture).mean_aoii

    close(jax.hessian(mean)(1.0), (mean(1.001) - 2 * mean(1.0) + mean(0.999)) / 1e-6, 1e-4)
