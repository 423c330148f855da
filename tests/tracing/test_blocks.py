"""Blocks of a Hessian, against the matrix that JAX forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxpgd._tracing.closures import hoist
from jaxpgd._tracing.hessians import second_order
from jaxpgd._tracing.rewrites.blocks import block_of, block_size
from jaxpgd._tracing.rewrites.quadratic import with_symmetric_forms

RNG = np.random.default_rng(0)
M, A, W = RNG.normal(size=(40, 40)), RNG.normal(size=(30, 37)), RNG.normal(size=40)


def split(x):
    _, weights, offset = jnp.split(x, [2, 39])
    return jnp.sum(jnp.tanh(A @ weights + offset))


# The second entry says whether no matrix is read in full.
FUNCTIONS = {
    "a form": (lambda x: (x * W) @ M @ (x * W) / 2 + jnp.sum(jnp.exp(x)), True),
    "a form and the square of a sum": (lambda x: x @ (M @ x) + jnp.sum(x) ** 2, True),
    "least squares on a slice": (lambda x: jnp.sum((A @ x[3:] - x[0]) ** 2), True),
    "a split": (split, True),
    "a reversed vector": (lambda x: jnp.sum((M @ x[::-1]) ** 4), False),
    "a stride": (lambda x: jnp.sum(jnp.cos(M[:, :20] @ x[::2])), False),
    "a linear function": (lambda x: jnp.sum(M @ x), True),
}


@pytest.mark.parametrize("rewrite", [lambda f: f, with_symmetric_forms], ids=["plain", "symmetric"])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_block_is_that_of_the_hessian(name, rewrite):
    fun, cheap = FUNCTIONS[name]
    x, chosen = jnp.sin(W) / 4, np.array([39, 0, 1, 3, 20, 22])
    hessian = second_order(rewrite(hoist(lambda x: (fun(x), None), x)), x)[2]
    block = block_of(hessian, x, jnp.asarray(chosen))
    expected = jax.jit(jax.hessian(fun))(x)[np.ix_(chosen, chosen)]
    assert_allclose(jax.jit(jax.vmap(block))(np.eye(6)), expected, rtol=1e-11, atol=1e-11)
    assert not cheap or max(map(np.size, block.data), default=0) <= 6 * 40


def test_only_large_products_with_x_itself_have_blocks():
    size = lambda fun: block_size(hoist(lambda x: (fun(x), None), W), large=M.size)
    assert size(lambda x: x @ M @ x) > size(lambda x: jnp.sum((np.vstack([M, M]) @ x) ** 2)) > 0
    assert size(lambda x: x @ M @ jnp.flip(x)) > 0 == size(lambda x: jnp.sum(M @ jnp.flip(x)))
    assert size(lambda x: jnp.sum(jnp.exp(M * x))) == 0 == size(lambda x: x[:37] @ A.T @ W[:30])
