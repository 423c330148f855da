"""The default method on small quadratics in a box, whose face it finds by pivots."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxpgd
from jaxpgd import Status, sets

COUNT, ROWS, SIZE = 40, 30, 12


def fit(A, b, lower, upper, x0, **options):
    fun = lambda x: jnp.sum((A @ x - b) ** 2)
    return jaxpgd.minimize(fun, x0, constraint=sets.Box(lower, upper), **options)


batch = jax.jit(jax.vmap(fit))


def problems(seed):
    """Correlated columns in raw units, with bounds of every kind."""
    rng = np.random.default_rng(seed)
    units = 10 ** rng.uniform(-3, 3, (COUNT, SIZE))
    A = np.cumsum(rng.normal(size=(COUNT, ROWS, SIZE)), axis=2) / units[:, None]
    lower, upper = (units * rng.choice(ends, units.shape) for ends in ([-np.inf, 0], [0.1, np.inf]))
    return A, 5 * rng.normal(size=(COUNT, ROWS)), lower, upper, units


def by_scipy(A, b, lower, upper, units):
    found = scipy.optimize.lsq_linear(A * units, b, (lower / units, upper / units), "bvls", 1e-14)
    return found.x


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-10), (np.float32, 1e-3)])
def test_bounded_least_squares_take_a_step_or_two(dtype, error):
    *given, units = problems(0)
    found = batch(*(a.astype(dtype) for a in (*given, 0 * units)))
    assert found.success.all() and np.median(found.steps) <= 2
    assert_allclose(found.x / units, list(map(by_scipy, *given, units)), atol=error)


def test_a_warm_start_takes_one_step():
    A, b, *bounds, units = problems(1)
    first, b = batch(A, b, *bounds, 0 * units), b * (1 + 1e-4 * np.cos(np.arange(ROWS)))
    warm = batch(A, b, *bounds, first.x)
    assert_allclose(warm.x / units, list(map(by_scipy, A, b, *bounds, units)), atol=1e-10)
    assert np.all(warm.steps == 1)


def test_singular_and_broken_problems_need_no_pivots():
    A, b, lower, upper, units = problems(2)
    A[:8, :, 0], A[8, :, 3], b[9, 0], lower[10] = A[:8, :, 1], 0, np.nan, np.inf
    found = batch(A, b, lower, upper, 0 * units)
    assert list(found.status[9:11]) == [Status.NONFINITE, Status.INVALID]
    for i in [*range(9), *range(11, COUNT)]:
        x = by_scipy(A[i], b[i], lower[i], upper[i], units[i]) * units[i]
        assert found.success[i]
        assert_allclose(found.value[i], np.sum((A[i] @ x - b[i]) ** 2), rtol=1e-8)


def test_every_step_is_feasible_and_lower():
    A, b, lower, upper, units = (a[0] for a in problems(3))
    found = fit(A, b, lower, upper, 0 * units, history="iterates", max_steps=50)
    x = found.history.x[: found.steps]
    assert found.success and found.steps > 0 and np.all((lower <= x) & (x <= upper))
    assert np.all(np.diff(np.sum((x @ A.T - b) ** 2, axis=1), prepend=b @ b) <= 0)
