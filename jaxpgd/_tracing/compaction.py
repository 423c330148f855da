"""How a CPU takes expensive work under `vmap`: only where needed, and in parts that fit its cache.

Accelerators and meshes take the batch whole. So does work with effects, since it may refer to the
batch's axis by name.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._tracing.closures import Closure, stage
from jaxpgd._tracing.control_flow import Carry, anywhere, by_parts, run_if
from jaxpgd._tracing.dependence import widest_own
from jaxpgd._tracing.lanes import in_lanes
from jaxpgd._tracing.platforms import by_platform
from jaxpgd._tracing.sealing import deferred
from jaxpgd._tracing.staging import call_staging_little, current_trace
from jaxpgd._tracing.tracers import in_a_mesh, is_placed, is_split

# How many numbers the widest value of a chunk may hold, so that a chunk's work stays in cache.
_CHUNK_ENTRIES = 2**16
_SMALLEST_CHUNK = 16
# The same for whole solves, which keep more values alive.
_SOLVE_ENTRIES, _FEWEST_SOLVES = 12_000, 4
# Problems whose widest value is no larger run in lanes, in a multiple of so many, up to a limit.
_TINY, _LANES, _MOST_LANES = 2**10, 32, 256
# From this many numbers per problem, vectorising over a batch gains less than its lockstep loses:
# for work that a few problems need, and for work that all of them need.
_LARGE, _VERY_LARGE = 2**11, 2**15

Result = TypeVar("Result")


def run_where(condition: Array, update: Callable[[Carry], Carry], value: Carry) -> Carry:
    """`run_if` for work without derivatives, which a batch does a chunk at a time.

    The problems for which `condition` holds are gathered first. So memory is bounded, and a slow
    problem delays only its chunk.
    """
    if in_a_mesh():
        return run_if(condition, update, value)
    closure = stage(update, value)
    return (_whole if closure.program.jaxpr.effects else _run_where)(condition, closure, value)


def run_in_chunks(work: Callable[[], Result], *, gathers: bool = False) -> Result:
    """`work()`, without derivatives, which a batch does a chunk at a time.

    If it `gathers` its dear parts by `run_where`, only tiny problems and large ones need that.
    """
    if in_a_mesh():
        return work()
    closure = stage(work)
    return (_call if closure.program.jaxpr.effects else _IN_CHUNKS[gathers])(closure)


def run_alone(condition: Array, update: Callable[[Carry], Carry], value: Carry) -> Carry:
    """`run_if` for work without derivatives that needs too much memory to do for a whole batch.

    On any platform, problems take it in turn unless they differ in `value` alone.
    """
    closure = stage(update, value)
    if closure.program.jaxpr.effects or jax.sharding.get_abstract_mesh().explicit_axes:
        return _whole(condition, closure, value)
    return run_if(condition, lambda value: _run_alone(condition, closure, value), value)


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


_call = jax.jit(Closure.__call__)
_run_alone = jax.custom_batching.custom_vmap(lambda *args: _whole(*args))


@jax.custom_batching.custom_vmap
def _run_where(condition: Array, update: Closure, value: Any) -> Any:
    return _whole(condition, update, value)


@_run_alone.def_vmap
def _one_by_one(size: int, batched: Any, *args: Any) -> Any:
    condition, update, value = args
    everywhere = jax.tree.map(lambda _: True, value)
    if size != 0 and any(batched[1].data):
        row = lambda i: jax.tree.map(
            lambda leaf, own: leaf[i] if own else leaf, args, tuple(batched)
        )
        return lax.map(lambda i: _run_alone(*row(i)), jnp.arange(size)), everywhere
    if any(batched[1].data):
        return as_a_batch(size, value, batched[2]), everywhere
    condition, value = as_a_batch(size, (condition, value), (batched[0], batched[2]))
    together = stage(jax.vmap(lambda *own: _whole(own[0], update, own[1])), condition, value)
    return _run_alone(jnp.any(condition), together.partial(condition), value), everywhere


def as_a_batch(size: int, tree: Any, batched: Any) -> Any:
    """The tree, with a batch's axis for the leaves that are not `batched`."""
    spread = lambda leaf, own: leaf if own else jnp.broadcast_to(leaf, (size, *jnp.shape(leaf)))
    return jax.tree.map(spread, tree, batched)


def _chunked(gathers: bool) -> Any:
    call = jax.custom_batching.custom_vmap(lambda work: work())

    @call.def_vmap
    def batch(size: int, batched: Any, work: Closure) -> Any:
        result = _all_in_chunks(size, batched[0], work, gathers)
        return result, jax.tree.map(lambda _: True, result)

    return call


_IN_CHUNKS = {gathers: _chunked(gathers) for gathers in (False, True)}


def _all_in_chunks(size: int, batched: Closure, work: Closure, gathers: bool) -> Any:
    axes = jax.tree.map(lambda own: 0 if own else None, batched)
    whole = jax.vmap(_call, (axes,), axis_size=size)
    divisible = isinstance(size, int) and size > 1 and any(batched.data)
    if not divisible or any(map(is_split, work.data)):
        return whole(work)
    large = functools.partial(_goes_alone, work, batched, _VERY_LARGE)
    if size <= _SMALLEST_CHUNK and not large(work.program.widest()):
        return whole(work)
    widest = widest_own(work, batched.data)
    on_host = any("callback" in equation.primitive.name for equation in work.program.equations())
    tiny = widest <= _TINY and size >= _LANES and not (on_host or any(map(is_placed, work.data)))
    chunk = max(_SOLVE_ENTRIES // widest, _SMALLEST_CHUNK if on_host else _FEWEST_SOLVES)
    alone = large(0 if gathers else widest)
    if not (tiny or alone) and (gathers or size <= chunk):
        return whole(work)

    each, own = _after_shared_work(work, batched)
    spread = lambda one: jax.ShapeDtypeStruct((size, *one.shape), one.dtype)
    elsewhere = lambda: deferred(whole, jax.tree.map(spread, work.program.shapes), work)
    if tiny:
        chunk = even_part(size, min(max(_SOLVE_ENTRIES // widest, _LANES), _MOST_LANES))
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


def _chunk_size(work: Closure, batched: Closure) -> int:
    widest = widest_own(work, batched.data)
    alone = _goes_alone(work, batched, _LARGE, widest)
    return 1 if alone else max(_SMALLEST_CHUNK, _CHUNK_ENTRIES // widest)


@_run_where.def_vmap
def _in_chunks(size: int, batched: Any, condition: Array, update: Closure, value: Any) -> Any:
    condition, value = as_a_batch(size, (condition, value), (batched[0], batched[2]))
    axes = jax.tree.map(lambda own: 0 if own else None, batched[1])
    everywhere = jax.tree.map(lambda _: True, value)
    chunk = _chunk_size(update, batched[1])
    whole, args = jax.vmap(_whole, (0, axes, 0)), (condition, update, value)
    few = size <= chunk if isinstance(size, int) else True
    if few or is_placed(condition):
        return whole(*args), everywhere
    gathered = lambda: _gathered(condition, update, value, batched[1], chunk)
    return by_platform(gathered, lambda: deferred(whole, value, *args)), everywhere


def _gathered(condition: Array, update: Closure, value: Any, batched: Closure, chunk: int) -> Any:
    size, axes = len(condition), jax.tree.map(lambda own: 0 if own else None, batched)
    # The padding points past the end: it reads the last problem, and writes nothing.
    rank = jnp.where(condition, jnp.cumsum(condition) - 1, size + chunk)
    order = jnp.full(size + chunk, size).at[rank].set(jnp.arange(size), mode="drop")
    tables, unpack = _tables(value)

    def run_chunk(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        first, tables = carry
        rows = lax.dynamic_slice_in_dim(order, first, chunk)
        take = lambda leaf, own=True: leaf.at[rows].get(mode="clip") if own else leaf
        part = jax.tree.map(take, update, batched), unpack(jax.tree.map(take, tables))
        if chunk == 1:
            only = lambda leaf, own=True: leaf[0] if own else leaf
            new = _call(jax.tree.map(only, part[0], batched), jax.tree.map(only, part[1]))
            new = _tables(jax.tree.map(lambda leaf: leaf[None], new))[0]
        else:
            new = _tables(jax.vmap(_call, (axes, 0))(*part))[0]
        return first + chunk, jax.tree.map(lambda a, b: a.at[rows].set(b, mode="drop"), tables, new)

    pending = lambda carry: order[carry[0]] < size
    run = lambda tables: lax.while_loop(pending, run_chunk, (jnp.int32(0), tables))[1]
    tables = lax.cond(anywhere(jnp.any(condition)), run, lambda tables: tables, tables)
    return unpack(tables)


def _tables(tree: Any) -> tuple[dict[str, Array], Callable[[dict[str, Array]], Any]]:
    """A batched pytree as one matrix per dtype, which is far less to compile, and the way back."""
    leaves, treedef = jax.tree.flatten(tree)
    columns: dict[str, list[Array]] = {}
    places = []
    for leaf in leaves:
        before = columns.setdefault(leaf.dtype.name, [])
        start, width = sum(a.shape[1] for a in before), math.prod(leaf.shape[1:])
        places.append((leaf.dtype.name, slice(start, start + width), leaf.shape[1:]))
        before.append(leaf.reshape(len(leaf), width))

    def unpack(tables: dict[str, Array]) -> Any:
        parts = [tables[key][:, at].reshape(len(tables[key]), *shape) for key, at, shape in places]
        return jax.tree.unflatten(treedef, parts)

    return {key: jnp.concatenate(parts, axis=1) for key, parts in columns.items()}, unpack
