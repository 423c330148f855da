"""Expensive work under `vmap`, done only for the problems that need it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._core.closure import Closure, hoist
from jaxpgd._core.loops import Carry, anywhere, run_if

# How many numbers the widest value of a chunk may hold, so that a chunk's work stays in cache.
_CHUNK_ENTRIES = 2**16
_SMALLEST_CHUNK = 16


def run_where(condition: Array, update: Callable[[Carry], Carry], value: Carry) -> Carry:
    """`run_if` for work without derivatives, which a batch does a chunk at a time.

    The problems for which `condition` holds are gathered first. So memory is bounded, and a slow
    problem delays only its chunk. Accelerators and meshes take the batch whole.
    """
    if jax.default_backend() != "cpu" or not jax.sharding.get_abstract_mesh().empty:
        return run_if(condition, update, value)
    return _run_where(condition, hoist(update, value), value)


@jax.jit
def _whole(condition: Array, update: Closure, value: Any) -> Any:
    return run_if(condition, update, value)


_run_where = jax.custom_batching.custom_vmap(lambda *args: _whole(*args))


@_run_where.def_vmap
def _in_chunks(size: int, batched: Any, condition: Array, update: Closure, value: Any) -> Any:
    spread = lambda leaf, own: leaf if own else jnp.broadcast_to(leaf, (size, *jnp.shape(leaf)))
    condition, value = jax.tree.map(spread, (condition, value), (batched[0], batched[2]))
    axes = jax.tree.map(lambda own: 0 if own else None, batched[1])
    everywhere = jax.tree.map(lambda _: True, value)
    chunk = max(_SMALLEST_CHUNK, _CHUNK_ENTRIES // max(update.program.widest(), 1))
    if size <= chunk or not jax.typeof(condition).sharding.mesh.empty:
        return jax.vmap(_whole, (0, axes, 0))(condition, update, value), everywhere

    # The padding points past the end: it reads the last problem, and writes nothing.
    (order,) = jnp.nonzero(condition, size=size + chunk, fill_value=size)

    def run_chunk(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        first, value = carry
        rows = lax.dynamic_slice_in_dim(order, first, chunk)
        take = lambda leaf, own=True: leaf.at[rows].get(mode="clip") if own else leaf
        part = jax.tree.map(take, update, batched[1]), jax.tree.map(take, value)
        new = jax.vmap(Closure.__call__, (axes, 0))(*part)
        return first + chunk, jax.tree.map(lambda a, b: a.at[rows].set(b, mode="drop"), value, new)

    pending = lambda carry: order[carry[0]] < size
    run = lambda value: lax.while_loop(pending, run_chunk, (jnp.int32(0), value))[1]
    return lax.cond(anywhere(jnp.any(condition)), run, lambda value: value, value), everywhere
