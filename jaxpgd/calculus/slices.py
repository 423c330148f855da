"""One operator applied to each slice of an array."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpgd._base import parameters
from jaxpgd._base.layout import Layout
from jaxpgd._base.module import PyTree, static
from jaxpgd._contracts.operator import Penalty, Set, numeric_fields
from jaxpgd._contracts.plain_functions import as_set
from jaxpgd.calculus.leaves import CartesianProduct, per_leaf, prox_of_a_part


@overload
def along_axis(op: Set | Callable[[Array], Array], axis: int | tuple[int, ...] = -1) -> Set: ...
@overload
def along_axis(op: Penalty, axis: int | tuple[int, ...] = -1) -> Penalty: ...
def along_axis(op: Any, axis: int | tuple[int, ...] = -1) -> Penalty:
    """Apply `op` to each slice of x along `axis`, in every leaf. A set stays a set.

    A pair of axes gives matrix slices. The slices share the parameters of `op`, except that a
    scalar parameter may have one number per slice, and an entrywise one the whole shape of x.

    >>> along_axis(sets.Simplex([1.0, 2.0]), axis=1).project(jnp.zeros((2, 2)))
    Array([[0.5, 0.5],
           [1. , 1. ]], dtype=float32)
    """
    axes = tuple(axis) if isinstance(axis, tuple | list) else (axis,)
    if not all(isinstance(a, int | np.integer) for a in axes):
        raise TypeError(f"axis must be an integer or a tuple of integers, but is {axis!r}.")
    op = op if isinstance(op, Penalty) else as_set(op, "along_axis's op")
    return (SetAlongAxis if isinstance(op, Set) else AlongAxis)(op, tuple(map(int, axes)))


class AlongAxis(Penalty):
    """The sum of a penalty over slices. Make one with `along_axis`."""

    op: Penalty
    axis: tuple[int, ...] = static()

    def _bind(self, layout: Layout) -> Penalty:
        if len(layout.shapes) > 1:
            return per_leaf(layout.treedef.unflatten([self] * len(layout.shapes)))._bind(layout)
        shape = layout.shape
        axes = tuple(a % len(shape) for a in self.axis if -len(shape) <= a < len(shape))
        if len(set(axes)) != len(self.axis):
            raise ValueError(f"along_axis: axis {self.axis} does not fit x, of shape {shape}.")
        slices = Slicing(shape, axes)
        inner = Layout.of_array(slices.inner, layout.dtype)
        own = self._per_slice(slices, layout)
        shared = self.op._replace(**{k: jnp.ones(v.shape[1:], v.dtype) for k, v in own.items()})
        if not own:
            return Sliced(shared._bind(inner), slices, None)
        return Sliced(jax.vmap(lambda v: shared._replace(**v)._bind(inner))(own), slices, 0)

    def _per_slice(self, slices: "Slicing", layout: Layout) -> dict[str, Array]:
        """The parameters that differ by slice, with the slices along their first axis."""
        own = {}
        for field, name in numeric_fields(self.op):
            value, kind = getattr(self.op, field.name), parameters.kind(field)
            if not jax.tree_util.all_leaves([value]):
                continue
            if kind == "scalar" and np.ndim(value) > 0:
                if np.shape(value) != slices.outer:
                    raise ValueError(
                        f"{name} must be one number or one per slice, of shape {slices.outer}, "
                        f"but has shape {np.shape(value)}."
                    )
                own[field.name] = jnp.asarray(value, layout.dtype).ravel()
            elif kind == "entrywise" and np.ndim(value) > len(slices.inner):
                own[field.name] = slices.split(layout.align(value, name))
        return own


class SetAlongAxis(AlongAxis, Set):
    """The product of a set over slices. Make one with `along_axis`."""


@dataclasses.dataclass(frozen=True)
class Slicing:
    """The way from an array to the stack of its slices along `axes`, and back."""

    shape: tuple[int, ...]
    axes: tuple[int, ...]

    @property
    def inner(self) -> tuple[int, ...]:
        """The shape of one slice."""
        return tuple(self.shape[a] for a in self.axes)

    @property
    def outer(self) -> tuple[int, ...]:
        """The shape of the grid of slices."""
        return tuple(n for a, n in enumerate(self.shape) if a not in self.axes)

    @property
    def one_each(self) -> tuple[int, ...]:
        """The shape that broadcasts one number to each slice."""
        return tuple(1 if a in self.axes else n for a, n in enumerate(self.shape))

    def split(self, x: ArrayLike) -> Array:
        """The slices of `x`, along the first axis."""
        moved = jnp.moveaxis(jnp.broadcast_to(x, self.shape), self.axes, range(-len(self.axes), 0))
        return moved.reshape(math.prod(self.outer), *self.inner)

    def join(self, stack: Array) -> Array:
        """The inverse of `split`."""
        grid = stack.reshape(self.outer + self.inner)
        return jnp.moveaxis(grid, range(-len(self.axes), 0), self.axes)


class Sliced(CartesianProduct):
    """A bound operator on each slice."""

    op: Penalty
    slices: Slicing = static()
    op_axis: int | None = static()  # None while all slices share the operator

    def _each(self, fun: Callable[..., PyTree], *args: PyTree) -> PyTree:
        """`fun(op, *args)` for each slice. Arrays of no dimensions are shared."""
        axes = jax.tree.map(lambda leaf: 0 if jnp.ndim(leaf) else None, args)
        count = math.prod(self.slices.outer)
        return jax.vmap(fun, (self.op_axis, *axes), axis_size=count)(self.op, *args)

    def _split(self, value: Array) -> Array:
        return self.slices.split(value) if jnp.ndim(value) else value

    def _evened(self, values: Array, by: Callable[[Array], Array]) -> Array:
        if self._separable or not values.size:
            return values
        slices, stack = (
            self.slices,
            self._each(lambda op, v: op._evened(v, by), self.slices.split(values)),
        )
        if stack.ndim == 1:
            return stack.reshape(slices.one_each)
        return slices.join(jnp.broadcast_to(stack, (len(stack), *slices.inner)))

    def _fit_steps(self, steps: Array) -> Array:
        fit = lambda op, steps: op._fit_steps(steps)
        return self.slices.join(self._each(fit, self.slices.split(steps)))

    def _prepare(self, x: Array) -> Penalty:
        one = jnp.zeros(self.slices.inner, x.dtype)
        if self.op_axis is None:
            return self._replace(op=self.op._prepare(one))
        return self._replace(op=self._each(lambda op: op._prepare(one)))

    def _start(self, x: Array) -> PyTree:
        return self._each(lambda op, x: op._start(x), self.slices.split(x))

    def _prox_from(self, x: Array, step: Array, warm: PyTree) -> tuple[Array, PyTree]:
        step = step.ravel() if jnp.shape(step) == self.slices.one_each else self._split(step)
        stack, warm = self._each(prox_of_a_part, self.slices.split(x), step, warm)
        return self.slices.join(stack), warm

    def _entropic(self, log_x: Array) -> Array:
        return self.slices.join(self._each(lambda op, y: op._entropic(y), self.slices.split(log_x)))

    def _value(self, x: Array) -> Array:
        return jnp.sum(self._each(lambda op, x: op._value(x), self.slices.split(x)))

    def _contains(self, x: Array, tol: Array) -> Array:
        contains = lambda op, *args: op._contains(*args)
        return jnp.all(self._each(contains, self.slices.split(x), self._split(tol)))

    def _empty(self, warm: PyTree) -> Array:
        return jnp.any(self._each(lambda op, warm: op._empty(warm), warm))

    def _valid(self) -> Array:
        return jnp.all(self._each(lambda op: op._valid()))

    def _magnitude(self) -> ArrayLike:
        return jnp.max(self._each(lambda op: op._magnitude()), initial=0)
