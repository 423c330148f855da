"""Assertions that the tests of single operators share."""

import jax
import numpy as np
from numpy.testing import assert_allclose


def close(actual, expected, atol=1e-12, rtol=1e-12):
    """`assert_allclose`, except that NaN equals nothing."""
    assert_allclose(actual, expected, atol=atol, rtol=rtol, equal_nan=False)


def f32(*values):
    return np.array(values, np.float32)


def check_slopes(fun, points, atol=1e-6, h=1e-6):
    """Check forward and reverse mode against central differences, and return the values."""

    @jax.jit
    def both(x, direction):
        value, tangent = jax.jvp(fun, (x,), (direction,))
        return value, tangent, jax.vjp(fun, x)[1](tangent)[0]

    rng, values = np.random.default_rng(0), []
    for x in points:
        x, direction = np.asarray(x, float), rng.normal(size=np.shape(x))
        value, tangent, pulled = map(np.asarray, both(x, direction))
        ahead, behind = (np.asarray(both(x + s * direction, direction)[0]) for s in (h, -h))
        close(tangent, (ahead - behind) / (2 * h), atol)
        close(np.vdot(pulled, direction), np.vdot(tangent, tangent), atol=atol, rtol=1e-9)
        values.append(value)
    return values
