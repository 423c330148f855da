"""What is known of a value while it is traced: whether it is concrete, and where it varies."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._base.module import PyTree


def is_concrete(tree: PyTree) -> bool:
    """Whether the values are known now, rather than traced."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_float(leaf: Any) -> bool:
    """Whether `leaf` can have a derivative."""
    return jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact)


def varying_axes(tree: PyTree) -> frozenset[str]:
    """The axes of an enclosing `shard_map` along which any array, or type of one, differs."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    leaves = jax.tree.leaves(tree)
    types = [jax.typeof(leaf) if isinstance(leaf, Array) else leaf for leaf in leaves]
    types = [aval for aval in types if isinstance(aval, jax.core.ShapedArray)]
    return frozenset().union(*(aval.manual_axis_type.varying for aval in types))


def vary(leaf: Array, axes: frozenset[str]) -> Array:
    """`leaf`, typed as differing between devices along `axes`."""
    missing = tuple(sorted(axes - varying_axes(leaf)))
    return lax.pcast(leaf, missing, to="varying") if missing else leaf
