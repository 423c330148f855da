"""Batches of LAPACK calls that cannot deadlock.

Before 0.12, jaxlib hands a large batch to XLA's thread pool and waits for it, on one of that
pool's own threads. As many such calls at once as there are threads wait for ever. So on a CPU a
batch goes in parts that are too small to be handed over. On a mesh, each device takes its own.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

from jaxpgd._tracing.control_flow import by_parts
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
        if not any(batched):  # as when only a tangent is
            result = routine(*args)
            return result, jax.tree.map(lambda _: False, result)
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
            result = by_platform(lambda: by_parts(some, args, batched, part), lambda: whole(*args))
        return result, jax.tree.map(lambda _: True, result)

    return lambda *args: call(*lax.stop_gradient(args))
