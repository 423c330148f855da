"""Control flow that stays cheap under `vmap` and well typed under `shard_map`."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._core.module import PyTree

Carry = TypeVar("Carry")


def varying_axes(tree: PyTree) -> frozenset[str]:
    """The axes of an enclosing `shard_map` along which any leaf differs between devices."""
    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(tree)]
    return frozenset().union(*(aval.manual_axis_type.varying for aval in types))


def vary(leaf: Array, axes: frozenset[str]) -> Array:
    """`leaf`, typed as differing between devices along `axes`."""
    missing = tuple(sorted(axes - varying_axes(leaf)))
    return lax.pcast(leaf, missing, to="varying") if missing else leaf


def while_loop(
    keep_going: Callable[[Carry], Array], body: Callable[[Carry], Carry], start: Carry
) -> Carry:
    """`lax.while_loop`, whose carry may start from constants inside a `shard_map`."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return lax.while_loop(keep_going, body, start)
    axes = varying_axes(start)
    traced = jax.make_jaxpr(lambda carry: (keep_going(carry), body(carry)))(start)
    axes = axes.union(*(aval.manual_axis_type.varying for aval in traced.out_avals))
    cast = lambda carry: jax.tree.map(lambda leaf: vary(leaf, axes), carry)
    return lax.while_loop(keep_going, lambda carry: cast(body(carry)), cast(start))


def run_if(condition: Array, update: Callable[[Carry], Carry], value: Carry) -> Carry:
    """`update(value)` if `condition` holds, else `value`. It has no reverse-mode derivative.

    Under `vmap` a `lax.cond` always runs both sides; this runs only if some problem needs it.
    """
    body = lambda carry: (jnp.zeros_like(carry[0]), update(carry[1]))
    return while_loop(lambda carry: carry[0], body, (jnp.asarray(condition), value))[1]
