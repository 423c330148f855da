"""Positive semidefinite quadratic forms, diagonalised once so that (I + t Q) inverts for any t."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpgd._base.layout import Layout
from jaxpgd._base.module import Module
from jaxpgd._contracts.operator import Requirements
from jaxpgd._linalg.factors import eigenpairs
from jaxpgd._linalg.vectors import all_finite, largest, matmul
from jaxpgd._tracing.control_flow import linear_solve
from jaxpgd._tracing.tracers import is_concrete


def form_requirements(Q: Array) -> Requirements:
    """What can be checked of Q before it is diagonalised."""
    yield abs(Q) < math.inf, "Q must be finite"
    if np.ndim(Q) < 2:
        yield Q >= 0, "Q must be positive semidefinite"
    elif is_concrete(Q) and np.shape(Q) == (len(Q),) * 2:
        halved = jnp.asarray(Q) / 2
        values = eigenpairs(halved + halved.T)[0]
        yield _semidefinite(values), "Q must be positive semidefinite"


def check_form(Q: Array, layout: Layout, name: str) -> None:
    """Raise unless Q is a matrix, a diagonal or a number that fits x."""
    if np.shape(Q) not in ((), (layout.size,), (layout.size,) * 2):
        raise ValueError(
            f"{name}'s Q must have shape {(layout.size,) * 2}, or {(layout.size,)} for a diagonal, "
            f"but has shape {np.shape(Q)}."
        )


class Form(Module):
    """Q in the basis of its eigenvectors.

    The eigenvectors have no derivative where eigenvalues repeat. So they are held constant, and
    the derivatives of Q travel in `change`, whose value is zero.
    """

    values: Array
    vectors: Array | None  # None for a diagonal Q
    change: Array | None
    valid: Array

    @classmethod
    def of(cls, Q: Array, size: int) -> "Form":
        """The form of a matrix (its symmetric part), of a diagonal or of a number."""
        if Q.ndim < 2 or size == 0:
            valid = all_finite(Q) & jnp.all(Q >= 0)
            return cls(jnp.broadcast_to(Q.ravel(), (size,)), None, None, valid)
        finite = all_finite(Q)
        Q = jnp.where(finite, Q / 2 + Q.T / 2, 0)
        values, vectors = eigenpairs(lax.stop_gradient(Q))
        valid = finite & _semidefinite(values)
        values = jnp.where(values > 4 * jnp.finfo(Q.dtype).eps * largest(values), values, 0)
        return cls(values, vectors, Q - lax.stop_gradient(Q), valid)

    def scaled(self, factor: Array) -> "Form":
        """The form of `factor * Q`."""
        change = None if self.change is None else factor * self.change
        return self._replace(values=factor * self.values, change=change)

    def into(self, x: Array) -> Array:
        """The coordinates of x in the basis."""
        return x.ravel() if self.vectors is None else matmul(x.ravel(), self.vectors)

    def back(self, y: Array) -> Array:
        """The flat vector with the coordinates y."""
        return y if self.vectors is None else matmul(self.vectors, y)

    def times(self, y: Array) -> Array:
        """Q y, in coordinates."""
        if self.change is None:
            return self.values * y
        return self.values * y + self.into(matmul(self.change, self.back(y)))

    def resolve(self, t: Array, y: Array) -> Array:
        """The solution of (I + t Q) z = y, in coordinates."""
        solve = lambda _, y: y / (1 + t * self.values)
        return linear_solve(lambda z: z + t * self.times(z), y, solve, symmetric=True)


def _semidefinite(values: Array) -> Array:
    return jnp.all(values >= -(jnp.finfo(values.dtype).eps ** 0.5) / 16 * largest(values))
