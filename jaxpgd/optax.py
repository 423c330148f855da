"""Projections and proximal steps for the end of an `optax.chain`."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxpgd._base import parameters
from jaxpgd._base.layout import Layout, real
from jaxpgd._base.module import PyTree
from jaxpgd._contracts.operator import Penalty, is_operator, numeric_fields
from jaxpgd._contracts.plain_functions import as_penalty, as_set
from jaxpgd._tracing.tracers import is_concrete
from jaxpgd.calculus.leaves import PerLeaf
from jaxpgd.calculus.slices import AlongAxis

__all__ = ["project", "prox"]


def project(constraint: Any) -> optax.GradientTransformation:
    """Change the updates u so that the parameters x move to P(x + u).

    Args:
        constraint: A set, or a function `x -> x` that projects. It takes all the parameters as
            one vector; `jaxpgd.per_leaf` gives each its own set.

    Examples:
        >>> optimizer = optax.chain(optax.sgd(0.5), project(sets.NonNegative()))
        >>> x = jnp.array([1.0, 1.0])
        >>> updates, _ = optimizer.update(jnp.array([1.0, 4.0]), optimizer.init(x), x)
        >>> optax.apply_updates(x, updates)
        Array([0.5, 0. ], dtype=float32)
    """
    constraint = as_set(constraint, "constraint")
    return optax.stateless(lambda updates, params: _redirect(constraint, 1.0, updates, params))


def prox(penalty: Any, learning_rate: optax.ScalarOrSchedule) -> optax.GradientTransformation:
    """Change the updates u so that the parameters x move to prox(x + u, learning_rate).

    Args:
        penalty: A penalty, or a function `(x, step) -> x`.
        learning_rate: The number or schedule that the optimiser before it in the chain has.

    Examples:
        >>> optimizer = optax.chain(optax.sgd(0.5), prox(penalties.L1(1.0), 0.5))
        >>> x = jnp.array([2.0, 1.0])
        >>> updates, _ = optimizer.update(jnp.array([1.0, 1.5]), optimizer.init(x), x)
        >>> optax.apply_updates(x, updates)
        Array([1., 0.], dtype=float32)
    """
    penalty = as_penalty(penalty, "penalty")
    if not callable(learning_rate):
        rate = real(learning_rate, "learning_rate")
        if np.ndim(rate) != 0 or (is_concrete(rate) and not 0 <= float(rate) < math.inf):
            raise ValueError(f"learning_rate must be a number >= 0 or a schedule, but is {rate}.")

    def init(params: PyTree) -> optax.ScaleByScheduleState:
        return optax.ScaleByScheduleState(count=jnp.zeros((), jnp.int32))

    def update(updates: PyTree, state: Any, params: PyTree = None) -> tuple[PyTree, Any]:
        step: Any = learning_rate(state.count) if callable(learning_rate) else learning_rate
        updates = _redirect(penalty, step, updates, params)
        return updates, optax.ScaleByScheduleState(count=optax.safe_increment(state.count))

    return optax.GradientTransformation(init, update)


def _redirect(op: Penalty, step: Any, updates: PyTree, params: PyTree) -> PyTree:
    """The updates that take `params` to the prox of `params + updates`."""
    if params is None:
        raise ValueError("jaxpgd.optax needs the parameters: call update(grads, state, params).")
    if not jax.tree.leaves(params):
        return updates
    # Half precision is widened, so that the targets show on which side of a bound they round.
    moved = optax.apply_updates(params, updates)
    wide = jax.tree.map(lambda a: a.astype(jnp.promote_types(a.dtype, jnp.float32)), moved)
    targets = _by_leaf(op, wide, step)
    return jax.tree.map(_update, params, wide, targets)


def _by_leaf(op: Penalty, x: PyTree, step: Any) -> PyTree:
    """`op.prox(x, step)`, joining no leaves that need not be, so that each stays on its devices."""
    leaves = jax.tree.leaves(x)
    if not leaves:
        return x
    layout, separable = Layout.of(x), []
    # Binding raises on a misfit and simplifies sums. Its arrays are not needed.
    jax.eval_shape(lambda: separable.append(op._bind(layout)._separable))
    if isinstance(op, PerLeaf):
        apply = lambda own, part: part if own is None else _by_leaf(own, part, step)
        return jax.tree.map(apply, op.ops, x, is_leaf=lambda own: own is None or is_operator(own))
    if isinstance(op, AlongAxis):
        return jax.tree.map(lambda leaf: _by_slice(op, leaf, step), x)
    if separable[0] and len(leaves) > 1 and (ops := _shares(op, layout)):
        results = [own.prox(a, step) for own, a in zip(ops, leaves, strict=True)]
        return layout.treedef.unflatten(results)
    return op.prox(x, step)


def _shares(op: Penalty, layout: Layout) -> list[Penalty]:
    """An entrywise operator for each leaf, or none if its parameters are not given by leaf."""
    if isinstance(op, PerLeaf):
        return []
    shares = [op] * len(layout.shapes)
    for field, _ in numeric_fields(op):
        value = getattr(op, field.name)
        if value is None or (jax.tree_util.all_leaves([value]) and np.ndim(value) == 0):
            continue
        if parameters.kind(field) != "entrywise" or (values := layout.by_leaf(value)) is None:
            return []
        shares = [a._replace(**{field.name: v}) for a, v in zip(shares, values, strict=True)]
    parts = {id(part): _shares(part, layout) for part in op._parts()}
    if not all(parts.values()):
        return []
    pick = lambda i, part: parts[id(part)][i]
    return [share._map_parts(functools.partial(pick, i)) for i, share in enumerate(shares)]


def _by_slice(op: AlongAxis, x: Array, step: Any) -> Array:
    """The prox of each slice, by `vmap` over the other axes: merging them would move their data."""
    sharding = jax.typeof(x).sharding
    if any(sharding.spec):  # on explicit axes: the operator's own constants have no sharding
        auto = jax.sharding.auto_axes(lambda *a: _by_slice(*a), out_sharding=sharding)
        with jax.sharding.use_abstract_mesh(sharding.mesh):
            return auto(op, x, step)
    others = [a for a in range(x.ndim) if a not in [b % x.ndim for b in op.axis]]
    if len(others) < 2 or any(np.ndim(leaf) for leaf in jax.tree.leaves(op)):
        return op.prox(x, step)
    first = others[0]
    fewer = op._replace(axis=tuple(a % x.ndim - (a % x.ndim > first) for a in op.axis))
    return jax.vmap(lambda part: _by_slice(fewer, part, step), first, first)(x)


def _update(param: Any, moved: Array, target: Array) -> Array:
    """`target - param`, rounded so that adding it to `param` does not fall short of the target.

    The operator pushed the entry from `moved` to `target`, so that is the way into its domain. An
    entry that it did not push may not overshoot, since a bound may lie just beyond.
    """
    dtype = jnp.result_type(param)
    if not jnp.issubdtype(dtype, jnp.floating):
        return target - param
    exact = (target - jnp.asarray(param, target.dtype)).astype(dtype)
    param, moved, target, update = lax.stop_gradient((param, moved, target, exact))
    param = jnp.asarray(param, dtype)
    inward = jnp.sign(jnp.where(target == moved, param.astype(moved.dtype) - moved, target - moved))
    info = jnp.finfo(dtype)
    # XLA would cancel the two terms of the sum, or keep more digits of it than a parameter has.
    rounded = lambda a: lax.reduce_precision(a.astype(target.dtype), info.nexp, info.nmant)
    landing = rounded(rounded(param) + rounded(update))
    short = ((landing - target) * inward < 0) & jnp.isfinite(landing)
    # One unit in the last place of the update, or of the landing if that is the coarser.
    toward = jnp.where(inward > 0, jnp.inf, -jnp.inf).astype(dtype)
    unit = lambda a: jnp.abs(jnp.nextafter(a, toward) - a)
    nudge = jnp.maximum(unit(update), unit(landing.astype(dtype))) * inward.astype(dtype)
    return exact + jnp.where(short, nudge, 0)
