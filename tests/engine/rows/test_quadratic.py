"""Quadratic and linear programs by the default method. One shape serves nearly all the tests."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxpgd
from benchmarks import workloads
from jaxpgd import Status, sets
from tests.methods.problems import spectrum_matrix
from tests.sets.polyhedral import awkward
from tests.sets.polyhedral.awkward import N

COUNT = 32
IDENTITY = np.tile(np.eye(N), (COUNT, 1, 1))
both_dtypes = pytest.mark.parametrize("dtype", [np.float64, np.float32])


def program(Q, q, parts, x0, max_steps):
    fun, region = lambda x: x @ Q @ x / 2 + q @ x, sets.Polyhedron(**parts)
    return jaxpgd.minimize(fun, x0, constraint=region, max_steps=max_steps)


_batch = jax.jit(jax.vmap(program, (0, 0, 0, 0, None)))


def solve(Q, q, parts, dtype=np.float64, max_steps=500, start=None):
    Q, q, parts = jax.tree.map(lambda a: a.astype(dtype), (Q, q, parts))
    return jax.device_get(
        _batch(Q, q, parts, np.zeros_like(q) if start is None else start, max_steps)
    )


def each(parts):
    return [{key: value[i] for key, value in parts.items()} for i in range(COUNT)]


def in_units(parts, units, rows=(1, 1)):
    """The same polyhedra, for x * units, with each row multiplied by a number."""
    (A, b), (G, h) = (
        (parts[M] / units[:, None] * np.asarray(r)[..., None], parts[v] * r)
        for M, v, r in zip("AG", "bh", rows, strict=True)
    )
    bounds = {key: parts[key] * units for key in ("lower", "upper")}
    return {"A": A, "b": b, "G": G, "h": h} | bounds


def by_highs(q, A, b, G, h, lower, upper):
    return scipy.optimize.linprog(q, G[h < np.inf], h[h < np.inf], A, b, np.c_[lower, upper])


@pytest.mark.parametrize("family", awkward.FAMILIES)
def test_the_optimality_conditions_hold_on_awkward_polyhedra(family):
    parts, points = awkward.sample(family, COUNT)
    points = np.clip(points, -1e8, 1e8)
    found = solve(IDENTITY, -points, parts)
    assert found.success.all()
    assert np.all((parts["lower"] <= found.x) & (found.x <= parts["upper"]))
    for point, x, own in zip(points, found.x, each(parts), strict=True):
        assert max(awkward.errors(point, x, 1e-9, **own)) <= 1e-9


@pytest.mark.parametrize("family", awkward.FAMILIES)
def test_in_float32_a_success_is_right(family):
    parts, points = awkward.sample(family, COUNT)
    points = np.clip(points, -1e8, 1e8)
    found, double = (solve(IDENTITY, -points, parts, dtype) for dtype in (np.float32, float))
    hard = family in (awkward.nearly_parallel, awkward.uneven_columns)
    assert found.success.mean() >= (0.7 if hard else 1)
    error = np.abs(found.x - double.x).max(1) / np.abs(
        np.c_[double.x, 1e-3 * points, [1e-3] * COUNT]
    ).max(1)
    assert np.all(error[found.success] < 1e-3)


@pytest.mark.parametrize("family", [awkward.generic, awkward.degenerate, awkward.redundant])
@both_dtypes
def test_linear_programs_in_any_units(family, dtype):
    rng, (parts, _) = np.random.default_rng(1), awkward.sample(family, COUNT)
    q, units = rng.normal(size=(COUNT, N)), 10 ** rng.uniform(-4, 4, (COUNT, N))
    found = solve(0 * IDENTITY, q / units, in_units(parts, units), dtype)
    expected = [by_highs(cost, **own).fun for cost, own in zip(q, each(parts), strict=True)]
    assert found.success.all()
    assert_allclose(
        found.value,
        expected,
        rtol=1e3 * np.finfo(dtype).eps,
        atol=1e-4 if dtype == np.float32 else 1e-9,
    )


def strictly_convex(seed=2):
    rng = np.random.default_rng(seed)
    Q = np.stack([spectrum_matrix(rng, np.geomspace(1, 100, N)) for _ in range(COUNT)])
    return Q, 30 * rng.normal(size=(COUNT, N)), awkward.sample(awkward.generic, COUNT)[0]


@both_dtypes
def test_the_units_of_f_of_each_variable_and_of_each_row_do_not_matter(dtype):
    (Q, q, parts), rng = strictly_convex(), np.random.default_rng(3)
    units, factor = (
        np.tile(np.geomspace(1, 1e8, N), (COUNT, 1)),
        10 ** rng.uniform(-6, 6, (COUNT, 1)),
    )
    rows = [10 ** rng.uniform(-6, 6, parts[key].shape) for key in "bh"]
    scaled = factor[..., None] * Q / units[:, None] / units[..., None], factor * q / units
    found = solve(*scaled, in_units(parts, units, rows), dtype)
    assert found.success.all()
    assert_allclose(found.x / units, solve(Q, q, parts).x, atol=2e3 * np.finfo(dtype).eps)


def test_the_multipliers_balance_the_gradient():
    Q, q, parts = strictly_convex()
    found = solve(Q, q, parts)
    x, (equality, inequality, lower, upper) = found.x, found.multipliers
    force = np.vecmat(equality, parts["A"]) + np.vecmat(inequality, parts["G"]) + upper - lower
    assert_allclose(np.matvec(Q, x) + q + force, 0, atol=1e-9)
    slacks = parts["h"] - np.matvec(parts["G"], x), x - parts["lower"], parts["upper"] - x
    for price, slack in zip((inequality, lower, upper), slacks, strict=True):
        assert price.min() == 0 < price.max()
        assert_allclose(slack[price > 0], 0, atol=1e-12)


@pytest.mark.exhaustive
def test_no_success_where_a_faint_slope_has_carried_x_until_f_is_all_rounding():
    parts, rng = strictly_convex()[2], np.random.default_rng(0)
    for _ in range(200):
        ray = rng.normal(size=(COUNT, N))
        ray /= np.linalg.norm(ray, axis=1, keepdims=True)
        flat = np.eye(N) - ray[:, :, None] * ray[:, None]
        root, G = flat @ rng.normal(size=flat.shape), rng.normal(size=parts["G"].shape)
        q = np.matvec(flat, rng.normal(size=ray.shape)) - 0.01 * ray
        rows = {"G": -G * np.sign(np.matvec(G, ray))[..., None], "h": np.ones(G.shape[:2])}
        free = {"lower": np.full_like(q, -np.inf), "upper": np.full_like(q, np.inf)}
        cone = {"A": 0 * parts["A"], "b": 0 * parts["b"]} | rows | free
        found = solve(root @ root.mT, q, cone, np.float32)
        assert np.abs(found.x[found.success]).max(initial=0) < 1e4


@both_dtypes
def test_empty_unbounded_and_broken_problems_are_each_alone_in_a_batch(dtype):
    Q, q, parts = strictly_convex()
    expected, empty = solve(Q, q, parts).x, awkward.sample(awkward.empty, COUNT)[0]
    for key in parts:
        parts[key][:8] = empty[key][:8]
    # A ray, along which f is linear and falls. In problems 4 to 7 the set is empty as well.
    for i in range(4, 16):
        ray = np.eye(N)[i % N] if i < 12 else np.random.default_rng(i).normal(size=N)
        flat = np.eye(N) - np.outer(ray, ray) / (ray @ ray)
        Q[i], q[i] = flat @ Q[i] @ flat, flat @ q[i] - ray
        parts["A"][i] = parts["A"][i] @ flat
        parts["G"][i] = parts["G"][i] @ flat
        if i >= 8:
            parts["b"][i], parts["h"][i], parts["G"][i, 0] = 0, 1, -ray
        parts["lower"][i], parts["upper"][i] = -np.inf, np.inf
    q[16, 0], parts["h"][17, 0], parts["lower"][18, 0] = np.nan, np.nan, np.inf
    found = solve(Q, q, parts, dtype)
    wanted = (
        [Status.INVALID] * 8 + [Status.UNBOUNDED] * 8 + [Status.NONFINITE] + [Status.INVALID] * 2
    )
    assert_array_equal(found.status, wanted + [Status.CONVERGED] * 13)
    assert np.isnan(found.x[:19]).all() and np.median(found.steps[:16]) < 50
    assert_allclose(found.x[19:], expected[19:], atol=2e3 * np.finfo(dtype).eps)


@pytest.mark.parametrize("max_steps", [0, 1, 3])
def test_x_is_feasible_when_the_steps_run_out(max_steps):
    Q, q, parts = strictly_convex()
    found = solve(Q, q, parts, max_steps=max_steps)
    assert np.all((found.status == Status.MAX_STEPS) & (found.steps == max_steps))
    assert np.all((parts["lower"] <= found.x) & (found.x <= parts["upper"]))
    assert_allclose(np.matvec(parts["A"], found.x), parts["b"], atol=1e-12)
    assert np.all(np.matvec(parts["G"], found.x) <= parts["h"] + 1e-12)


def test_discretised_dynamics_in_float32():
    """A matrix exponential has entries of every size, and the tiny ones must not set the units."""
    import cvxpy as cp

    cost, A, b, bound = workloads.spring_chain(count=4, stages=8)

    def plan(b):
        region = sets.Polyhedron(A=A, b=b, lower=-bound, upper=bound)
        return jaxpgd.minimize(lambda x: cost @ x**2, np.float32(0 * cost), constraint=region)

    found = jax.vmap(plan)(b)
    assert found.success.all()
    for x, right in zip(found.x, b, strict=True):
        z = cp.Variable(len(cost))
        cp.Problem(cp.Minimize(cost @ z**2), [A @ z == right, cp.abs(z) <= bound]).solve("CLARABEL")
        assert_allclose(x, z.value, atol=1e-4)


def test_a_warm_start_takes_a_third_of_the_steps():
    Q, q, parts = strictly_convex()
    first, rng = solve(Q, q, parts), np.random.default_rng(4)
    nudged = lambda a: a * (1 + 1e-3 * rng.normal(size=a.shape))
    q, parts = nudged(q), parts | {"h": nudged(parts["h"]) + 0.01, "upper": parts["upper"] + 1e-3}
    cold, warm = solve(Q, q, parts), solve(Q, q, parts, start=first)
    assert cold.success.all() and warm.success.all()
    assert_allclose(warm.x, cold.x, atol=1e-11)
    assert 3 * warm.steps.sum() <= cold.steps.sum()

    unrelated = solve(*strictly_convex(5)[:2], parts, start=jax.tree.map(np.flipud, first))
    assert_allclose(unrelated.x, solve(*strictly_convex(5)[:2], parts).x, atol=1e-11)


def test_an_indefinite_objective_ends_at_a_local_minimum():
    Q, q, parts = strictly_convex()
    Q -= 20 * IDENTITY
    parts |= {"lower": np.maximum(parts["lower"], -9), "upper": np.minimum(parts["upper"], 9)}
    found = solve(Q, q, parts)
    assert found.success.all()
    for H, slope, x, own in zip(Q, q, found.x, each(parts), strict=True):
        assert max(awkward.errors(x - H @ x - slope, x, 1e-9, **own)) <= 1e-9
        touched = own["G"][own["G"] @ x > own["h"] - 1e-9]
        walls = np.eye(N)[(x == own["lower"]) | (x == own["upper"])]
        Z = scipy.linalg.null_space(np.r_[own["A"], touched, walls])
        assert np.all(np.linalg.eigvalsh(Z.T @ H @ Z) > 0)


@both_dtypes
def test_badly_conditioned_least_squares_are_right_or_no_success(dtype):
    @jax.jit
    def fit(A, y):
        region = sets.Polyhedron(
            G=np.array([[-1, 0, 0], [0, 1, 0]], dtype), h=np.array([0, 9], dtype)
        )
        fun = lambda x: jnp.sum((A @ x - y) ** 2)
        return jaxpgd.minimize(fun, jnp.zeros(3, dtype), constraint=region)

    rng = np.random.default_rng(1)
    for offset in np.geomspace(1, 0.01 / np.finfo(dtype).eps ** 0.75, 24):
        t = (offset + rng.normal(size=(40, 2)) * [1, 10]).astype(dtype).astype(float)
        y = (t - offset) @ [1.0, -0.2] + 0.1 * rng.normal(size=40)
        found = fit(np.c_[t, np.ones(40)].astype(dtype), y.astype(dtype))
        assert found.success or offset > (100 if dtype == np.float32 else 1e6), offset
        if found.success:
            exact = np.linalg.lstsq(np.c_[t - offset, np.ones(40)], y)[0]
            assert_allclose(found.x[:2], exact[:2], rtol=1e-2, err_msg=offset)
