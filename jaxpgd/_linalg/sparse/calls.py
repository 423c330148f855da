"""The calls from a compiled program to the host's sparse LDL'. They have no derivatives."""

from jax import Array

from jaxpgd._linalg.sparse.chain import Chain
from jaxpgd._linalg.sparse.matrix import SparseMatrix
from jaxpgd._tracing.callbacks import on_the_host


def diagonal_of(hessian: Chain, like: Array) -> Array:
    """That of the matrix which `solve_saddle` factorises."""
    from jaxpgd._linalg.sparse import host  # SciPy's sparse matrices are slow to import.

    sizes = host.Sizes(hessian.size, 0, len(hessian.links))
    return on_the_host(host.hessian_diagonal, sizes, like, *_entries(hessian.links))


def solve_saddle(hessian: Chain, matrix: SparseMatrix, diagonal: Array, b: Array) -> Array:
    """`host.solve`, in float64 whatever the dtype. Parts of H that are dense may be left out."""
    from jaxpgd._linalg.sparse import host

    sizes = host.Sizes(hessian.size, len(matrix), len(hessian.links))
    return on_the_host(
        host.solve, sizes, b, *_entries(hessian.links), *_entries(matrix), diagonal, b
    )


def _entries(matrix: SparseMatrix) -> tuple[Array, Array, Array]:
    return matrix.data, matrix.rows, matrix.columns
