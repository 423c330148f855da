"""Objectives that are not quadratic, under linear constraints, by the default method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxpgd
from jaxpgd import Status, sets

N = 8
FACES = np.arange(1.0, N + 1)
CORNER = np.r_[np.ones(N // 2), np.zeros(N // 2)]
OBJECTIVES = {
    "entropy": lambda x, c: jnp.sum(x * jnp.log(x)) + c @ x,
    "barrier": lambda x, c: c @ x - jnp.log(0.3 - jnp.sum(x[: N // 2])) + x @ x,
    "valley": lambda x, c: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (c[1:] - x[:-1]) ** 2),
    "softplus": lambda x, c: jnp.sum(jax.nn.softplus(20 * (c - x))) + 1e6,
    "power": lambda x, c: jnp.sum(x**1.5) - c @ x,
    "logarithm": lambda x, c: -jnp.sum(jnp.log1p(x**2)) + c @ x,
}
NO_EQUATIONS = {"A": np.zeros((2, N)), "b": np.zeros(2)}
DIE = {
    "A": np.stack([FACES**0, FACES]),
    "b": np.array([1, 6.5]),
    "G": CORNER[None],
    "h": np.array([0.3]),
}


@jax.jit
def _solve(k, c, x0, parts, max_steps):
    """One program for all the objectives."""
    fun = lambda x: jax.lax.switch(k, list(OBJECTIVES.values()), x, c)
    region = sets.Polyhedron(**parts, lower=0.0)
    return jaxpgd.minimize(fun, x0, constraint=region, max_steps=max_steps, history=False)


def solve(name, c, x0, parts=DIE, dtype=float, max_steps=1000):
    given = jax.tree.map(lambda a: np.asarray(a, dtype), (c, x0, parts))
    return jax.device_get(_solve([*OBJECTIVES].index(name), *given, max_steps))


def gibbs(c):
    weights = lambda t: scipy.special.softmax(t * FACES - c)
    return weights(scipy.optimize.brentq(lambda t: weights(t) @ FACES - 6.5, -99, 99, xtol=1e-15))


@pytest.mark.parametrize(("dtype", "atol"), [(np.float64, 1e-8), (np.float32, 1e-4)])
@pytest.mark.parametrize("spread", [0, 3, 20])
def test_the_gibbs_distribution_from_any_start(dtype, atol, spread):
    c = spread * np.random.default_rng(0).normal(size=N)
    for x0 in (np.full(N, 1 / N), np.zeros(N), -FACES):
        found = solve("entropy", c, x0, DIE | {"h": np.array([np.inf])}, dtype)
        assert found.success
        assert_allclose(found.x, gibbs(c), atol=atol)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", OBJECTIVES)
def test_slsqp_finds_nothing_lower_nearby(name, dtype):
    for seed in range(6):
        rng = np.random.default_rng(seed)
        c, parts = rng.normal(size=N), DIE
        if seed % 2 and name in ("entropy", "valley", "power"):
            parts = DIE | NO_EQUATIONS
        found = solve(name, c, rng.normal(size=N), parts, dtype)
        assert found.success, seed
        x, tol = found.x.astype(float), 100 * np.finfo(dtype).eps
        assert x.min() >= 0 and CORNER @ x <= 0.3 + tol
        assert_allclose(parts["A"] @ x, parts["b"], atol=10 * tol)
        fun = jax.jit(jax.value_and_grad(lambda x, c=c: OBJECTIVES[name](x, c)))
        rows = [scipy.optimize.LinearConstraint(CORNER, ub=0.3)]
        rows += [scipy.optimize.LinearConstraint(DIE["A"], DIE["b"], DIE["b"])] * (parts is DIE)
        options = {"jac": True, "bounds": [(1e-300, None)] * N, "tol": 1e-15, "method": "SLSQP"}
        polished = scipy.optimize.minimize(fun, x, constraints=rows, **options).x
        assert_allclose(x, polished, atol=1e-6 if dtype == np.float64 else 2e-3, err_msg=seed)


@pytest.mark.parametrize("max_steps", [0, 2])
def test_a_solve_that_is_cut_short_is_feasible_and_finite(max_steps):
    for name in ("entropy", "barrier"):
        found = solve(name, FACES, -FACES, max_steps=max_steps)
        assert found.status == Status.MAX_STEPS and np.isfinite(found.value)
        assert_allclose(DIE["A"] @ found.x, DIE["b"], atol=1e-12)


def test_failures_have_their_statuses():
    status = lambda name, c, parts: solve(name, c, FACES, parts).status
    assert status("entropy", FACES, DIE | {"b": np.array([1, 9.0])}) == Status.INVALID
    assert status("entropy", FACES * np.nan, DIE) == Status.NONFINITE
    assert status("logarithm", -FACES, DIE | NO_EQUATIONS) == Status.UNBOUNDED


def test_the_gradient_of_a_gibbs_distribution_in_float32():
    def moment(c):
        region = sets.Polyhedron(A=DIE["A"], b=DIE["b"], lower=0.0)
        x0 = np.zeros(N, np.float32)
        return jaxpgd.minimize(OBJECTIVES["entropy"], x0, (c,), constraint=region).x @ FACES**2

    costs = np.random.default_rng(0).normal(size=(32, N)) * np.geomspace(0.1, 30, 32)[:, None]
    for c, found in zip(costs, jax.jit(jax.vmap(jax.grad(moment)))(np.float32(costs)), strict=True):
        slopes = [(gibbs(c + h) - gibbs(c - h)) @ FACES**2 / 2e-5 for h in 1e-5 * np.eye(N)]
        assert_allclose(found, slopes, atol=2e-3)
