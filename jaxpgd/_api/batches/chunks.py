"""A batch on one device, a chunk at a time."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._api.batches.progress import Progress
from jaxpgd._base.module import PyTree
from jaxpgd._engine.solve import SOLUTION
from jaxpgd._tracing.closures import Closure, hoist
from jaxpgd._tracing.derivative_rules import with_value
from jaxpgd._tracing.tracers import is_float, vary, varying_axes

# The bytes of mapped arguments in a chunk, and the fewest and most problems. A CPU wants its chunk
# in cache and small enough that few problems wait for a hard one; an accelerator wants to be full.
_CPU = (2**17, 4, 64)
_ACCELERATOR = (2**28, 1, 2**15)


def default_chunk_size(batch: list[Array], platform: str) -> int:
    """A chunk size that suits these mapped arguments on this back end."""
    budget, fewest, most = _CPU if platform == "cpu" else _ACCELERATOR
    each = sum(math.prod(leaf.shape[1:]) * leaf.dtype.itemsize for leaf in batch)
    return min(max(budget // max(each, 1), fewest), most)


def map_in_chunks(
    solve: Callable[[list[Array]], PyTree], batch: list[Array], limit: int, bar: Progress | None
) -> PyTree:
    """`jax.vmap(solve)(batch)`, on at most `limit` problems at once."""
    count = len(batch[0])
    chunks = -(-count // limit)
    size = -(-count // chunks)
    like = jax.eval_shape(lambda batch: [leaf[:size] for leaf in batch], batch)
    return _scan(hoist(jax.vmap(solve), like), batch, size, bar)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _scan(solve: Closure, batch: list[Array], size: int, bar: Progress | None) -> PyTree:
    """The last chunk overlaps the one before it, so one program serves all and nothing is padded.

    `lax.map` would compile the solve again for a remainder, and copy the batch to split it off.
    """
    count = len(batch[0])
    chunks = -(-count // size)

    def stacked(leaf: Array) -> Array:
        if count % size:
            leaf = jnp.concatenate([leaf[: (chunks - 1) * size], leaf[count - size :]])
        return leaf.reshape(chunks, size, *leaf.shape[1:])

    # The backward pass keeps only the solutions, and rebuilds each chunk's Hessians from them.
    policy = jax.checkpoint_policies.save_only_these_names(SOLUTION)

    @functools.partial(jax.checkpoint, policy=policy, prevent_cse=False)
    def solve_chunk(start: Array, carriers: list[Any]) -> list[Array]:
        # Values are read in place. Derivatives go through the scan's own inputs, because the
        # transpose of a slice would touch the whole batch for every chunk.
        chunk = [lax.dynamic_slice_in_dim(lax.stop_gradient(a), start, size) for a in batch]
        pairs = zip(carriers, chunk, strict=True)
        return jax.tree.leaves(solve([a if c is None else with_value(c, a) for c, a in pairs]))

    def step(carry: tuple[Array, list[Array]], carriers: list[Any]) -> tuple[Any, None]:
        index, results = carry
        start = jnp.minimum(index * size, count - size)
        pairs = zip(results, solve_chunk(start, carriers), strict=True)
        results = [lax.dynamic_update_slice_in_dim(old, new, start, 0) for old, new in pairs]
        if bar is not None:
            bar.note(index, chunks)
        return (index + 1, results), None

    def blank(like: Any) -> Array:
        return vary(jnp.zeros((count, *like.shape[1:]), like.dtype), varying_axes(like))

    blanks = [blank(like) for like in solve.program.results]
    carriers = [stacked(leaf) if is_float(leaf) else None for leaf in batch]
    (_, results), _ = lax.scan(step, (jnp.int32(0), blanks), carriers, length=chunks)
    return solve.program.treedef.unflatten(results)
