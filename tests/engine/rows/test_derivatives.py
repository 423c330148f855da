"""Derivatives of x, the value and the multipliers, where the loop carries those."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jaxpgd
from benchmarks.workloads import layer_qps
from jaxpgd import Status, derivatives, penalties, sets
from tests.methods.problems import spectrum_matrix
from tests.sets.polyhedral.test_multipliers import DATA, ROOT, conic
from tests.sweeps.floors import OPTIMISED


def test_every_parameter_in_both_modes_and_to_second_order():
    def outputs(flat):
        data = unravel(flat)
        fun = lambda x: (jnp.sum((ROOT @ x) ** 2) / 2 + data["q"] @ x, x**3)
        region = sets.Polyhedron(**{key: value for key, value in data.items() if key != "q"})
        found = jaxpgd.minimize(fun, jnp.zeros(8), constraint=region, has_aux=True)
        return ravel_pytree((found.multipliers, found.x, found.value, found.aux))[0]

    @jax.jit
    def derivatives_at(flat, direction):
        loss = lambda flat: (weights @ (result := outputs(flat)), result)
        return jax.jvp(jax.grad(loss, has_aux=True), (flat,), (direction,))

    (flat, unravel), rng = ravel_pytree(DATA), np.random.default_rng(0)
    weights, direction = rng.normal(size=39), rng.normal(size=flat.size)
    (gradient, found), (bend, tangent) = derivatives_at(flat, direction)
    ahead, behind = (derivatives_at(flat + t * direction, direction)[0] for t in (1e-6, -1e-6))
    assert_allclose(found[:22], np.concatenate(conic(DATA)), atol=1e-8)
    assert_allclose(tangent, (ahead[1] - behind[1]) / 2e-6, atol=1e-5, rtol=1e-6)
    assert_allclose(gradient @ direction, weights @ tangent, rtol=1e-10)
    assert_allclose(bend, (ahead[0] - behind[0]) / 2e-6, atol=1e-3, rtol=1e-5)


@jax.jit
def _gradients(data, weights, damping):
    def loss(Q, q, A, b, G, h, shift):
        fun = lambda x: x @ Q @ x / 2 + (q + shift) @ x
        options = {"constraint": sets.Polyhedron(A=A, b=b, G=G, h=h)}
        rule = derivatives.Implicit(damping=damping)
        found = jaxpgd.minimize(fun, jnp.zeros_like(q), derivative=rule, **options)
        return jnp.where(found.success, weights @ found.x, 0), found

    def total(data, shift):
        losses, found = jax.vmap(loss, (*(0,) * 6, None))(*data, shift)
        return jnp.sum(losses), found

    return jax.grad(total, (0, 1), has_aux=True)(data, 0 * weights)


SIZE = 20
WEIGHTS = np.random.default_rng(1).normal(size=SIZE)


def gradients(data, dtype=float, damping=0.0):
    return jax.device_get(
        _gradients(*jax.tree.map(lambda a: np.asarray(a, dtype), (data, WEIGHTS, damping)))
    )


def in_q(Q, A, G, h, x):
    """The gradient of WEIGHTS @ x, on the null space of the rows that hold."""
    import scipy.linalg

    Z = scipy.linalg.null_space(np.r_[A, G[G @ x > h - 1e-9 * np.abs(x).max()]])
    return -Z @ np.linalg.solve(Z.T @ Q @ Z, Z.T @ WEIGHTS)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("dtype", "condition", "error"), [(float, 1, 1e-9), (float, 1e10, 1e-4), (np.float32, 1, 1e-3)]
)
def test_a_batch_against_the_null_space_formula(dtype, condition, error):
    Q, q, A, b, G, h = layer_qps(32, SIZE, 24, 3)
    if condition > 1:
        rng = np.random.default_rng(0)
        Q = np.stack([spectrum_matrix(rng, np.geomspace(1, 1 / condition, SIZE)) for _ in Q])
        inside = np.matvec(np.linalg.pinv(A), b)
        q, h = -np.matvec(Q, inside + 0.1 * q), np.matvec(G, inside) + 2
    (found, _), solution = gradients((Q, q, A, b, G, h), dtype)
    assert solution.success.all()
    for i, x in enumerate(gradients((Q, q, A, b, G, h))[1].x):
        expected = in_q(Q[i], A[i], G[i], h[i], x)
        assert_allclose(found[1][i], expected, atol=error * max(np.abs(expected).max(), 1))


@pytest.mark.parametrize(("dtype", "error"), [(float, 1e-8), (np.float32, 2e-3)])
def test_dependent_rows_share_the_gradient_and_failures_add_nothing(dtype, error):
    Q, q, A, b, G, h = layer_qps(32, SIZE, 24, 3)
    A[:, 2], b[:, 2], G[:, 12:], h[:, 12:] = 0, 0, 0, 1
    (plain, _), _ = gradients((Q, q, A, b, G, h))
    A[:, 2], b[:, 2], G[:, 12:], h[:, 12:] = (
        A[:, 0] - A[:, 1],
        b[:, 0] - b[:, 1],
        G[:, :12],
        h[:, :12],
    )
    b[0, 2], q[1, 0] = b[0, 2] + 1, np.nan
    (found, shared), solution = gradients((Q, q, A, b, G, h), dtype)
    assert list(solution.status[:3]) == [Status.INVALID, Status.NONFINITE, Status.CONVERGED]
    assert_allclose(found[1][2:], plain[1][2:], atol=error * 10)
    assert_allclose(found[5][2:, :12] + found[5][2:, 12:], plain[5][2:, :12], atol=error * 10)
    assert_allclose(shared, plain[1][2:].sum(0), atol=error * 100)


def test_a_solution_that_is_not_unique_needs_damping():
    Q, q, A, b, G, h = layer_qps(32, SIZE, 24, 3)
    data = 0 * Q, 0 * q, A, b, G, h + np.inf
    assert np.isnan(gradients(data)[0][0][1]).all()
    expected = in_q(2 * np.eye(SIZE), A[0], G[0], data[5][0], WEIGHTS)
    assert_allclose(gradients(data, damping=2.0)[0][0][1][0], expected, atol=1e-10)


def test_an_elastic_net_under_a_list_of_sets_on_a_pytree():
    import cvxpy as cp

    c, normal = np.array([3.0, -2.0, 0.1, 1.5, -0.2, 0.9]), np.array([1.0, 0, 2, -1, 1, 0])
    tree = lambda v: {"a": v[:2], "b": v[2:].reshape(2, 2)}

    def outputs(p):
        fun = lambda x: jnp.sum(jnp.cosh(ravel_pytree(x)[0] - c * p[0]))
        region = [
            sets.Box(-1.0, p[1]),
            sets.Slab(tree(normal), p[2], 9.0),
            sets.Hyperplane(1.0, p[3]),
        ]
        penalty = penalties.ElasticNet(p[4], p[5])
        found = jaxpgd.minimize(fun, tree(0 * c), constraint=region, penalty=penalty)
        return ravel_pytree((found.x, found.value, found.multipliers))[0]

    def reference(p):
        x = cp.Variable(6)
        rows = [x >= -1, x <= p[1], normal @ x >= p[2], cp.sum(x) == p[3]]
        cost = cp.sum(cp.exp(x - c * p[0]) + cp.exp(c * p[0] - x)) / 2
        problem = cp.Problem(
            cp.Minimize(cost + p[4] * cp.norm1(x) + p[5] / 2 * cp.sum_squares(x)), rows
        )
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
        low, high, slab, plane = (row.dual_value for row in rows)
        return np.r_[x.value, problem.value, high - low, -slab * normal, plane * np.ones(6)]

    p, both = (
        np.array([1.0, 1.2, 1.0, 1.0, 0.6, 0.3]),
        jax.jit(lambda *a: jax.jvp(outputs, a[:1], a[1:])),
    )
    found = both(p, p)[0]
    assert np.sum(found[:6] == 0) > 0 and found[0] == 1.2
    assert_allclose(found, reference(p), atol=1e-4)
    for h in 1e-5 * np.eye(6):
        assert_allclose(both(p, h)[1], (both(p + h, h)[0] - both(p - h, h)[0]) / 2, atol=1e-11)


def test_a_sharp_vertex_in_float32():
    G = np.array([[-0.9, 0.8, 2.7], [0.3, -0.4, -1.1], [1.3, 1.2, -0.4]])
    h, target = np.float32([1.79, -0.81, 1.19]), np.float32([-2, 5, 2])
    region = lambda h: sets.Polyhedron(G=np.float32(G), h=h)
    fun = lambda x: jnp.sum((x - target) ** 2)
    solved = lambda h: jaxpgd.minimize(fun, 0 * target, constraint=region(h)).x.sum()
    for total in solved, lambda h: region(h).project(target).sum():
        assert_allclose(jax.grad(total)(h), np.linalg.solve(G.T, np.ones(3)), rtol=2e-3)


@pytest.mark.exhaustive
def test_many_rows_through_nearly_one_point_leave_no_nan_in_float32():
    Q, q, _, _, G, h = layer_qps(4096, 6, 24)
    rng = np.random.default_rng(0)
    slack = rng.uniform(size=h.shape) * 10 ** rng.uniform(-7, -1, (len(h), 1))
    h = np.matvec(G, rng.normal(size=q.shape)) + slack

    def loss(Q, q, G, h):
        fun, region = lambda x: x @ Q @ x / 2 + q @ x, sets.Polyhedron(G=G, h=h)
        found = jaxpgd.minimize(fun, 0 * q, constraint=region, max_steps=100)
        return jnp.sum(found.x**2), found.success

    everything = jax.jit(
        jax.vmap(jax.grad(loss, range(4), has_aux=True)), compiler_options=OPTIMISED
    )
    gradients, success = everything(*map(np.float32, (Q, q, G, h)))
    assert success.mean() > 0.999
    assert all(np.isfinite(gradient[success]).all() for gradient in gradients)
