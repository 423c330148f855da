"""Cone programs and composed penalties, against Clarabel."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpgd
from jaxpgd import calculus, methods, penalties, sets


def clarabel(cost, constraints=()):
    problem = cp.Problem(cp.Minimize(cost), constraints)
    return problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)


def cone_program(seed):
    """b - A x is in the cones at some x, and c is such that the dual has an inside too."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(22, 8))
    A[13:] = (A[13:] + A[13:].reshape(3, 3, 8).transpose(1, 0, 2).reshape(9, 8)) / 2
    inside = lambda exponential: np.r_[
        rng.uniform(0.1, 1, 6), 2, rng.uniform(-1, 1, 3), exponential, np.eye(3).ravel()
    ]
    return A, A @ rng.normal(size=8) + inside([0, 1, 2]), -A.T @ inside([-1, 0, 1])


def solve_cones(A, b, c):
    slack = lambda rows: lambda x: b[rows] - A[rows] @ x
    cones = [
        sets.Inequality(lambda x: -slack(np.s_[:6])(x)),
        calculus.compose(sets.SecondOrderCone(), slack(np.s_[6:10])),
        calculus.compose(sets.ExponentialCone(), slack(np.s_[10:13])),
        calculus.compose(sets.PSDCone(), lambda x: slack(np.s_[13:])(x).reshape(3, 3)),
    ]
    return jaxpgd.minimize(lambda x: c @ x, jnp.zeros(8), constraint=cones, tol=1e-12)


@pytest.mark.exhaustive
def test_random_cone_programs_and_their_derivatives():
    problems = [cone_program(seed) for seed in range(12)]
    weights, change = np.random.default_rng(0).normal(size=(2, 8))

    @jax.jit
    @jax.vmap
    def differentiated(A, b, c):
        loss = lambda c: ((found := solve_cones(A, b, c)).x @ weights, found)
        return jax.grad(loss, has_aux=True)(c)

    A, b, c = map(np.stack, zip(*problems, strict=True))
    gradients, found = differentiated(A, b, c)
    ahead, behind = (differentiated(A, b, c + h * change)[1].x @ weights for h in (1e-6, -1e-6))
    assert found.success.all()
    assert_allclose(gradients @ change, (ahead - behind) / 2e-6, rtol=1e-4, atol=1e-5)
    for k, (A, b, c) in enumerate(problems):
        x = cp.Variable(8)
        s = b - A @ x
        cones = [s[:6] >= 0, cp.SOC(s[6], s[7:10]), cp.ExpCone(*s[10:13])]
        value = clarabel(c @ x, [*cones, cp.reshape(s[13:], (3, 3), "C") >> 0])
        assert_allclose(found.value[k], value, atol=1e-8)
        # Clarabel's own error is the root of its gap. The conditions themselves are sharper.
        assert_allclose(found.x[k], x.value, atol=1e-4)
        rows, *others = (np.ravel(y[k]) for y in found.multipliers)
        y = np.concatenate([-rows, *others])
        assert_allclose(A.T @ y, c, atol=1e-7)
        assert abs(y @ (b - A @ found.x[k])) < 1e-7


def test_the_multipliers_of_every_kind_of_entry():
    rng = np.random.default_rng(4)
    target, G, E = 2 * rng.normal(size=8), rng.normal(size=(4, 8)), rng.normal(size=(1, 8))
    region = [
        sets.Polyhedron(A=E, b=0.1, G=G, h=0.05, lower=-0.4),
        sets.Box(upper=0.5),
        sets.Inequality(lambda x: jnp.sum(x**4) - 0.08),
        sets.L2Ball(0.7),
    ]
    fun, ridge = lambda x: jnp.sum((x - target) ** 2), penalties.SquaredL2(0.5)
    found = jaxpgd.minimize(fun, jnp.zeros(8), constraint=region, penalty=ridge)

    x = cp.Variable(8)
    rows = [E @ x == 0.1, G @ x <= 0.05, x >= -0.4, x <= 0.5, cp.sum(x**4) <= 0.08]
    ball = cp.sum_squares(x) <= 0.49
    value = clarabel(cp.sum_squares(x - target) + cp.sum_squares(x) / 4, [*rows, ball])
    named, box, quartic, normal = found.multipliers
    assert_allclose(found.value, value, rtol=1e-9)
    assert found.x.min() == -0.4
    for mine, row in zip([*named[:3], box, quartic], rows, strict=True):
        assert_allclose(mine, row.dual_value, atol=1e-3)
    assert_allclose(normal, 2 * ball.dual_value * x.value, atol=1e-3)
    assert min(named.inequality.max(), named.lower.max(), np.abs(normal).max()) > 0.01


def test_the_square_root_lasso_where_its_residual_is_zero():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(30, 60)), rng.normal(size=30)
    weight = 0.1 * np.abs(A.T @ b).max() / np.linalg.norm(b)
    fit = calculus.compose(penalties.L2Norm(), lambda x: A @ x - b)
    found = jaxpgd.minimize(None, jnp.zeros(60), penalty=[fit, penalties.L1(weight)])
    x = cp.Variable(60)
    assert_allclose(found.value, clarabel(cp.norm(A @ x - b) + weight * cp.norm1(x)), rtol=1e-7)
    assert_allclose(found.x, x.value, atol=1e-6)
    assert np.sum(found.x != 0) == 30


@pytest.mark.parametrize(("dtype", "accuracy"), [(np.float64, 1e-7), (np.float32, 1e-3)])
def test_a_robust_fit_to_raw_features(dtype, accuracy):
    rng = np.random.default_rng(1)
    features, units = np.c_[np.ones(300), rng.normal(size=(300, 3))], np.array([1, 1e4, 1e-4, 1e2])
    seen = features @ [1, 2, 3, 4] + rng.standard_cauchy(300)
    residuals = lambda p: (features * units).astype(dtype) @ p - seen.astype(dtype)
    deviations = calculus.scale(calculus.compose(penalties.L1(), residuals), 2.0)
    found = jaxpgd.minimize(None, jnp.zeros(4, dtype), penalty=deviations)
    p = cp.Variable(4)
    assert_allclose(found.value, clarabel(2 * cp.norm1(features @ p - seen)), rtol=accuracy)
    assert_allclose(found.x * units, p.value, atol=accuracy)


@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-9), (np.float32, 1e-5)])
def test_trend_filtering_at_any_weight_and_offset(dtype, tol):
    """Its multipliers are badly conditioned, and an offset dwarfs the rows' own sizes."""
    seen = 5 * np.abs(np.linspace(0, 1, 50) - 0.4) + 0.1 * np.random.default_rng(0).normal(size=50)
    bends, x = np.diff(np.eye(50), 2, axis=0), cp.Variable(50)

    @jax.jit
    def solve(weight, seen):
        kinks = calculus.precompose(penalties.L1(weight), bends)
        return jaxpgd.minimize(lambda x: jnp.sum((x - seen) ** 2) / 2, 0 * seen, penalty=kinks)

    for weight in (0.3, 1.0, 100.0):
        clarabel(cp.sum_squares(x - seen) / 2 + weight * cp.norm1(bends @ x))
        for offset in (0, 1e3, 1e6) if dtype == np.float64 else (0, 1e2, 1e3):
            found = solve(dtype(weight), dtype(seen + offset))
            assert found.success or (offset and dtype == np.float32)
            if found.success:
                assert_allclose(
                    np.float64(found.x) - offset, x.value, atol=tol**0.5 + 2 * tol * offset
                )


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", [None, methods.AugmentedLagrangian(dense=False)], ids=repr)
def test_a_problem_too_large_for_matrices(method):
    """Each of four flat pieces moves by its jumps over its mass, unless a bound holds it."""
    levels, mass = np.kron([[0.0, 3.0, 1.0, 5.0], [1.0, 0.3, 2.0, 1.0]], np.ones((10,)))
    image = np.tile(levels, (30, 1))

    def solve(weight):
        differences = lambda x: (jnp.diff(x, axis=0), jnp.diff(x, axis=1))
        terms = {"penalty": calculus.precompose(penalties.L1(weight), differences)}
        fun = lambda x: jnp.sum(mass[None] * (x - image) ** 2) / 2
        found = jaxpgd.minimize(
            fun, 0 * image, constraint=sets.Box(upper=4), method=method, **terms
        )
        return jnp.sum(found.x * image), found

    slope, found = jax.jit(jax.grad(solve, has_aux=True))(0.5)
    moves = np.repeat([1, -2, 2, 0], 10) / (10 * mass)
    assert found.success
    assert_allclose(found.x, np.minimum(image + 0.5 * moves, 4), atol=1e-7)
    assert_allclose(slope, np.sum(moves * image), rtol=1e-6)
