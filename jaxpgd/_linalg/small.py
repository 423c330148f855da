"""Products and Cholesky factors that are written out on scalars if the matrix is tiny.

A batch of tiny problems then runs as a few fused kernels, where it would make a library call for
each matrix.
"""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._linalg import factors
from jaxpgd._linalg.sparse.matrix import AnyMatrix, SparseMatrix
from jaxpgd._linalg.vectors import matmul, stack

_MOST_TERMS, _MOST_ENTRIES = 16, 100  # of a sum, and of the matrix in a product
_LARGEST_ORDER = 6  # of a factor


def times(left: Array, matrix: AnyMatrix) -> Array:
    """left @ matrix, for a vector on the left or, if `matrix` is dense, a matrix."""
    if isinstance(matrix, SparseMatrix):
        return matrix.T(left)
    if matrix.ndim != 2 or not 0 < len(matrix) <= _MOST_TERMS or matrix.size > _MOST_ENTRIES:
        return matmul(left, matrix)
    terms = jnp.unstack(left[..., None] * matrix, axis=-2)
    return functools.reduce(lax.add, terms)


def applied(matrix: AnyMatrix, vector: Array) -> Array:
    """matrix @ vector."""
    if isinstance(matrix, SparseMatrix):
        return matrix(vector)
    return times(vector, matrix.T) if matrix.size <= _MOST_ENTRIES else matmul(matrix, vector)


def cholesky(matrix: Array) -> Array:
    """A factor for `cholesky_solve`. Its last entry is NaN unless the matrix is definite."""
    if len(matrix) > _LARGEST_ORDER:
        return factors.cholesky(matrix)
    columns: list[Array] = []
    index = jnp.arange(len(matrix))
    for k, column in enumerate(jnp.unstack(matrix)):
        for earlier in columns:
            column -= earlier[k] * earlier
        # The diagonal holds reciprocals, so that a solve has no divisions.
        inverse = lax.rsqrt(jnp.where(column[k] > 0, column[k], jnp.nan))
        columns.append(jnp.where(index == k, 1, column) * inverse)
    return stack(columns)


def cholesky_solve(factor: Array, b: Array) -> Array:
    """The x with matrix @ x = b."""
    if len(factor) > _LARGEST_ORDER:
        return factors.cholesky_solve(factor, b)
    size, x = len(b), list(jnp.unstack(b))
    entries = jnp.unstack(factor.ravel())
    for order, strides in (range(size), (size, 1)), (range(size)[::-1], (1, size)):
        for done, i in enumerate(order):
            for j in order[:done]:
                x[i] = lax.sub(x[i], lax.mul(entries[j * strides[0] + i * strides[1]], x[j]))
            x[i] = lax.mul(x[i], entries[i * size + i])
    return stack(x)
