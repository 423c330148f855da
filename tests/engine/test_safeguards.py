"""For each of several safeguards, a family of problems that goes wrong without it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpgd
from jaxpgd import Status, calculus, methods, penalties, sets
from jaxpgd._linalg.conjugate_gradients import conjugate_gradients
from jaxpgd._linalg.minimal_residuals import minimise_residual

pytestmark = pytest.mark.exhaustive


def each(solve, values):
    return jax.jit(jax.vmap(solve))(values)


def test_a_large_ball_is_not_taken_for_a_ray():
    def solve(radius):
        ball = sets.Inequality(lambda x: jnp.sqrt(1 + x @ x) - radius)
        return jaxpgd.minimize(lambda x: (x[0] - x[1]) ** 2 - x[0], jnp.zeros(2), constraint=ball)

    assert np.all(each(solve, 10.0 ** np.arange(2, 15, 2)).status != Status.UNBOUNDED)


def test_the_derivative_at_the_tip_of_a_thin_wedge_in_float32():
    """The two rows add up to 2 a x[0] <= h[0] + h[1]."""

    def tip(h, a):
        wedge = sets.Polyhedron(G=jnp.array([[a, 1, 1], [a, -1, -1]]), h=h)
        found = jaxpgd.minimize(lambda x: x @ x / 2 - 3 * x[0], jnp.zeros(3), constraint=wedge)
        return found.x[0], found.success

    slopes = np.float32(10.0 ** -np.arange(1, 7.1, 0.5))
    with jax.enable_x64(False):
        found, success = each(lambda a: jax.jacfwd(tip, has_aux=True)(jnp.stack([a, a]), a), slopes)
    assert success[:4].all()
    assert_allclose((2 * slopes * found[:, 0])[success], 1, rtol=1e-2)


def test_an_objective_that_is_finite_only_just_inside_a_bound():
    def solve(width):
        fun = lambda x: (x[1] - 1) ** 2 - jnp.log(width - x[0]) - 2 * x[0] / width
        region = sets.Polyhedron(G=np.ones((1, 2)), h=5.0, lower=0.0)
        return jaxpgd.minimize(fun, np.eye(2)[1], constraint=region, method=methods.InteriorPoint())

    found = each(solve, widths := 10.0 ** -np.arange(1, 5))
    assert found.success.all()
    assert_allclose(found.x[:, 0], widths / 2, rtol=1e-6)


def test_a_tiny_point_is_projected_onto_a_set_far_from_it():
    diamond = calculus.compose(sets.L1Ball(1.0), lambda x: x - 5)
    points = np.float32(10.0 ** -np.arange(8, 30, 4)[:, None] * np.array([1, 2, -1]))
    assert_allclose(each(diamond.project, points), 5 - 1 / 3, rtol=1e-5)


def test_a_slide_towards_an_asymptote_is_no_success_whatever_is_added_to_it():
    valley = lambda x: 1 / (1 + x[0] ** 2) + (x[1] - x[0]) ** 2
    solve = lambda offset: jaxpgd.minimize(lambda x: valley(x) + offset, jnp.ones(2))
    assert not each(solve, 10.0 ** np.arange(-2, 5)).success.any()


def test_a_start_near_zero_may_be_multiplied_by_a_short_step():
    def solve(centre):
        fun = lambda x: jnp.sum(jnp.sqrt(1e-6 + (x - centre) ** 2)) + 1e3 * centre
        return jaxpgd.minimize(fun, jnp.full(2, 1e-3), constraint=sets.NonNegative())

    found = each(solve, centres := np.array([1.0, 10.0, 100.0]))
    assert found.success.all()
    assert_allclose(found.x[:, 0], centres, rtol=1e-6)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_warm_start_succeeds_where_the_objective_cancels_to_zero(dtype):
    c = np.array([3.1, -2.3], dtype)
    solve = lambda share: jaxpgd.minimize(lambda x: x @ x - 2 * c @ x + c @ c, c * (1 - share))
    found = each(solve, dtype(10.0 ** -np.arange(1, 12)))
    assert found.success.all()
    assert_allclose(found.x / c, 1, rtol=1e-4)


def test_rough_estimates_of_like_rows_do_not_shorten_the_steps_on_an_image():
    image = np.kron(np.eye(4), np.ones((12, 12))) + 0.2 * np.random.default_rng(0).normal(
        size=(48, 48)
    )
    variation = calculus.precompose(penalties.L1(0.1), lambda x: (jnp.diff(x), jnp.diff(x, axis=0)))
    found = jaxpgd.minimize(lambda x: jnp.sum((x - image) ** 2), image, penalty=variation, tol=1e-4)
    assert found.success
    assert found.evaluations < 1000


def test_a_wrong_gradient_is_not_blamed_on_noise():
    square = lambda x: jnp.sum((x - 1) ** 2)
    with pytest.warns(jaxpgd.ConvergenceWarning, match="its gradient is right") as caught:
        jaxpgd.minimize(
            lambda x: square(x) - 3 * jax.lax.stop_gradient(square(x)), jnp.full(3, 5.0)
        )
    assert "nois" not in str(caught[0].message)


def test_the_swings_of_too_long_a_step_are_not_blamed_on_noise():
    fun = lambda x: jnp.sum(jnp.sqrt(1e-2 + (x - 1) ** 2))
    with pytest.warns(jaxpgd.ConvergenceWarning) as caught:
        jaxpgd.minimize(fun, jnp.array([0.3, 2.0]), method=methods.ProximalGradient(0.5))
    assert "nois" not in str(caught[0].message)


def test_a_start_with_no_gradient_takes_its_units_from_the_curvature():
    centre, ball = np.array([3.0, -1, 2]), sets.Inequality(lambda x: x @ x - 1)

    def solve(unit):
        fun = lambda x: unit * jnp.sum((x - centre) ** 2)
        return jaxpgd.minimize(fun, centre, constraint=ball, method=methods.AugmentedLagrangian())

    found = each(solve, 2.0 ** np.array([-50, 0, 50]))
    assert found.success.all()
    assert np.ptp(found.steps) == 0


def test_conjugate_gradients_take_no_step_along_a_curvature_that_is_all_rounding():
    roots = np.float32(np.random.default_rng(0).normal(size=(500, 5, 6)) / 3)
    null = np.float32(np.linalg.svd(np.float64(roots))[2][:, -1])
    solve = lambda M, b: conjugate_gradients(lambda v: M @ v, b, lambda v: v, 1e-4, 50)
    assert jax.jit(jax.vmap(solve))(roots.mT @ roots, null).flat.all()


def test_a_valley_that_float32_cannot_follow_is_no_success():
    """Two huge exponentials cancel along it, and the fit is far better at its other end."""
    t = np.arange(0, 330, 10, dtype=np.float32)
    curve = lambda b: b[0] + b[1] * jnp.exp(-t * b[3]) + b[2] * jnp.exp(-t * b[4])
    truth, rng = np.float32([0.375, 1.94, -1.46, 0.0129, 0.0221]), np.random.default_rng(0)
    y = curve(truth) + np.float32(1e-3 * rng.normal(size=len(t)))
    fun = lambda b: jnp.sum((curve(b) - y) ** 2)
    starts = np.float32([50, 150, -100, 1, 2] * (1 + 0.01 * rng.normal(size=(64, 5))))
    found = each(lambda x0: jaxpgd.minimize(fun, x0, max_steps=500), starts)
    in_the_valley = (found.value > fun(truth)) & (found.value < 10 * fun(truth))
    assert in_the_valley.sum() > 32
    assert not found.success[in_the_valley].any()


def test_conjugate_residuals_end_when_only_what_nothing_can_balance_is_left():
    """The preconditioner's own step is b / 0.01 along the null space, and later ones add little."""
    rng = np.random.default_rng(0)
    roots, b = rng.normal(size=(200, 5, 6)), rng.normal(size=(200, 6))

    def solve(M, b):
        inverse = jnp.linalg.inv(M + 0.01 * jnp.eye(6, dtype=M.dtype))
        x, _ = minimise_residual(M.dot, inverse.dot, b, jnp.full_like(b, 1e-6), 1e-6, 30)
        return jnp.linalg.norm(x) / jnp.linalg.norm(b / 0.01)

    assert jax.jit(jax.vmap(solve))(roots.mT @ roots, b).max() < 100
