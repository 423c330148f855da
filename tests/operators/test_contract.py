"""What every operator promises, checked over the whole table."""

import functools
import inspect
import math

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpgd
from jaxpgd import calculus, methods, penalties, sets
from jaxpgd._base.layout import Layout
from jaxpgd._contracts.cones import Cone
from jaxpgd._contracts.operator import cold_prox
from jaxpgd._contracts.traits import Trait
from jaxpgd._engine.primal_dual.barriers.nonsymmetric import Nonsymmetric
from jaxpgd._tracing.modes import own_code
from jaxpgd.calculus.splitting.assembly import _traits_of
from tests.operators.table import rows

pytestmark = [pytest.mark.exhaustive, pytest.mark.usefixtures("strict")]

ROWS = rows()
CONIC = [row for row in ROWS if Trait.CONIC in row.op._traits or row.name == "PSDCone"]
STEP = 0.7
COUNT = 8


@pytest.fixture(scope="module", params=ROWS, ids=lambda row: row.name)
def row(request):
    yield request.param
    jax.clear_caches()


@jax.jit
def _prox_all(op, points, step):
    return jax.vmap(lambda x: op.prox(x, step))(points)


@jax.jit
def _value_all(op, points):
    return jax.vmap(op.value)(points)


def prox_all(op, points, step=STEP):
    """Each row compiles this once per dtype, for all the tests: keep to COUNT points."""
    return np.asarray(_prox_all(op, points, step))


def value_all(op, points):
    return np.asarray(_value_all(op, points))


def tied_points(row):
    """Zeros, equal entries, equal magnitudes; for a matrix, repeated and zero spectra."""
    size, ones = math.prod(row.shape), np.ones(row.shape)
    alternating = np.resize([1.0, -1.0], size).reshape(row.shape)
    diagonal = np.eye(*row.shape) if len(row.shape) == 2 else np.eye(1, size).reshape(row.shape)
    return np.stack(
        [0 * ones, ones, -3 * ones, 2 * alternating, diagonal, 3 * diagonal, -diagonal, ones / 8]
    )


def inner(a, b):
    return np.sum((a * b).reshape(len(a), -1), axis=1)


def is_float(leaf):
    return jnp.issubdtype(jnp.result_type(leaf), jnp.floating)


def test_every_public_operator_has_a_row():
    public = [getattr(module, name) for module in (sets, penalties) for name in module.__all__]
    classes = {c for c in public if inspect.isclass(c) and issubclass(c, penalties.Penalty)}
    assert classes - {type(row.op) for row in ROWS} == {sets.Set, penalties.Penalty}
    assert set(calculus.__all__) <= {row.name.split("-")[0] for row in ROWS}


def test_declares_whether_it_is_convex(row):
    assert row.op._bind(Layout.of(row.points(1)[0]))._convex == row.convex


def test_agrees_with_its_twin(row):
    points = row.points(COUNT)
    for x, result in list(zip(points, prox_all(row.op, points), strict=True))[:4]:
        # An interior-point twin is accurate to about the square root of its duality gap.
        assert_allclose(result, row.expected(x, STEP), atol=1e-7 if row.reference else 2e-5)


@pytest.mark.parametrize("step", [STEP, 3.0, 50.0])
@pytest.mark.parametrize("ties", [False, True])
def test_no_other_point_does_better(row, step, ties):
    """Prox optimality. On a convex set it is the obtuse angle, <z - Px, x - Px> <= 0."""
    x = tied_points(row) if ties else row.points(COUNT)
    p = prox_all(row.op, x, step)
    h = value_all(row.op, p)
    assert np.all(np.isfinite(h))
    for shift in range(1, COUNT):
        z, hz = np.roll(p, shift, axis=0), np.roll(h, shift)
        slack = 0 if row.convex else inner(z - p, z - p) / 2
        assert np.all(
            inner(z - p, x - p) <= step * (hz - h) + slack + 100 * max(step, 1) * row.accuracy
        )


def test_firmly_nonexpansive_if_convex_and_monotone_otherwise(row):
    x = row.points(COUNT)
    dx, dp = np.diff(x, axis=0), np.diff(prox_all(row.op, x), axis=0)
    assert np.all(row.convex * inner(dp, dp) <= inner(dp, dx) + 100 * row.accuracy)


def test_sets_are_idempotent_and_penalties_have_the_twins_value(row):
    x = row.points(COUNT)
    p = prox_all(row.op, x)
    if isinstance(row.op, sets.Set):
        assert_allclose(prox_all(row.op, p), p, atol=row.accuracy)
        moved = inner(x - p, x - p) > 1e-8
        assert moved.any()
        assert_allclose(value_all(row.op, x), np.where(moved, np.inf, 0))
    elif row.conic:
        z = cp.Variable(row.shape, value=p[0])
        assert_allclose(value_all(row.op, p)[0], row.conic(z).value, atol=1e-7)


def test_each_trait_that_a_sum_relies_on_holds(row):
    rng, x = np.random.default_rng(4), row.points(COUNT)
    p = prox_all(row.op, x)
    factors, signs = rng.uniform(0.5, 2, row.shape), rng.choice([-1, 1], row.shape)
    rotation = np.linalg.qr(rng.normal(size=(p[0].size,) * 2))[0]
    rotated = lambda v: (v.reshape(COUNT, -1) @ rotation).reshape(v.shape)
    rolled = lambda v: np.roll(v.reshape(COUNT, -1), 1, axis=1).reshape(v.shape)
    identities = {  # a point, a step, and the prox there
        Trait.HOMOGENEOUS: (3 * x, 3 * STEP, 3 * p),
        Trait.ABSOLUTE: (signs * x, STEP, signs * p),
        Trait.SYMMETRIC: (rolled(x), STEP, rolled(p)),
        Trait.RADIAL: (rotated(x), STEP, rotated(p)),
        Trait.SIGNS: (factors * p + (x - p), STEP, factors * p),
        Trait.ORDER: (p**3 + (x - p), STEP, p**3),
    }
    for trait, (point, step, expected) in identities.items():
        if trait in _traits_of(row.op):
            assert_allclose(prox_all(row.op, point, step), expected, atol=1e-9, err_msg=str(trait))
    if Trait.FOLDED in row.op._traits:
        assert np.all(p * (x - p) >= -1e-12)
    if Trait.FIXED_SUM in row.op._traits:
        assert p.min() >= 0 and np.ptp(inner(p, np.ones_like(p))) < 1e-9


@pytest.mark.parametrize("conic", CONIC, ids=lambda row: row.name)
def test_its_gaps_give_interior_steps_its_prox_and_the_derivative_in_a_shift(conic):
    def by_gaps(x, shift):
        moved, distance = calculus.translate(conic.op, shift), lambda z: jnp.sum((z - x) ** 2) / 2
        term = {"constraint" if isinstance(moved, sets.Set) else "penalty": moved}
        return jaxpgd.minimize(distance, x, method=methods.InteriorPoint(), **term).x

    by_prox = lambda x, shift: shift + conic.op.prox(x - shift)
    shift, direction = np.random.default_rng(5).normal(size=(2, *conic.shape)) / 4
    found, expected = (
        jax.jit(jax.vmap(lambda x, f=f: jax.jvp(lambda b: f(x, b), (shift,), (direction,))))(
            conic.points(4)
        )
        for f in (by_gaps, by_prox)
    )
    assert_allclose(found, expected, atol=1e-7, equal_nan=False)


def barriers(row):
    x = jnp.zeros(row.shape)
    gaps = row.op._bind(Layout.of(x, "x"))._conic(x)
    return [jax.tree.map(lambda a: jnp.asarray(a)[None], k) for _, k in gaps if isinstance(k, Cone)]


@pytest.mark.parametrize(
    "conic", [row for row in CONIC if isinstance(row.op, sets.Set)], ids=lambda row: row.name
)
@own_code()
def test_its_barriers_are_logarithmically_homogeneous_and_agree_with_their_conjugates(conic):
    assert barriers(conic)
    for cone in barriers(conic):
        unit = jnp.broadcast_to(cone.unit(), (1, cone.size)).astype(float)
        y = unit + cone.project(np.random.default_rng(6).normal(size=unit.shape)) / 8
        s, slopes = cone.shadow(y), jax.jacfwd(cone.shadow)(y)[0, :, 0]
        assert_allclose(cone.shadow(unit), unit, atol=1e-9)
        assert_allclose([jnp.sum(s * y), *slopes @ y[0]], [cone.degree, *-s[0]], atol=1e-9)
        assert_allclose(slopes, slopes.T, atol=1e-9)
        assert_allclose(cone.project(s), s, atol=1e-9)
        if isinstance(cone, Nonsymmetric):
            root = cone.root(s)[0]
            assert_allclose(root @ root.T @ slopes, -np.eye(3), atol=1e-9)


def test_gaps_that_do_not_fill_their_cones_are_refused():
    class Careless(sets.PowerCone):
        _traits, _bind = Trait.CONIC, sets.Set._bind

    with pytest.raises(ValueError, match="cones of 3 rows were given 4"):
        jaxpgd.minimize(
            jnp.sum, jnp.ones(4), constraint=Careless(0.5), method=methods.InteriorPoint()
        )


def test_float32_stays_float32(row):
    x = row.points(COUNT)
    p = prox_all(row.op, x.astype(np.float32))
    value = value_all(row.op, p)
    assert p.dtype == value.dtype == jnp.float32
    assert np.all(np.isfinite(value))
    assert_allclose(p, prox_all(row.op, x), atol=1e-4)


@pytest.mark.parametrize("power", [-1, 1])
def test_float32_neither_overflows_nor_underflows(row, power):
    x = (row.extreme**power * row.points(COUNT)).astype(np.float32)
    for single, double in zip(prox_all(row.op, x), prox_all(row.op, x.astype(float)), strict=True):
        assert np.all(np.isfinite(single))
        assert_allclose(single, double, atol=1e-4 * max(np.abs(double).max(), 1))


def test_a_step_of_zero_moves_only_what_is_outside_the_domain(row):
    x = row.points(COUNT)
    p, inside = prox_all(row.op, x, 0.0), np.isfinite(value_all(row.op, x))
    assert_allclose(p[inside], x[inside], atol=row.accuracy)
    assert_allclose(p, prox_all(row.op, x, 1e-16), atol=1e-7, equal_nan=False)


def test_a_separable_operator_takes_one_step_per_entry(row):
    x = row.points(COUNT)
    bound = row.op._bind(Layout.of(x[0]))
    if bound._separable:
        steps = np.resize([0.0, STEP, 5.0], row.shape)
        result = jax.jit(lambda op, x: cold_prox(op._prepare(x), x, steps))(bound, x[0])
        for step in (0.0, STEP, 5.0):
            expected = prox_all(row.op, x, step)[0]
            assert_allclose(np.asarray(result)[steps == step], expected[steps == step], atol=1e-12)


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


@pytest.fixture(scope="module")
def differentiated(row):
    """jit(vmap(jvp)), its transpose and forward-over-reverse; and the parameters that they take."""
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

    return derivatives, [np.asarray(leaves[i], float) for i in free]


def test_derivatives_in_the_point_the_step_and_every_parameter(row, differentiated):
    derivatives, parameters = differentiated
    rng = np.random.default_rng(2)
    weights = rng.normal(size=row.shape)
    slope = lambda f: (8 * (f[1] - f[2]) - (f[3] - f[4])) / 12e-5
    for x in row.points(4):
        args = (x, np.array(STEP), *parameters)
        for moving in range(len(args)):
            direction = tuple(rng.normal(size=a.shape) * (i == moving) for i, a in enumerate(args))
            h = 1e-5 * np.array([0, 1, -1, 2, -2])
            shifted = tuple(
                a + np.multiply.outer(h, d) for a, d in zip(args, direction, strict=True)
            )
            repeated = tuple(np.stack([d] * 5) for d in direction)
            (p, dp), (gradient, dgradient) = jax.tree.map(
                np.asarray, derivatives(shifted, repeated, weights)
            )
            atol = 1e-6 + 1e5 * row.accuracy
            assert_allclose(dp[0], slope(p), atol=atol)
            reverse = np.vdot(gradient[moving][0], direction[moving])
            assert_allclose(reverse, np.vdot(weights, dp[0]), atol=1e3 * row.accuracy)
            for g, dg in zip(gradient, dgradient or (), strict=False):
                assert_allclose(dg[0], slope(g), atol=10 * atol, rtol=1e-5)


@pytest.mark.parametrize("step", [0.0, STEP])
def test_at_ties_the_jacobian_is_finite_symmetric_and_within_its_bounds(row, differentiated, step):
    """What Newton steps and implicit derivatives assume: 0 <= J, and J <= 1 if convex."""
    derivatives, parameters = differentiated
    directions = np.random.default_rng(3).normal(size=(5, *row.shape))
    for x in tied_points(row):
        args = tuple(np.stack([a] * 5) for a in (x, np.array(step), *parameters))
        moving = (directions, *map(np.zeros_like, args[1:]))
        (_, dp), (gradient, _) = jax.tree.map(np.asarray, derivatives(args, moving, directions[0]))
        assert all(np.all(np.isfinite(g)) for g in gradient)
        tol = 1e3 * row.accuracy * max(np.abs(dp).max(), 1)
        assert_allclose(gradient[0][0], dp[0], atol=tol, equal_nan=False)
        assert np.all(row.convex * inner(dp, dp) <= inner(dp, directions) + tol)


def test_every_nesting_of_transformations_traces(row):
    """Each ordered pair of the four is adjacent in a tower below or in `differentiated`."""
    x = row.points(2)
    wrappers = {
        "jit": jax.jit,
        "vmap": lambda f: lambda x: jax.vmap(f)(x[None])[0],
        "jvp": lambda f: lambda x: jax.jvp(f, (x,), (x,))[1],
        "vjp": lambda f: lambda x: jax.vjp(f, x)[1](x)[0],
    }
    towers = ["jit jvp jvp vmap vmap jit jit", "jit vjp vjp vmap", "vjp jvp jit", "vjp jit"]
    if row.order < 2:
        towers = ["jit jvp vmap vmap jit jit", "jit vjp vmap", "jvp jit", "vjp jit"]
    for tower in towers:
        nested = lambda x: row.op.prox(x, STEP)
        for name in reversed(tower.split()):
            nested = wrappers[name](nested)
        assert jax.eval_shape(nested, x[0]).shape == row.shape
