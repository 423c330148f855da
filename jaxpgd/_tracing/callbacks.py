"""NumPy functions inside a compiled program."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.buffer_callback import buffer_callback

from jaxpgd._base.module import PyTree
from jaxpgd._tracing.compaction import as_a_batch
from jaxpgd._tracing.platforms import by_platform
from jaxpgd._tracing.tracers import vary, varying_axes


def on_the_host(
    function: Callable[..., np.ndarray], settings: Hashable, like: Array, *arrays: Array
) -> Array:
    """`function(settings, *arrays)`, which must be pure. Under `vmap` leading axes broadcast.

    Its result has the dtype of the first array. On a CPU it reads the program's own buffers.
    `jax.pure_callback` copies each to a new array, which is slow, and which loses float64 on a
    thread that `jax.enable_x64` has not reached.
    """
    shape, call = jax.ShapeDtypeStruct(like.shape, like.dtype), _Call(function, settings)
    arrays, batching = lax.stop_gradient(arrays), "expand_dims"
    result = by_platform(
        lambda: buffer_callback(call, shape, vmap_method=batching)(*arrays),
        lambda: jax.pure_callback(call.copying, shape, *arrays, vmap_method=batching),
    )
    return vary(result, varying_axes(arrays))


def tell_the_host(function: Callable[..., None], *trees: PyTree) -> None:
    """Call `function` with NumPy arrays, whatever is used later. A batch makes one call."""
    leaves, treedef = jax.tree.flatten(jax.tree.map(jnp.asarray, lax.stop_gradient(trees)))
    # A double goes as two words, since the host's thread may not be in 64-bit mode.
    wide = [leaf.dtype == np.float64 for leaf in leaves]
    halves = lambda leaf, wide: lax.bitcast_convert_type(leaf, np.uint32) if wide else leaf
    joined = lambda a, wide: (
        np.array(a, order="C").view(np.float64)[..., 0] if wide else np.array(a)
    )
    deliver = lambda *arrays: function(*jax.tree.unflatten(treedef, map(joined, arrays, wide)))
    call = jax.custom_batching.custom_vmap(lambda *arrays: jax.debug.callback(deliver, *arrays))

    @call.def_vmap
    def batch(size: int, batched: Any, *arrays: Array) -> tuple[None, None]:
        return call(*as_a_batch(size, arrays, tuple(batched))), None

    call(*map(halves, leaves, wide))


@dataclasses.dataclass(frozen=True)
class _Call:
    """Equal for equal functions and settings, so that JAX's caches know it again."""

    function: Callable[..., np.ndarray]
    settings: Hashable

    def __call__(self, context: Any, out: Any, *buffers: Any) -> None:
        np.asarray(out)[...] = self.copying(*buffers)

    def copying(self, *arrays: Any) -> np.ndarray:
        given = list(map(np.asarray, arrays))
        with np.errstate(all="ignore"):
            return self.function(self.settings, *given).astype(given[0].dtype, copy=False)
