"""The calls from a compiled program to the host's sparse LDL'. They have no derivatives."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxpgd._linalg.sparse.chain import Chain
from jaxpgd._linalg.sparse.matrix import SparseMatrix
from jaxpgd._tracing.callbacks import on_the_host
from jaxpgd._tracing.tracers import is_concrete


def diagonal_of(hessian: Chain, like: Array) -> Array:
    """The diagonal of the Hessian that `solve_saddle` factorises."""
    from jaxpgd._linalg.sparse import host  # SciPy's sparse matrices are slow to import.

    sizes = host.Sizes(len(hessian), 0, len(hessian.links))
    return on_the_host(host.hessian_diagonal, sizes, like, *_entries(hessian.links))


def solve_saddle(hessian: Chain, matrix: SparseMatrix | Chain, diagonal: Array, b: Array) -> Array:
    """`host.solve`, in float64 whatever the dtype. Dense parts of a chain may be left out."""
    from jaxpgd._linalg.sparse import host

    rows, numbers = (matrix.links, len(matrix.links)) if isinstance(matrix, Chain) else (matrix, 0)
    sizes = host.Sizes(len(hessian), len(matrix), len(hessian.links), numbers)
    return on_the_host(host.solve, sizes, b, *_entries(hessian.links), *_entries(rows), diagonal, b)


def can_factorise(matrices: Sequence[Any]) -> bool:
    """Whether the factor of these `BCOO` rows would fit, as far as their indices are known."""
    known = [m for m in matrices if is_concrete(m.indices)]
    return not known or _fit(
        tuple((m.shape, np.asarray(m.indices, np.int32).tobytes()) for m in known)
    )


@functools.lru_cache(8)
def _fit(patterns: tuple[tuple[tuple[int, int], bytes], ...]) -> bool:
    from jaxpgd._linalg.sparse.fill import rows_fit

    return rows_fit([(shape, np.frombuffer(at, np.int32).reshape(-1, 2)) for shape, at in patterns])


def _entries(matrix: SparseMatrix) -> tuple[Array, Array, Array]:
    return matrix.data, matrix.rows, matrix.columns
