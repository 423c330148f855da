import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxpgd
from jaxpgd import Status, derivatives, implicit_solution, sets

rng = np.random.default_rng(0)
A = rng.normal(size=(12, 5))
b = A @ np.array([1.0, -1.0, 2.0, -2.0, 0.5]) + 0.1 * rng.normal(size=12)
EXACT = scipy.optimize.nnls(A, b)[0]
FREE = EXACT > 0
JACOBIAN = np.zeros((5, 12))
JACOBIAN[FREE] = np.linalg.pinv(A[:, FREE])


def attach(x, b, **options):
    fun = lambda x, b: jnp.sum((A @ x - b) ** 2)
    return implicit_solution(fun, x, (b,), constraint=sets.NonNegative(), **options)


@jax.jit
def differentiate(x, b):
    return jax.jacobian(lambda x, b: ((s := attach(x, b)).x, s), (0, 1), has_aux=True)(x, b)


def test_an_exact_solution_is_kept_and_gets_its_derivative():
    assert 0 < FREE.sum() < 5
    (dx, db), solution = differentiate(EXACT, b)
    assert solution.success
    assert_array_equal(solution.x, EXACT)
    assert_allclose(solution.value, np.sum((A @ EXACT - b) ** 2))
    assert_allclose(db, JACOBIAN, atol=1e-12)
    assert not np.any(dx)


def test_an_interior_point_answer_moves_onto_its_bounds():
    z = cp.Variable(5)
    cp.Problem(cp.Minimize(cp.sum_squares(A @ z - b)), [z >= 0]).solve(cp.CLARABEL)
    assert np.all(z.value[~FREE] != 0)
    (_, db), solution = differentiate(z.value, b)
    assert solution.success
    assert not np.any(solution.x[~FREE])
    assert_allclose(db, JACOBIAN, atol=1e-12)


@pytest.mark.parametrize("wrong", [1.0001 * EXACT, np.zeros(5), EXACT + 1e-3 * ~FREE])
def test_a_point_that_is_no_solution_fails_and_is_left_where_it_is(wrong):
    solution = differentiate(wrong, b)[1]
    assert solution.status == Status.MAX_STEPS
    assert_array_equal(solution.x, wrong)


def test_nan_from_the_other_solver_is_reported():
    assert differentiate(np.full(5, np.nan), b)[1].status == Status.NONFINITE


def test_failure_warns_or_raises_with_its_own_advice():
    with pytest.warns(jaxpgd.ConvergenceWarning, match="x_star is not a solution"):
        attach(EXACT + 1, b)
    with pytest.raises(RuntimeError, match="x_star is not a solution"):
        attach(EXACT + 1, b, throw=True)
    with pytest.raises(Exception, match="x_star is not a solution"):
        jax.block_until_ready(jax.jit(lambda b: attach(EXACT + 1, b, throw=True).x)(b))
    assert attach(1.0001 * EXACT, b, tol=1e-3).success


def test_a_solver_on_the_host_becomes_differentiable():
    def fit(b):
        nnls = lambda b: scipy.optimize.nnls(A, b)[0]
        return attach(jax.pure_callback(nnls, EXACT, jax.lax.stop_gradient(b)), b).x

    assert_allclose(jax.jit(jax.jacfwd(fit))(b), JACOBIAN, atol=1e-12)


def test_bad_input_names_its_cause():
    with pytest.raises(TypeError, match="no steps to unroll"):
        attach(EXACT, b, derivative=derivatives.Unrolled())
    with pytest.raises(ValueError, match="tol must be above 0"):
        attach(EXACT, b, tol=0)
    with pytest.raises(TypeError, match="x_star"):
        attach(None, b)
