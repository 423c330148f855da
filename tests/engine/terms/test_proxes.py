"""Terms that have no barrier, and so are taken by their proxes."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpgd
from jaxpgd import calculus, methods, penalties, sets


@pytest.mark.exhaustive
def test_many_programs_on_a_ball_and_their_derivatives_in_each_operator():
    rng = np.random.default_rng(0)
    A, b, c = (rng.normal(size=(200, *shape)) for shape in [(7, 6), (3,), (6,)])
    sizes, weights = np.exp(rng.normal(size=(200, 3)) / 2), rng.normal(size=6)

    def loss(sizes, A, b, c):
        region = [sets.L2Ball(sizes[0]), calculus.precompose(sets.L1Ball(2 * sizes[1]), A[:4])]
        fit = calculus.compose(penalties.L2Norm(sizes[2]), lambda x: A[4:] @ x - b / 5)
        fun = lambda x: jnp.sum((x - 2 * c) ** 2) / 2
        found = jaxpgd.minimize(fun, 0 * c, constraint=region, penalty=fit, tol=1e-12)
        return weights @ found.x, found

    solve, change = jax.jit(jax.vmap(jax.grad(loss, has_aux=True))), rng.normal(size=3)
    gradients, found = solve(sizes, A, b, c)
    ahead, behind = (solve(sizes + h * change, A, b, c)[1].x @ weights for h in (1e-6, -1e-6))
    assert found.success.all()
    assert found.steps.max() < 100
    assert_allclose(gradients @ change, (ahead - behind) / 2e-6, atol=1e-4)
    for k in range(5):
        x = cp.Variable(6)
        cost = cp.sum_squares(x - 2 * c[k]) / 2 + sizes[k, 2] * cp.norm(A[k, 4:] @ x - b[k] / 5)
        region = [cp.norm(x) <= sizes[k, 0], cp.norm1(A[k, :4] @ x) <= 2 * sizes[k, 1]]
        assert_allclose(found.value[k], cp.Problem(cp.Minimize(cost), region).solve(), rtol=1e-6)


def stacked(radii):
    return jaxpgd.along_axis(sets.L1Ball(radii)), lambda x: x.reshape(2, 2)


def moved(radii):
    return calculus.translate(stacked(radii)[0], 1.0), lambda x: x.reshape(2, 2) + 1


def by_leaves(radii):
    return jaxpgd.per_leaf([sets.L1Ball(r) for r in radii]), lambda x: [x[:2], x[2:]]


@pytest.mark.parametrize("spelling", [stacked, moved, by_leaves])
def test_a_part_of_a_term_is_not_measured_against_a_far_larger_one(spelling):
    """Both parts say that |a| + |b| <= 1, and the second in units a million times smaller."""
    units, target = np.float32([1, 1, 1e6, 1e6]), np.float32([1, 0.5, -0.5, 1])
    op, parts = spelling(np.float32([1, 1e6]))
    region = calculus.compose(op, lambda x: parts(units * x))
    found = jaxpgd.minimize(lambda x: jnp.sum((x - target) ** 2), 0 * target, constraint=region)
    assert found.success
    assert_allclose(found.x, [0.75, 0.25, -0.25, 0.75], atol=1e-5)


def test_a_moved_stack_of_semidefinite_cones_in_the_units_of_their_rows():
    """D X D is semidefinite if X is, so the answer is the projection of the target."""
    rng = np.random.default_rng(0)
    targets, units = rng.normal(size=(50, 2, 3, 3)), 10 ** rng.uniform(-1.5, 1.5, (50, 2, 3))
    targets, mixing = targets + targets.mT, np.linalg.qr(rng.normal(size=(18, 18)))[0]
    values, vectors = np.linalg.eigh(targets)

    def solve(target, d):
        matrices = lambda x: (np.float32(mixing) @ x).reshape(2, 3, 3)
        cones = jaxpgd.along_axis(calculus.translate(sets.PSDCone(), 0.0), axis=(1, 2))
        region = calculus.compose(cones, lambda x: d[..., None] * matrices(x) * d[:, None])
        fun = lambda x: jnp.sum((matrices(x) - target) ** 2)
        method = methods.AugmentedLagrangian()
        found = jaxpgd.minimize(fun, np.zeros(18, np.float32), constraint=region, method=method)
        return found.success, matrices(found.x)

    success, found = jax.jit(jax.vmap(solve))(np.float32(targets), np.float32(units))
    assert success.all()
    assert_allclose(found, vectors * np.maximum(values, 0)[..., None, :] @ vectors.mT, atol=1e-3)


@pytest.mark.exhaustive
@pytest.mark.parametrize("dense", [True, False])
def test_second_derivatives_in_the_parameters_of_g_and_of_h(dense):
    """The norm shortens one pair of entries, and each ball cuts another to its radius."""
    target = np.array([3.0, 4.0, -5.0, 12.0, 1.0, 2.0])

    def solve(theta):
        weight, first, second = theta[6:]
        region = [
            jaxpgd.per_leaf([None, sets.L2Ball(first), None]),
            calculus.compose(sets.L2Ball(second), lambda x: 2 * x[2]),
        ]
        options = {
            "penalty": calculus.compose(penalties.L2Norm(weight), lambda x: x[0]),
            "method": methods.AugmentedLagrangian(dense=dense),
            "derivative": jaxpgd.derivatives.Implicit(dense=dense),
        }
        fun = lambda x: jnp.sum((jnp.concatenate(x) - theta[:6]) ** 2) / 2
        found = jaxpgd.minimize(fun, [jnp.zeros(2)] * 3, constraint=region, tol=1e-12, **options)
        return jnp.concatenate(found.x)

    def exact(theta):
        pairs, (weight, first, second) = theta[:6].reshape(3, 2), theta[6:]
        lengths = jnp.linalg.norm(pairs, axis=1)
        return (
            pairs * (jnp.array([lengths[0] - weight, first, second / 2]) / lengths)[:, None]
        ).ravel()

    theta = np.r_[target, 1.5, 2.0, 0.8]
    hessian = lambda f: jax.jit(jax.hessian(lambda theta: f(theta) @ np.cos(np.arange(6))))(theta)
    assert_allclose(hessian(solve), hessian(exact), atol=1e-8)
