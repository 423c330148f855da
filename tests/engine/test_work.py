"""The evaluations that the steps' heuristics save."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpgd
from benchmarks import terms
from jaxpgd import calculus, methods, penalties, sets
from tests.sweeps import floors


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


MOST = {box_qp: 105, fused_lasso: 950, linear_program: 550, softmax_fit: 900, logistic_fit: 200}


def typical_work(family):
    solve, *data = family(np.random.default_rng(0))
    found = jax.jit(jax.vmap(solve))(*data)
    assert found.success.all()
    return np.exp(np.mean(np.log(found.evaluations)))


@pytest.mark.exhaustive
@pytest.mark.parametrize("family", MOST)
def test_the_typical_evaluations_stay_below_their_limit(family):
    assert typical_work(family) < MOST[family]


def test_first_order_steps_stay_stable_where_one_row_of_many_is_a_little_longer():
    """The power method is slow to find it."""

    def solve(length):
        lengths = jnp.ones(100_000).at[0].set(length)
        region = calculus.compose(sets.Box(-1, 1), lambda x: lengths * x)
        options = {"method": methods.PrimalDual(), "max_steps": 5, "tol": 1e-4}
        return jaxpgd.minimize(jnp.sum, 0 * lengths, constraint=region, **options).success

    assert jax.lax.map(solve, np.arange(1.06, 1.15, 0.01)).all()


def test_first_order_steps_favour_the_accuracy_of_an_image_over_that_of_its_multipliers():
    seen, transfer = terms.photograph(1.5)
    variation = calculus.precompose(penalties.L1(0.003), terms.differences)
    solve = jax.jit(
        lambda steps: (
            jaxpgd.minimize(
                terms.misfit, seen, (seen, transfer), penalty=variation, max_steps=steps, tol=1e-9
            ).x
        ),
        compiler_options=floors.OPTIMISED,
    )
    rough, fine = solve(12), solve(22)
    assert np.linalg.norm(rough - fine) < 1e-3 * np.linalg.norm(fine)
