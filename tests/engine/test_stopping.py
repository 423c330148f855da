"""`success` and the other statuses, where stopping rules tend to be wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxpgd
from jaxpgd import Status, methods, penalties, sets

pytestmark = pytest.mark.filterwarnings("ignore::jaxpgd.ConvergenceWarning")

both_methods = pytest.mark.parametrize("method", [None, methods.FISTA()], ids=["default", "FISTA"])
both_dtypes = pytest.mark.parametrize("dtype", [np.float64, np.float32])
FREE = sets.Box(np.full(3, -np.inf), np.full(3, np.inf))
Q = np.array([[2.0, 1.0, 0.0], [1.0, 2.0, 0.5], [0.0, 0.5, 1.0]])
C = np.array([0.6, 0.3, -1.0])


def quadratic(x, Q, c, q, offset):
    return (x - c) @ Q @ (x - c) / 2 + q @ x + offset


def solve(Q=Q, c=C, q=(0, 0, 0), offset=0, x0=(0, 0, 0), constraint=FREE, dtype=float, **options):
    """One compilation for each dtype, method and kind of set."""
    Q, c, q, offset, x0 = (np.asarray(a, dtype) for a in (Q, c, q, offset, x0))
    return jaxpgd.minimize(quadratic, x0, (Q, c, q, offset), constraint=constraint, **options)


def accuracy(dtype):
    return 1e-7 if dtype == np.float64 else 2e-4


@pytest.mark.exhaustive
@both_methods
@both_dtypes
@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
@pytest.mark.parametrize(("scale", "offset"), [(1e-6, 0), (1e6, 0), (1, 1e6), (1e-6, 1e6)])
def test_units_do_not_matter(method, dtype, unit, scale, offset):
    problem = {"c": C * unit, "offset": offset, "dtype": dtype, "method": method}
    solution = solve(Q * scale / unit**2, **problem)
    assert solution.success
    assert solution.x.dtype == solution.value.dtype == dtype
    assert_allclose(solution.x / unit, C, atol=accuracy(dtype))
    solution = solve(np.eye(3) * scale / unit**2, constraint=sets.Simplex(unit), **problem)
    assert solution.success
    assert_allclose(solution.x / unit, [0.65, 0.35, 0], atol=accuracy(dtype))


@both_dtypes
@pytest.mark.parametrize("units", [(1e-6, 1, 1e6), (1e4, 1e-4, 1)])
def test_each_variable_is_accurate_in_its_own_units(dtype, units):
    problem = {"Q": Q / np.outer(units, units), "c": C * units, "dtype": dtype}
    solution = solve(**problem)
    assert solution.success
    assert_allclose(solution.x / np.array(units), C, atol=accuracy(dtype))
    assert not solve(**problem, method=methods.FISTA(), max_steps=500).success


@both_methods
@both_dtypes
@pytest.mark.parametrize("c", [(0, 0, 0), (1, 0, 0)])
@pytest.mark.parametrize("matrix", [Q, np.diag([1.0, 2.0, 3.0])])
def test_a_minimum_at_zero(method, dtype, c, matrix):
    solution = solve(matrix, c, x0=(1, -2, 3), dtype=dtype, method=method)
    assert solution.success
    assert solution.steps < 300
    assert_allclose(solution.x, c, atol=accuracy(dtype))


@both_methods
@both_dtypes
def test_a_warm_start_at_the_solution_takes_no_step(method, dtype):
    for constraint in (FREE, sets.Simplex()):
        options = {"constraint": constraint, "dtype": dtype, "method": method}
        again = solve(x0=solve(**options).x, **options)
        assert again.success
        assert again.steps == 0


@both_methods
@both_dtypes
@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_a_linear_objective(method, dtype, scale):
    problem = {"Q": 0 * Q, "q": scale * np.array([2, 1, 1.01]), "dtype": dtype, "method": method}
    solution = solve(constraint=sets.Simplex(), **problem)
    assert solution.success
    assert_allclose(solution.x, [0, 1, 0], atol=accuracy(dtype))
    solution = solve(constraint=sets.Box(np.array([-1e6, -1.0, 2.0]), FREE.upper), **problem)
    assert solution.success
    assert_array_equal(solution.x, [-1e6, -1, 2])


@both_methods
@both_dtypes
@pytest.mark.parametrize("curvatures", [(0, 0, 0), (1, 1, 0), (-1, 1, 1)])
def test_a_run_to_infinity_is_unbounded(method, dtype, curvatures):
    solution = solve(np.diag(curvatures), q=(1, 1, 1), dtype=dtype, method=method)
    assert solution.status == Status.UNBOUNDED
    assert np.isnan(solution.x).all()
    assert np.isnan(solution.value)


@both_methods
@both_dtypes
def test_an_infimum_that_is_not_attained_is_no_success(method, dtype):
    def fun(x, weights):
        return weights @ jnp.stack([jnp.exp(-x), -jnp.log(x), 1 / x, -jnp.sqrt(x)])

    for weights in np.eye(4, dtype=dtype):
        solution = jaxpgd.minimize(fun, dtype(1), weights, constraint=sets.Box(1), method=method)
        assert not solution.success


def test_a_tiny_step_is_no_evidence():
    solution = solve(x0=(1, 1, 1), method=methods.FISTA(1e-30), max_steps=200)
    assert solution.status == Status.STALLED
    assert solve(method=methods.FISTA(1e-12), max_steps=200).status == Status.MAX_STEPS


def test_a_fixed_step_that_diverges_is_no_success():
    assert solve(method=methods.FISTA(10.0)).status == Status.NONFINITE


@both_methods
def test_nan_ends_a_solve_at_once(method):
    for problem in ({"x0": (0, np.nan, 0)}, {"c": (np.nan, 0, 0)}, {"offset": np.inf}):
        for constraint in (FREE, sets.Simplex()):
            solution = solve(**problem, constraint=constraint, method=method)
            assert (solution.status, solution.steps) == (Status.NONFINITE, 0)
            assert np.isnan(solution.x).all()


@both_methods
def test_running_out_of_steps_leaves_a_feasible_point(method):
    for steps in (0, 2) if method else (0,):  # The default solves a quadratic in one step.
        solution = solve(
            x0=(5, 4.9, 4.7), constraint=sets.Simplex(), method=method, max_steps=steps
        )
        assert (solution.status, solution.steps) == (Status.MAX_STEPS, steps)
        assert sets.Simplex().contains(solution.x)
        assert_allclose(solution.value, quadratic(solution.x, Q, C, np.zeros(3), 0))


def test_newton_steps_that_run_out_leave_a_feasible_point():
    fun = lambda x: jnp.sum(jnp.cosh(8 * (x - C)))
    solution = jaxpgd.minimize(fun, np.array([4.0, 4.9, 5]), constraint=sets.Simplex(), max_steps=2)
    assert (solution.status, solution.steps) == (Status.MAX_STEPS, 2)
    assert sets.Simplex().contains(solution.x)
    assert_allclose(solution.value, fun(solution.x))


@both_methods
@both_dtypes
def test_a_zero_tolerance_takes_every_step(method, dtype):
    for constraint in (FREE, sets.Simplex()):
        solution = solve(constraint=constraint, dtype=dtype, method=method, tol=0, max_steps=300)
        assert (solution.status, solution.steps) == (Status.MAX_STEPS, 300)
        assert solution.residual < accuracy(dtype)


@both_methods
def test_a_tolerance_below_rounding_ends_early(method):
    solution = solve(q=(0.1, 0.7, 0.3), dtype=np.float32, method=method, tol=1e-12)
    assert solution.steps < 2000
    assert solution.status == Status.STALLED or solution.residual <= 1e-12
    assert_allclose(solution.x, C - np.linalg.solve(Q, [0.1, 0.7, 0.3]), atol=1e-5)


@both_methods
@both_dtypes
def test_an_objective_that_is_nan_outside_the_set(method, dtype):
    def fun(x, c):
        return jnp.sum(x[:3] * jnp.log(x[:3]) - c * x[:3]) + jnp.sum(x[3:] ** 1.5 - c * x[3:])

    c = np.array([-4, 0.5, 3], dtype)
    expected = np.r_[np.exp(c - 1), (np.maximum(c, 0) / 1.5) ** 2]
    # From these the curvature is huge and every step is tiny, far from the solution.
    tiny = [1e-15, 1e-18, 1e-30] if dtype == np.float32 else [1e-30, 1e-50, 1e-150]
    for x0 in ([1] * 6, *([start, *expected[1:]] for start in tiny)):
        x0 = np.array(x0, dtype)
        solution = jaxpgd.minimize(fun, x0, c, constraint=sets.NonNegative(), method=method)
        assert solution.success
        assert_allclose(solution.x, expected, rtol=10 * accuracy(dtype))


@both_dtypes
def test_a_solution_near_zero_beside_a_large_residual(dtype):
    """The gradient is a difference of terms far larger than H x."""
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(50, 4)))[0]
    A, b = (basis[:, :3] @ Q).astype(dtype), (1e3 * basis[:, 3]).astype(dtype)
    solution = jaxpgd.minimize(lambda x: jnp.sum((A @ x - b) ** 2), np.ones(3, dtype))
    assert solution.success
    assert_allclose(solution.x, 0, atol=1e4 * np.finfo(dtype).eps)


def test_one_bad_problem_leaves_the_others_alone():
    def status(upper, c, weight):
        box, l1 = sets.Box(0, upper), penalties.L1(weight)
        solution = jaxpgd.minimize(lambda x: (x - c) ** 2 / 2, 0.0, constraint=box, penalty=l1)
        return solution.status, solution.x

    rows = jnp.array([[5, 2, 0.5], [-1, 2, 0], [5, jnp.nan, 0], [5, 2, -1], [1, 2, 0]])
    codes, x = jax.vmap(status)(*rows.T)
    assert " ".join(Status(int(code)).name for code in codes) == (
        "CONVERGED INVALID NONFINITE INVALID CONVERGED"
    )
    assert_allclose(x, [1.5, np.nan, np.nan, np.nan, 1])


def test_a_faint_penalty_alone_still_moves_x():
    solution = jaxpgd.minimize(None, C, penalty=penalties.L1(1e-14))
    assert solution.success
    assert_array_equal(solution.x, 0)


@both_methods
def test_a_start_on_a_smoothed_kink_is_not_taken_for_a_minimum(method):
    points = np.array([[1, 1], [5, 1], [5, 2], [6, 5], [4, 4]], np.float32)
    fun = lambda x: jnp.sum(jnp.sqrt(jnp.sum((x - points) ** 2, axis=1) + 1e-12))
    solution = jaxpgd.minimize(fun, points[0], method=method)
    assert solution.success
    median = points.mean(axis=0)
    for _ in range(500):  # Weiszfeld's iteration
        median = np.average(points, 0, 1 / np.linalg.norm(points - median, axis=1))
    assert_allclose(solution.x, median, atol=1e-3)


@pytest.mark.parametrize(
    ("method", "dtype"), [(None, np.float64), (None, np.float32), (methods.FISTA(), np.float64)]
)
def test_a_run_along_a_flat_direction_is_no_success(method, dtype):
    """|H| |x| grows along it, and the slope does not."""
    rng, statuses = np.random.default_rng(0), []
    for root in rng.normal(size=(10, 3, 2)).round(1) * 10:
        problem = {"c": (0, 0, 0), "q": rng.normal(size=3), "x0": rng.normal(size=3)}
        statuses.append(solve(root @ root.T, **problem, dtype=dtype, method=method).status)
    assert Status.CONVERGED not in statuses
    assert method or statuses.count(Status.UNBOUNDED) >= 8


def test_a_local_minimum_that_is_exact_to_rounding_passes():
    """The objective falls without bound further away, and a step from x is below its last digit."""
    t = np.linspace(2, 9, 200, dtype=np.float32)
    solve = lambda t, x: jaxpgd.minimize(lambda x: x**3 / 3 - t * x, x, max_steps=0)
    assert jax.vmap(solve)(t, np.sqrt(t)).success.all()
