"""Sparse matrices in `Polyhedron`, `Affine` and `precompose`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from jax.sharding import AxisType
from numpy.testing import assert_allclose

import jaxpgd
from benchmarks import data, sparse_collections
from jaxpgd import Status, calculus, penalties, sets
from jaxpgd._linalg.sparse import host, ldl

DENSE = np.array([[1, 0, 2], [0, 0, 0], [0, -3, 1]])
TWICE = ([1.0, 1, 1, -3, 1, 0], ([0, 0, 0, 2, 2, 1], [0, 2, 2, 1, 2, 1]))
FORMATS = {
    "integer csr": lambda: scipy.sparse.csr_array(DENSE),
    "csc matrix": lambda: scipy.sparse.csc_matrix(DENSE.astype("f4")),
    "dok": lambda: scipy.sparse.dok_array(DENSE),
    "duplicates and a zero": lambda: scipy.sparse.coo_array(TWICE, shape=(3, 3)),
    "padded BCOO": lambda: BCOO.fromdense(DENSE.astype(float), nse=7),
    "padded BCSR": lambda: BCSR.fromdense(DENSE.astype(float), nse=7),
}


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_is_the_same_matrix(name):
    matrix, x = FORMATS[name](), np.float32([0.5, -1.0, 2.0])
    value = calculus.precompose(penalties.L1(), matrix).value(x)
    assert value.dtype == np.float32 and value == np.abs(DENSE @ x).sum()
    assert sets.Affine(matrix, DENSE @ x).contains(x)
    assert not sets.Polyhedron(G=matrix, h=DENSE @ x - 0.01).contains(x)


@pytest.mark.exhaustive
def test_a_polyhedron_agrees_with_its_dense_twin_in_x_multipliers_and_derivatives():
    rng = np.random.default_rng(0)
    A, G = (BCOO.fromdense(rng.normal(size=(m, 8)) * (rng.random((m, 8)) < 0.5)) for m in (2, 6))
    target, weights = 2 * rng.normal(size=(2, 8))

    def solve(entries, h, convert):
        rows = convert(BCOO((entries, G.indices), shape=G.shape))
        region = sets.Polyhedron(A=convert(A), b=0.1, G=rows, h=h, lower=-0.5)
        found = jaxpgd.minimize(lambda x: jnp.sum((x - target) ** 2), target, constraint=region)
        return found.x @ weights + jnp.sum(found.multipliers.inequality), found

    def everything(convert):
        gradient = jax.grad(lambda *given: solve(*given, convert), (0, 1), has_aux=True)
        return jax.jit(gradient)(G.data, np.full(6, 0.2))

    (mine, found), (expected, twin) = everything(lambda m: m), everything(BCOO.todense)
    assert twin.multipliers.inequality.max() > 0.1 and twin.multipliers.lower.max() > 0.1
    for a, b in zip(
        [*mine, found.x, *found.multipliers], [*expected, twin.x, *twin.multipliers], strict=True
    ):
        assert_allclose(a, b, atol=1e-7)


def ring(size):
    """Each node passes on what it gets. A unit goes a third of the way round."""
    offsets, supply = [0, -1, size - 1], np.zeros(size)
    supply[[0, size // 3]] = 1, -1
    steps = scipy.sparse.diags_array([1.0, -1, -1], offsets=offsets, shape=(size, size))
    return steps, supply, lambda direct: np.where(np.arange(size) < size // 3, direct, direct - 1)


def test_a_batch_of_flows_in_float32_and_raw_units_with_their_gradients():
    """The first arc is the bottleneck of the short way round."""
    steps, supply, flow = ring(3000)
    units = np.float32(10 ** np.random.default_rng(0).uniform(-3, 3, 3000))
    rows = calculus.precompose(sets.Box(supply, supply), steps @ scipy.sparse.diags_array(units))

    def solve(capacity):
        limits = jnp.full(3000, 0.65, "f4").at[:1000].set(1).at[0].set(capacity) / units
        region = [rows, sets.Box(-limits, limits)]
        found = jaxpgd.minimize(lambda x: jnp.sum((units * x) ** 2), 0 * units, constraint=region)
        return units[0] * found.x[0], found

    everything = jax.jit(jax.vmap(jax.grad(solve, has_aux=True)))
    slopes, found = everything(np.float32([1.0, 0.6, 0.3, np.nan]))
    assert list(found.status) == [Status.CONVERGED] * 2 + [Status.INVALID] * 2
    assert_allclose(found.x[:2] * units, [flow(2 / 3), flow(0.6)], atol=1e-4)
    assert_allclose(slopes, [0, 1, 0, 0], atol=1e-3)
    assert_allclose(steps.T @ found.multipliers[0][0], -2 * flow(2 / 3), atol=2e-3)


def test_a_curved_f_with_a_dense_part_that_the_factor_lacks():
    steps, supply, flow = ring(600)
    fun = lambda x: jnp.sum(jnp.cosh(x)) + jnp.sum(x) ** 2 / 100
    slope = lambda t: np.sum(np.sinh(flow(t))) + 12 * np.sum(flow(t)) + 30 * np.sign(flow(t)).mean()
    region = sets.Polyhedron(A=steps, b=supply, upper=0.9)
    found = jaxpgd.minimize(fun, 0 * supply, constraint=region, penalty=penalties.L1(0.05))
    assert found.success and found.steps < 40
    assert_allclose(found.x, flow(scipy.optimize.brentq(slope, 0.1, 0.9)), atol=1e-9)


def _on_a_ring(steps, supply, **options):
    region = sets.Polyhedron(A=steps, b=supply, upper=0.6)
    return jaxpgd.minimize(lambda x: x @ x, jnp.zeros(len(supply)), constraint=region, **options)


def test_only_a_cpu_calls_the_host_by_default():
    steps, supply, _ = ring(600)
    traced = jax.jit(lambda b: _on_a_ring(steps, b).x).trace(supply)
    calls = lambda platform: "callback" in traced.lower(lowering_platforms=(platform,)).as_text()
    assert calls("cpu") and not calls("cuda") and not calls("tpu")


@pytest.mark.exhaustive
@pytest.mark.parametrize("axis", [AxisType.Auto, AxisType.Explicit])
def test_products_alone_with_the_rows_on_a_mesh(axis):
    steps, supply, flow = ring(60)
    mesh, whole = jax.make_mesh((4,), ("rows",), (axis,)), BCOO.from_scipy_sparse(steps.tocsr())
    split = jax.device_put((whole.data, whole.indices), jax.NamedSharding(mesh, jax.P("rows")))
    method = jaxpgd.methods.PrimalDual()
    solve = lambda split: _on_a_ring(BCOO(split, shape=whole.shape), supply, method=method)
    program = jax.jit(solve).lower(split).compile()
    assert "all-reduce" in program.as_text() and "callback" not in program.as_text()
    found = program(split)
    assert found.success
    assert_allclose(found.x, flow(0.6), atol=1e-6)


def test_what_can_have_no_factor_is_refused_by_name_and_else_goes_without(monkeypatch):
    monkeypatch.setattr("jaxpgd._linalg.sparse.fill.WIDEST", 100)
    tangled = scipy.sparse.random_array((1100, 2000), density=0.003, rng=0)
    cases = [(tangled, jnp.sum, "fill in"), (ring(2000)[0], lambda x: x @ jnp.cumsum(x), "cumsum")]
    for rows, fun, words in cases:
        solve = lambda method, rows=rows, fun=fun: jax.make_jaxpr(
            lambda x: jaxpgd.minimize(fun, x, constraint=sets.Affine(rows, 0.0), method=method)
        )(np.zeros(2000))
        with pytest.raises(ValueError, match=words):
            solve(jaxpgd.methods.InteriorPoint())
        assert "callback" not in str(solve(None))


@pytest.mark.exhaustive
@pytest.mark.skipif(not data.AVAILABLE, reason=data.WHY_MISSING)
@pytest.mark.parametrize("name", ["SCFXM2", "QGROW7", "klein2", "BNL2", "LISWET10"])
def test_published_problems(name):
    """Its barrier pushes x away; its solution is far beyond its costs; it is barely empty; its
    residuals must keep pace with the barrier; its multipliers outgrow their start.
    """
    status, _, *errors = sparse_collections.solve(name)
    assert sparse_collections.verdict(status, *errors, name != "klein2", 1e-7) == "right"


@pytest.mark.skipif(not data.AVAILABLE, reason=data.WHY_MISSING)
def test_products_alone_do_not_take_a_far_solution_for_an_unbounded_objective():
    assert sparse_collections.solve("QGROW7", "PrimalDual", 1e-6)[0] <= Status.STALLED


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda A: sets.Affine(A, np.ones(2)).project(np.ones(3)), ValueError, "one entry per row"),
        (lambda A: sets.Polyhedron(G=A, h=1).project(np.ones(4)), ValueError, r"\(rows, 4\)"),
        (lambda A: sets.Polyhedron(G=A * np.inf, h=1), ValueError, "finite"),
        (lambda A: sets.Affine(BCOO.fromdense(DENSE, n_batch=1), 0), ValueError, "two sparse"),
        (lambda A: sets.Polyhedron(G=A, h=1).multipliers(0.0, 0.0), TypeError, "solution.multi"),
    ],
)
def test_errors_name_their_cause(call, error, words):
    with pytest.raises(error, match=words):
        call(scipy.sparse.csr_array(DENSE))


def test_a_projection_has_the_sparse_factor():
    """Products alone would take thousands of steps around a ring of this length."""
    steps, supply, flow = ring(3000)
    region, start = sets.Polyhedron(A=steps, b=supply, upper=0.9), np.full(3000, 0.1)
    z, tangent = jax.jit(lambda x: jax.jvp(region.project, (x,), (x,)))(start)
    assert_allclose(z, flow(2 / 3 + 0.1), atol=1e-9)
    assert_allclose(tangent, 0.1, atol=1e-9)
    found = jaxpgd.minimize(None, start, constraint=region)
    assert found.success
    assert_allclose(found.x, z, atol=1e-12)


def test_a_squared_hinge_is_ordered_once(monkeypatch):
    made = []
    monkeypatch.setattr(host, "_idle", [])
    monkeypatch.setattr(host, "Factor", lambda matrix: made.append(1) or ldl.Factor(matrix))
    signal = np.random.default_rng(0).normal(size=200)
    fun = lambda x: jnp.sum((x - signal) ** 2) + 5 * jnp.sum(jax.nn.relu(x[2:] - x[:-2]) ** 2)
    rises = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(199, 200))
    found = jaxpgd.minimize(fun, 0 * signal, constraint=sets.Polyhedron(G=rises, h=0.5))
    assert found.success and found.steps > 5 and len(made) == 1
