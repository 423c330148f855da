"""The Hessian that is read from a traced function, against JAX's dense one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO, BCSR
from numpy.testing import assert_allclose

from jaxpgd._linalg.sparse.assembly import matrix_of
from jaxpgd._linalg.sparse.chain import Chain

RNG = np.random.default_rng(0)
N = 12
M = RNG.normal(size=(7, N)) * (RNG.random((7, N)) < 0.3)
PAIRS = RNG.integers(0, N, (2, 9))


def _rolled_out(x):
    stage = lambda state, u: (0.5 * state + u, state**2)
    return jnp.sum(jax.lax.scan(stage, x[0], x[1:])[1])


FUNCTIONS = {
    "linear": lambda x: jnp.sum(x),
    "entrywise": lambda x: jnp.sum(jnp.exp(x) / 3 - jnp.where(x > 0, x**3, -x * x)),
    "stencil": lambda x: jnp.sum(jnp.cosh(jnp.diff(x.reshape(3, 4).T, 2, axis=0) - x[::-1][:3])),
    "indexed": lambda x: jnp.sum(jnp.sin(x[PAIRS[0]] * x.at[2].set(1.0)[PAIRS[1]])),
    "segments": lambda x: jnp.sum(jax.ops.segment_sum(x, np.arange(N) % 5, 4) ** 4),
    "joined": lambda x: jnp.sum(jnp.concatenate([jnp.pad(x[:3], 1), jnp.roll(x, 1)]) ** 3) * x[0],
    "dense": lambda x: jnp.sum(jax.nn.softplus(M @ x)),
    "stages": lambda x: jnp.einsum("ti,ij,tj->", *(x.reshape(3, 4), M[:4, :4], x.reshape(3, 4))),
    "padded BCOO": lambda x: jnp.sum((BCOO.fromdense(M, nse=50) @ x) ** 4),
    "BCSR": lambda x: jnp.sum((BCSR.fromdense(M[:, :6], nse=30) @ x.reshape(6, 2)) ** 4),
    "low rank": lambda x: jax.nn.logsumexp(x),
    "cumsum": lambda x: jnp.sum(jnp.cumsum(x) ** 2),
    "scan": _rolled_out,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_chain_multiplies_out_to_the_hessian(name):
    @jax.jit
    def both(x):
        pull_back = jax.vjp(jax.grad(FUNCTIONS[name]), x)[1]
        chain = Chain.of(lambda v: pull_back(v)[0], x)
        return chain, chain(x), abs(chain)(abs(x)), jax.hessian(FUNCTIONS[name])(x)

    x = np.linspace(-1, 1.3, N)
    chain, product, bound, expected = jax.device_get(both(x))
    links = chain.links.data, chain.links.rows, chain.links.columns
    assert_allclose(matrix_of(links, (), (N, N), len(chain.links)).toarray(), expected, atol=1e-12)
    assert_allclose(product, expected @ x, atol=1e-12)
    assert np.all(bound >= abs(expected) @ abs(x) - 1e-12)
    if name == "entrywise":
        assert len(links[0]) == N
