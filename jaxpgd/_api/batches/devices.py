"""A batch split over the devices of a mesh."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from jaxpgd._base.module import PyTree
from jaxpgd._tracing.cache import compiled
from jaxpgd._tracing.closures import Closure, hoist


def map_over_devices(
    local: Callable[[list[Array], list[Array]], PyTree],
    batch: list[Array],
    shared: list[Array],
    mesh: Any,
) -> PyTree:
    """`local(part, shared)` on each device's part of the batch, joined along the first axis."""
    count = len(batch[0])
    spare = -count % mesh.size
    kinds = zip(mesh.axis_names, mesh.axis_types, strict=True)
    explicit = tuple(name for name, kind in kinds if kind == AxisType.Explicit)
    # Explicit axes lead, so that the split that a type shows is the outer one.
    split = PartitionSpec((*explicit, *(a for a in mesh.axis_names if a not in explicit)))

    def placed(tree: PyTree, *spec: Any) -> PyTree:
        """Automatic axes are the compiler's to place. Explicit ones are part of the type."""
        sharding = NamedSharding(mesh.abstract_mesh, PartitionSpec(*spec))
        return jax.sharding.reshard(tree, sharding) if explicit else tree

    def padded(leaf: Array) -> Array:
        # With a real problem: one of zeros might never converge, or might put NaN in a gradient.
        return jnp.concatenate([leaf, jnp.repeat(leaf[-1:], spare, axis=0)])

    def whole(batch: list[Array], shared: list[Array]) -> PyTree:
        if spare:
            batch = [padded(leaf) for leaf in placed(batch)]
        # Unchecked, `solve` needs no casts in its loops, and shared cotangents are summed once.
        results = jax.shard_map(
            local, mesh=mesh, in_specs=(split, PartitionSpec()), out_specs=split, check_vma=False
        )(placed(batch, explicit), placed(shared))
        return jax.tree.map(lambda leaf: leaf[:count], placed(results)) if spare else results

    return _call(hoist(whole, batch, shared), batch, shared)


def explicit_mesh(batch: list[Array]) -> Any:
    """The mesh over which the batch's type says that it is split, or None."""
    shardings = (jax.typeof(leaf).sharding for leaf in batch)
    return next((s.mesh for s in shardings if s.spec and s.spec[0] is not None), None)


@compiled()
def _call(function: Closure, *args: PyTree) -> PyTree:
    return function(*args)
