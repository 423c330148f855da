"""Batches whose problems are large enough for a CPU to take them one at a time."""

import jax
import numpy as np
from numpy.testing import assert_allclose

import jaxpgd
from benchmarks.workloads import box_qps
from jaxpgd import sets

Q, LINEAR = box_qps(4, 190, 30)


def solve(Q, q):
    fun = lambda x: x @ Q @ x / 2 + q @ x
    return jaxpgd.minimize(fun, np.zeros(190), constraint=sets.Box(-1, 1), tol=1e-11)


def assert_optimal(x, Q, q):
    assert_allclose(x, np.clip(x - (Q @ x + q), -1, 1), atol=1e-9)


def test_nested_batches_with_a_bad_problem_among_them():
    q = LINEAR.copy()
    q[1, 7] = np.nan
    solutions = jax.vmap(jax.vmap(solve))(Q.reshape(2, 2, 190, 190), q.reshape(2, 2, 190))
    assert list(np.flatnonzero(~solutions.success)) == [1]
    for i in (0, 2, 3):
        assert_optimal(solutions.x.reshape(4, 190)[i], Q[i], q[i])


def test_each_matrix_with_each_linear_term():
    x = jax.vmap(jax.vmap(solve, (None, 0)), (0, None))(Q[:2], LINEAR[:3]).x
    for i, j in np.ndindex(2, 3):
        assert_optimal(x[i, j], Q[i], LINEAR[j])


def test_the_gradient_of_a_batch():
    x, pull_back = jax.vjp(lambda q: jax.vmap(solve)(Q, q).x, LINEAR)
    for matrix, free, gradient in zip(Q, np.abs(x) < 1, pull_back(np.ones_like(x))[0], strict=True):
        exact = np.zeros(190)
        exact[free] = -np.linalg.solve(matrix[np.ix_(free, free)], np.ones(free.sum()))
        assert_allclose(gradient, exact, atol=1e-6)


def test_an_objective_that_names_the_axis_of_the_batch():
    def named(Q):
        fun = lambda x: x @ Q @ x / 2 + jax.numpy.asarray(LINEAR)[jax.lax.axis_index("i")] @ x
        return jaxpgd.minimize(fun, np.zeros(190), constraint=sets.Box(-1, 1), tol=1e-11).x

    for x, matrix, q in zip(jax.vmap(named, axis_name="i")(Q), Q, LINEAR, strict=True):
        assert_optimal(x, matrix, q)


def test_an_empty_batch():
    assert jax.vmap(solve)(Q[:0], LINEAR[:0]).x.shape == (0, 190)
