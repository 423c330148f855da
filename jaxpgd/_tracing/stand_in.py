"""Keeps a failed problem's NaN out of the gradient of parameters that a batch shares.

A zero cotangent is not enough, because it is multiplied by the failed problem's data. Masking each
problem's share of the gradient would work, but would store one copy of the parameters per problem.
So failed problems borrow the data of one that succeeded.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._base.module import PyTree
from jaxpgd._tracing.derivative_rules import with_value
from jaxpgd._tracing.tracers import is_float, is_split, varying_axes


def stand_in(usable: Array, tree: PyTree) -> tuple[Array, PyTree]:
    """Whether any problem of the batch is usable, and `tree` with its values where this is not."""
    leaves, treedef = jax.tree.flatten(tree)
    anywhere, values = _borrow(usable, lax.stop_gradient(leaves))
    pairs = zip(leaves, values, strict=True)
    return anywhere, jax.tree.unflatten(
        treedef, [with_value(leaf, value) if is_float(leaf) else value for leaf, value in pairs]
    )


@jax.custom_batching.custom_vmap
def _borrow(usable: Array, leaves: list[Array]) -> tuple[Array, list[Array]]:
    return usable, leaves


@_borrow.def_vmap
def _borrow_in_batch(size: int, batched: Any, usable: Array, leaves: list[Array]) -> Any:
    if batched[0] and size != 0:
        take = functools.partial(_lent, usable)
        pairs = zip(leaves, batched[1], strict=True)
        leaves = [
            take(a) if own and varying_axes(usable) <= varying_axes(a) else a for a, own in pairs
        ]
    return _borrow(jnp.any(usable), leaves), (False, batched[1])


def _lent(usable: Array, leaf: Array) -> Array:
    places, first = jnp.arange(usable.shape[0]), jnp.argmax(usable)
    if not is_split(usable):
        return leaf.at[jnp.where(usable, places, first)].get(mode="promise_in_bounds")
    # A sum moves one problem between the devices, where a gather would move them all.
    either = jax.vmap(jnp.where, (0, 0, None))
    lends = jax.sharding.reshard(places == first, jax.typeof(usable).sharding)
    lent = jnp.sum(either(lends, leaf, jnp.zeros((), leaf.dtype)), axis=0, dtype=leaf.dtype)
    return either(usable, leaf, lent)
