import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxpgd
from jaxpgd import Status, sets
from jaxpgd.methods import FISTA
from tests.sets.polyhedral import awkward

COUNT = 32


@jax.jit
@jax.vmap
def project(parts, x):
    polyhedron = sets.Polyhedron(**parts)
    z = polyhedron.project(x)
    return z, polyhedron.contains(z)


def one(batch, i):
    return {key: value[i] for key, value in batch.items()}


@pytest.mark.parametrize("family", awkward.FAMILIES)
@pytest.mark.parametrize(("dtype", "accuracy"), [("float64", 1e-11), ("float32", 3e-5)])
def test_the_optimality_conditions_hold_on_awkward_polyhedra(family, dtype, accuracy):
    batch, points = awkward.sample(family, COUNT)
    points = points.astype(dtype)
    z, inside = map(np.asarray, project(batch, points))
    assert inside.all()
    assert np.all((batch["lower"].astype(dtype) <= z) & (z <= batch["upper"].astype(dtype)))
    for i, (x, nearest) in enumerate(zip(points.astype(float), z.astype(float), strict=True)):
        assert max(awkward.errors(x, nearest, accuracy, **one(batch, i))) <= accuracy


@pytest.mark.parametrize("scale", [1e-150, 1e-8, 1e8, 1e150])
def test_units_do_not_matter(scale):
    batch, points = awkward.sample(awkward.degenerate, COUNT)
    points = np.clip(points, -10, 10)
    scaled = batch | {key: scale * batch[key] for key in ("b", "h", "lower", "upper")}
    assert_allclose(
        project(scaled, scale * points)[0] / scale, project(batch, points)[0], atol=1e-12
    )


def test_an_infinite_entry_is_a_mask():
    batch, points = awkward.sample(awkward.generic, COUNT)
    batch["lower"][:, 0] = project(batch, np.zeros_like(points))[0][:, 0]
    pinned = batch | {"upper": np.c_[batch["lower"][:, 0], batch["upper"][:, 1:]]}
    points = np.clip(points, -10, 10)
    expected = project(pinned, points)[0]
    points[:, 0] = -np.inf
    assert np.isfinite(expected).all()
    assert_allclose(project(batch, points)[0], expected, atol=1e-11)


@pytest.mark.exhaustive
def test_an_empty_polyhedron_is_invalid_and_leaves_the_rest_of_its_batch_alone():
    good, bad = (awkward.sample(family, 8)[0] for family in (awkward.redundant, awkward.empty))
    bad["A"][0, 0], bad["b"][0, 0], bad["h"][0] = 0, 1, np.inf  # 0 = 1
    bad["A"][1, 0], bad["b"][1, 0], bad["h"][1] = bad["A"][1, 1], bad["b"][1, 1] + 1e-6, np.inf
    batch = {key: np.concatenate([good[key], bad[key]]) for key in good}

    def total(center):
        distance = lambda x: jnp.sum((x - center) ** 2)
        solve = lambda parts: jaxpgd.minimize(
            distance, center, constraint=sets.Polyhedron(**parts), method=FISTA()
        )
        solution = jax.vmap(solve)(batch)
        return jnp.sum(jnp.where(solution.success, solution.x[:, 0], 0)), solution.status

    center = np.linspace(-1, 1, awkward.N)
    gradient, status = jax.jit(jax.grad(total, has_aux=True))(center)
    assert_array_equal(status, 8 * [Status.CONVERGED] + 8 * [Status.INVALID])

    twice = {key: np.concatenate([value, value]) for key, value in batch.items()}
    for i in range(awkward.N):
        shifts = np.outer(np.repeat([1e-6, -1e-6], 16), np.eye(awkward.N)[i])
        z = np.asarray(project(twice, center + shifts)[0]).reshape(2, 16, -1)
        assert np.isnan(z[:, 8:]).all()
        assert_allclose(gradient[i], np.sum(z[0, :8, 0] - z[1, :8, 0]) / 2e-6, atol=1e-7)


def test_the_derivative_respects_constraints_that_hold_without_force():
    """An equation written as two inequalities, at points that satisfy it already or do not."""
    plane = sets.Polyhedron(G=[[1.0, 2.0, 2.0], [-2.0, -4.0, -4.0]], h=[3.0, -6.0], lower=-5.0)
    points = np.array([[1.0, 0.5, 0.5], [3.0, 0.0, 0.0], [2.0, 2.0, 2.0], [0.0, 0.0, 0.0]])
    normal = np.array([1, 2, 2]) / 3
    for jacobian in jax.jit(jax.vmap(jax.jacrev(plane.project)))(points):
        assert_allclose(jacobian, np.eye(3) - np.outer(normal, normal), atol=1e-13)


def test_many_variables_need_only_a_factor_as_large_as_the_rows():
    x = np.random.default_rng(0).normal(size=20_000) / 100
    simplex = sets.Polyhedron(A=np.ones((1, x.size)), b=1.0, lower=0.0)
    assert_allclose(simplex.project(x), sets.Simplex().project(x), atol=1e-14)


def test_absent_parts_and_pytrees():
    x = {"a": np.array([3.0, -1.0]), "b": 2.0}
    assert_array_equal(sets.Polyhedron().project(x["a"]), x["a"])
    no_rows = sets.Polyhedron(A=np.zeros((0, 3)), b=np.zeros(0), upper={"a": 1.0, "b": 5.0})
    assert_array_equal(no_rows.project(x)["a"], [1, -1])
    assert sets.Polyhedron(G=np.zeros((1, 0)), h=[1.0]).contains(np.zeros(0))
    assert not sets.Polyhedron(G=np.zeros((1, 0)), h=[-1.0]).contains(np.zeros(0))


def test_contains_measures_distance_whatever_the_scale_of_a_row():
    half = sets.Polyhedron(G=[[1e-6, 0.0]], h=[1e-6], lower=0.0)
    assert half.contains(np.array([1.0, 5.0]))
    assert not half.contains(np.array([1.001, 5.0]))
    assert not half.contains(np.array([1.0, -0.001]))
    assert half.contains(np.array([1.001, -0.001]), tol=0.002)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"A": np.eye(2)}, "both A and b"),
        ({"h": [1.0]}, "both G and h"),
        ({"G": np.eye(3), "h": 1.0}, r"G must have shape \(rows, 2\)"),
        ({"A": np.eye(2), "b": np.ones(3)}, r"b must have shape \(2,\)"),
        ({"A": np.eye(2), "b": [1.0, np.inf]}, "b must be finite"),
        ({"G": np.eye(2), "h": -np.inf}, "h must be above -inf"),
        ({"lower": 1.0, "upper": 0.0}, "lower must not exceed upper"),
    ],
)
def test_bad_input_names_its_cause(parts, message):
    with pytest.raises(ValueError, match=message):
        sets.Polyhedron(**parts).project(np.zeros(2))


def test_what_would_exhaust_memory_is_refused_when_traced():
    spec = lambda *shape: jax.ShapeDtypeStruct(shape, float)
    project = lambda G, x: sets.Polyhedron(G=G, h=1.0).project(x)
    with pytest.raises(ValueError, match="sparse solver"):
        jax.eval_shape(project, spec(20_000, 10_000), spec(10_000))
    batch = jax.vmap(jax.vmap(project, (None, 0)), (None, 0))
    assert jax.eval_shape(batch, spec(1000, 500), spec(16, 16, 500)).shape == (16, 16, 500)
    with pytest.raises(ValueError, match=r"batch of 10000 .*jaxpgd\.batched"):
        jax.eval_shape(batch, spec(1000, 500), spec(100, 100, 500))
