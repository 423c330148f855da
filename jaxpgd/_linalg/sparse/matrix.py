"""A sparse matrix as a list of entries, with the few operations that the solvers need."""

import itertools
from collections.abc import Sequence
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpgd._base.module import Module, static
from jaxpgd._base.sparse import is_sparse
from jaxpgd._linalg.vectors import add_at, take


class SparseMatrix(Module):
    """Entries in any order, all within the shape. Those in one place add up."""

    data: Array
    rows: Array
    columns: Array
    shape: tuple[int, int] = static()

    @classmethod
    def of(cls, matrix: Any, dtype: np.dtype) -> "SparseMatrix":
        """A `BCOO`, or every entry of a dense matrix."""
        if isinstance(matrix, SparseMatrix):
            return matrix
        if not (is_sparse(matrix) and min(matrix.shape)):
            rows, columns = jnp.indices(matrix.shape, jnp.int32).reshape(2, -1)
            data = jnp.ravel(matrix) if rows.size else jnp.zeros(0)
            return cls(data.astype(dtype), rows, columns, matrix.shape)
        shape = np.array(matrix.shape, np.int32)[None]
        stored = jnp.all(matrix.indices < shape, axis=1)  # Padding is out of range.
        rows, columns = (matrix.indices.astype(jnp.int32) % shape).T
        return cls(jnp.where(stored, matrix.data, 0).astype(dtype), rows, columns, matrix.shape)

    def __call__(self, x: Array) -> Array:
        """The product with a packed array."""
        return self.holding(self.data * self.of_columns(x.ravel())).sum(axis=1)

    def __len__(self) -> int:
        return self.shape[0]

    def __abs__(self) -> "SparseMatrix":
        return self.holding(jnp.abs(self.data))

    def __neg__(self) -> "SparseMatrix":
        return self.holding(-self.data)

    def __pow__(self, power: int) -> "SparseMatrix":
        return self.holding(self.data**power)

    @property
    def dtype(self) -> np.dtype:
        """The dtype of the entries."""
        return self.data.dtype

    @property
    def T(self) -> "SparseMatrix":
        """The transpose."""
        return SparseMatrix(self.data, self.columns, self.rows, self.shape[::-1])

    def sum(self, axis: int) -> Array:
        """The sum of each column, or with `axis=1` of each row."""
        return add_at(self.shape[1 - axis], self.rows if axis else self.columns, self.data)

    def holding(self, data: Array) -> "SparseMatrix":
        """The matrix with other numbers in the same places."""
        return self._replace(data=data)

    def of_columns(self, values: Array) -> Array:
        """For each entry, the value that belongs to its column."""
        return take(values, self.columns) if self.data.size else self.data


AnyMatrix: TypeAlias = Any  # an array or a `SparseMatrix`


def concatenate(blocks: Sequence[Any], dtype: np.dtype, axis: int = 0) -> AnyMatrix:
    """`jnp.concatenate`, whose result is sparse if a block is."""
    if not any(isinstance(block, SparseMatrix) for block in blocks):
        return jnp.concatenate(blocks, axis, dtype=dtype)
    if axis == 1:
        return concatenate([block.T for block in blocks], dtype).T
    blocks = [SparseMatrix.of(block, dtype) for block in blocks]
    *starts, count = itertools.accumulate(map(len, blocks), initial=0)
    return SparseMatrix(
        jnp.concatenate([block.data for block in blocks]),
        jnp.concatenate([block.rows + at for block, at in zip(blocks, starts, strict=True)]),
        jnp.concatenate([block.columns for block in blocks]),
        (count, blocks[0].shape[1]),
    )
