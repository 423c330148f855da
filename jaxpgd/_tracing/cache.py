"""`jax.jit` for the library's entry points, with a bound on what they keep compiled.

JAX keeps thousands of programs. A solve's holds hundreds of memory mappings, and a process that
has used up the 65,530 that Linux allows is aborted. Here each program has a jitted function of its
own, and the one that was used least recently is dropped.
"""

import collections
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import jax
from jax import lax

from jaxpgd._tracing.equations import all_equations, as_one_call
from jaxpgd._tracing.tracers import is_concrete, is_staging

Function = TypeVar("Function", bound=Callable[..., Any])

# Of all the programs together. A small solve has 2,000, and about a fifth as many mappings.
_MOST_EQUATIONS = 150_000


class _Entry(NamedTuple):
    call: Any
    equations: int


_entries: collections.OrderedDict[Hashable, _Entry] = collections.OrderedDict()
_lock = threading.Lock()


def compiled(*static: int) -> Callable[[Function], Function]:
    """A decorator for a function whose arguments are positional, and hold all its arrays."""

    def decorate(function: Callable[..., Any]) -> Any:
        @functools.wraps(function)
        def call(*args: Any) -> Any:
            leaves, treedef = jax.tree.flatten([a for k, a in enumerate(args) if k not in static])
            kinds = tuple(map(jax.typeof, leaves)), _transformations(leaves)
            key = function, tuple(args[k] for k in static), treedef, kinds
            with _lock:
                if entry := _entries.get(key):
                    _entries.move_to_end(key)
            return (entry or _enter(key, as_one_call(function, static), args)).call(*args)

        return call

    return decorate


def _enter(key: Hashable, call: Any, args: tuple[Any, ...]) -> _Entry:
    entry = _Entry(call, sum(1 for _ in all_equations(call.trace(*args).jaxpr)))
    with _lock:
        held = entry.equations + sum(other.equations for other in _entries.values())
        while held > _MOST_EQUATIONS and _entries:
            dropped = _entries.popitem(last=False)[1]
            dropped.call.clear_cache()
            held -= dropped.equations
        _entries[key] = entry
    return entry


def _transformations(leaves: list[Any]) -> Hashable:
    """Outside `jit`, JAX compiles one trace anew for each size of a batch, and each derivative."""
    traced = {k: leaf for k, leaf in enumerate(leaves) if not is_concrete(leaf)}
    if not traced or is_staging():
        return None
    sizes: list[int] = []
    probe = jax.custom_batching.custom_vmap(lambda leaves: ())

    @probe.def_vmap
    def note(size: int, batched: Any, leaves: Any) -> tuple[Any, Any]:
        sizes.append(size)
        return probe(leaves), ()

    if not is_concrete(still := lax.stop_gradient(traced)):
        probe(still)
    return tuple(traced), tuple(sizes)
