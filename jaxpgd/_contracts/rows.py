"""A problem whose constraints reach the solver as linear rows, and not through a projection."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpgd._base.module import Module, PyTree, static
from jaxpgd._contracts.cones import Cone
from jaxpgd._contracts.operator import Penalty
from jaxpgd._contracts.problem import Problem
from jaxpgd._linalg.small import applied, times
from jaxpgd._linalg.sparse.chain import Chain
from jaxpgd._linalg.sparse.matrix import AnyMatrix, SparseMatrix


class Rows(Module):
    """C x = right in the first `equations` rows, C x <= right in the rest, and bounds on a flat x.

    If there are `cones`, the last rows have right - C x in them instead.
    With `soft_weights`, the last inequalities are soft: each costs its weight times its violation.
    The objective gains sum(l1 |x| + ridge x^2 / 2). What is None costs nothing.
    """

    matrix: AnyMatrix
    right: Array
    lower: Array | None
    upper: Array | None
    l1: Array | None
    ridge: Array | None
    equations: int = static()
    cones: tuple[Cone, ...] = ()
    soft_weights: Array | None = None
    curved: tuple[tuple[int, int], ...] = static(default=())  # ranges of rows that are tangents

    @property
    def bounds(self) -> tuple[Array, Array]:
        """The lower and the upper bounds, infinite where there are none."""
        far = jnp.full(self.matrix.shape[1], jnp.inf, self.matrix.dtype)
        return -far if self.lower is None else self.lower, far if self.upper is None else self.upper

    @property
    def is_sparse(self) -> bool:
        """Whether the matrix is sparse."""
        return isinstance(self.matrix, SparseMatrix | Chain)

    @property
    def is_equation(self) -> Array:
        """For each row, whether it is an equation."""
        return jnp.arange(len(self.right)) < self.equations

    @property
    def is_curved(self) -> np.ndarray:
        """For each row, whether it is the tangent of a nonlinear function."""
        marks = np.zeros(len(self.right), bool)
        for start, stop in self.curved:
            marks[start:stop] = True
        return marks

    @property
    def soft(self) -> slice:
        """The soft rows, which have `soft_weights`."""
        stop = len(self.right) - sum(cone.count * cone.size for cone in self.cones)
        return slice(stop - (0 if self.soft_weights is None else len(self.soft_weights)), stop)

    def apply(self, x: Array) -> Array:
        """C x."""
        return applied(self.matrix, x)

    def combine(self, y: Array) -> Array:
        """C' y."""
        return times(y, self.matrix)

    def violation(self, x: Array) -> Array:
        """How far each row is from holding."""
        excess = self.apply(x) - self.right
        return jnp.where(self.is_equation, jnp.abs(excess), jnp.maximum(excess, 0))

    def touched(self, x: Array) -> Array:
        """-1 for each entry at its lower bound, 1 at its upper one, and else 0."""
        lower, upper = self.bounds
        return jnp.where(x <= lower, -1, x >= upper).astype(x.dtype)

    def active_bounds(self, side: Array) -> Array:
        """The bound that each entry has `touched`, and else 0."""
        lower, upper = self.bounds
        return jnp.where(side < 0, lower, jnp.where(side > 0, upper, 0))

    def penalty(self, x: Array) -> Array:
        """The value of the penalty on the entries of x."""
        each = jnp.zeros_like(x) if self.ridge is None else self.ridge * x * x / 2
        return jnp.sum(each if self.l1 is None else each + self.l1 * jnp.sign(x) * x)

    def penalty_slope(self, x: Array) -> Array:
        """The penalty's gradient, with 0 for its kinks."""
        slope = jnp.zeros_like(x) if self.ridge is None else self.ridge * x
        return slope if self.l1 is None else slope + self.l1 * jnp.sign(x)

    def bound_multipliers(self, x: Array, slope: Array) -> Array:
        """The bounds' multipliers, which balance the `slope` of all else."""
        z, (lower, upper) = -slope, self.bounds
        if self.l1 is not None:  # At zero, the penalty takes what it can.
            z -= jnp.where(x == 0, jnp.clip(z, -self.l1, self.l1), 0)
        return jnp.where(jnp.where(z < 0, x <= lower, x >= upper), z, 0)


class HasRows(Penalty):
    """A bound operator that has rows in place of a prox."""

    @property
    def is_sparse(self) -> bool:
        """Whether any of the rows are sparse."""
        raise NotImplementedError

    def _prepare(self, x: Array) -> Penalty:
        return self

    @property
    def _is_polyhedron(self) -> bool:
        """Whether the operator has no cone, function or penalty."""
        return False

    @property
    def _is_curved(self) -> bool:
        """Whether some rows are not known to be affine."""
        return False

    def _rows(self, x: Array | None = None) -> Rows:
        """All its terms together, with the tangents at x of those that are curved."""
        raise NotImplementedError

    def _culprit(self, empty: Array, x: Array, y: Array) -> Array:
        """The place in `constraint` of a function that is NaN or leaves it `empty`, or -1."""
        return jnp.int32(-1)

    def _excess(self, x: Array) -> Array:
        """C x - right."""
        rows = self._rows()
        return rows.apply(x) - rows.right

    def _tangent_rows(self, x: Array) -> Rows:
        """The rows near x, for derivatives. The matrix may serve for products alone."""
        return self._rows()

    def _curvature(self, x: Array, y: Array) -> Callable[[Array], Array] | None:
        """The Hessian of y times the rows, as a product, unless they are plainly linear."""
        return None

    def _user_multipliers(self, y: Array, z: Array, x: Array) -> PyTree:
        """The multipliers that the user sees, from those of the rows and of the bounds.

        z is negative at a lower bound and positive at an upper one.
        """
        raise NotImplementedError

    def _row_multipliers(self, multipliers: Any) -> tuple[Array, Array]:
        """A guess at y and z from earlier `_user_multipliers`, zero where they do not fit."""
        raise NotImplementedError


def terms_with_rows(problem: Problem) -> HasRows:
    """The operator of a problem that was routed to the primal-dual loop."""
    assert isinstance(problem._operator, HasRows)
    return problem._operator
