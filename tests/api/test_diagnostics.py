"""`gradient_mapping` and `curvature`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxpgd import curvature, gradient_mapping, penalties, sets
from tests.methods.problems import shrink, spectrum_matrix


def form(x, Q):
    return x @ Q @ x / 2


def test_gradient_mapping_on_a_pytree():
    x = {"a": np.array([1.0, -0.1]), "b": np.float32(3.0)}
    fun = lambda x, c: (c * (jnp.sum(x["a"] ** 2) + x["b"] ** 2), None)
    found = gradient_mapping(fun, x, 0.5, (0.5,), penalty=penalties.L1(0.4), has_aux=True)
    assert found["b"].dtype == np.float32
    for key in x:
        assert_allclose(found[key], (x[key] - shrink(x[key] / 2, 0.2)) / 0.5, rtol=1e-6)


def test_gradient_mapping_refuses_bad_input():
    with pytest.raises(ValueError, match="step must be positive"):
        gradient_mapping(jnp.sum, jnp.ones(2), 0.0)
    traced = jax.jit(lambda t, r: gradient_mapping(jnp.sum, 3.0, t, constraint=sets.Box(0, r)))
    assert_allclose([traced(1.0, 5.0), traced(-1.0, 5.0), traced(1.0, -5.0)], [1, np.nan, np.nan])


@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-13), (np.float32, 1e-5)])
def test_curvature_is_exact_on_small_problems(dtype, tol):
    rng, spread = np.random.default_rng(0), np.logspace(-6, 0, 12)
    spectra = [spread, 1e30 * spread, 1e-25 * spread, np.ones(12), np.repeat([0.0, 2.0], 6)]
    spectra = np.array([*spectra, np.linspace(-3, 1, 12), np.zeros(12)])
    matrices = np.array([spectrum_matrix(rng, s) for s in spectra] + [np.full((12, 12), np.nan)])
    L, mu = jax.vmap(lambda Q: curvature(form, jnp.zeros(12, dtype), (Q,)))(matrices.astype(dtype))
    size = np.abs(spectra).max(axis=1)
    assert L.dtype == dtype and np.isnan([L[-1], mu[-1]]).all()
    assert np.all(np.abs(L[:-1] - size) <= tol * size)
    assert np.all(np.abs(mu[:-1] - spectra.min(axis=1)) <= tol * size)


def test_curvature_errs_inwards_on_large_problems():
    weights = np.linspace(1, 100, 5000)
    L, mu = curvature(lambda x: jnp.sum(weights * x**2) / 2, jnp.ones(5000))
    assert 99.95 < L <= 100 and 1 <= mu < 1.05


def test_curvature_has_first_derivatives():
    constants = lambda x: curvature(lambda x: jnp.sum(x**3), x)
    L, mu = jax.jit(jax.jacrev(constants))(np.array([1.0, 2.0, 3.0]))
    assert_allclose([L, mu], [[0, 0, 6], [6, 0, 0]], atol=1e-12)


def test_curvature_refuses_bad_input():
    with pytest.raises(ValueError, match="steps must be a whole number"):
        curvature(jnp.sum, jnp.ones(2), steps=0)
    with pytest.raises(ValueError, match="no entries"):
        curvature(jnp.sum, jnp.ones(0))
