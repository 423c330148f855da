import jax
import numpy as np
import pytest

from jaxpgd import sets
from tests.operators.checks import close, f32

project = jax.jit(jax.vmap(sets.Simplex.project, (None, 0)))
SIZES = [3, 16, 40, 4999]


def by_sorting(x, radius):
    x = x.astype(float) - x.max()
    descending = np.sort(x)[::-1]
    return np.maximum(x - np.max((descending.cumsum() - radius) / np.arange(1, x.size + 1)), 0)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_agrees_with_sorting(size, dtype):
    rng = np.random.default_rng(0)
    normal, ramp = rng.normal(size=size), np.linspace(0, 1, size)
    masked = np.where(ramp < 0.7, -np.inf, normal)
    rows = [normal, normal / size, ramp, -(1e-30**ramp), 0 * ramp, normal.round(), masked]
    rows = np.array([*rows, 1e8 + 0 * ramp, normal - 1e5, 3e38 * (2 * ramp - 1)], dtype)
    for radius in (1.0, 0.0, 1e-6, 1e6):
        result = np.asarray(project(sets.Simplex(radius), rows))
        eps = np.finfo(dtype).eps
        close(result, [by_sorting(row, radius) for row in rows], atol=4 * eps * radius, rtol=0)
        close(result.sum(axis=1, dtype=float), radius, atol=0, rtol=16 * eps * np.sqrt(size))

    rows[0, -1], rows[1, 0], rows[2] = np.nan, np.nan, -np.inf
    result = np.asarray(project(sets.Simplex(1.0), rows))
    assert np.isnan(result[:3]).all()
    assert np.isfinite(result[3:]).all()


@pytest.mark.parametrize("size", [40, 640])
def test_any_warm_start_gives_the_same_projection(size):
    run = jax.jit(sets.Simplex(2.0)._prox_from)
    for spread in (1e-3, 0.1, 1.0, 100.0):
        x = spread * np.random.default_rng(0).normal(size=size)
        expected = by_sorting(x, 2.0)
        for warm in (np.nan, 0.0, 1e-300, 1e-3, np.inf, *expected.max() * np.array([0.9, 1, 1.1])):
            result, peak = run(x, 1.0, np.float64(warm))
            close(result, expected, atol=1e-15)
            close(peak, expected.max())


def test_a_masked_entry_has_no_derivative_and_spoils_none():
    jacobian = jax.jacobian(sets.Simplex().project)(f32(0.6, 0.3, -np.inf))
    close(jacobian, [[0.5, -0.5, 0], [-0.5, 0.5, 0], [0, 0, 0]])


def test_a_huge_radius_does_not_overflow():
    close(sets.Simplex(3e38).project(f32(3e38, 3e38, 3e38)), [1e38] * 3, rtol=1e-6)
