import itertools

import jax
import numpy as np
import pytest

from jaxpgd import along_axis, sets
from tests.operators.checks import check_slopes, close, f32


def test_second_order_cone_in_each_region():
    x = np.array([[5, 3, 4], [-5, 3, 4], [0, 3, 4], [2, 0, 0], [-2, 0, 0]])
    expected = [[5, 3, 4], [0, 0, 0], [2.5, 1.5, 2], [2, 0, 0], [0, 0, 0]]
    close(along_axis(sets.SecondOrderCone()).project(x), expected)
    check_slopes(sets.SecondOrderCone().project, x[2:])
    close(sets.SecondOrderCone().project(f32(3e38, 3e38, 3e38))[1], 2.56066e38, rtol=1e-5)


def exponential_points():
    values = [0, *np.outer([1, -1], [1e-30, 1e-9, 1e-3, 0.03, 0.4, 1, 50]).ravel()]
    random = np.random.default_rng(0).normal(size=(2000, 3))
    return np.concatenate([list(itertools.product(values, repeat=3)), random])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_exponential_cone_splits_each_point_between_the_cone_and_its_polar(dtype):
    """Moreau's decomposition, with the polar tested against a dense fan of the cone's rays."""
    x, cone = exponential_points().astype(dtype), sets.ExponentialCone()
    p, J = jax.jit(jax.vmap(lambda x: (cone.project(x), jax.jacrev(cone.project)(x))))(x)
    size = np.maximum(np.abs(x).max(axis=1, keepdims=True), 1e-30).astype(float)
    x, p, J, tol = x / size, np.asarray(p) / size, np.asarray(J), 32 * np.finfo(dtype).eps

    a, b, c = (p + tol * np.array([-1, 1, 1])).T
    assert np.all(a <= b * np.log(c / b))
    close(np.sum(p * (x - p), axis=1), 0, atol=tol)
    r = np.concatenate([-np.geomspace(40, 1e18, 200), np.linspace(-40, 40, 2001)])
    rays = np.stack([r, np.ones_like(r), np.exp(r)])
    assert np.max((x - p) @ (rays / np.linalg.norm(rays, axis=0))) <= tol

    close(J, J.transpose(0, 2, 1), atol=300 * tol)
    close(np.linalg.eigvalsh(J), 0.5, atol=0.5 + 300 * tol)
    close(np.einsum("nij,nj->ni", J, x), p, atol=300 * tol)


def test_exponential_cone_derivatives_in_each_region():
    flat = [[-1, -1, 1], [-1, -1, -1], [0.01, -1, 1], [-1, 0.01, -1]]
    curved = [[1, 0, 0], [0, 1, 0], [0.1, -1, 1], [-1, 0.1, -1]]
    check_slopes(sets.ExponentialCone().project, [[0, 1, 2], [1, 0, -1], *flat, *curved])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_power_cone_splits_each_point_between_the_cone_and_its_polar(dtype):
    rng, tol = np.random.default_rng(0), 64 * np.finfo(dtype).eps
    x = rng.normal(size=(4000, 3)) * 10 ** (
        rng.uniform(-12, 0, (4000, 3)) * (rng.random((4000, 3)) < 0.3)
    )
    x = (x * (rng.random(x.shape) < 0.9)).astype(dtype)
    p = rng.choice([0.02, 0.3, 0.5, 0.8, 0.98], len(x)).astype(dtype)
    project = lambda x, p: sets.PowerCone(p).project(x)
    both = lambda x, p: (project(x, p), *jax.jacrev(project, (0, 1))(x, p))
    z, J, in_p = map(np.float64, jax.jit(jax.vmap(both))(x, p))
    size = np.maximum(np.abs(x).max(axis=1, keepdims=True), 1e-30).astype(float)
    p, z, dual = p.astype(float), z / size, (z - x) / size
    for a, b, c in z.T, (dual[:, 0] / p, dual[:, 1] / (1 - p), dual[:, 2]):
        assert np.all((a + tol / p) ** p * (b + tol / (1 - p)) ** (1 - p) >= np.abs(c) - tol)
    close(np.sum(z * dual, axis=1), 0, atol=tol)
    assert np.isfinite(in_p).all()
    assert np.all(np.abs(np.linalg.eigvalsh(J + J.mT) - 1) <= 1 + tol**0.5)
