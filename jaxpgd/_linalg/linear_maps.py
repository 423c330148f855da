"""A linear map as a product, with its matrix if that is known, and the sizes of its rows."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpgd._linalg.conjugate_gradients import Product
from jaxpgd._linalg.probes import probes
from jaxpgd._linalg.small import applied

_PROBES = 4


class LinearMap(NamedTuple):
    """A product and perhaps its matrix. Without one, sizes are estimated from products."""

    product: Product
    matrix: Array | None = None

    @classmethod
    def of(cls, matrix: Array) -> "LinearMap":
        """The product with a matrix."""
        return cls(functools.partial(applied, matrix), matrix)

    def __call__(self, v: Array) -> Array:
        return self.product(v)

    def shifted(self, shift: Array) -> "LinearMap":
        """This map plus a multiple of the identity."""
        product, matrix = lambda v: self.product(v) + shift * v, self.matrix
        if matrix is not None:
            matrix += shift * jnp.eye(len(matrix), dtype=matrix.dtype)
        return LinearMap(product, matrix)

    def terms(self, v: Array) -> Array:
        """The size of the terms that make up each entry of the product with v."""
        return self._summed(jnp.abs, v, _PROBES)

    def squares(self, v: Array) -> Array:
        """The sum of their squares."""
        return self._summed(jnp.square, v, _PROBES**0.5)

    def _summed(self, size: Callable[[Array], Array], v: Array, divisor: float) -> Array:
        if self.matrix is not None:
            return jnp.sum(size(self.matrix * v[None]), axis=1)
        found = jax.vmap(self.product)(probes(_PROBES, len(v), v.dtype) * v[None])
        # Written out, since XLA is slow at a sum along a short axis.
        return functools.reduce(jnp.add, size(jnp.where(jnp.isfinite(found), found / divisor, 0)))


class Products:
    """A matrix that is known by its products alone. Those of its magnitudes are estimates."""

    def __init__(
        self, push: Product, pull: Product, shape: tuple[int, int], dtype: np.dtype
    ) -> None:
        self.push, self.T, self.shape, self.dtype = push, pull, shape, dtype

    def __call__(self, v: Array) -> Array:
        return self.push(v)

    def __abs__(self) -> "Products":
        return Products(LinearMap(self.push).terms, LinearMap(self.T).terms, self.shape, self.dtype)


def scaled_map(push: LinearMap, pull: LinearMap, columns: Array, rows: Array) -> Array | Products:
    """The matrix of `push`, whose transpose is `pull`, with factors on its columns and rows."""
    if push.matrix is not None:
        return rows[:, None] * push.matrix * columns[None]
    products = lambda v: rows * push(columns * v), lambda y: columns * pull(rows * y)
    return Products(*products, (len(rows), len(columns)), columns.dtype)
