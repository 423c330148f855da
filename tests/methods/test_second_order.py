"""Newton, PANOC and the default, on problems that first-order steps cannot finish."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxpgd
from benchmarks import fit_problems, fits
from benchmarks.workloads import box_qps, lasso
from jaxpgd import methods, penalties, sets

METHODS = {
    "default": None,
    "dense": methods.Newton(dense=True),
    "matrix-free": methods.Newton(dense=False),
}


def quadratic(x, Q, q):
    return x @ Q @ x / 2 + q @ x


def bounded_least_squares(Q, q):
    root = np.linalg.cholesky(Q).T
    target = -np.linalg.solve(root.T, q)
    return scipy.optimize.lsq_linear(root, target, (-1, 1), method="bvls", tol=1e-15).x


@pytest.mark.parametrize("name", METHODS)
def test_box_qps_with_a_condition_number_of_a_hundred_million(name):
    Q, q = box_qps(6, 24, 1e8)
    options = {"constraint": sets.Box(-1, 1), "method": METHODS[name], "tol": 1e-12}
    solutions = jax.vmap(lambda *qp: jaxpgd.minimize(quadratic, np.zeros(24), qp, **options))(Q, q)
    assert solutions.success.all()
    assert solutions.steps.max() < 100
    assert_allclose(solutions.x, list(map(bounded_least_squares, Q, q)), atol=1e-5)


def test_only_the_hard_problems_of_a_large_batch_take_newton_steps():
    """More problems than one chunk holds, under two `vmap`s, with a failure among them."""
    Q, q = box_qps(42, 64, 1e5)
    Q[::3], q[4] = np.eye(64), np.nan
    solve = lambda *qp: jaxpgd.minimize(quadratic, np.zeros(64), qp, constraint=sets.Box(-1, 1))
    solutions = jax.vmap(jax.vmap(solve))(Q.reshape(2, 21, 64, 64), q.reshape(2, 21, 64))
    assert list(np.flatnonzero(~solutions.success)) == [4]
    assert solutions.evaluations.ravel()[::3].max() < 20
    for i in set(range(42)) - {4}:
        assert_allclose(
            solutions.x.reshape(42, 64)[i], bounded_least_squares(Q[i], q[i]), atol=1e-7
        )


@pytest.mark.parametrize("method", [None, methods.Newton(), methods.PANOC()], ids=repr)
def test_a_lasso_with_a_singular_hessian_meets_its_optimality_conditions(method):
    A, b, weight = lasso(40, 150, 8)
    fun = lambda x: jnp.sum((A @ x - b) ** 2) / 2
    solution = jaxpgd.minimize(fun, np.zeros(150), penalty=penalties.L1(weight / 10), method=method)
    x = np.asarray(solution.x)
    pull = A.T @ (b - A @ x) / (weight / 10)
    assert np.abs(pull).max() <= 1 + 1e-5
    assert_allclose(pull[x != 0], np.sign(x[x != 0]), atol=1e-5)


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", [*METHODS.values(), methods.PANOC()], ids=repr)
def test_a_non_convex_objective_on_a_curved_set(method):
    """The least eigenvector of an indefinite matrix, from near the greatest."""
    (Q,), _ = box_qps(1, 12, 100)
    values, vectors = np.linalg.eigh(Q - 0.1 * np.eye(12))
    fun = lambda x: x @ Q @ x - 0.1 * x @ x
    solution = jaxpgd.minimize(fun, vectors[:, -1] + 0.01, constraint=sets.L2Ball(), method=method)
    assert_allclose(solution.value, values[0], rtol=1e-10)
    assert_allclose(abs(solution.x @ vectors[:, 0]), 1, rtol=1e-10)


@pytest.mark.parametrize("method", [None, methods.PANOC()], ids=repr)
def test_an_objective_with_only_a_first_derivative(method):
    def on_host(function, like, x):
        return jax.pure_callback(lambda x: np.asarray(function(np.asarray(x))), like, x)

    @jax.custom_vjp
    def valley(x):
        return on_host(scipy.optimize.rosen, x[0], x)

    valley.defvjp(
        lambda x: (valley(x), x), lambda x, v: (v * on_host(scipy.optimize.rosen_der, x, x),)
    )
    solve = lambda top: jaxpgd.minimize(
        valley, -np.ones(2), constraint=sets.Box(-2, top), method=method
    )
    assert_allclose(solve(0.5).x, [0.5, 0.25], atol=1e-8)
    assert solve(0.5).steps < 100
    if method is None:  # x[1] = top^2, by differences of the gradient
        assert_allclose(jax.grad(lambda top: solve(top).x[1])(0.5), 1, atol=1e-7)


@pytest.mark.parametrize(
    "name", ["2 exponentials, scaled", "degree 8 within 10", "thermistor", "Powell, badly scaled"]
)
def test_hard_fits_end_at_least_as_low_as_lbfgsb(name):
    (fit,) = [fit for fit in fit_problems.fits() if fit.name == name]
    solution, as_low, descends = fits.compare(fit)
    assert solution.success
    assert as_low
    assert not descends


def test_panoc_needs_far_fewer_gradients_than_fista():
    (Q,), (q,) = box_qps(1, 12, 1e5)
    solve = lambda method: jaxpgd.minimize(quadratic, 0 * q, (Q, q), method=method)
    assert 5 * solve(methods.PANOC()).evaluations < solve(methods.FISTA()).evaluations


def test_panoc_refuses_an_empty_memory():
    with pytest.raises(ValueError, match="memory"):
        methods.PANOC(0)


def test_a_long_valley_costs_the_default_at_most_twice_what_it_costs_fista():
    fun = lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
    budget = 2 * jaxpgd.minimize(fun, np.zeros(200), method=methods.FISTA()).evaluations
    for tol in 0.1, 1e-9:
        found = jaxpgd.minimize(fun, np.zeros(200), tol=tol)
        assert found.success and found.evaluations < budget
        assert_allclose(found.x, 1, atol=tol**0.5)
