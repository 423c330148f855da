"""The evaluations that the steps' heuristics save."""

import functools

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


def entropic_fit(rng, weight=0.5, method=None):
    def solve(A, b):
        fun = lambda x: jnp.sum((A @ x - b) ** 2) / 2 + weight * jnp.sum(x * jnp.log(x))
        return jaxpgd.minimize(fun, jnp.full(20, 0.05), constraint=sets.Simplex(), method=method)

    return solve, rng.normal(size=(32, 10, 20)), rng.normal(size=(32, 10))


def softmax_fit(rng):
    return entropic_fit(rng, 0.05, methods.MirrorDescent())


def logistic_fit(rng):
    def solve(A):
        fun = lambda x: jnp.sum(jax.nn.softplus(A @ x))
        return jaxpgd.minimize(
            fun, jnp.zeros(8), constraint=sets.Box(-9, 9), method=methods.FISTA()
        )

    return solve, rng.normal(size=(32, 60, 8)) + 0.6


def lasso(rng):
    def solve(A, b):
        fun = lambda x: jnp.sum((A @ x - b) ** 2) / 2
        return jaxpgd.minimize(fun, jnp.zeros(400), penalty=penalties.L1(10.0))

    return solve, rng.normal(size=(16, 100, 400)), rng.normal(size=(16, 100))


def portfolio(rng):
    def solve(Q, mean):
        fun = lambda x: x @ Q @ x - mean @ x
        return jaxpgd.minimize(fun, jnp.ones(150) / 150, constraint=sets.Simplex())

    returns = rng.normal(size=(32, 150, 150)) + 1
    return solve, returns.mT @ returns / 150, rng.normal(size=(32, 150))


def rosenbrock(rng):
    fun = lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
    solve = lambda x0: jaxpgd.minimize(fun, x0, constraint=sets.Box(-2, 2))
    return solve, rng.uniform(-2, 2, (4, 150))


def nearly_quadratic_from_near_zero(rng):
    def solve(centre):
        fun = lambda x: jnp.sum((x - centre) ** 2 + 1e-9 * jnp.sqrt(1 + x * x))
        return jaxpgd.minimize(fun, jnp.full(4, 1e-3), method=methods.Newton())

    return solve, 1e3 * rng.normal(size=(32, 4))


def singular_qp(rng):
    def solve(A, q):
        fun = lambda x: jnp.sum((A @ x) ** 2) + q @ x
        return jaxpgd.minimize(fun, 0 * q, constraint=sets.Box(-50, 50), method=methods.Newton())

    return solve, rng.normal(size=(32, 5, 20)), rng.normal(size=(32, 20))


def waves_on_a_sphere(rng):
    def solve(Q, x0):
        fun = lambda x: x @ Q @ x + jnp.sum(jnp.sin(5 * x))
        curve = sets.Equality(lambda x: jnp.stack([x @ x - 4, jnp.prod(x[:3]) - 0.1]))
        return jaxpgd.minimize(fun, x0, constraint=curve, method=methods.AugmentedLagrangian())

    return solve, rng.normal(size=(256, 6, 6)), 3 * rng.normal(size=(256, 6))


def cut_quartic_ball(G, q, Q, h=1, dense=True):
    region = [sets.Inequality(lambda x: jnp.append(G @ x - h, jnp.sum(x**4) - 3)), sets.Box(-1, 1)]
    method = methods.AugmentedLagrangian(dense=dense)
    return jaxpgd.minimize(lambda x: q @ x + x @ Q @ x, 0 * q, constraint=region, method=method)


def quartic_ball_data(rng, count=64):
    return (rng.normal(size=(count, *shape)) for shape in [(15, 10), (10,), (10, 10)])


def linear_cost_under_curved_rows(rng):
    G, q, Q = quartic_ball_data(rng)
    return cut_quartic_ball, G, q, 0 * Q


def saddle_without_matrices(rng):
    return functools.partial(cut_quartic_ball, dense=False), *quartic_ball_data(rng)


MOST = {
    box_qp: 105,
    fused_lasso: 950,
    linear_program: 550,
    softmax_fit: 900,
    logistic_fit: 200,
    entropic_fit: 110,
    lasso: 95,
    portfolio: 37,
    rosenbrock: 4000,
    nearly_quadratic_from_near_zero: 30,
    singular_qp: 150,
    waves_on_a_sphere: 155,
    linear_cost_under_curved_rows: 460,
    saddle_without_matrices: 300,
}


def typical_work(family):
    solve, *data = family(np.random.default_rng(0))
    found = jax.jit(jax.vmap(solve))(*data)
    assert found.success.all()
    return np.exp(np.mean(np.log(found.evaluations)))


@pytest.mark.exhaustive
@pytest.mark.parametrize("family", MOST)
def test_the_typical_evaluations_stay_below_their_limit(family):
    assert typical_work(family) < MOST[family]


@pytest.mark.exhaustive
def test_multipliers_move_before_an_inner_solve_is_exact_so_an_empty_set_is_found_soon():
    _, *data = linear_cost_under_curved_rows(np.random.default_rng(0))
    found = jax.jit(jax.vmap(cut_quartic_ball, (0, 0, 0, None)))(*data, -3.0)
    assert np.all(found.status == jaxpgd.Status.INVALID)
    assert found.steps.mean() < 10


@pytest.mark.exhaustive
def test_a_search_for_a_level_slope_leaves_no_straggler():
    G, q, root = quartic_ball_data(np.random.default_rng(0), 512)
    assert jax.jit(jax.vmap(cut_quartic_ball))(G, q, root @ root.mT / 10).steps.max() < 150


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
