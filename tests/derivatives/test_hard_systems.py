"""Derivatives where the linear system is badly conditioned, or JAX knows f by a rule alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose

import jaxpgd
from jaxpgd import methods, sets
from tests.methods.problems import spectrum_matrix


def test_qps_too_large_to_factorise_at_once_in_a_batch():
    n, rng = 300, np.random.default_rng(0)
    free, weights = np.arange(n) >= 5, rng.normal(size=n)
    Q = np.stack([spectrum_matrix(rng, np.geomspace(1, low, n)) for low in (1e-2, 1e-6, 1e-10)])
    x = free * rng.uniform(0.5, 2, n)

    def loss(q, Q):
        fun = lambda x: x @ Q @ x / 2 + q @ x
        solution = jaxpgd.minimize(fun, jnp.zeros(n), constraint=sets.NonNegative())
        return weights @ solution.x, solution

    gradients, solution = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(0.1 * ~free - Q @ x, Q)
    assert solution.success.all()
    assert_allclose(solution.x, [x] * 3, atol=1e-4)
    for matrix, gradient in zip(Q, gradients, strict=True):
        expected = np.r_[np.zeros(5), -np.linalg.solve(matrix[5:, 5:], weights[5:])]
        assert_allclose(gradient, expected, atol=1e-4 * np.abs(expected).max())


def test_least_squares_whose_hessian_is_singular_to_rounding():
    k = np.arange(60.0)

    def slope(y):
        fun = lambda x: jnp.sum((x[0] * (1e8 + k) + x[1] - y) ** 2)
        return jaxpgd.minimize(fun, np.zeros(2), method=methods.FISTA()).x[0]

    expected = np.linalg.pinv(np.c_[k, np.ones(60)])[0]
    assert_allclose(jax.jit(jax.grad(slope))(20 + 0.1 * k), expected, atol=1e-4 * expected.max())


@pytest.mark.exhaustive
def test_a_fit_through_odeint():
    times, truth = np.linspace(0, 2, 5), np.array([2.0, 0.7])
    decay = lambda p: p[0] * jnp.exp(-p[1] * times)

    def rate(y):
        fun = lambda p: jnp.sum((odeint(lambda z, _, k: -k * z, p[0], times, p[1]) - y) ** 2)
        options = {"method": methods.FISTA(0.01), "tol": 0, "max_steps": 0}
        return jaxpgd.minimize(fun, truth, constraint=sets.Box(0, 5), **options).x[1]

    expected = np.linalg.pinv(jax.jacobian(decay)(truth))[1]
    assert_allclose(jax.jit(jax.grad(rate))(decay(truth)), expected, atol=1e-6)


def test_on_a_kink_the_derivative_is_nan_and_beside_it_right():
    def solve(c):
        fun = lambda x: jnp.abs(x - c) + (x - c / 10) ** 2 / 4
        return jaxpgd.minimize(fun, 0.0, method=methods.Subgradient(), tol=0, max_steps=500).x

    both = jax.jit(jax.vmap(lambda c: (jax.grad(solve)(c), jax.jacfwd(solve)(c))))
    assert_allclose(both(np.array([1.0, 5.0])), [[np.nan, 0.1]] * 2)
