"""The evaluations that the steps' heuristics save. Without any one of them, a count here rises."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpgd
from jaxpgd import calculus, methods, penalties, sets

pytestmark = pytest.mark.exhaustive


def box_qp(rng):
    root = rng.normal(size=(64, 64, 64)) * np.logspace(0, -2, 64)[:, None]

    def solve(Q, q):
        return jaxpgd.minimize(lambda x: x @ Q @ x / 2 + q @ x, 0 * q, constraint=sets.Box(-1, 1))

    return solve, root.mT @ root, rng.normal(size=(64, 64))


def fused_lasso(rng):
    A = rng.normal(size=(16, 20, 40))
    jumps = calculus.precompose(penalties.L1(3.0), jnp.diff)

    def solve(A, b):
        fun = lambda x: jnp.sum((A @ x - b) ** 2) / 2
        return jaxpgd.minimize(
            fun, jnp.zeros(40), penalty=jumps, method=methods.PrimalDual(), tol=1e-6
        )

    return solve, A, A @ np.repeat(rng.normal(size=5), 8) + rng.normal(size=(16, 20))


def deblurring(rng):
    distances = np.subtract.outer(*[np.arange(64)] * 2)
    blur, jumps = (
        np.exp(-(distances**2) / 8) / 5,
        calculus.precompose(penalties.L1(0.002), jnp.diff),
    )

    def solve(seen):
        fun = lambda x: jnp.sum((blur @ x - seen) ** 2) / 2
        return jaxpgd.minimize(fun, seen, penalty=jumps, method=methods.PrimalDual(), tol=1e-5)

    return solve, np.repeat(rng.random((32, 8)), 8, axis=1) @ blur + 0.01 * rng.normal(
        size=(32, 64)
    )


def linear_program(rng):
    def solve(G, q):
        region = [sets.Box(-1, 1), sets.Inequality(lambda x: G @ x - 1)]
        return jaxpgd.minimize(
            lambda x: q @ x, 0 * q, constraint=region, method=methods.PrimalDual(), tol=1e-6
        )

    return solve, rng.normal(size=(64, 15, 10)), rng.normal(size=(64, 10))


def softmax_fit(rng):
    method = methods.MirrorDescent()

    def solve(A, b):
        fun = lambda x: jnp.sum((A @ x - b) ** 2) / 2 + jnp.sum(x * jnp.log(x)) / 20
        return jaxpgd.minimize(fun, jnp.full(20, 0.05), constraint=sets.Simplex(), method=method)

    return solve, rng.normal(size=(32, 10, 20)), rng.normal(size=(32, 10))


def logistic_fit(rng):
    def solve(A):
        fun = lambda x: jnp.sum(jax.nn.softplus(A @ x))
        return jaxpgd.minimize(
            fun, jnp.zeros(8), constraint=sets.Box(-9, 9), method=methods.FISTA()
        )

    return solve, rng.normal(size=(32, 60, 8)) + 0.6


MOST = {
    box_qp: 0,
    fused_lasso: 0,
    deblurring: 0,
    linear_program: 0,
    softmax_fit: 0,
    logistic_fit: 0,
}


def typical_work(family):
    solve, *data = family(np.random.default_rng(0))
    found = jax.jit(jax.vmap(solve))(*data)
    assert found.success.all()
    return np.exp(np.mean(np.log(found.evaluations)))


@pytest.mark.parametrize("family", MOST)
def test_the_typical_evaluations_stay_below_their_limit(family):
    assert typical_work(family) < MOST[family]
