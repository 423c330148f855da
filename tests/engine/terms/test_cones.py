"""Cones and functions in the primal-dual loop: spellings, scales, derivatives and sparse maps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpgd
from benchmarks import conic, data, driving
from jaxpgd import Status, along_axis, calculus, methods, sets

DTYPES = pytest.mark.parametrize(("dtype", "accuracy"), [(np.float64, 1e-9), (np.float32, 1e-3)])


@pytest.mark.exhaustive
@pytest.mark.skipif(not data.AVAILABLE, reason=data.WHY_MISSING)
@pytest.mark.parametrize("name", ["control1", "infd2", "isil01", "HMCR-n20-m400"])
def test_published_cone_programs(name):
    assert conic.solve(name)[-1] == "right"


@pytest.mark.exhaustive
@DTYPES
def test_discs_of_any_size_in_a_stack_a_list_or_an_inequality(dtype, accuracy):
    """The first has radius 1, and its cost has the least value -5."""
    radii = np.array([1, 1e12 if dtype == np.float64 else 1e6, 3], dtype)
    fun = lambda x: 3 * x[0, 0] + 4 * x[0, 1] + jnp.sum((x[1:] - 1) ** 2)

    def solve(radii):
        listed = [calculus.compose(sets.L2Ball(radii[k]), lambda x, k=k: x[k]) for k in range(3)]
        spellings = [
            calculus.compose(along_axis(sets.L2Ball(radii)), lambda x: x),
            listed,
            sets.Inequality(lambda x: jnp.sum(x * x, axis=1) - radii**2),
        ]
        found = [jaxpgd.minimize(fun, np.zeros((3, 2), dtype), constraint=c) for c in spellings]
        return jnp.stack([s.x[0] for s in found]), jnp.stack([s.value for s in found])

    (x, value), (dx, dvalue) = jax.jit(lambda r: jax.jvp(solve, (r,), (r,)))(radii)
    assert_allclose([x, dx], np.tile([-0.6, -0.8], (2, 3, 1)), atol=accuracy)
    assert_allclose([value, dvalue], -5, atol=5 * accuracy)


@DTYPES
def test_a_semidefinite_program_restated_in_other_units(dtype, accuracy):
    """The least of <C, X> at unit trace is the least eigenvalue of C."""
    rng = np.random.default_rng(0)
    C, d = rng.normal(size=(200, 4, 4)), 10 ** rng.uniform(-1, 1, (200, 4))
    C, units = C + C.mT, d[:, None] * d[..., None]

    def solve(C, units):
        region = [sets.PSDCone(), sets.Equality(lambda X: jnp.trace(X / units) - 1)]
        return jaxpgd.minimize(lambda X: jnp.sum(C * X / units), 0 * C, constraint=region)

    found = jax.jit(jax.vmap(solve))(C.astype(dtype), units.astype(dtype))
    values, vectors = np.linalg.eigh(C)
    assert found.success.all()
    assert_allclose(found.value, values[:, 0], atol=accuracy)
    assert_allclose(found.x / units, vectors[..., :1] * vectors[..., :1].mT, atol=10 * accuracy)


def test_objectives_that_fall_without_end():
    def solve():
        below = sets.Inequality(lambda v: 1 - v[0] - 2 * v[1])
        trough = jaxpgd.minimize(lambda v: (v[0] - v[1]) ** 2 - v[0], np.zeros(2), constraint=below)
        axis, centres = np.array([1.0, 2.0, 2.0]) / 3, 0.3 * np.eye(4, 3)
        across = lambda x: (x - centres) - jnp.outer((x - centres) @ axis, axis)
        tubes = sets.Inequality(lambda x: jnp.sum(across(x) ** 2, axis=1) - 1)
        return trough.status, jaxpgd.minimize(
            lambda x: axis @ x, np.zeros(3), constraint=tubes
        ).status

    assert list(jax.jit(solve)()) == [Status.UNBOUNDED] * 2


@pytest.mark.exhaustive
def test_second_derivatives_in_an_ellipsoid_and_in_the_exponent_of_a_power_cone():
    """The greatest a^p b^(1 - p) with a + b <= 1 is at a = p."""

    def solve(theta):
        cost, p, Q = theta[:2], theta[2], jnp.array([[theta[3], theta[4]], [theta[4], 2.0]])
        region = [
            calculus.compose(sets.Ellipsoid(Q, 1.5), lambda x: x[:2]),
            calculus.compose(sets.PowerCone(p), lambda x: x[2:]),
            sets.Halfspace(np.array([0, 0, 1.0, 1, 0]), 1.0),
        ]
        found = jaxpgd.minimize(lambda x: cost @ x[:2] - x[4], np.zeros(5), constraint=region)
        return jnp.concatenate([found.x, found.value[None], found.multipliers[0]])

    def exact(theta):
        cost, p, Q = theta[:2], theta[2], jnp.array([[theta[3], theta[4]], [theta[4], 2.0]])
        way, mean = jnp.linalg.solve(Q, cost), p**p * (1 - p) ** (1 - p)
        x = -1.5 * way / jnp.sqrt(cost @ way)
        return jnp.array([*x, p, 1 - p, mean, cost @ x - mean, *-cost])

    def all_orders(function):
        first = lambda theta: (jax.jacrev(function)(theta), function(theta))
        return jax.jit(lambda t: jax.jvp(first, (t,), (t,)))(np.array([1, -2, 0.3, 1.5, 0.4]))

    for mine, expected in zip(
        *(jax.tree.leaves(all_orders(f)) for f in (solve, exact)), strict=True
    ):
        assert_allclose(mine, expected, atol=1e-8)


def test_equations_that_are_nearly_parallel_have_the_gradient_of_a_polyhedron():
    A, cost = np.array([[1.0, 1, 1], [1, 1 + 1e-5, 1 - 1e-5]]), np.array([1.0, 2.0, 4.0])

    def first(b, spell):
        region = [spell(b), sets.NonNegative()]
        return jaxpgd.minimize(lambda x: cost @ x, np.zeros(3), constraint=region).x[0]

    b = A @ np.array([0.5, 0.5, 0.0])
    gradient = jax.jit(jax.grad(lambda b: first(b, lambda b: sets.Equality(lambda x: A @ x - b))))(
        b
    )
    assert_allclose(gradient, np.linalg.inv(A[:, :2])[0], rtol=1e-6)


def test_a_long_list_of_balls_is_lowered_like_a_short_one():
    def solve(centres):
        balls = [sets.L2Ball(2.0, centre) for centre in centres]
        return jaxpgd.minimize(lambda x: x[0], np.zeros(2), constraint=balls)

    centres = lambda count: np.c_[np.linspace(-1, 1, count), np.zeros(count)]
    few, many = (jax.jit(solve).lower(centres(count)) for count in (10, 100))
    assert len(many.as_text()) < 1.5 * len(few.as_text())
    found = many.compile()(centres(100))
    assert_allclose(found.x, [-1, 0], atol=1e-12)
    assert_allclose(found.multipliers, np.eye(100)[-1, :, None] * [-1, 0], atol=1e-9)


@pytest.mark.exhaustive
def test_a_warm_start_and_a_solver_follow_a_cone():
    def region(radius):
        return [sets.Box(-1, 0.5), calculus.compose(sets.L2Ball(radius), lambda x: x - 0.1)]

    fun = lambda x: jnp.sum((x - jnp.array([2.0, -0.5, 1.0])) ** 2)
    solve = jax.jit(lambda start, r: jaxpgd.minimize(fun, start, constraint=region(r)))
    cold = solve(np.zeros(3), 0.65)
    warm = solve(cold, 0.651)
    assert warm.success and warm.steps <= 5 < cold.steps
    solver = jaxpgd.Solver(fun, constraint=region(0.65), method=methods.InteriorPoint())
    state = jax.lax.while_loop(lambda s: ~s.done, solver.step, solver.init(np.zeros(3)))
    assert state.steps == cold.steps
    assert_allclose(state.x, cold.x, atol=1e-12)


@pytest.mark.exhaustive
def test_a_long_trajectory_gets_a_sparse_factor_and_a_derivative():
    solve = lambda radius: driving.drive(150, radius).value
    program = jax.jit(jax.value_and_grad(solve)).lower(0.8)
    assert "callback" in program.as_text()
    (_, slope), (ahead, _), (behind, _) = map(program.compile(), (0.8, 0.8001, 0.7999))
    assert slope > 0.1
    assert_allclose(slope, (ahead - behind) / 2e-4, rtol=1e-3)


def test_a_controller_in_float32_follows_its_state_down_to_underflow():
    """A warm start gives what a cold one does: the same plan for any size of the state."""
    A, B = np.float32([[0.3, 0.2], [-0.1, 0.25]]), np.float32([[0.0], [1.0]])

    @jax.jit
    def plan(state, start):
        before = lambda p: jnp.concatenate([state[None], p[:-1, :2]])
        region = sets.Equality(lambda p: p[:, :2] - before(p) @ A.T - p[:, 2:] @ B.T)
        return jaxpgd.minimize(lambda p: jnp.sum(p**2), start, constraint=[region, sets.Box(-2, 2)])

    state = np.float32([1, -0.5])
    found = first = plan(state, jnp.zeros((6, 3), np.float32))
    for power in range(1, 42):
        size = np.float32(10.0**-power)
        found = plan(size * state, found)
        assert found.success and found.steps <= 3
        assert_allclose(found.x, size * first.x, atol=1e-5 * size + 1e-30)
