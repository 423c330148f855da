"""How a CPU takes expensive work under `vmap`: in parts that fit its cache.

Accelerators and meshes take the batch whole. So does work with effects, since it may refer to the
batch's axis by name.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._base.module import Module, PyTree
from jaxpgd._tracing.closures import Closure, stage
from jaxpgd._tracing.control_flow import Carry, by_parts, run_if
from jaxpgd._tracing.dependence import widest_own
from jaxpgd._tracing.lanes import in_lanes
from jaxpgd._tracing.platforms import by_platform
from jaxpgd._tracing.sealing import deferred
from jaxpgd._tracing.staging import call_staging_little, current_trace
from jaxpgd._tracing.tracers import is_placed, is_split, is_spread

_SMALLEST_CHUNK = 16  # a batch that is no larger goes whole, unless its problems are large
_CACHED = 2**16  # or its widest value has more entries than this
# Problems whose widest value is no larger run in lanes, in a multiple of so many, up to a limit.
TINY, _LANES, _MOST_LANES = 2**10, 32, 256
_LANE_ENTRIES = 12_000  # that the widest value of all lanes may hold


class Chunking(NamedTuple):
    """How a kind of work is best divided."""

    entries: int = _LANE_ENTRIES  # that the widest value of a chunk may hold, to stay in cache
    fewest: int = 4  # problems in a chunk
    alone: int = 2**15  # numbers in a problem from which lockstep loses more than vectors gain
    lanes: bool = True  # whether all of the work that is not the library's own is in closures


Result = TypeVar("Result")


def run_in_chunks(
    work: Callable[[], Result], parts: PyTree, chunking: Chunking | None = None
) -> Result:
    """`work()`, without derivatives, which a batch does a chunk at a time.

    `parts` has the problem and the method, whose classes may be the user's.
    """
    if is_spread():
        return work()
    closure = stage(work)
    chunking = (chunking or Chunking())._replace(lanes=_is_ours(jax.tree.structure(parts)))
    return (_chunked(chunking) if closure.program.is_pure else _call)(closure)


def _is_ours(treedef: Any) -> bool:
    """Whether each `Module` in a tree is the library's, and may be run in another way."""
    if not treedef.node_data():
        return True
    kind, settings = treedef.node_data()
    if kind is Closure and settings[0].as_written:
        return False
    foreign = issubclass(kind, Module) and not kind.__module__.startswith("jaxpgd.")
    return not foreign and all(map(_is_ours, treedef.children()))


def run_alone(condition: Array, update: Callable[[Carry], Carry], value: Carry) -> Carry:
    """`run_if` for work without derivatives that needs too much memory to do for a whole batch.

    On any platform, problems take it in turn unless they differ in `value` alone.
    """
    closure = stage(update, value)
    if not closure.program.is_pure or jax.sharding.get_abstract_mesh().explicit_axes:
        return _whole(condition, closure, value)
    return _run_alone(condition, closure, value)


def _goes_alone(work: Closure, batched: Closure, least: int, computed: int = 0) -> bool:
    """Whether a problem has `least` numbers of its own in one array.

    Not if the batch shares a much larger one, whose products are faster taken together.
    """
    pairs = list(zip(work.data, batched.data, strict=True))
    if any(map(is_placed, work.data)):
        return False
    own = max([computed, *(math.prod(leaf.shape[1:]) for leaf, own in pairs if own)])
    return own >= least and all(jnp.size(leaf) <= 4 * own for leaf, mine in pairs if not mine)


@jax.jit
def _whole(condition: Array, update: Closure, value: Any) -> Any:
    return run_if(condition, update, value)


_call = Closure.whole
_run_alone = jax.custom_batching.custom_vmap(lambda *args: _whole(*args))


@_run_alone.def_vmap
def _one_by_one(size: int, batched: Any, *args: Any) -> Any:
    condition, update, value = args
    everywhere = jax.tree.map(lambda _: True, value)
    if size != 0 and any(batched[1].data):
        row = lambda i: jax.tree.map(
            lambda leaf, own: leaf[i] if own else leaf, args, tuple(batched)
        )
        in_turn = lambda _: lax.map(lambda i: _run_alone(*row(i)), jnp.arange(size))
        return run_if(jnp.any(condition), in_turn, as_a_batch(size, value, batched[2])), everywhere
    if any(batched[1].data):
        return as_a_batch(size, value, batched[2]), everywhere
    condition, value = as_a_batch(size, (condition, value), (batched[0], batched[2]))
    together = stage(jax.vmap(lambda *own: _whole(own[0], update, own[1])), condition, value)
    return _run_alone(jnp.any(condition), together.partial(condition), value), everywhere


def as_a_batch(size: int, tree: Any, batched: Any) -> Any:
    """The tree, with a batch's axis for the leaves that are not `batched`."""
    spread = lambda leaf, own: leaf if own else jnp.broadcast_to(leaf, (size, *jnp.shape(leaf)))
    return jax.tree.map(spread, tree, batched)


@functools.cache
def _chunked(chunking: Chunking) -> Any:
    call = jax.custom_batching.custom_vmap(lambda work: work())

    @call.def_vmap
    def batch(size: int, batched: Any, work: Closure) -> Any:
        result = _all_in_chunks(size, batched[0], work, chunking)
        return result, jax.tree.map(lambda _: True, result)

    return call


def _all_in_chunks(size: int, batched: Closure, work: Closure, chunking: Chunking) -> Any:
    axes = jax.tree.map(lambda own: 0 if own else None, batched)
    whole = jax.vmap(_call, (axes,), axis_size=size)
    divisible = isinstance(size, int) and size > 1 and any(batched.data)
    if not divisible or any(map(is_split, work.data)):
        return whole(work)
    large = functools.partial(_goes_alone, work, batched, chunking.alone)
    widest = work.program.widest()
    if size <= _SMALLEST_CHUNK and size * widest <= _CACHED and not large(widest):
        return whole(work)
    widest = widest_own(work, batched.data)
    on_host = any("callback" in equation.primitive.name for equation in work.program.equations())
    tiny = chunking.lanes and widest <= TINY and size >= _LANES
    tiny = tiny and not (on_host or any(map(is_placed, work.data)))
    chunk = max(chunking.entries // widest, _SMALLEST_CHUNK if on_host else chunking.fewest)
    alone = large(widest)
    if not (tiny or alone) and size <= chunk:
        return whole(work)

    each, own = _after_shared_work(work, batched)
    spread = lambda one: jax.ShapeDtypeStruct((size, *one.shape), one.dtype)
    elsewhere = lambda: deferred(whole, jax.tree.map(spread, work.program.shapes), work)
    if tiny:
        chunk = even_part(size, min(max(_LANE_ENTRIES // widest, _LANES), _MOST_LANES))
        chunk = min(-(-chunk // _LANES), size // _LANES) * _LANES
        some: Any = jax.jit(functools.partial(in_lanes, each))
    elif alone:
        return by_platform(lambda: lax.map(lambda row: _call(each, *row), own), elsewhere)
    else:
        some, chunk = jax.vmap(functools.partial(_call, each)), even_part(size, chunk)
    return by_platform(lambda: by_parts(some, own, [True] * len(own), chunk), elsewhere)


def even_part(size: int, most: int) -> int:
    """The size of each of the fewest equal parts that are no larger than `most`."""
    return -(-size // -(-size // most))


def _after_shared_work(work: Closure, batched: Closure) -> tuple[Closure, list[Array]]:
    """A function of one problem's own data, in which what the batch shares is done; and those."""
    own = [leaf for leaf, mine in zip(work.data, batched.data, strict=True) if mine]

    def of_own(*given: Array) -> Any:
        rest = iter(given)
        pairs = zip(work.data, batched.data, strict=True)
        return work._replace(data=[next(rest) if mine else leaf for leaf, mine in pairs])()

    outer, rows = current_trace(), jax.eval_shape(lambda own: [leaf[0] for leaf in own], own)
    return stage(lambda *given: call_staging_little(outer, of_own, *given), *rows), own
