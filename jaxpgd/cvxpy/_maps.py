"""The data of a cone program as JAX functions of the parameters.

Each depends only on the parameters that it holds, so that a batch shares what it can.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.experimental.sparse import BCOO


def product(matrix: Any, vector: Array) -> Array:
    """The product of a constant SciPy matrix with a vector."""
    matrix = scipy.sparse.csr_array(matrix).tocoo()
    terms = matrix.data.astype(vector.dtype) * vector[matrix.col.astype(np.int32)]
    if np.array_equal(matrix.row, np.arange(matrix.shape[0])):
        return terms
    rows = matrix.row.astype(np.int32)
    return jax.ops.segment_sum(terms, rows, matrix.shape[0], indices_are_sorted=True)


class Vector:
    """A `tensor` times the entries of the parameters, which have these `sizes`, and a last 1."""

    def __init__(self, tensor: Any, sizes: Sequence[int]) -> None:
        tensor, edges = scipy.sparse.csc_array(tensor), itertools.accumulate(sizes, initial=0)
        blocks = enumerate(tensor[:, a:b] for a, b in itertools.pairwise(edges))
        self.parts = {k: block for k, block in blocks if block.nnz}
        self.constant = tensor[:, -1:].toarray()[:, 0]

    def __call__(self, values: Sequence[Array], dtype: np.dtype) -> Array:
        parts = (product(part, values[k].ravel()) for k, part in self.parts.items())
        # XLA would else work through the start of the solve as it compiles, and slowly.
        return sum(parts, jax.lax.optimization_barrier(jnp.asarray(self.constant, dtype)))


class Pattern:
    """The entries of a matrix that can be other than zero, from a tensor for it by columns."""

    def __init__(self, tensor: Any, height: int) -> None:
        kept = tensor.data != 0
        places, entries = np.unique(tensor.row[kept], return_inverse=True)
        self.columns, self.rows = np.divmod(places, max(height, 1))
        self.tensor = scipy.sparse.csr_array(
            (tensor.data[kept], (entries, tensor.col[kept])), (len(places), tensor.shape[1])
        )


class Submatrix:
    """Some `rows` of a pattern, and its first columns."""

    def __init__(
        self, pattern: Pattern, rows: np.ndarray, width: int, sizes: Sequence[int], sparse: bool
    ) -> None:
        places = np.full(max(rows.max(initial=0), pattern.rows.max(initial=0)) + 1, -1)
        places[rows] = np.arange(len(rows))
        (kept,) = np.nonzero((places[pattern.rows] >= 0) & (pattern.columns < width))
        at, tensor = (places[pattern.rows[kept]], pattern.columns[kept]), pattern.tensor[kept]
        self.shape, self.indices = (len(rows), width), None
        if sparse:
            self.indices = np.array(at, np.int32).T
        else:
            where = np.ravel_multi_index(at, self.shape), np.arange(len(kept))
            spread = np.ones(len(kept)), where
            tensor = scipy.sparse.csr_array(spread, (len(rows) * width, len(kept))) @ tensor
        self.entries = Vector(tensor, sizes)

    def __call__(self, values: Sequence[Array], dtype: np.dtype) -> Any:
        entries = self.entries(values, dtype)
        if self.indices is None:
            return entries.reshape(self.shape)
        return BCOO((entries, jnp.asarray(self.indices)), shape=self.shape)
