"""Dense factorisations."""

import jax
import jax.numpy as jnp
from jax import Array, lax


def cholesky(matrix: Array) -> Array:
    """The lower factor of a symmetric matrix. It holds NaN unless that is positive definite."""
    # The transpose already has the layout that LAPACK wants.
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False)


def is_definite(factor: Array) -> Array:
    """Whether `cholesky` succeeded."""
    return jnp.isfinite(jnp.sum(factor[-1:, -1:]))


def cholesky_solve(factor: Array, b: Array) -> Array:
    """The x with factor @ factor' @ x = b."""
    return jax.scipy.linalg.cho_solve((factor, True), b)
