"""A different operator on each part of a pytree."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpgd._base.layout import Layout
from jaxpgd._base.module import PyTree, static
from jaxpgd._contracts.everywhere import Everywhere
from jaxpgd._contracts.operator import Penalty, Set, is_operator, shared_steps
from jaxpgd._contracts.plain_functions import as_set
from jaxpgd._linalg.vectors import stack


def per_leaf(ops: PyTree) -> Any:
    """Apply each operator in `ops` to the subtree of x in its place. `None` leaves a subtree free.

    The result is a set if all the operators are sets.

    >>> op = per_leaf({"w": sets.NonNegative(), "b": None})
    >>> op.project({"w": jnp.array([-1.0, 2.0]), "b": jnp.array([-3.0])})
    {'b': Array([-3.], dtype=float32), 'w': Array([0., 2.], dtype=float32)}
    """
    wrap = lambda op: op if is_operator(op) else as_set(op, "Each entry of per_leaf's argument")
    ops = jax.tree.map(wrap, ops, is_leaf=is_operator)
    only_sets = all(isinstance(op, Set) for op in jax.tree.leaves(ops, is_leaf=is_operator))
    return (SetPerLeaf if only_sets else PerLeaf)(ops)


class PerLeaf(Penalty):
    """The sum of penalties on subtrees. Make one with `per_leaf`."""

    ops: PyTree

    def __post_init__(self) -> None:
        """There are no numbers to check: `ops` may hold nothing but None."""

    def _bind(self, layout: Layout) -> Penalty:
        treedef: Any
        ops, treedef = jax.tree.flatten(self.ops, is_leaf=lambda op: op is None or is_operator(op))
        try:
            indices = treedef.flatten_up_to(layout.treedef.unflatten(range(len(layout.shapes))))
        except ValueError as error:
            raise ValueError(
                f"per_leaf's operators have the structure {treedef}, which does not match that of "
                f"x, {layout.treedef}. Give each part of x an operator or None."
            ) from error
        bound, layouts = [], []
        for op, subtree in zip(ops, indices, strict=True):
            leaves, structure = jax.tree.flatten(subtree)
            if leaves:
                shapes = tuple(layout.shapes[i] for i in leaves)
                layouts.append(Layout(structure, shapes, (layout.dtype,) * len(leaves)))
                bound.append((Everywhere() if op is None else op)._bind(layouts[-1]))
        return Blocks(tuple(bound), tuple(layouts))


class SetPerLeaf(PerLeaf, Set):
    """The product of sets on subtrees. Make one with `per_leaf`."""


class CartesianProduct(Penalty):
    """Bound operators on disjoint parts of x. What holds of every part holds of the whole."""

    @property
    def _separable(self) -> bool:
        return all(op._separable for op in self._parts())

    @property
    def _scalable(self) -> bool:
        return all(op._scalable or (op._separable and op._convex) for op in self._parts())

    @property
    def _rescalable(self) -> bool:
        return all(op._rescalable for op in self._parts())

    @property
    def _restricts(self) -> bool:
        return any(part._restricts for part in self._parts())

    @property
    def _geometry(self) -> str | None:
        kinds = {op._geometry for op in self._parts()}
        return None if None in kinds else "orthant" if "orthant" in kinds else "simplex"


def prox_of_a_part(op: Penalty, x: Array, step: Array, warm: PyTree) -> tuple[Array, PyTree]:
    """`op._prox_from`, for its share of the whole's steps."""
    plain = jnp.ndim(step) == 0 or op._scalable
    return op._prox_from(x, step if plain else shared_steps(op, step), warm)


class Blocks(CartesianProduct):
    """Operators on consecutive blocks of a packed vector."""

    ops: tuple[Penalty, ...]
    layouts: tuple[Layout, ...] = static()

    def _split(self, value: Array, shared: bool = False) -> list[Array]:
        if shared and jnp.ndim(value) == 0:
            return [value] * len(self.ops)
        ends = list(itertools.accumulate(layout.size for layout in self.layouts))
        blocks = jnp.split(value.ravel(), ends[:-1])
        return [b.reshape(layout.shape) for b, layout in zip(blocks, self.layouts, strict=True)]

    def _pairs(self, x: Array, *others: Any) -> Iterator[Any]:
        """Each operator with its block of x, and its item of the `others`."""
        return zip(self.ops, self._split(x), *others, strict=True)

    def _prepare(self, x: Array) -> Penalty:
        return self._replace(ops=tuple(op._prepare(block) for op, block in self._pairs(x)))

    def _start(self, x: Array) -> PyTree:
        return [op._start(block) for op, block in self._pairs(x)]

    def _prox_from(self, x: Array, step: Array, warm: PyTree) -> tuple[Array, PyTree]:
        steps = self._split(step, shared=True)
        results = [prox_of_a_part(*own) for own in self._pairs(x, steps, warm)]
        return _join([block for block, _ in results], x), [state for _, state in results]

    def _evened(self, values: Array, by: Callable[[Array], Array]) -> Array:
        pairs = self._pairs(values)
        return _join([jnp.broadcast_to(op._evened(v, by), v.shape) for op, v in pairs], values)

    def _fit_steps(self, steps: Array) -> Array:
        return _join([op._fit_steps(block) for op, block in self._pairs(steps)], steps)

    def _entropic(self, log_x: Array) -> Array:
        return _join([op._entropic(block) for op, block in self._pairs(log_x)], log_x)

    def _value(self, x: Array) -> Array:
        return functools.reduce(jnp.add, [op._value(block) for op, block in self._pairs(x)])

    def _contains(self, x: Array, tol: Array) -> Array:
        tols = self._split(tol, shared=True)
        return jnp.all(stack([op._contains(*own) for op, *own in self._pairs(x, tols)]))

    def _empty(self, warm: PyTree) -> Array:
        return jnp.any(stack([op._empty(own) for op, own in zip(self.ops, warm, strict=True)]))


def _join(blocks: list[Array], like: Array) -> Array:
    return jnp.concatenate([block.ravel() for block in blocks]).reshape(like.shape)
