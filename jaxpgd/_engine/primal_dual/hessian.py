"""The Hessian as the KKT system takes it: dense or sparse, and switchable to that of a distance."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpgd._linalg.conjugate_gradients import Product
from jaxpgd._linalg.small import diagonal, times
from jaxpgd._linalg.sparse.calls import diagonal_of
from jaxpgd._linalg.sparse.chain import Chain


class Hessian(NamedTuple):
    """A matrix, or else the identity."""

    matrix: Any  # an array, a `Chain` or products; or None, if it is its diagonal
    magnitudes: Any
    entries: Array  # the magnitudes on its diagonal
    distance: Array  # whether it is the identity
    product: Product | None = None  # It keeps digits that the matrix has lost.

    @classmethod
    def of(cls, matrix: Array | Chain, like: Array) -> "Hessian":
        """The Hessian with this matrix, for an x `like` this."""
        own = diagonal_of(matrix, like) if isinstance(matrix, Chain) else diagonal(matrix)
        return cls(matrix, abs(matrix), jnp.abs(own), jnp.array(False))

    @classmethod
    def of_a_diagonal(cls, entries: Array) -> "Hessian":
        """The diagonal Hessian with these entries, of which none is negative."""
        return cls(None, None, entries, jnp.array(False))

    @property
    def is_diagonal(self) -> bool:
        """Whether the Hessian is its diagonal, and has no matrix."""
        return self.matrix is None

    def scaled(self, units: Array) -> "Hessian":
        """The Hessian for the variable x / units."""
        if self.is_diagonal:
            return self._replace(entries=units * self.entries * units)
        if isinstance(self.matrix, Chain):
            matrix = self.matrix.scaled(units, units)
        else:
            matrix = units[:, None] * self.matrix * units[None]
        return Hessian(matrix, abs(matrix), units * self.entries * units, self.distance)

    def __call__(self, v: Array) -> Array:
        """The product with v."""
        return self._times(self.product or self.matrix, v)

    def roughly(self, v: Array) -> Array:
        """The same by the matrix, which traces no function again."""
        return self._times(self.matrix, v)

    def response(self, x: Array) -> Array:
        """|H| |x|: how far the gradient moves when each entry of x changes by its own size."""
        return self._times(self.magnitudes, jnp.abs(x))

    @property
    def diagonal(self) -> Array:
        """The magnitudes on the diagonal."""
        return jnp.where(self.distance, 1, self.entries)

    @property
    def apart(self) -> Array:
        """A diagonal that the matrix does not hold."""
        return self.diagonal if self.is_diagonal else self.distance.astype(self.entries.dtype)

    def _times(self, matrix: Any, v: Array) -> Array:
        if matrix is None:
            return self.diagonal * v
        image = matrix(v) if callable(matrix) else times(v, matrix)
        return jnp.where(self.distance, v, image)
