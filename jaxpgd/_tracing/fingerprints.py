"""A checksum of a traced function and its data, by which a later call can tell that they differ."""

import zlib

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpgd._base.module import PyTree
from jaxpgd._tracing.closures import Closure

_MIXERS = np.array([[0x9E3779B1, 0x85EBCA77], [0xC2B2AE3D, 0x27D4EB2F]], np.uint32)


def fingerprint(tree: PyTree) -> Array:
    """64 bits, as two integers. They cover the Python numbers that are compiled into a closure."""
    parts = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Closure))
    text = "".join(str(part.program.jaxpr) for part in parts if isinstance(part, Closure))
    found, count = jnp.full(2, np.uint32(zlib.crc32(text.encode()))), 0
    for words in map(_words, lax.stop_gradient(jax.tree.leaves(tree))):
        places, count = np.uint32(count) + lax.iota(np.uint32, words.size), count + words.size
        mixed = words + _MIXERS[0][:, None] * (places + 1)
        for mixers in _MIXERS:
            mixed = (mixed ^ (mixed >> 15)) * mixers[:, None]
        found += jnp.sum(mixed ^ (mixed >> 16), axis=1, dtype=np.uint32)
    return found


def _words(leaf: Array) -> Array:
    if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        leaf = jax.random.key_data(leaf)
    leaf = jnp.ravel(leaf)
    return (leaf if leaf.dtype.itemsize >= 4 else leaf.astype(np.float32)).view(np.uint32)
