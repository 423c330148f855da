"""Loops and branches that carry their scalars in one vector for each dtype.

XLA gives every value that a loop carries a kernel and a buffer of its own, and those are what
compile time and the cost of a small call follow.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpgd._tracing import control_flow
from jaxpgd._tracing.control_flow import Carry
from jaxpgd._tracing.platforms import by_platform
from jaxpgd._tracing.tracers import is_spread

_FUSED = 8  # operands


def while_loop(
    keep_going: Callable[[Carry], Array],
    body: Callable[[Carry], Carry],
    start: Carry,
    block: int = 1,
) -> Carry:
    """`control_flow.while_loop`, for work without derivatives whose scalars differ by problem.

    An accelerator's host reads each predicate back, so it does that only after a `block` of trips.
    """
    if is_spread():
        return control_flow.while_loop(keep_going, body, start)
    pack, unpack = _packing(start)
    going, trip = lambda c: keep_going(unpack(c)), lambda c: pack(body(unpack(c)))
    trips = trip if block == 1 else _in_blocks(going, jax.jit(trip), block)
    return unpack(control_flow.while_loop(going, trips, pack(start)))


def _in_blocks(going: Callable[[Any], Array], trip: Callable[[Any], Any], block: int) -> Any:
    def if_due(old: Any, _: None) -> tuple[Any, None]:
        return jax.tree.map(functools.partial(jnp.where, going(old)), trip(old), old), None

    return lambda c: by_platform(lambda: trip(c), lambda: lax.scan(if_due, c, length=block)[0])


def run_if(condition: Array, update: Callable[[Carry], Carry], value: Carry) -> Carry:
    """`control_flow.run_if`, with the scalars of its value in one vector."""
    if is_spread():
        return control_flow.run_if(condition, update, value)
    pack, unpack = _packing(value)
    return unpack(control_flow.run_if(condition, lambda c: pack(update(unpack(c))), pack(value)))


def _packing(like: Any) -> tuple[Callable[[Any], Any], Callable[[Any], Any]]:
    leaves = jax.tree.leaves(like)
    treedef: Any = jax.tree.structure(like)
    dtypes = [jnp.result_type(leaf) for leaf in leaves]
    groups: dict[str, list[int]] = {}
    for i, dtype in enumerate(dtypes):
        if not jnp.ndim(leaves[i]) and dtype in (np.bool_, np.int32, np.float32, np.float64):
            groups.setdefault("int32" if dtype == np.bool_ else dtype.name, []).append(i)
    others = sorted(set(range(len(leaves))).difference(*groups.values()))

    def pack(tree: Any) -> Any:
        given = treedef.flatten_up_to(tree)
        entry = lambda i, name: jnp.asarray(given[i]).astype(name)[None]
        joined = {k: _joined([entry(i, k) for i in at]) for k, at in groups.items()}
        return joined, [given[i] for i in others]

    def unpack(packed: Any) -> Any:
        found = dict(zip(others, packed[1], strict=True))
        for name, places in groups.items():
            for k, i in enumerate(places):
                found[i] = lax.index_in_dim(packed[0][name], k, keepdims=False).astype(dtypes[i])
        return treedef.unflatten([found[i] for i in range(len(leaves))])

    return pack, unpack


def _joined(entries: list[Array]) -> Array:
    """XLA fuses no long concatenation with the work that leads to it, but it does a choice."""
    if len(entries) <= _FUSED:
        return lax.concatenate(entries, 0)
    places, joined = np.arange(len(entries)), entries[0]
    for k, entry in enumerate(entries[1:], 1):
        joined = jnp.where(places == k, entry, joined)
    return joined
