"""Sparse matrices from SciPy and from JAX, which operators keep as a `BCOO`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpgd._base.layout import real


def is_sparse(value: Any) -> bool:
    """Whether `value` is a sparse matrix of SciPy or of JAX."""
    return hasattr(value, "todense")


def as_bcoo(matrix: Any, name: str) -> Any:
    """The matrix with float entries. It may have duplicates, explicit zeros and padding."""
    from jax.experimental.sparse import BCOO  # which is slow to import

    if len(matrix.shape) != 2 or any(getattr(matrix, n, None) for n in ("n_batch", "n_dense")):
        raise ValueError(
            f"{name} must be a matrix with two sparse dimensions, but is {matrix!r}. For a batch "
            "of problems, use jax.vmap."
        )
    if isinstance(matrix, BCOO) or hasattr(matrix, "to_bcoo"):
        matrix = matrix if isinstance(matrix, BCOO) else matrix.to_bcoo()
        indices = matrix.indices
        with jax.ensure_compile_time_eval():  # Padding may hold anything.
            data = jnp.where(
                (indices < np.array([matrix.shape], indices.dtype)).all(axis=1), matrix.data, 0
            )
    elif hasattr(matrix, "tocoo"):
        matrix = matrix.tocoo()
        data, indices = matrix.data, np.stack([matrix.row, matrix.col], axis=1)
    else:
        raise TypeError(f"{name} must be from SciPy, a BCOO or a BCSR, but is {matrix!r}.")
    data = real(data, name)
    with jax.ensure_compile_time_eval():
        floats = data if jnp.issubdtype(data.dtype, jnp.floating) else data.astype(float)
        return BCOO((floats, indices), shape=matrix.shape)


def entries(matrix: Any) -> Array:
    """The numbers that a dense or sparse matrix stores."""
    return matrix.data if is_sparse(matrix) else matrix
