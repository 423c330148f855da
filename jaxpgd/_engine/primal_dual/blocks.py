"""The blocks D and G of the KKT system, which are all that it knows of the terms.

D belongs to the terms on the entries of x, and G to those on the rows. Bounds and rows with slacks
give diagonals. Any other term is known by the Jacobian P of a prox with steps s, and its block is
(I - P) / (s P). That is infinite where the term holds its variable. So the unknown is then the
change z in the argument of the prox, and P z is the change in the variable.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxpgd._engine.primal_dual.sides import Sides
from jaxpgd._linalg.conjugate_gradients import Product
from jaxpgd._linalg.small import outer_products


class Block:
    """A diagonal. Where it is infinite, an entry is held or a row is absent."""

    def __init__(self, diagonal: Array) -> None:
        self.diagonal, self.kept = diagonal, diagonal < jnp.inf

    def change(self, z: Array) -> Array:
        """P z, for a z that is zero where nothing is `kept`."""
        return z

    def gathered(self, b: Array) -> Array:
        """P' b."""
        return jnp.where(self.kept, b, 0)

    def times(self, z: Array, change: Array) -> Array:
        """The block's product with the `change` for z."""
        return self.diagonal * z

    def weights(self, most: Array) -> Array:
        """For G: a vector w, such that P w is the inverse of the block once it is regularised."""
        return most / (1 + most * self.diagonal)

    def add_gram(self, matrix: Array, sides: Sides, most: Array) -> Array:
        """For G: the matrix plus C' P w C."""
        first = sides.rows.equations
        if first:
            matrix += sides.gram * most
        if sides.count > first:
            matrix += outer_products(sides.rows.matrix[first:].T, self.weights(most)[first:])
        return matrix

    def reduced(self, matrix: Array, diagonal: Array) -> tuple[Array, Array]:
        """For D: the matrix and the diagonal for z, from those for x, which hold its `diagonal`."""
        return matrix, diagonal

    def completed(self, z: Array, residual: Callable[[], Array]) -> Array:
        """For D: z, and the part of it that takes up the `residual` without a change in x."""
        return z


class ProxBlock(Block):
    """The block of a prox. P s is symmetric.

    For G it is the prox of the terms' conjugate, whose steps are the weights of a penalty. They
    serve as its regularisation, so the factor is that of the augmented Lagrangian.
    """

    def __init__(
        self, jacobian: Product, steps: Array, *, diagonal: bool, gram: Array | None = None
    ) -> None:
        """`diagonal` is whether P is. `gram` is C' P s C, or without matrices its diagonal."""
        super().__init__(jnp.zeros_like(steps))
        self.jacobian, self.steps, self.is_diagonal, self.gram = jacobian, steps, diagonal, gram
        # A share of the block that keeps P' H P from being singular where x is held.
        self.filling = float(jnp.finfo(steps.dtype).eps) ** 0.5

    def change(self, z: Array) -> Array:
        return self.jacobian(z)

    def gathered(self, b: Array) -> Array:
        return self.jacobian(b) if self.is_diagonal else self.jacobian(self.steps * b) / self.steps

    def times(self, z: Array, change: Array) -> Array:
        return (z - change) / self.steps

    def weights(self, most: Array) -> Array:
        return self.steps

    def add_gram(self, matrix: Array, sides: Sides, most: Array) -> Array:
        assert self.gram is not None
        return matrix + self.gram

    def reduced(self, matrix: Array, diagonal: Array) -> tuple[Array, Array]:
        if self.is_diagonal:
            free = self.jacobian(jnp.ones_like(self.steps))
            own = (free + self.filling) * (1 - free) / self.steps
            return free[:, None] * matrix * free[None], free * diagonal * free + own
        # P is oblique. Were the diagonal added for z, then z would gain a part that P hides.
        identity = jnp.eye(len(matrix), dtype=matrix.dtype) + jnp.zeros_like(self.steps)[None]
        own = jax.vmap(lambda z: self.times(z, self.change(z)))(identity)
        gathered, matrix = jax.vmap(self.gathered), matrix + identity * diagonal[None]
        return gathered(gathered(matrix).T + own) + self.filling * own, 0 * diagonal

    def completed(self, z: Array, residual: Callable[[], Array]) -> Array:
        left = residual()
        return z + self.steps * (left - self.gathered(left))
