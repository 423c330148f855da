"""Several terms inside `minimize`."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpgd
from jaxpgd import Status, calculus, methods, penalties, sets

rng = np.random.default_rng(0)


@pytest.mark.slow
def test_a_constraint_and_a_list_of_penalties_beside_an_empty_problem():
    A, b, K, c = (rng.normal(size=shape) for shape in [(9, 6), 9, (3, 6), 6])

    def reference(weight):
        z = cp.Variable(6)
        cost = cp.sum_squares(A @ z - b) / 2 + weight * cp.norm1(K @ z) + 0.1 * cp.norm1(z)
        problem = cp.Problem(cp.Minimize(cost), [cp.norm1(z - 0.1) <= 0.9, z >= -0.05])
        return problem.solve(cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-13), z.value

    def solve(weight, lower):
        return jaxpgd.minimize(
            lambda x: jnp.sum((A @ x - b) ** 2) / 2,
            jnp.full(6, 5.0),
            constraint=sets.Intersection(sets.L1Ball(0.9, 0.1), sets.Box(lower)),
            penalty=[calculus.precompose(penalties.L1(weight), K), penalties.L1(0.1)],
            method=methods.FISTA(),
        )

    def loss(weight):
        found = jax.vmap(solve, (None, 0))(weight, jnp.array([-0.05, 1.0]))
        return jnp.sum(jnp.where(found.success, found.x @ c, 0)), found

    slope, found = jax.jit(jax.grad(loss, has_aux=True))(0.3)
    assert list(found.status) == [Status.CONVERGED, Status.INVALID]
    assert found.x[0].min() >= -0.05
    assert_allclose(found.value[0], reference(0.3)[0], atol=1e-8)
    assert_allclose(found.x[0], reference(0.3)[1], atol=1e-7)
    expected = c @ (reference(0.301)[1] - reference(0.299)[1]) / 0.002
    assert abs(expected) > 0.01
    assert_allclose(slope, expected, atol=1e-6)


def test_the_derivative_of_a_large_float32_problem():
    """Too large for a factorised Hessian. Each flat piece moves by its jumps over its mass."""
    levels = np.repeat([0.0, 3.0, 1.0], 60).astype(np.float32)
    mass = np.repeat([1.0, 0.3, 2.0], 60).astype(np.float32)

    def solve(weight):
        variation = calculus.precompose(penalties.L1(weight), jnp.diff)
        fun = lambda x: jnp.sum(mass * (x - levels) ** 2) / 2
        return jaxpgd.minimize(fun, jnp.zeros_like(levels), penalty=variation).x

    x, slope = jax.jit(lambda weight: jax.jvp(solve, (weight,), (weight,)))(np.float32(1))
    expected = np.repeat([1, -2, 1], 60) / (60 * mass)
    assert_allclose(x, levels + expected, atol=1e-3)
    assert_allclose(slope, expected, rtol=1e-3)
