"""Dense factorisations. The library makes none elsewhere, so that none can deadlock.

Only `pseudo_inverse` and `solve_definite` have derivatives.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._linalg.vectors import matmul
from jaxpgd._tracing.control_flow import linear_solve
from jaxpgd._tracing.derivative_rules import custom_jvp
from jaxpgd._tracing.lapack import in_small_batches

_SPECTRAL = 12  # times the work of an elimination, for eigenvalues or singular values


def cholesky(matrix: Array) -> Array:
    """The lower factor, from the upper triangle. It holds NaN unless that is positive definite."""
    # The transpose already has the layout that LAPACK wants.
    routine = lambda matrix: lax.linalg.cholesky(matrix.T, symmetrize_input=False)
    return in_small_batches(routine, _work(matrix) // 3 + 1)(matrix)


def is_definite(factor: Array) -> Array:
    """Whether `cholesky` succeeded."""
    return jnp.isfinite(jnp.sum(factor[-1:, -1:]))


def cholesky_solve(factor: Array, b: Array) -> Array:
    """The x with factor @ factor' @ x = b."""
    routine = lambda factor, b: jax.scipy.linalg.cho_solve((factor, True), b)
    return in_small_batches(routine, len(factor) * b.size)(factor, b)


def solve_definite(matrix: Array, b: Array) -> Array:
    """The x with matrix @ x = b, for a positive definite matrix."""
    factor = cholesky(lax.stop_gradient(matrix))
    solve = lambda _, b: cholesky_solve(factor, b)
    return linear_solve(functools.partial(matmul, matrix), b, solve, symmetric=True)


def solve_lower(lower: Array, b: Array, *, transposed: bool = False) -> Array:
    """The x with lower @ x = b, for a lower triangle, or with its transpose."""
    routine = functools.partial(
        jax.scipy.linalg.solve_triangular, lower=True, trans=int(transposed)
    )
    return in_small_batches(routine, len(lower) * b.size)(lower, b)


def triangle(matrix: Array) -> Array:
    """R of the QR factorisation."""
    return in_small_batches(functools.partial(jnp.linalg.qr, mode="r"), 2 * _work(matrix))(matrix)


def eigenpairs(matrix: Array) -> tuple[Array, Array]:
    """The increasing eigenvalues of a symmetric matrix, and its eigenvectors as columns."""
    routine = lambda matrix: tuple(lax.linalg.eigh(matrix, symmetrize_input=False))[::-1]
    return in_small_batches(routine, _SPECTRAL * _work(matrix))(matrix)


def eigenvalues(matrix: Array) -> Array:
    """The eigenvalues of a symmetric matrix, without its eigenvectors."""
    routine = functools.partial(jnp.linalg.eigvalsh, symmetrize_input=False)
    return in_small_batches(routine, _SPECTRAL * _work(matrix))(matrix)


def singular_values(matrix: Array) -> Array:
    """The singular values, in decreasing order."""
    routine = functools.partial(jnp.linalg.svd, compute_uv=False)
    return in_small_batches(routine, _SPECTRAL * _work(matrix))(matrix)


def singular_triples(matrix: Array) -> tuple[Array, Array, Array]:
    """U, s and V' of the thin singular value decomposition."""
    routine = lambda matrix: tuple(jnp.linalg.svd(matrix, full_matrices=False))
    return in_small_batches(routine, _SPECTRAL * _work(matrix))(matrix)


@functools.partial(custom_jvp, nondiff_argnums=(1,))
def pseudo_inverse(matrix: Array, cutoff: float) -> Array:
    """The pseudo-inverse, without the singular values below `cutoff` times the largest."""
    routine = functools.partial(jnp.linalg.pinv, rtol=cutoff)
    return in_small_batches(routine, _SPECTRAL * _work(matrix))(matrix)


@pseudo_inverse.defjvp
def _at_constant_rank(
    cutoff: float, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    """dP = -P dA P + P P' dA' (I - A P) + (I - P A) dA' P' P, by Golub and Pereyra."""
    (A,), (dA,) = primals, tangents
    P = pseudo_inverse(A, cutoff)
    if A.shape[0] > A.shape[1]:  # The products below are square in the number of rows.
        return P, _change_of_inverse(A.T, dA.T, P.T).T
    return P, _change_of_inverse(A, dA, P)


def _change_of_inverse(A: Array, dA: Array, P: Array) -> Array:
    turned = matmul(dA, P)
    left, right = matmul(P, turned.T), matmul(dA.T, matmul(P.T, P))
    left, right = left - matmul(left, matmul(A, P)), right - matmul(P, matmul(A, right))
    return left + right - matmul(P, turned)


def _work(matrix: Array) -> int:
    return matrix.size * min(matrix.shape)
