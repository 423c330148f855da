"""Large problems with sparse answers, which the default solves a few columns at a time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.spatial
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


def test_a_step_that_overshoots_an_exponential_is_shortened():
    counts = np.random.default_rng(0).poisson(np.exp(3 + np.clip(B, -8, 8) / 2))
    loss = lambda x: jnp.sum(jnp.exp(A @ x) - counts * (A @ x))
    weight = 0.3 * np.abs(A.T @ (1 - counts)).max()
    found = jaxpgd.minimize(loss, ZERO, penalty=penalties.L1(weight), history=True)
    assert found.success and np.any(found.x)
    assert_lasso_optimal(found.x, A.T @ (np.exp(A @ found.x) - counts), weight)
    assert found.history.value[0] < loss(ZERO)


def assert_on_one_row(x, gradient, lower, upper, normal, offset, atol):
    """The optimality conditions, with the row's multiplier fitted to the free entries."""
    x = np.asarray(x, float)
    assert np.all((lower <= x) & (x <= upper)) and abs(normal @ x - offset) < atol
    free = (lower < x) & (x < upper)
    if not free.any():
        assert np.all(gradient[x > lower].max() <= gradient[x < upper] + atol)
        return
    reduced = gradient - normal * (normal[free] @ gradient[free]) / (normal[free] @ normal[free])
    slack = atol * np.abs(gradient).max()
    assert np.all(reduced[x < upper] >= -slack) and np.all(reduced[x > lower] <= slack)


def test_a_support_vector_machine_whose_classes_come_one_after_the_other():
    rng = np.random.default_rng(0)
    y = np.repeat([1.0, -1.0], [400, 200])
    points = rng.normal(size=(600, 4)) + 1.2 * y[:, None]
    K = np.exp(-scipy.spatial.distance.cdist(points, points, "sqeuclidean") / 8)
    fun, region = lambda a: (a * y) @ K @ (a * y) / 2 - jnp.sum(a), sets.BoxSection(0, 1, y, 0)
    found = jaxpgd.minimize(fun, 0 * y, constraint=region)
    assert found.success and found.steps < 20
    assert_on_one_row(found.x, y * (K @ (y * found.x)) - 1, 0, 1, y, 0, 1e-7)


@pytest.mark.exhaustive
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_portfolios_from_one_holding_to_all_with_a_bad_one_among_them(dtype):
    rng = np.random.default_rng(1)
    factors, mean = rng.normal(size=(200, 3)), rng.normal(size=200)
    cov = 1e-4 * (factors @ factors.T + np.diag(rng.uniform(0.5, 2, 200)))
    cov += np.triu(cov, 1) / 2 - np.tril(cov, -1) / 2  # The form is the same.
    q = -np.array([1, 1e-4, np.nan, 1e-5, 0])[:, None] * mean

    def solve(cov, q):
        return jaxpgd.minimize(lambda w: w @ cov @ w / 2 + q @ w, 0 * q, constraint=sets.Simplex())

    found = jax.vmap(solve, (None, 0))(cov.astype(dtype), q.astype(dtype))
    assert list(np.flatnonzero(~found.success)) == [2]
    assert np.count_nonzero(found.x[0]) == 1 and np.count_nonzero(found.x[4]) > 150
    assert found.steps[1] < 10
    for x, q_ in zip(np.delete(found.x, 2, 0), np.delete(q, 2, 0), strict=True):
        atol = 1e-7 if dtype is np.float64 else 1e-3
        assert_on_one_row(x, (cov + cov.T) @ x / 2 + q_, 0, np.inf, np.ones(200), 1, atol)


def test_a_dense_portfolio_in_raw_units_does_not_wait_for_fista():
    rng = np.random.default_rng(0)
    root, units = rng.normal(size=(240, 240)), 10 ** rng.uniform(-2, 2, 240)
    Q = units[:, None] * (root @ root.T / 240 + 0.1 * np.eye(240)) * units
    found = jaxpgd.minimize(lambda x: x @ Q @ x / 2, ZERO[:240], constraint=sets.Simplex())
    assert found.success and found.steps < 500
    exact = scipy.optimize.nnls(
        np.vstack([np.linalg.cholesky(Q).T, np.ones(240)]), np.eye(241)[-1], maxiter=10**5
    )[0]
    assert_allclose(found.value, exact @ Q @ exact / 2 / exact.sum() ** 2, rtol=1e-6)
