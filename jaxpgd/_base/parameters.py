"""The kinds of parameter that an operator declares, and how each is converted and fitted to x."""

import dataclasses
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpgd._base.layout import Layout, is_array, real
from jaxpgd._base.module import PyTree
from jaxpgd._base.sparse import as_bcoo, is_sparse


def scalar(*, default: Any = dataclasses.MISSING) -> Any:
    """Declare a parameter that is one number, such as a radius."""
    return dataclasses.field(default=default, metadata={"kind": "scalar"})


def entrywise(*, default: Any = dataclasses.MISSING) -> Any:
    """Declare a parameter with one number per entry of x: a scalar, an array or a pytree.

    The operator's formulas receive it as an array that broadcasts to x.
    """
    return dataclasses.field(default=default, metadata={"kind": "entrywise"})


def integers(*, default: Any = dataclasses.MISSING) -> Any:
    """Declare an array parameter that keeps its integer dtype, such as labels."""
    return dataclasses.field(default=default, metadata={"kind": "integers"})


def matrix(*, default: Any = dataclasses.MISSING) -> Any:
    """Declare a matrix that may be sparse."""
    return dataclasses.field(default=default, metadata={"kind": "matrix"})


def kind(field: dataclasses.Field[Any]) -> str:
    """How a field was declared. A plain annotation is an array of any shape."""
    return "static" if field.metadata.get("static") else field.metadata.get("kind", "array")


def convert(value: PyTree, field: dataclasses.Field[Any], name: str) -> PyTree:
    """A constructor's argument with lists of numbers as arrays, and integers as floats."""
    if value is None and field.default is None:
        return None
    if kind(field) == "matrix" and is_sparse(value):
        return as_bcoo(value, name)
    if any(map(is_sparse, jax.tree.leaves(value, is_leaf=is_sparse))):
        raise TypeError(f"{name} is a sparse matrix, but must be dense. Pass its .todense().")
    value = jax.tree.map(lambda v: real(v, name) if _wraps(v) else v, value, is_leaf=_wraps)

    def leaf(item: Any) -> Any:
        item = real(_as_one_array(item, name) if is_numbers(item) else item, name)
        if kind(field) == "integers" or jnp.issubdtype(jnp.result_type(item), jnp.floating):
            return item
        return item.astype(float) if is_array(item) else float(item)

    if kind(field) == "entrywise":
        return jax.tree.map(leaf, value, is_leaf=lambda item: item is None or is_numbers(item))
    if type(value) in (list, tuple):
        return leaf(_as_one_array(value, name))
    return jax.tree.map(leaf, value, is_leaf=lambda item: item is None)


def fit(value: PyTree, field: dataclasses.Field[Any], name: str, layout: Layout) -> PyTree:
    """A parameter in the dtype of x and, if it is entrywise, in its packed form."""
    if value is None:
        return None
    if kind(field) == "integers":
        return jax.tree.map(jnp.asarray, value)
    if kind(field) == "entrywise":
        return layout.align(value, name)
    if kind(field) == "scalar" and not (jax.tree_util.all_leaves([value]) and np.ndim(value) == 0):
        raise ValueError(
            f"{name} must be one number, but has shape {jax.tree.map(np.shape, value)}. "
            "For a batch of problems use jax.vmap, and for one per row use jaxpgd.along_axis."
        )
    return jax.tree.map(layout.cast, value)


def _wraps(value: Any) -> bool:
    """Whether `value` stands for one array, as a Flax variable does."""
    return hasattr(value, "__jax_array__") and not is_array(value)


def is_numbers(value: Any) -> bool:
    """Whether `value` is a list or tuple of scalars, nested to an even depth."""
    if type(value) not in (list, tuple):
        return False
    if all(isinstance(v, numbers.Number) or (is_array(v) and v.ndim == 0) for v in value):
        return True
    return all(map(is_numbers, value)) and len(set(map(len, value))) == 1


def _as_one_array(items: Any, name: str) -> Any:
    on_device = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(items))
    try:
        return jnp.asarray(items) if on_device else np.asarray(items)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from error
