"""The one place where pytrees and dtypes are handled: everything else sees one float array."""

import dataclasses
import itertools
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpgd._base.module import PyTree


def is_array(leaf: Any) -> bool:
    """Whether `leaf` is a JAX or NumPy array, or a NumPy scalar."""
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


def real(leaf: Any, name: str) -> Any:
    """`leaf` as a real number or array, or a TypeError that names it."""
    if hasattr(leaf, "__jax_array__") and not is_array(leaf):
        leaf = leaf.__jax_array__()
    elif hasattr(leaf, "__array__") and not is_array(leaf):
        leaf = np.asarray(leaf)
    if isinstance(leaf, numbers.Number) or (is_array(leaf) and _is_numeric(leaf.dtype)):
        if jnp.iscomplexobj(leaf):
            raise TypeError(
                f"{name} is complex, and jaxpgd works with real numbers only. "
                "Pass the real and imaginary parts as a pair."
            )
        return leaf
    found = f"an array of {leaf.dtype}" if is_array(leaf) else f"{leaf!r}"
    advice = " For no bound, write -jnp.inf or jnp.inf." if leaf is None else ""
    raise TypeError(f"{name} must hold real numbers or arrays of them, but holds {found}.{advice}")


def _is_numeric(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jnp.number) or dtype == np.bool_


@dataclasses.dataclass(frozen=True)
class Layout:
    """How a variable maps to its packed form.

    A single array is packed in its own shape; the leaves of any other pytree are joined into one
    vector. The packed dtype is the widest of the leaves', and at least float32.
    """

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, x: PyTree, name: str = "x") -> "Layout":
        """The layout of `x`, in which integers count as the default float."""
        leaves, treedef = jax.tree.flatten(x)
        if not leaves:
            raise TypeError(f"{name} must be an array or a pytree of arrays, but is {x!r}.")
        leaves = [real(leaf, name) for leaf in leaves]
        dtypes = [jnp.result_type(leaf) for leaf in leaves]
        floats = [t if jnp.issubdtype(t, jnp.floating) else jnp.result_type(float) for t in dtypes]
        return cls(treedef, tuple(np.shape(leaf) for leaf in leaves), tuple(floats))

    @classmethod
    def of_array(cls, shape: tuple[int, ...], dtype: np.dtype) -> "Layout":
        """The layout of one array."""
        return cls(jax.tree.structure(0), (tuple(shape),), (np.dtype(dtype),))

    @property
    def size(self) -> int:
        """The number of entries."""
        return sum(map(math.prod, self.shapes))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the packed form."""
        return self.shapes[0] if len(self.shapes) == 1 else (self.size,)

    @property
    def dtype(self) -> np.dtype:
        """The dtype of the packed form."""
        return max(self.widened().dtypes, key=lambda dtype: dtype.itemsize)

    @property
    def eps(self) -> float:
        """The precision of the least precise leaf."""
        return max(float(jnp.finfo(dtype).eps) for dtype in self.dtypes)

    def widened(self) -> "Layout":
        """This layout with half-precision leaves promoted to float32."""
        dtypes = tuple(t if t.itemsize >= 4 else np.dtype("float32") for t in self.dtypes)
        return dataclasses.replace(self, dtypes=dtypes)

    def pack(self, x: PyTree) -> Array:
        """The packed form of `x`."""
        leaves = [jnp.asarray(leaf, self.dtype) for leaf in jax.tree.leaves(x)]
        return leaves[0] if len(leaves) == 1 else jnp.concatenate([a.ravel() for a in leaves])

    def split(self, packed: Array) -> list[Array]:
        """The leaves of a packed or flat array, in its dtype."""
        if len(self.shapes) == 1:
            return [packed.reshape(self.shape)]
        ends = list(itertools.accumulate(map(math.prod, self.shapes)))
        parts = jnp.split(packed, ends[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def unpack(self, packed: Array) -> PyTree:
        """The variable that a packed or flat array stands for."""
        pairs = zip(self.split(packed), self.dtypes, strict=True)
        return self.treedef.unflatten([leaf.astype(dtype) for leaf, dtype in pairs])

    def cast(self, value: Any) -> Any:
        """A parameter in the packed dtype. A Python number stays on the host, which is quicker."""
        if type(value) is float:
            with np.errstate(over="ignore"):
                return np.asarray(value, self.dtype)
        return jnp.asarray(value, self.dtype)

    def by_leaf(self, value: PyTree) -> list[Any] | None:
        """Each leaf's part of a parameter that `align` accepts, or None if it is given packed."""
        if jax.tree_util.all_leaves([value]) and _broadcasts(np.shape(value), self.shape):
            return None
        return _spread(value, self.treedef.unflatten([0] * len(self.shapes)))

    def align(self, value: PyTree, name: str) -> Array:
        """A parameter with one number per entry, as an array that broadcasts to the packed form.

        It may be a scalar, an array that broadcasts to the packed form, or a pytree that matches
        the variable or a prefix of it, each leaf broadcasting to the leaves below it.
        """
        if jax.tree_util.all_leaves([value]):
            if _broadcasts(np.shape(value), self.shape):
                return self.cast(value)
            if self.treedef.num_nodes == 1:
                raise ValueError(_misfit(name, np.shape(value), self.shape))
        template = self.treedef.unflatten([0] * len(self.shapes))
        try:
            leaves = _spread(value, template)
        except ValueError as error:
            raise ValueError(
                f"{name} has the structure {jax.tree.structure(value)}, which does not match that "
                f"of x, {self.treedef}. Give a scalar, or a pytree like x."
            ) from error
        for leaf, shape in zip(leaves, self.shapes, strict=True):
            if not _broadcasts(np.shape(leaf), shape):
                raise ValueError(_misfit(name, np.shape(leaf), shape))
        cast = [jnp.asarray(leaf, self.dtype) for leaf in leaves]
        return self.pack(list(map(jnp.broadcast_to, cast, self.shapes)))


def _spread(value: PyTree, template: PyTree) -> list[Any]:
    """The leaves of `value`, repeated to match those of `template`."""

    def spread(leaf: Any, subtree: PyTree) -> PyTree:
        # A list of numbers became an array on construction, but it may mirror a list of leaves.
        if isinstance(subtree, list | tuple) and np.shape(leaf) == (len(subtree),):
            return [spread(leaf[i], part) for i, part in enumerate(subtree)]
        return [leaf] * len(jax.tree.leaves(subtree))

    return jax.tree.leaves(jax.tree.map(spread, value, template))


def _broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(a in (1, b) for a, b in pairs)


def _misfit(name: str, shape: tuple[int, ...], target: tuple[int, ...]) -> str:
    return (
        f"{name} has shape {shape}, which does not broadcast to the shape of x, {target}. Give a "
        "scalar or one number per entry; for a batch of problems, use jax.vmap."
    )
