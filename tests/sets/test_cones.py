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
