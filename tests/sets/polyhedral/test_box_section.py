import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxpgd import sets
from tests.sets.polyhedral import awkward

N, COUNT = 9, 240


@jax.jit
@jax.vmap
def project(parts, x):
    section = sets.BoxSection(*parts)
    return (z := section.project(x)), section.contains(z)


def sample(seed):
    """Ties, zero and uneven normals, infinite and equal bounds, and planes through a corner."""
    rng = np.random.default_rng(seed)
    draw = lambda *values: rng.choice(values, size=(COUNT, N))
    point = np.round(rng.normal(size=(COUNT, N)), 1) * (np.arange(COUNT) % 5 > 0)[:, None]
    lower, upper = point - draw(0, 0, 1, 0.3, np.inf), point + draw(0, 0, 1, 0.3, np.inf)
    normal = draw(0, 1, 1, -1, 0.3, -7, 1e-3)
    corner = (np.arange(COUNT) % 7 == 0)[:, None]
    lower, upper = (
        np.where(corner & (normal > 0), point, lower),
        np.where(corner & (normal < 0), point, upper),
    )
    scales = np.resize([1, 0, 1e-6, 3, 1e3, 1e8, 30, 1e20], COUNT)[:, None]
    x = scales * np.round(rng.normal(size=(COUNT, N)), 1)
    return (lower, upper, normal, np.sum(normal * point, axis=1)), x


@pytest.mark.parametrize(("dtype", "accuracy"), [("float64", 1e-13), ("float32", 1e-5)])
def test_the_optimality_conditions_hold(dtype, accuracy):
    parts, points = sample(0)
    points = points.astype(dtype)
    z, inside = project(parts, points)
    for x, nearest, *part in zip(points.astype(float), np.asarray(z, float), *parts, strict=True):
        lower, upper, normal, offset = part
        rows = {"A": normal[None], "b": offset[None], "G": np.zeros((0, N)), "h": np.zeros(0)}
        assert (
            max(awkward.errors(x, nearest, accuracy, **rows, lower=lower, upper=upper)) <= accuracy
        )
    assert inside.all()


def test_distant_points_masks_and_a_plane_that_misses():
    capped = jax.jit(
        lambda offset, x: sets.BoxSection(0, 0.75, 1, offset).project(np.float32(1) * x)
    )
    point = lambda *entries: np.array(entries, np.float32)
    assert_allclose(capped(1.0, point(1e8, 1e8, 0)), [0.5, 0.5, 0])
    assert_allclose(capped(1.0, point(3e30, 1e30, -1e30)), [0.75, 0.25, 0])
    assert_allclose(capped(1.0, point(0, -np.inf, 0)), [0.5, 0, 0.5])
    assert np.isnan(capped(1.0, point(0, -np.inf, -np.inf))).all()
    assert np.isnan(capped(2.3, point(0, 0, 0))).all()


def test_derivatives_at_a_vertex_and_with_a_mask():
    top_two = lambda x, total: sets.BoxSection(0.0, 1.0, 1.0, total).project(x)
    jacobians = jax.jit(jax.jacrev(top_two, (0, 1)))
    in_x, in_total = jacobians(np.array([9.0, 5.0, 1.0, -np.inf]), 2.0)
    assert_allclose(in_x, 0)
    assert_allclose(np.sort(in_total), [0, 0, 0, 1])
    in_x, in_total = jacobians(np.array([9.0, 1.0, 1.2, -np.inf]), 2.0)
    assert_allclose(in_x[1], [0, 0.5, -0.5, 0])
    assert_allclose(in_total, [0, 0.5, 0.5, 0])
