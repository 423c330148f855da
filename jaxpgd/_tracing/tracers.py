"""What is known of a value while it is traced: whether it is concrete, and where it varies."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._base.module import PyTree


def is_concrete(tree: PyTree) -> bool:
    """Whether the values are known now, rather than traced."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staging() -> bool:
    """Whether operations are being recorded for a program, as under `jit`, and not run."""
    return not is_concrete(lax.bitwise_not(False))


def is_float(leaf: Any) -> bool:
    """Whether `leaf` can have a derivative."""
    return jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact)


def in_a_mesh() -> bool:
    """Whether work may be spread over several devices."""
    return not jax.sharding.get_abstract_mesh().empty


def is_spread() -> bool:
    """Whether values have places on a mesh, which every operation must then respect.

    They have none in an unchecked `shard_map` over all axes, where each device is on its own.
    """
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty or len(mesh.manual_axes) < len(mesh.axis_names):
        return not mesh.empty
    cast = jax.make_jaxpr(lambda: lax.pcast(jnp.zeros(()), mesh.manual_axes, to="varying"))
    return bool(varying_axes(cast().out_avals))


def is_placed(leaf: Any) -> bool:
    """Whether an array, or a type of one, may be spread over several devices."""
    aval = leaf if isinstance(leaf, jax.core.ShapedArray) else jax.typeof(leaf)
    return is_spread() if in_a_mesh() else not aval.sharding.mesh.empty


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


def on_the_mesh(leaf: Array) -> Array:
    """`leaf`, replicated if it is a constant that has no mesh, which `vmap` could not split."""
    stray = jax.sharding.get_abstract_mesh().explicit_axes and jax.typeof(leaf).sharding.mesh.empty
    return jax.sharding.reshard(leaf, jax.P()) if stray else leaf


def is_split(leaf: Array) -> bool:
    """Whether the first axis lies along an explicit axis of a mesh."""
    return any(axes is not None for axes in jax.typeof(leaf).sharding.spec[:1])


def mesh_of(tree: PyTree) -> contextlib.AbstractContextManager[Any]:
    """The context of the explicit mesh that traced arrays are on, unless the user has set one."""
    tracers = [leaf for leaf in jax.tree.leaves(tree) if not is_concrete(leaf)]
    meshes = [m for leaf in tracers if (m := jax.typeof(leaf).sharding.mesh).explicit_axes]
    if meshes and not in_a_mesh():
        return jax.sharding.use_abstract_mesh(meshes[0])
    return contextlib.nullcontext()
