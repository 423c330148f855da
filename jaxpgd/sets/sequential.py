"""Scalar loops over a sequence, for isotonic regression and total-variation denoising.

Each is a flat loop of a fixed length that writes to its buffers before reading them. A
data-dependent length under `vmap`, or a read of the old buffer, would make XLA copy the buffers on
every trip, which is quadratic.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._tracing.modes import own_code
from jaxpgd._tracing.platforms import by_platform, on_each_device
from jaxpgd._tracing.tracers import is_split


def sequential(fun: Callable[..., Array]) -> Callable[..., Array]:
    """`fun` with no derivative, which `vmap` runs one problem at a time on the CPU.

    There a loop over scalars compiles to one kernel, while a batched one may copy its buffers.
    """
    fun = own_code()(fun)  # The rule traces it again, after the call has left that.
    mapped = jax.custom_batching.custom_vmap(fun)

    @mapped.def_vmap
    def rule(size: int, batched: list[bool], *args: Array) -> tuple[Array, bool]:
        pairs = zip(args, batched, strict=True)
        stacks = [a if own else jnp.broadcast_to(a, (size, *a.shape)) for a, own in pairs]
        whole = lambda: jax.vmap(fun)(*stacks)
        if any(map(is_split, args)):
            return on_each_device(mapped, args, batched), True
        return by_platform(lambda: lax.map(lambda row: mapped(*row), stacks), whole), True

    return lambda *args: mapped(*lax.stop_gradient(args))


def sweep_back(combine: Any, items: Any, end: Array) -> Array:
    """The running results of `combine(result, item)`, from the last item to the first."""
    return lax.scan(lambda result, item: (combine(result, item),) * 2, end, items, reverse=True)[1]


def read_at(buffer: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(buffer, index, keepdims=False, allow_negative_indices=False)


def write_at(buffer: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(buffer, value, index, 0, allow_negative_indices=False)
