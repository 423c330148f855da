"""What every operator promises, checked over the whole table."""

import functools
import inspect
import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxpgd import penalties, sets
from tests.operators.table import rows

ROWS = rows()
STEP = 0.7
COUNT = 8


@pytest.fixture(scope="module", params=ROWS, ids=lambda row: row.name)
def row(request):
    yield request.param
    jax.clear_caches()


@jax.jit
def prox_all(op, points):
    return jax.vmap(lambda x: op.prox(x, STEP))(points)


@jax.jit
def value_all(op, points):
    return jax.vmap(op.value)(points)


def inner(a, b):
    return np.sum((a * b).reshape(len(a), -1), axis=1)


def is_float(leaf):
    return jnp.issubdtype(jnp.result_type(leaf), jnp.floating)


def test_every_public_operator_has_a_row():
    public = [getattr(module, name) for module in (sets, penalties) for name in module.__all__]
    classes = {c for c in public if inspect.isclass(c) and issubclass(c, penalties.Penalty)}
    assert classes - {type(row.op) for row in ROWS} == {sets.Set, penalties.Penalty}


def test_agrees_with_its_twin(row):
    points = row.points(COUNT)
    for x, result in list(zip(points, prox_all(row.op, points), strict=True))[:4]:
        # An interior-point twin is accurate to about the square root of its duality gap.
        assert_allclose(result, row.expected(x, STEP), atol=1e-7 if row.reference else 2e-5)


def test_no_other_point_does_better(row):
    """Prox optimality. On a convex set it is the obtuse angle, <z - Px, x - Px> <= 0."""
    x = row.points(COUNT)
    p = np.asarray(prox_all(row.op, x))
    h = np.asarray(value_all(row.op, p))
    assert np.all(np.isfinite(h))
    for shift in range(1, COUNT):
        z, hz = np.roll(p, shift, axis=0), np.roll(h, shift)
        slack = 0 if row.convex else inner(z - p, z - p) / 2
        assert np.all(inner(z - p, x - p) <= STEP * (hz - h) + slack + 100 * row.accuracy)


def test_firmly_nonexpansive_if_convex_and_monotone_otherwise(row):
    x = row.points(COUNT)
    dx, dp = np.diff(x, axis=0), np.diff(prox_all(row.op, x), axis=0)
    assert np.all(row.convex * inner(dp, dp) <= inner(dp, dx) + 100 * row.accuracy)


def test_sets_are_idempotent_and_penalties_have_the_twins_value(row):
    x = row.points(COUNT)
    p = np.asarray(prox_all(row.op, x))
    if isinstance(row.op, sets.Set):
        assert_allclose(prox_all(row.op, p), p, atol=row.accuracy)
        moved = inner(x - p, x - p) > 1e-8
        assert moved.any()
        assert_allclose(value_all(row.op, x), np.where(moved, np.inf, 0))
    elif row.conic:
        z = cp.Variable(row.shape, value=p[0])
        assert_allclose(value_all(row.op, p)[0], row.conic(z).value, atol=1e-7)


def test_float32_stays_float32(row):
    x = row.points(COUNT)
    single = jax.jit(lambda x: (p := prox_all(row.op, x), value_all(row.op, p)))
    p, value = single(x.astype(np.float32))
    assert p.dtype == value.dtype == jnp.float32
    assert np.all(np.isfinite(value))
    assert_allclose(p, prox_all(row.op, x), atol=1e-4)


def test_nan_is_not_hidden_and_does_not_spread(row):
    x = row.points(COUNT)
    clean = prox_all(row.op, x)
    x[2].flat[1] = np.nan
    result = prox_all(row.op, x)
    assert np.isnan(result[2]).any()
    assert_allclose(np.delete(result, 2, 0), np.delete(clean, 2, 0), atol=row.accuracy)


def test_a_nan_parameter_gives_nan(row):
    leaves, treedef = jax.tree.flatten(row.op)
    for i in [i for i, leaf in enumerate(leaves) if is_float(leaf) and np.size(leaf)]:
        broken = treedef.unflatten([*leaves[:i], leaves[i] * np.nan, *leaves[i + 1 :]])
        assert np.isnan(prox_all(broken, row.points(COUNT))).all()


def test_derivatives_in_the_point_the_step_and_every_parameter(row):
    """jit(vmap(jvp)), its transpose and forward-over-reverse, against central differences."""
    rng = np.random.default_rng(2)
    keyed, treedef = jax.tree.flatten_with_path(row.op)
    leaves = [leaf for _, leaf in keyed]
    free = [i for i, (k, v) in enumerate(keyed) if is_float(v) and k[-1].name not in row.frozen]

    def prox(x, step, *values):
        changed = dict(zip(free, values, strict=True))
        return treedef.unflatten([changed.get(i, v) for i, v in enumerate(leaves)]).prox(x, step)

    @jax.jit
    @functools.partial(jax.vmap, in_axes=(0, 0, None))
    def derivatives(args, direction, weights):
        gradient = jax.grad(lambda args: jnp.vdot(weights, prox(*args)))
        first = jax.jvp(prox, args, direction)
        if row.order < 2:
            return first, (gradient(args), None)
        return first, jax.jvp(gradient, (args,), (direction,))

    weights = rng.normal(size=row.shape)
    for x in row.points(4):
        args = (x, np.array(STEP), *(np.asarray(leaves[i], float) for i in free))
        for moving in range(len(args)):
            direction = tuple(rng.normal(size=a.shape) * (i == moving) for i, a in enumerate(args))
            h = np.array([0, 1e-5, -1e-5])
            shifted = tuple(
                a + np.multiply.outer(h, d) for a, d in zip(args, direction, strict=True)
            )
            repeated = tuple(np.stack([d] * 3) for d in direction)
            (p, dp), (gradient, dgradient) = jax.tree.map(
                np.asarray, derivatives(shifted, repeated, weights)
            )
            atol = 1e-6 + 1e5 * row.accuracy
            assert_allclose(dp[0], (p[1] - p[2]) / 2e-5, atol=atol)
            reverse = np.vdot(gradient[moving][0], direction[moving])
            assert_allclose(reverse, np.vdot(weights, dp[0]), atol=1e3 * row.accuracy)
            for g, dg in zip(gradient, dgradient or (), strict=False):
                assert_allclose(dg[0], (g[1] - g[2]) / 2e-5, atol=10 * atol, rtol=1e-5)


def test_every_nesting_of_transformations_traces(row):
    x = row.points(2)
    wrappers = {
        "jit": jax.jit,
        "vmap": lambda f: lambda x: jax.vmap(f)(x[None])[0],
        "jvp": lambda f: lambda x: jax.jvp(f, (x,), (x,))[1],
        "vjp": lambda f: lambda x: jax.vjp(f, x)[1](x)[0],
    }
    for first, second in itertools.product(wrappers, repeat=2):
        if row.order >= 2 or {first, second} & {"jit", "vmap"}:
            nested = wrappers[first](wrappers[second](lambda x: row.op.prox(x, STEP)))
            assert jax.eval_shape(nested, x[0]).shape == row.shape
