"""Products with either kind of matrix, and factors that need no library call if they are small."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpgd._linalg import factors
from jaxpgd._linalg.sparse.matrix import AnyMatrix
from jaxpgd._linalg.sweeps import Elimination
from jaxpgd._linalg.vectors import matmul
from jaxpgd._tracing.compaction import TINY
from jaxpgd._tracing.control_flow import while_loop
from jaxpgd._tracing.primitives import unless_vmapped
from jaxpgd._tracing.tracers import is_spread

_LARGEST_ORDER = 24  # up to which a batch of calls to LAPACK costs more than their arithmetic


def times(left: Array, matrix: AnyMatrix) -> Array:
    """left @ matrix, for a vector on the left or, if `matrix` is dense, a matrix."""
    return matrix.T(left) if callable(matrix) else matmul(left, matrix)


def applied(matrix: AnyMatrix, vector: Array) -> Array:
    """matrix @ vector."""
    return matrix(vector) if callable(matrix) else matmul(matrix, vector)


def outer_products(matrix: AnyMatrix, weights: Array) -> Array:
    """matrix @ diag(weights) @ matrix', for one that is dense or has a method of this name."""
    if callable(matrix):
        return matrix.outer_products(weights)
    left = matrix * weights[None]
    # A transposed left factor halves a batch's speed, unless the batch is the last axis.
    return matmul(_by_rows(left) if matrix.size > TINY else left, matrix.T)


def _by_rows(matrix: Array) -> Array:
    """The matrix as it is, in a layout that XLA cannot change."""
    return lax.optimization_barrier(matrix.ravel()).reshape(matrix.shape)


def diagonal(matrix: Array) -> Array:
    """The diagonal of a square matrix, as a strided slice. `jnp.diagonal` gathers it."""
    return (
        jnp.diagonal(matrix)
        if is_spread()
        else lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))
    )


def cholesky(matrix: Array) -> Array:
    """A factor for `cholesky_solve`. Its last entry is NaN unless the matrix is definite."""
    if not _is_small(matrix):
        # The upper triangle, by rows: XLA would else transpose the factor into a loop and back.
        return _by_rows(factors.cholesky(matrix).T)
    return unless_vmapped(_inverse_factor, _by_the_library, matrix)


def cholesky_solve(factor: Array, b: Array) -> Array:
    """The x with matrix @ x = b."""
    if not _is_small(factor):
        return factors.cholesky_solve(factor.T, b)
    return matmul(matmul(b[None], factor.T), factor)[0]


def half_solve(factor: Array, b: Array) -> Array:
    """The x with L @ x = b, where the matrix is L @ L'."""
    if not _is_small(factor):
        return factors.solve_lower(factor.T, b)
    return matmul(factor, b)


def other_half_solve(factor: Array, b: Array) -> Array:
    """The x with x @ L = b, for a matrix b."""
    if not _is_small(factor):
        return factors.solve_lower(factor.T, b.T, transposed=True).T
    return matmul(b, factor)


def _is_small(matrix: Array) -> bool:
    """Whether the matrix is so small that its factor is kept as the inverse of the triangle."""
    return 0 < len(matrix) <= _LARGEST_ORDER


def _inverse_factor(matrix: Array) -> Array:
    """The inverse of the lower Cholesky factor, by row operations on [matrix, I].

    Both fit in one square: each column of the first is cleared as that of the second is begun.
    """
    index = np.arange(len(matrix), dtype=np.int32)
    at = functools.partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)

    def eliminate(carry: tuple[Array, Array, Elimination]) -> tuple[Array, Array, Elimination]:
        k, work = carry[0], carry[2](carry[1])
        row, here = at(work, k), index == k
        pivot = at(row, k)
        inverse = 1 / jnp.sqrt(jnp.where(pivot > 0, pivot, jnp.nan))
        # Row k is replaced, by taking -1 times the new one from zero.
        shares = jnp.where(index > k, row * inverse, -here.astype(row.dtype))
        return k + 1, work, Elimination(here, shares, jnp.where(here, 1, row) * inverse)

    start = jnp.int32(0), matrix, Elimination.nothing(matrix[0])
    done = while_loop(lambda carry: carry[0] <= len(index), eliminate, start)[1]
    return jnp.where(index[:, None] >= index, done, 0)


def _by_the_library(matrix: Array) -> Array:
    """The row operations pay only with the batch as the last axis, which `vmap` does not give."""
    return factors.solve_lower(factors.cholesky(matrix), jnp.eye(len(matrix), dtype=matrix.dtype))
