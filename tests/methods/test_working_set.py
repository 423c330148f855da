"""Large problems with sparse answers, which the default solves a few columns at a time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose

import jaxpgd
from benchmarks.workloads import lasso
from jaxpgd import methods, penalties, sets

A, B, WEIGHT = lasso(260, 1024, 12)
ZERO = np.zeros(1024)


def squares(x, A=A, b=B):
    return jnp.sum((A @ x - b) ** 2) / 2


def assert_lasso_optimal(x, gradient, weight, atol=1e-5):
    x, pull = np.asarray(x), -np.asarray(gradient) / weight
    assert np.abs(pull).max() <= 1 + atol
    assert_allclose(pull[x != 0], np.sign(x[x != 0]), atol=atol)


def test_a_lasso_takes_a_fraction_of_the_products_of_fista():
    solve = lambda **options: jaxpgd.minimize(
        squares, ZERO, penalty=penalties.L1(WEIGHT), **options
    )
    solution = solve(history=True)
    assert_lasso_optimal(solution.x, A.T @ (A @ solution.x - B), WEIGHT)
    assert 2 * solution.evaluations < solve(method=methods.FISTA()).evaluations
    assert_allclose(solution.history.value[solution.steps - 1], solution.value, rtol=1e-12)


def test_a_looser_tolerance_costs_no_more():
    solve = lambda tol: jaxpgd.minimize(squares, ZERO, penalty=penalties.L1(WEIGHT), tol=tol)
    assert solve(0.1).evaluations <= solve(1e-6).evaluations


def test_a_path_from_no_features_to_many_with_a_bad_weight_in_it():
    weights = WEIGHT * np.array([200, 10, np.nan, 1, 0.02])
    solve = lambda weight: jaxpgd.minimize(squares, ZERO, penalty=penalties.L1(weight))
    solutions = jax.vmap(solve)(weights)
    assert list(np.flatnonzero(~solutions.success)) == [2]
    assert np.count_nonzero(solutions.x[4]) > 1024 // 10
    for x, weight in zip(np.delete(solutions.x, 2, 0), np.delete(weights, 2), strict=True):
        assert_lasso_optimal(x, A.T @ (A @ x - B), weight, atol=1e-4)


def test_a_logistic_model_whose_weights_follow_an_intercept():
    labels, weight = np.sign(B + 1), 4.0

    def loss(p):
        return jnp.sum(jax.nn.softplus(-labels * (A @ p["w"] + p["b"])))

    penalty = penalties.L1({"b": 0.0, "w": weight})
    found = jaxpgd.minimize(loss, {"b": 0.0, "w": ZERO}, penalty=penalty).x
    slope = -labels * scipy.special.expit(-labels * (A @ found["w"] + found["b"]))
    assert np.any(found["w"])
    assert_lasso_optimal(found["w"], A.T @ slope, weight)
    assert abs(slope.sum()) < 1e-5


@pytest.mark.parametrize("start", [0.0, 0.5], ids=["from the bounds", "from inside"])
def test_non_negative_least_squares(start):
    matrix = np.abs(A)
    b = matrix[:, :10].sum(1) + 0.05 * B
    solution = jaxpgd.minimize(squares, ZERO + start, (matrix, b), constraint=sets.NonNegative())
    assert solution.success
    assert_allclose(solution.x, scipy.optimize.nnls(matrix, b)[0], atol=1e-4)


def test_single_precision_and_the_derivative_in_the_weight():
    single = lambda a: np.asarray(a, np.float32)
    solve = lambda weight: (
        jaxpgd.minimize(
            squares, single(ZERO), (single(A), single(B)), penalty=penalties.L1(weight)
        ).x
    )
    x, dx = jax.jvp(solve, (single(3 * WEIGHT),), (single(1),))
    assert x.dtype == np.float32
    assert_lasso_optimal(x, A.T @ (A @ x - B), 3 * WEIGHT, atol=1e-2)
    used = A[:, x != 0]
    exact = -np.linalg.solve(used.T @ used, np.sign(x[x != 0]))
    assert_allclose(dx[x != 0], exact, atol=1e-3 * np.abs(exact).max())


def test_a_lasso_with_as_many_features_as_rows_costs_about_what_fista_does():
    """Its Hessian is singular on nearly every active set, where Newton steps are wasted."""
    matrix, b, weight = lasso(80, 400, 20)
    solve = lambda method: jaxpgd.minimize(
        squares, ZERO[:400], (matrix, b), penalty=penalties.L1(weight / 50), method=method
    )
    solution = solve(None)
    assert np.count_nonzero(solution.x) > 70
    assert_lasso_optimal(solution.x, matrix.T @ (matrix @ solution.x - b), weight / 50, atol=1e-3)
    assert solution.evaluations < 2 * solve(methods.FISTA()).evaluations


def test_features_in_very_different_units_do_not_wait_for_fista():
    matrix, b, weight = lasso(100, 300, 10)
    units = 10 ** np.random.default_rng(0).uniform(-2, 2, 300)
    penalty = penalties.L1(5 * weight * units)
    found = jaxpgd.minimize(
        squares, ZERO[:300], (matrix * units, b), penalty=penalty, max_steps=400
    )
    x = found.x * units
    assert found.success
    assert_lasso_optimal(x, matrix.T @ (matrix @ x - b), 5 * weight)


@pytest.mark.parametrize(("dtype", "distance"), [(np.float64, 1e12), (np.float32, 1e5)])
def test_no_success_far_out_where_only_the_penalty_pulls(dtype, distance):
    matrix, b, weight = lasso(10, 30, 3)
    start = distance * scipy.linalg.null_space(matrix)[:, 0]
    data = matrix.astype(dtype), b.astype(dtype)

    def solve(start):
        options = {"penalty": penalties.L1(weight), "method": methods.FISTA(), "max_steps": 50}
        return jaxpgd.minimize(squares, start, data, **options)

    found = jax.jit(solve)(start.astype(dtype))
    assert found.value > 100 * (b @ b) and not found.success
