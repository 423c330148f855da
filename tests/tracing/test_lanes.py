"""A batch along the last axis computes what a loop over the problems does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from jaxpgd._tracing.closures import hoist, stage
from jaxpgd._tracing.compaction import run_in_chunks
from jaxpgd._tracing.control_flow import run_if
from jaxpgd._tracing.dependence import widest_own
from jaxpgd._tracing.lanes import in_lanes
from jaxpgd._tracing.primitives import anywhere

RNG = np.random.default_rng(0)
SMALL, TALL, CUBE = (RNG.normal(size=shape) for shape in [(3, 4), (30, 4), (5, 4, 6)])


def shapes(M, v):
    joined = jnp.concatenate([M.T.reshape(-1)[1:9:2], v[::-1], SMALL[0]])
    return joined, jnp.stack(jnp.split(joined, 3), 1), jnp.pad(v, 1), M[1], jnp.sort(v), M[None] * 2


def reductions(M, v):
    counts, wave = jnp.sum(M > 0, 0), jnp.exp(1j * v)
    extremes = M.max(1), M.min(), counts.max(), counts.min(), jnp.max(v[:0], initial=-3.0)
    bits = jnp.bitwise_or.reduce(counts), jnp.bitwise_and.reduce(-counts - 1)
    return (
        *extremes,
        *bits,
        jnp.any(M > 1, 1),
        jnp.all(M > -1),
        wave.sum(),
        v.prod(),
        jnp.argmax(M, 1),
    )


def products(M, v):
    own = M @ v, M.T @ M, v @ v, jnp.outer(v, v), jnp.einsum("ij,ij->j", M, M)
    shared = SMALL @ v, M @ SMALL.T, TALL @ v, M @ TALL.T, (TALL @ v) @ TALL
    return *own, *shared, jnp.einsum("aj,ijk->aik", M, CUBE), jnp.einsum("aj,ijk->jaik", M, CUBE)


def places(M, v):
    k = jnp.argmax(v)
    filled = lax.fori_loop(0, jnp.int32(3), lambda i, a: a.at[i].set(a[i] * v), M)
    written = lax.dynamic_update_slice(v, M[0, :2], (jnp.int32(1),))
    return M[:, k], v.at[k].set(0.0), filled, written, lax.dynamic_slice(v, (jnp.int32(1),), (2,))


def control(M, v):
    halve = lambda c: (c[0] + 1, run_if(c[1][0] > 0, jnp.flip, c[1] / 2))
    apart = lax.while_loop(lambda c: jnp.abs(c[1]).max() > 0.1, halve, (0, v))
    shrink = lambda c: (c[0] + 1, jnp.where(c[1] > 0.1, c[1] / 2, c[1]))
    together = lax.while_loop(lambda c: anywhere(c[1].max() > 0.1), shrink, (0, v))[1]
    chosen = lax.switch(jnp.argmax(M[:, 0]), [jnp.sin, lambda v: v, lambda _: SMALL[0]], v)
    scanned = lax.scan(lambda a, row: (jnp.tanh(a + row), a), v, M)
    return apart, together, chosen, scanned, run_if(v[0] > 0, jax.nn.softplus, v), jnp.pi


@pytest.mark.parametrize("function", [shapes, reductions, products, places, control])
def test_each_problem_gets_its_own_result(function):
    M, v = RNG.normal(size=(7, 3, 4)), RNG.normal(size=(7, 4))
    found = jax.jit(in_lanes)(stage(function, M[0], v[0]), M, v)
    for i, own in enumerate(map(jax.jit(function), M, v)):
        jax.tree.map(
            lambda a, b, i=i: assert_allclose(a[i], b, 1e-12, 1e-14, strict=True), found, own
        )


def test_shared_values_do_not_count_towards_the_size_of_a_problem():
    gram = jax.jit(lambda A, v: (A.T @ A) @ v)
    assert widest_own(hoist(lambda v: gram(TALL, v), np.ones(4)), ()) == 4
    assert widest_own(hoist(lambda v: jnp.sum(TALL * v), np.ones(4)), ()) == TALL.size


@pytest.mark.parametrize("count", [5, 33, 700])
def test_chunks_cover_any_batch_and_a_batch_of_batches(count):
    def root(a, scale):
        newton = lambda x: (x + scale * a / x) / 2
        going = lambda x: jnp.abs(x * x - scale * a).max() > 1e-12
        return run_in_chunks(lambda: lax.while_loop(going, newton, jnp.ones(3)), ())

    a, scales = RNG.uniform(0.1, 9, (count, 3)), np.array([1.0, 4.0])
    batch = jax.jit(jax.vmap(root, (0, None)))
    assert_allclose(batch(a, 2.0), np.sqrt(2 * a))
    assert_allclose(jax.vmap(batch, (None, 0))(a, scales), np.sqrt(scales[:, None, None] * a))
    assert ("tensor<3x" in batch.lower(a, 2.0).as_text().replace("<3xf", "")) == (count >= 32)
