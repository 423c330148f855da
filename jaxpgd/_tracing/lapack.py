"""Batches of LAPACK calls that cannot deadlock.

Before 0.12, jaxlib hands a large batch to XLA's thread pool and waits for it, on one of that
pool's own threads. As many such calls at once as there are threads wait for ever. So on a CPU a
batch goes in parts that are too small to be handed over. On a mesh, each device takes its own.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._tracing.control_flow import while_loop
from jaxpgd._tracing.platforms import by_platform, on_each_device
from jaxpgd._tracing.tracers import is_split

_WAITS = jax.__version_info__ < (0, 12)
_MOST_WORK = 200_000  # operations, below which jaxlib keeps a batch on the calling thread


def in_small_batches(routine: Callable[..., Any], work: int, alone: bool = True) -> Any:
    """`routine(matrix, *more)`, without derivatives, safe under `vmap`.

    `work` is at least jaxlib's count of its operations. `alone` says that it has one matrix.
    """
    if not (_WAITS or jax.sharding.get_abstract_mesh().explicit_axes):
        return routine
    call = jax.custom_batching.custom_vmap(lambda *args: routine(*args))

    @call.def_vmap
    def batch(size: int, batched: Any, *args: Array) -> Any:
        whole = jax.vmap(routine, tuple(0 if own else None for own in batched))
        one_matrix, known = alone and not batched[0], isinstance(size, int)
        total = size * work if known else _MOST_WORK
        if any(map(is_split, args)):
            result = on_each_device(call, args, batched)
        elif one_matrix or total < _MOST_WORK:
            result = in_small_batches(whole, total, one_matrix)(*args)
        else:
            part = max((_MOST_WORK - 1) // work, 1) if known else 1
            some = in_small_batches(whole, part * work, alone and part == 1)
            result = by_platform(lambda: _by_parts(some, args, batched, part), lambda: whole(*args))
        return result, jax.tree.map(lambda _: True, result)

    return call


def _by_parts(some: Callable[..., Any], args: tuple[Array, ...], batched: Any, part: int) -> Any:
    """The last part overlaps the one before it, because a slice is kept within its array."""
    pairs = list(zip(args, batched, strict=True))
    size = next(arg.shape[0] for arg, own in pairs if own)
    rows = lambda at: [lax.dynamic_slice_in_dim(a, at, part) if own else a for a, own in pairs]

    def trip(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        at, results = carry
        write = lambda old, new: lax.dynamic_update_slice_in_dim(old, new, at, 0)
        return at + part, jax.tree.map(write, results, some(*rows(at)))

    like = jax.eval_shape(lambda: some(*rows(0)))
    blank = jax.tree.map(lambda a: jnp.zeros((size, *a.shape[1:]), a.dtype), like)
    return while_loop(lambda carry: carry[0] < size, trip, (jnp.int32(0), blank))[1]
