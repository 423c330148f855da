"""Control flow that stays cheap under `vmap` and well typed under `shard_map`."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._base.module import PyTree
from jaxpgd._tracing.primitives import anywhere
from jaxpgd._tracing.sealing import sealed
from jaxpgd._tracing.tracers import on_the_mesh, vary, varying_axes

Carry = TypeVar("Carry")


def while_loop(
    keep_going: Callable[[Carry], Array], body: Callable[[Carry], Carry], start: Carry
) -> Carry:
    """`lax.while_loop`, whose carry may start from constants inside a `shard_map`."""
    return lax.while_loop(keep_going, *settled(body, start, keep_going))


def settled(
    body: Callable[[Carry], Carry], start: Carry, keep_going: Callable[[Carry], Any] = lambda _: ()
) -> tuple[Callable[[Carry], Carry], Carry]:
    """A loop's body and start, cast on a mesh so that the carry keeps one type."""
    start = jax.tree.map(on_the_mesh, start)
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return body, start
    traced = jax.make_jaxpr(lambda carry: (keep_going(carry), body(carry)))(start)
    axes = varying_axes((start, traced.out_avals))
    cast = lambda carry: jax.tree.map(lambda leaf: vary(leaf, axes), carry)
    return lambda carry: cast(body(carry)), cast(start)


def zero_beside(scalar: Array) -> Array:
    """A zero that is batched if `scalar` is.

    `vmap` goes over a loop's body again for each carried value that turns out to be batched, so a
    start made of these is quicker to trace than one made of constants.
    """
    return ((scalar != 0) & False).astype(scalar.dtype)


def run_if(condition: Array, update: Callable[[Carry], Carry], value: Carry) -> Carry:
    """`update(value)` if `condition` holds, else `value`.

    Under `vmap` a `lax.cond` always runs both sides; this runs only if some problem needs it.
    A loop of one trip would not do, because XLA hoists its invariant work out of it.
    """
    # Outside a batch XLA sees that this comparison holds, and leaves the choice out.
    choose = lambda new, old: jnp.where(condition == anywhere(jnp.asarray(condition)), new, old)
    body, value = settled(lambda value: jax.tree.map(choose, update(value), value), value)
    return lax.cond(anywhere(jnp.asarray(condition)), body, lambda value: value, value)


def for_all_if(condition: Array, update: Callable[[Carry], Carry], value: Carry) -> Carry:
    """`run_if` for an update that does no harm: a batch gets it whole if any problem needs it."""
    body, value = settled(update, value)
    return lax.cond(anywhere(condition), body, lambda value: value, value)


class Shortcut(NamedTuple):
    """A quick way to a result, and whether it is safe."""

    safe: Array
    result: Callable[[], Array]

    def or_else(self, carefully: Callable[[], Array]) -> Array:
        """The result by one way or the other, with derivatives. A batch takes one way for all."""
        # Without the checkpoints, each side would fill the other's residuals with zeros.
        ways = map(jax.checkpoint, (carefully, self.result))
        return lax.cond(anywhere(~self.safe), *ways)


def linear_solve(product: Callable[[Any], Any], b: PyTree, *solvers: Any, **options: Any) -> PyTree:
    """`lax.custom_linear_solve`, for functions that read both shared and sharded values.

    Inside a `shard_map`, JAX casts the shared ones to varying after it has traced the functions
    that read them, which then no longer fit their arguments. This takes those casts out.
    """
    seal = lambda solver: lambda product, b: sealed(lambda b: solver(product, b), b)
    matrix = lambda v: sealed(product, v)
    solve = lambda: lax.custom_linear_solve(matrix, b, *map(seal, solvers), **options)
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return solve()
    traced, like = jax.make_jaxpr(solve, return_shape=True)()
    results = jax.core.eval_jaxpr(_without_casts(traced.jaxpr), traced.consts)
    return jax.tree.unflatten(jax.tree.structure(like), results)


def solve_unsymmetric(
    products: Sequence[Callable[[Array], Array]],
    b: Array,
    solvers: Sequence[Callable[[Array], Array]],
    *,
    by_hand: bool,
) -> Array:
    """`linear_solve`, given the products and the solvers for a matrix T and for its transpose.

    `by_hand` is for a product that JAX cannot transpose. The system is then the symmetric
    [[0, T'], [T, 0]], which compiles both solvers.
    """
    if not by_hand:
        return linear_solve(products[0], b, *(lambda _, b, f=f: f(b) for f in solvers))

    def crossed(of_second: Callable[[Array], Array], of_first: Any, both: Array) -> Array:
        first, second = jnp.split(both, 2)
        return jnp.concatenate([of_second(second), of_first(first)])

    product = lambda both: crossed(products[1], products[0], both)
    solve = lambda _, both: crossed(solvers[0], solvers[1], both)
    return linear_solve(product, jnp.pad(b, (len(b), 0)), solve, symmetric=True)[: len(b)]


def _without_casts(jaxpr: Any) -> Any:
    *before, call = jaxpr.eqns
    sources = {id(e.outvars[0]): e.invars[0] for e in before if e.primitive.name == "pvary"}
    inputs = [sources.get(id(var), var) for var in call.invars]
    return jaxpr.replace(eqns=[*before, call.replace(invars=inputs)])


def repeat(count: int | Array, body: Callable[[Carry], Carry], start: Carry) -> Carry:
    """`body` applied `count` times, in a loop that has no reverse-mode derivative."""
    trip = lambda carry: (carry[0] + 1, body(carry[1]))
    return while_loop(lambda carry: carry[0] < count, trip, (jnp.int32(0), start))[1]


def by_parts(some: Callable[..., Any], args: Sequence[Array], batched: Any, part: int) -> Any:
    """`some(*args)` for a batch, `part` rows at a time. The last part overlaps the one before."""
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
