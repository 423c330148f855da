import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jaxpgd
from jaxpgd import sets
from jaxpgd.methods import FISTA

rng = np.random.default_rng(3)
ROOT = rng.normal(size=(8, 8))
DATA = {
    "q": 12 * rng.normal(size=8),
    "A": rng.normal(size=(1, 8)),
    "b": np.array([0.2]),
    "G": rng.normal(size=(5, 8)) * np.array([[1], [10], [0.1], [1], [1]]),
    "h": np.array([0.5, 5, 0.05, 0.5, 9]),
    "lower": np.full(8, -0.7),
    "upper": np.full(8, 0.8),
}


def solve(data):
    fun = lambda x: jnp.sum((ROOT @ x) ** 2) / 2 + data["q"] @ x
    polyhedron = sets.Polyhedron(**{key: value for key, value in data.items() if key != "q"})
    x = jaxpgd.minimize(fun, jnp.zeros(8), constraint=polyhedron, method=FISTA(), tol=1e-12).x
    return polyhedron.multipliers(x, jax.grad(fun)(x))


def conic(data):
    x = cp.Variable(8)
    rows = [data["A"] @ x == data["b"], data["G"] @ x <= data["h"]]
    constraints = [*rows, x >= data["lower"], x <= data["upper"]]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(ROOT @ x) / 2 + data["q"] @ x), constraints)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-13)
    return [constraint.dual_value for constraint in constraints]


@pytest.mark.exhaustive
def test_multipliers_and_their_derivatives_agree_with_a_conic_solver():
    flat, unravel = ravel_pytree(DATA)
    direction = np.random.default_rng(0).normal(size=flat.size)
    found, tangent = jax.jit(lambda d: jax.jvp(solve, (DATA,), (d,)))(unravel(direction))
    at = lambda t: conic(jax.tree.map(np.asarray, unravel(flat + t * direction)))
    for ours, dours, here, ahead, behind in zip(
        found, tangent, at(0), at(1e-5), at(-1e-5), strict=True
    ):
        assert np.abs(here).max() > 0.1
        assert_allclose(ours, here, atol=1e-8)
        assert np.all(np.asarray(ours)[np.abs(here) < 1e-8] == 0)
        assert_allclose(dours, (ahead - behind) / 2e-5, atol=1e-4, rtol=1e-4)


def test_multipliers_of_a_pytree_and_of_points_that_are_not_solutions():
    triangle = sets.Polyhedron(G=[[2.0, 2.0]], h=[2.0], lower=0.0)
    at = lambda a, b: triangle.multipliers({"a": a, "b": b}, {"a": -2.0, "b": 1.0})
    assert_allclose([at(1.0, 0.0).inequality[0], at(1.0, 0.0).lower["b"]], [1, 3])
    assert at(1.0, 0.0).equality.shape == (0,)
    assert not np.any(ravel_pytree(at(0.2, 0.2))[0])
    assert np.isnan(ravel_pytree(at(1.0, 1.0))[0]).all()
    with pytest.raises(ValueError, match="gradient must be shaped like x"):
        triangle.multipliers(np.zeros(2), np.zeros(3))
