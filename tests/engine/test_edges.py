"""Objectives that are steep or not finite at the edge of the set, with no method named."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose
from sklearn.datasets import load_wine

import jaxpgd
from jaxpgd import sets

rng = np.random.default_rng(0)


def entmax(z, a):
    """By bisection on its threshold."""
    z = (a - 1) * z.astype(float)
    low, high = z.max(1, keepdims=True) - 1, z.max(1, keepdims=True)
    for _ in range(60):
        p = np.maximum(z - (middle := (low + high) / 2), 0) ** (1 / (a - 1))
        heavy = p.sum(1, keepdims=True) > 1
        low, high = np.where(heavy, middle, low), np.where(heavy, high, middle)
    return p


def test_entmax_and_softmax_in_float32_with_gradients():
    weights = rng.normal(size=10).astype(np.float32)

    def loss(z, a):
        def fun(p):
            tsallis = jnp.sum(p**a) / (a * jnp.where(a > 1, a - 1, 1))
            return jnp.where(a > 1, tsallis, p @ jnp.log(jnp.where(a > 1, 1, p))) - z @ p

        solution = jaxpgd.minimize(fun, jnp.full_like(z, 0.1), constraint=sets.Simplex())
        return solution.x @ weights, solution

    solve = jax.jit(jax.vmap(jax.grad(loss, has_aux=True), (0, None)))
    for a in (1, 1.1, 1.25, 1.5, 2):
        z = (2 * rng.normal(size=(32, 10)) if a > 1 else rng.uniform(-40, 0, (32, 10))).astype("f4")
        gradient, solution = solve(z, np.float32(a))
        p = entmax(z, a) if a > 1 else scipy.special.softmax(z.astype(float), axis=1)
        slopes = np.where(p > 0, p ** (2 - a), 0)
        assert solution.success.all(), a
        assert_allclose(solution.x, p, atol=1e-4)
        expected = slopes * (weights - (slopes @ weights / slopes.sum(1))[:, None])
        assert_allclose(gradient, expected, atol=1e-3)


def test_a_poisson_likelihood_from_a_start_where_it_is_not_finite():
    A = rng.uniform(size=(40, 6))
    counts = rng.poisson(A @ [5, 0, 3, 0, 0, 8])
    fun = lambda x: jnp.sum(A @ x - counts * jnp.log(A @ x))
    solution = jaxpgd.minimize(fun, -np.ones(6), constraint=sets.NonNegative())
    x = np.ones(6)
    for _ in range(20_000):  # Richardson and Lucy's iteration
        x *= A.T @ (counts / (A @ x)) / A.sum(0)
    assert solution.success
    assert_allclose(solution.x, x, atol=1e-6)


def test_a_precision_matrix_of_raw_features():
    S = np.cov(load_wine().data.T)
    fun = lambda T: jnp.sum(S * T) - jnp.linalg.slogdet(T)[1]
    solution = jaxpgd.minimize(fun, np.eye(13), constraint=sets.PSDCone())
    assert solution.success
    assert_allclose(solution.x, np.linalg.inv(S), rtol=1e-6)


ONE_ROW = {
    "simplex": sets.Simplex(),
    "hyperplane": sets.Hyperplane(1.0, 1.0),
    "rows": sets.Polyhedron(A=np.ones((1, 4)), b=1.0, G=[[1.0, 2.0, 0.0, 0.0]], h=5.0, lower=0.0),
}


@pytest.mark.exhaustive
@pytest.mark.parametrize(("dtype", "depth"), [(np.float32, 40), (np.float64, 200)])
@pytest.mark.parametrize("name", ONE_ROW)
def test_a_tiny_entry_of_a_warm_start_grows_again(name, dtype, depth):
    """Its curvature is so large that the Newton step from it is short."""
    scores = np.random.default_rng(0).normal(size=(100, 4)).astype(dtype)
    earlier = scores - np.outer(np.linspace(5, depth, 100), [1, 0, 0, 0])

    def solve(x, z):
        run = lambda x0: jaxpgd.minimize(
            lambda p: p @ jnp.log(p) - z @ p, x0, constraint=ONE_ROW[name]
        )
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(run, x))
        return run(blank._replace(x=x))

    starts = scipy.special.softmax(earlier, axis=1).astype(dtype)
    found = jax.jit(lambda *batch: jax.lax.map(lambda one: solve(*one), batch))(starts, scores)
    right = np.abs(found.x - scipy.special.softmax(scores, axis=1)).max(axis=1) < 1e-4
    assert right[found.success].all()
    assert found.success.mean() >= 0.95
