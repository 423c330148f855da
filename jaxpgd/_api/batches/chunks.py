"""A batch on one device, a chunk at a time."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._api.batches.progress import ProgressBar
from jaxpgd._base.module import PyTree
from jaxpgd._engine.solve import SOLUTION
from jaxpgd._tracing.cache import compiled
from jaxpgd._tracing.closures import Closure, hoist
from jaxpgd._tracing.compaction import even_part
from jaxpgd._tracing.derivative_rules import with_value
from jaxpgd._tracing.platforms import by_platform
from jaxpgd._tracing.tracers import is_float, vary, varying_axes

# The bytes of mapped arguments in a chunk, and the fewest and most problems. A CPU wants its chunk
# in cache and small enough that few problems wait for a hard one; an accelerator wants to be full.
_ON_A_CPU = (2**17, 4, 64)
_ON_AN_ACCELERATOR = (2**28, 1, 2**15)


def default_chunk_size(batch: list[Array], budget: int, fewest: int, most: int) -> int:
    """A chunk size that suits these mapped arguments."""
    each = sum(math.prod(leaf.shape[1:]) * leaf.dtype.itemsize for leaf in batch)
    return min(max(budget // max(each, 1), fewest), most)


def map_in_chunks(
    solve: Callable[[list[Array]], PyTree],
    batch: list[Array],
    limit: int | None,
    bar: ProgressBar | None,
) -> PyTree:
    """`jax.vmap(solve)(batch)`, on at most `limit` problems at once."""
    count = len(batch[0])

    def in_chunks_of(limit: int) -> tuple[Closure, int]:
        size = even_part(count, limit)
        like = jax.eval_shape(lambda batch: [leaf[:size] for leaf in batch], batch)
        return hoist(jax.vmap(solve), like), size

    limits = (
        limit or default_chunk_size(batch, *sizes) for sizes in (_ON_A_CPU, _ON_AN_ACCELERATOR)
    )
    solves, sizes = zip(
        *map(in_chunks_of, dict.fromkeys(min(int(k), count) for k in limits)), strict=True
    )
    return _scan_for_platform(solves, batch, sizes, bar)


@compiled(2, 3)
def _scan_for_platform(
    solves: tuple[Closure, ...], batch: list[Array], sizes: tuple[int, ...], bar: ProgressBar | None
) -> PyTree:
    pairs = zip(solves, sizes, strict=True)
    scans = [functools.partial(_over_chunks, solve, batch, size, bar) for solve, size in pairs]
    return by_platform(*scans) if scans[1:] else scans[0]()


def _over_chunks(solve: Closure, batch: list[Array], size: int, bar: ProgressBar | None) -> PyTree:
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
