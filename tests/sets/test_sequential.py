"""The four operators that pool runs, on long and on adversarial sequences."""

import jax
import numpy as np
import pytest
from scipy.optimize import isotonic_regression

from jaxpgd import penalties, sets
from tests.operators.checks import check_slopes, close, f32

N = 3000
DTYPES = pytest.mark.parametrize("dtype", [np.float32, np.float64])
prox = jax.jit(jax.vmap(penalties.Penalty.prox, (None, 0, None)))


def sequences(dtype, n=N):
    normal, ramp = np.random.default_rng(0).normal(size=n), np.linspace(0, 1, n)
    zigzag, outlier = ramp * (-1) ** np.arange(n), np.append(ramp[1:], -n)
    rows = [normal, normal.round(), normal.cumsum(), ramp, -ramp, 1e-20**ramp, 1 + 0 * ramp]
    return np.array([*rows, zigzag, outlier, 1e4 + normal + 3 * ramp], dtype)


def rounding(x):
    return 16 * np.finfo(x.dtype).eps * np.abs(x).max()


def isotonic(y):
    center = np.median(y)
    return isotonic_regression(y.astype(float) - center).x + center


@DTYPES
def test_monotone(dtype):
    rows = sequences(dtype)
    for x, p in zip(rows, np.asarray(prox(sets.Monotone(), rows, 1.0)), strict=True):
        close(p, isotonic(x), atol=rounding(x), rtol=0)
        assert np.all(np.diff(p) >= 0)


@DTYPES
def test_permutahedron_and_sorted_l1(dtype):
    rows, weights = sequences(dtype), np.linspace(0, 1, N, dtype=dtype) ** 2
    hull = np.asarray(prox(sets.Permutahedron(weights[::-1]), rows, 1.0))
    slope = np.asarray(prox(penalties.SortedL1(weights[::-1]), rows, 1.0))
    for x, p, q in zip(rows, hull, slope, strict=True):
        atol, order, by_size = rounding(np.abs(x) + 1), np.argsort(x), np.argsort(np.abs(x))
        close(p[order], x[order] - isotonic(x[order].astype(float) - weights), atol)
        shrunk = np.maximum(isotonic(np.abs(x[by_size]).astype(float) - weights), 0)
        close(q[by_size], np.sign(x[by_size]) * shrunk, atol)


@pytest.mark.parametrize("n", [2, 3, N])
def test_total_variation_has_a_dual_certificate(n):
    rows = sequences(float, n)
    for step in (1e-20, 1e-3, 0.5, 30.0, 1e300):
        result = np.asarray(prox(penalties.TotalVariation(), rows, step))
        for x, p in zip(rows, result, strict=True):
            dual, jumps, atol = np.cumsum(p - x), np.diff(p, append=p[-1]), n * rounding(x)
            assert np.abs(dual).max() <= step + atol
            close(dual[-1], 0, atol)
            moves = np.abs(jumps) > rounding(x)
            close(dual[moves], step * np.sign(jumps[moves]), atol)


def test_total_variation_in_float32():
    rows, op = sequences(np.float32), penalties.TotalVariation()
    for step in (1e-3, 0.5, 30.0, 1e30):
        pairs = np.asarray(prox(op, rows, step)), np.asarray(prox(op, rows.astype(float), step))
        for x, single, double in zip(rows, *pairs, strict=True):
            close(single, double, atol=rounding(x))


def test_large_entries_do_not_drown_small_ones():
    close(sets.Permutahedron([0, 1, 2, 3]).project(f32(1e8, 1e8, 0, -1e30)), [2.5, 2.5, 1, 0])
    close(
        sets.Monotone().project(f32(-3e38, 2, 1, 3e38, 2e38)),
        [-3e38, 1.5, 1.5, 2.5e38, 2.5e38],
        rtol=1e-6,
    )
    close(penalties.TotalVariation().prox(f32(0, 1e30, 0, 1, 9)), [1, 1e30, 1.5, 1.5, 8], rtol=1e-6)
    close(penalties.SortedL1([1e30, 0]).prox(f32(1, 2), 1e30), [0, 0])


def test_ties_where_the_map_is_smooth_have_the_true_derivative():
    ties = [[2, 2, -2, 0], [0, 0, 0, 0]]
    check_slopes(penalties.SortedL1([1, 1, 1, 1]).prox, ties)
    check_slopes(penalties.SortedL1([1, 0, 0, 0]).prox, [[5, 0, 0, 1], ties[0]])
    check_slopes(lambda x: penalties.TotalVariation().prox(x, 0.0), ties)
