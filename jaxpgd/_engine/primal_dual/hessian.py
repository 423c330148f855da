"""The Hessian as the KKT system takes it: dense or sparse, and switchable to that of a distance."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpgd._linalg.small import diagonal, times
from jaxpgd._linalg.sparse.calls import diagonal_of
from jaxpgd._linalg.sparse.chain import Chain


class Hessian(NamedTuple):
    """A matrix, or else the identity."""

    matrix: Any  # an array or a `Chain`
    magnitudes: Any
    entries: Array  # the magnitudes on its diagonal
    distance: Array  # whether it is the identity

    @classmethod
    def of(cls, matrix: Array | Chain, like: Array) -> "Hessian":
        """That with this matrix, for an x `like` this."""
        own = diagonal_of(matrix, like) if isinstance(matrix, Chain) else diagonal(matrix)
        return cls(matrix, abs(matrix), jnp.abs(own), jnp.array(False))

    def scaled(self, units: Array) -> "Hessian":
        """That for the variable x / units."""
        if isinstance(self.matrix, Chain):
            matrix = self.matrix.scaled(units)
        else:
            matrix = units[:, None] * self.matrix * units[None]
        return Hessian(matrix, abs(matrix), units * self.entries * units, self.distance)

    def __call__(self, v: Array) -> Array:
        """The product with v."""
        return self._times(self.matrix, v)

    def response(self, x: Array) -> Array:
        """|H| |x|: how far the gradient moves when each entry of x changes by its own size."""
        return self._times(self.magnitudes, jnp.abs(x))

    @property
    def diagonal(self) -> Array:
        """The magnitudes on the diagonal."""
        return jnp.where(self.distance, 1, self.entries)

    @property
    def identity(self) -> Array:
        """The multiple of the identity that it holds."""
        return self.distance.astype(self.entries.dtype)

    @property
    def weight(self) -> Array:
        """And that of the matrix."""
        return 1 - self.identity

    def dense(self) -> Array:
        """The latter part."""
        return jnp.where(self.distance, 0, self.matrix)

    def _times(self, matrix: Any, v: Array) -> Array:
        image = matrix(v) if isinstance(matrix, Chain) else times(v, matrix)
        return jnp.where(self.distance, v, image)
