"""A small residual is not enough: on badly conditioned problems, success must mean solved."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxpgd
from benchmarks import data, nist, workloads
from jaxpgd import Status, methods, penalties, sets

pytestmark = pytest.mark.filterwarnings("ignore::jaxpgd.ConvergenceWarning")

# Every problem is padded to this shape, with variables fixed at zero, so that few are compiled.
ROWS, SIZE = 60, 12
both_dtypes = pytest.mark.parametrize("dtype", [np.float64, np.float32])
both_forms = pytest.mark.parametrize("form", ["squares", "matrix"])


@functools.partial(jax.jit, static_argnums=0)
def _solve(form, A, b, lower, upper, method):
    squares, matrix = lambda x: jnp.sum((A @ x - b) ** 2), lambda x: x @ A @ x / 2 - b @ x
    fun, box = squares if form == "squares" else matrix, sets.Box(lower, upper)
    return jaxpgd.minimize(fun, jnp.zeros_like(lower), constraint=box, method=method)


def fit(A, b, lower=-np.inf, upper=np.inf, dtype=np.float64, form="squares", method=None):
    """The status and x of a bounded least-squares fit, written as it is or by normal equations."""
    m, n = A.shape
    A, b = np.pad(A, ((0, ROWS - m), (0, SIZE - n))), np.pad(b, (0, ROWS - m))
    given = (A, b) if form == "squares" else (A.T @ A, A.T @ b)
    bounds = (np.pad(np.broadcast_to(v, n), (0, SIZE - n)) for v in (lower, upper))
    solution = _solve(form, *(np.asarray(v, dtype) for v in (*given, *bounds)), method)
    return solution.status, np.asarray(solution.x, float)[:n]


def random_fit(seed, condition):
    """A and b in plain units, the units to state them in, and a bound on every entry."""
    rng = np.random.default_rng(seed)
    n = rng.choice([3, 6, SIZE])
    left, right = (np.linalg.qr(rng.normal(size=(rows, n)))[0] for rows in (30, n))
    A = (left * np.geomspace(1, condition**-0.5, n)) @ right.T
    b = A @ rng.normal(size=n) + rng.choice([0, 1e-2 * condition**-0.5]) * rng.normal(size=30)
    return A, b, 10 ** (rng.choice([0, 3]) * rng.uniform(-1, 1, n)), rng.choice([1, np.inf])


def exact(A, b, bound):
    if bound == np.inf:
        return np.linalg.lstsq(A, b, rcond=1e-15)[0]
    options = {"method": "bvls", "tol": 1e-30, "max_iter": 999}
    return scipy.optimize.lsq_linear(A, b, (-bound, bound), **options).x


@pytest.mark.parametrize("method", [None, methods.FISTA()], ids=["default", "FISTA"])
def test_a_line_through_unix_times(method):
    k = np.arange(60.0)
    y = 20 + 0.1 * k + 0.2 * np.random.default_rng(0).normal(size=60)
    status, x = fit(np.c_[1.7e9 + k, np.ones(60)], y, [0, -np.inf], method=method)
    assert status == Status.CONVERGED
    assert_allclose(x[0], np.polyfit(k, y, 1)[0], rtol=1e-6)


def test_a_cubic_in_calendar_years():
    years = np.arange(2000.0, 2025)
    y = 1e-3 * (years - 2010) ** 3 + 0.1 * np.random.default_rng(0).normal(size=25)
    status, x = fit(np.vander(years, 4, increasing=True), y)
    assert status == Status.CONVERGED
    assert_allclose(x, np.polynomial.Polynomial.fit(years, y, 3).convert().coef, rtol=1e-5)
    assert fit(np.vander(years, 4), y, dtype=np.float32)[0] != Status.CONVERGED


def test_a_step_that_is_all_noise_does_not_clear_a_dim_quadratic():
    """float32 cannot hold this cubic's coefficients, whatever the rounding of the solve."""
    years, rng = np.arange(2000.0, 2025), np.random.default_rng(1)
    series = 1e-3 * (years - 2010) ** 3 + 0.1 * rng.normal(size=(2000, 25))
    statuses = np.array([fit(np.vander(years, 4), y, dtype=np.float32)[0] for y in series])
    assert np.all(statuses[:20] == Status.STALLED)
    assert np.all(statuses != Status.CONVERGED)  # A rare one runs out of steps.


@both_dtypes
@both_forms
@pytest.mark.parametrize("condition", [1e2, 1e4, 1e6, 1e8, 1e10, 1e12, 1e14, 1e16])
def test_a_random_problem_is_right_or_no_success(dtype, form, condition):
    """Where a curvature is below rounding, the problem as stored only determines the objective."""
    eps = float(np.finfo(dtype).eps)
    # Rounding the data moves x by about this much, so no solver can be held to less.
    blur = condition ** (0.5 if form == "squares" else 1) * eps
    determined = blur < (1e-2 if dtype == np.float32 else 0.05)
    for seed in range(12):
        A, b, units, bound = random_fit(seed, condition)
        status, x = fit(A / units, b, -bound * units, bound * units, dtype, form)
        if condition <= (1e4 if dtype == np.float32 else 1e10):
            assert status == Status.CONVERGED, seed
        if status == Status.CONVERGED:
            x, best = x / units, exact(A, b, bound)
            excess = np.sum((A @ x - b) ** 2) - np.sum((A @ best - b) ** 2)
            assert excess <= 16 * eps * max(x @ x, best @ best), seed
            if determined:
                error = np.abs(x - best).max() / np.abs(best).max()
                assert error <= (1e-2 if dtype == np.float32 else 1e-4), seed


@both_dtypes
def test_a_feature_with_an_offset_is_right_or_no_success(dtype):
    rng = np.random.default_rng(1)
    for offset in np.geomspace(1, 0.01 / np.finfo(dtype).eps ** 0.8, 14):
        t = (offset + rng.normal(size=(40, 2)) * [1, 10]).astype(dtype).astype(float)
        y = (t - offset) @ [1.0, -0.2] + 0.1 * rng.normal(size=40)
        status, x = fit(np.c_[t, np.ones(40)], y, dtype=dtype)
        assert status == Status.CONVERGED or offset > 100
        if status == Status.CONVERGED:
            assert_allclose(x[:2], exact(np.c_[t - offset, np.ones(40)], y, np.inf)[:2], rtol=1e-2)


@both_dtypes
@both_forms
def test_a_problem_with_many_minimisers_succeeds(dtype, form):
    for seed in range(24):
        rng = np.random.default_rng(seed)
        A = rng.normal(size=(rng.choice([4, 30]), 5)) @ rng.normal(size=(5, SIZE))
        b = A @ rng.normal(size=SIZE) + rng.choice([0, 1e-3, 1]) * rng.normal(size=len(A))
        bound = rng.choice([10, np.inf])
        status, x = fit(A, b, -bound, bound, dtype, form)
        assert status == Status.CONVERGED, seed
        assert_allclose(A @ x, A @ np.linalg.lstsq(A, b, rcond=1e-10)[0], atol=1e-3 * abs(b).max())


def test_rosenbrocks_valley_in_float32():
    valley = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
    solution = jaxpgd.minimize(valley, np.array([20, 400], np.float32))
    assert solution.success
    assert_allclose(solution.x, 1, atol=1e-3)


def test_an_exponential_in_calendar_years():
    years = np.arange(2010.0, 2022)
    y = 3 * np.exp(0.15 * (years - 2010))
    fun = lambda p: jnp.sum((p[0] * jnp.exp(p[1] * years) - y) ** 2)
    solution = jaxpgd.minimize(fun, np.array([1.0, 0.0]))
    assert solution.success
    assert_allclose(solution.x[1], 0.15, rtol=1e-6)


def test_an_unbounded_lasso_with_a_zero_column():
    A = np.random.default_rng(0).normal(size=(20, 6)) * (np.arange(6) != 3)
    fun = lambda x: jnp.sum((A @ x - 1) ** 2) / 2 - 2 * x[3]
    assert jaxpgd.minimize(fun, np.zeros(6), penalty=penalties.L1(1.0)).status == Status.UNBOUNDED


@pytest.mark.skipif(not data.AVAILABLE, reason=data.WHY_MISSING)
@pytest.mark.parametrize("name", ["Bennett5", "Hahn1"])
def test_a_curved_valley_that_float32_cannot_settle_is_no_false_success(name):
    """`python -m benchmarks.published` runs all of NIST's regressions."""
    for status, _, _, moved in nist.fits(name, np.float32):
        assert status != Status.CONVERGED or moved < 0.01


@pytest.mark.slow
@pytest.mark.skipif(not data.AVAILABLE, reason=data.WHY_MISSING)
@pytest.mark.parametrize(
    ("name", "dtype", "least"),
    [("Lanczos1", np.float64, 2), ("Lanczos2", np.float32, 2), ("Hahn1", np.float32, 1)],
)
def test_a_curved_valley_is_followed_to_its_certified_end(name, dtype, least):
    ends = [(status, error) for status, _, error, _ in nist.fits(name, dtype)]
    assert sum(status == Status.CONVERGED and error < 1e-3 for status, error in ends) >= least


def test_a_loose_tolerance_does_not_cost_more_than_the_default():
    """Here the first points that pass at 0.1 fail the Newton test, and are moved."""
    K, y = workloads.digits_kernel()
    fun, region = lambda a: (a * y) @ K @ (a * y) / 2 - a.sum(), sets.BoxSection(0, 1, y, 0)
    loose, tight = (jaxpgd.minimize(fun, 0 * y, constraint=region, tol=tol) for tol in (0.1, 1e-9))
    assert loose.success and tight.success and loose.steps <= tight.steps
    assert_allclose(loose.value, tight.value, rtol=1e-2)


def test_no_distance_along_a_falling_ray_is_a_success():
    """Near by, the slope is seen. Far out, f drowns in rounding. Nothing may lie in between."""

    class Jump(methods.Method):
        to: jax.Array

        def update(self, problem, iterate, state):
            return iterate.advance(self.to), state

    rng = np.random.default_rng(0)
    root, ray = rng.normal(size=(240, 10)), rng.normal(size=240)
    root -= np.outer(ray, ray @ root) / (ray @ ray)
    fun = lambda x: x @ (root @ root.T) @ x / 2 - ray @ x
    options = {"constraint": sets.L2Ball(np.inf), "max_steps": 1}
    solve = lambda t: jaxpgd.minimize(fun, np.zeros(240), method=Jump(t * ray), **options)
    assert not jax.lax.map(solve, np.geomspace(1e11, 1e16, 600)).success.any()
