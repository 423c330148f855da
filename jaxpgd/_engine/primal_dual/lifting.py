"""The variable in which the penalties on kinks are linear.

With an l1 term x = p - q, for p, q >= 0. A soft row has C x - t <= right, for a t >= 0 that costs
the row's weight. The variable is (p, q, t).
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpgd._contracts.rows import Rows
from jaxpgd._linalg.sparse.chain import Chain
from jaxpgd._linalg.sparse.matrix import SparseMatrix, concatenate
from jaxpgd._linalg.vectors import join


class Lifting:
    """The way between x and that variable, for these rows."""

    def __init__(self, rows: Rows) -> None:
        self.rows, self.l1, self.soft = rows, rows.l1, rows.soft
        self.count = self.soft.stop - self.soft.start
        self.is_plain = self.l1 is None and not self.count

    @property
    def slope(self) -> Array:
        """The penalty's gradient."""
        of_x = jnp.zeros_like(self.rows.bounds[0]) if self.l1 is None else jnp.tile(self.l1, 2)
        return of_x if self.rows.soft_weights is None else join([of_x, self.rows.soft_weights])

    def x(self, v: Array) -> Array:
        """The user's x for the lifted variable."""
        v = v[: len(v) - self.count] if self.count else v
        return v if self.l1 is None else jnp.subtract(*jnp.split(v, 2))

    def of_x(self, v: Array) -> Array:
        """v with zeros in the places of t."""
        return jnp.where(np.arange(len(v)) < len(v) - self.count, v, 0) if self.count else v

    def variable(self, x: Array) -> Array:
        """The cheapest one for x."""
        parts = [x]
        if self.l1 is not None:
            negative = jnp.where(self.l1 > 0, jnp.maximum(-x, 0), 0)
            parts = [x + negative, negative]
        if self.count:
            parts.append(jnp.fmax(self.rows.apply(x) - self.rows.right, 0)[self.soft])
        return join(parts)

    def spread(self, gradient: Array) -> Array:
        """The transpose of `x`, along the first axis."""
        gradient = gradient if self.l1 is None else join([gradient, -gradient])
        return (
            jnp.pad(gradient, [(0, self.count)] + [(0, 0)] * (gradient.ndim - 1))
            if self.count
            else gradient
        )

    def excess(self, of_x: Array, v: Array) -> Array:
        """The excess of the lifted rows, from that of the user's."""
        return of_x.at[self.soft].add(-v[-self.count :]) if self.count else of_x

    def lifted(self) -> Rows:
        """The rows and bounds on the variable."""
        rows, matrix, (lower, upper) = self.rows, self.rows.matrix, self.rows.bounds
        if self.is_plain:
            return rows
        if self.l1 is not None:
            split = self.l1 > 0
            positive = lambda bound: jnp.where(split, jnp.maximum(bound, 0), bound)
            negative = lambda bound: jnp.where(split & (bound < 0), -bound, 0)
            lower, upper = (
                join([positive(lower), negative(upper)]),
                join([positive(upper), negative(lower)]),
            )
            if isinstance(matrix, Chain):
                matrix = Chain.of(lambda v: jnp.subtract(*jnp.split(v, 2)), lower).then(matrix)
            else:
                matrix = concatenate([matrix, -matrix], matrix.dtype, axis=1)
        if self.count:
            zero, places = (
                jnp.zeros(self.count, matrix.dtype),
                np.arange(self.count, dtype=np.int32),
            )
            if isinstance(matrix, Chain):
                shape = len(matrix), self.count
                matrix = matrix.beside(
                    SparseMatrix(
                        zero - 1, jnp.asarray(places + self.soft.start), jnp.asarray(places), shape
                    )
                )
            else:
                matrix = join(
                    [matrix, -jnp.eye(len(matrix), self.count, -self.soft.start, matrix.dtype)], 1
                )
            lower, upper = join([lower, zero]), join([upper, zero + jnp.inf])
        return rows._replace(matrix=matrix, lower=lower, upper=upper)
