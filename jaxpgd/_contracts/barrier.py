"""Constraints whose inequalities each cost -weight * log(slack)."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpgd._base.module import static
from jaxpgd._contracts.operator import Penalty
from jaxpgd._contracts.rows import Described, Rows
from jaxpgd._contracts.terms import Bound, Term, joined
from jaxpgd._linalg.sparse.matrix import SparseMatrix, concatenate
from jaxpgd._linalg.vectors import matmul


class Barrier(Bound):
    """Linear constraints, and `functions` whose entries are to be negative."""

    linear: Described
    functions: tuple[Term, ...]
    weight: Array
    sparse: bool = static()  # whether the Newton systems are

    def _prepare(self, x: Array) -> Penalty:
        return self

    def image(self, x: Array, shape: tuple[int, ...]) -> Array:
        """The entries of the functions at a flat x, whose packed `shape` this is."""
        return joined([x[:0], *(term.at(x.reshape(shape)) for term in self.functions)])

    def rows_at(self, x: Array, shape: tuple[int, ...]) -> Rows:
        """The linear rows, followed by the functions' tangents at x."""
        rows = self.linear._rows()
        if self.functions:
            jacobian = jax.jacrev(self.image)(x, shape)
            rows = rows._replace(
                matrix=concatenate([rows.matrix, jacobian], x.dtype),
                right=joined([rows.right, matmul(jacobian, x) - self.image(x, shape)]),
            )
        return rows._replace(matrix=SparseMatrix.of(rows.matrix, x.dtype)) if self.sparse else rows

    def prices(self, y: Array) -> Array:
        """The functions' multipliers, among those of all the rows."""
        return y[len(y) - sum(term.layout.size for term in self.functions) :]

    @staticmethod
    def of(operator: Penalty) -> "Barrier":
        """The operator of a problem that is known to have one."""
        assert isinstance(operator, Barrier)
        return operator

    def is_possible(self) -> Array:
        """Whether the weight, which may be traced, is one."""
        return (self.weight > 0) & jnp.isfinite(self.weight)
