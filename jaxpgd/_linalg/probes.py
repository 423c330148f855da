"""Fixed vectors that look random, and the power method that starts from one."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpgd._linalg.conjugate_gradients import Product
from jaxpgd._linalg.vectors import divide, norm
from jaxpgd._tracing.control_flow import while_loop


def probes(count: int, size: int, dtype: np.dtype) -> Array:
    """Fixed rows that look random: entries of either sign with magnitudes in (0.5, 1.5).

    An integer hash stands in for `jax.random`, which is slow to compile.
    """
    return probe_row(jnp.arange(count)[:, None], size, dtype)


@functools.partial(jax.jit, static_argnums=(1, 2))
def probe_row(index: Array, size: int, dtype: np.dtype) -> Array:
    """One row of `probes`."""
    bits = index.astype(jnp.uint32) * np.uint32(size) + jnp.arange(1, size + 1, dtype=jnp.uint32)
    for multiplier in (0x9E3779B1, 0x85EBCA77, 0xC2B2AE3D):
        bits = bits * np.uint32(multiplier)
        bits = bits ^ (bits >> 15)
    uniform = (bits >> 8).astype(dtype) / 2**23 - 1
    return uniform + jnp.where(uniform < 0, -0.5, 0.5)


def spectral_radius(product: Product, like: Array, steps: int = 6) -> Array:
    """An estimate from below of the largest eigenvalue in magnitude, by the power method."""

    def power(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        v, length, k = carry
        image = product(divide(v, length))
        return image, norm(image), k + 1

    v = probes(1, like.size, like.dtype).reshape(like.shape) + jnp.zeros_like(like)
    start = (v, jnp.asarray(like.size**0.5, like.dtype), jnp.int32(0))
    return while_loop(lambda carry: carry[2] < steps, power, start)[1]
