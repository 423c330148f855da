"""Calls that hide their programs still batch, differentiate and lower."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxpgd._tracing.platforms import by_platform
from jaxpgd._tracing.sealing import deferred, sealed

A, V = np.arange(6.0).reshape(2, 3), np.array([1.0, -2.0, 0.5])


def test_a_sealed_product_has_its_transpose_and_its_derivative_in_the_matrix():
    times = lambda A, v: sealed(lambda v: A @ v, v)
    assert_allclose(jax.linear_transpose(lambda v: times(A, v), V)(np.ones(2))[0], A.sum(0))
    assert_allclose(jax.grad(lambda A: times(A, V)[1])(A), [0 * V, V])


@pytest.mark.parametrize(("platform", "traces"), [("cpu", 0), ("cuda", 1)])
def test_a_deferred_branch_is_traced_only_for_its_platform(platform, traces):
    seen = []
    other = lambda v: seen.append(v) or jnp.cos(v)
    fun = lambda v: by_platform(lambda: jnp.sin(v), lambda: deferred(other, v, v))
    text = jax.jit(fun).trace(V).lower(lowering_platforms=(platform,)).as_text()
    assert len(seen) == traces == text.count("cosine")
