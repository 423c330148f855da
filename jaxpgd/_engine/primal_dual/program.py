"""The problem as the loop takes it: smooth, and in units in which all its parts are alike."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpgd._contracts.problem import Problem
from jaxpgd._contracts.rows import Rows
from jaxpgd._engine.curvature import hessian_matrix
from jaxpgd._engine.primal_dual.cones import Cones
from jaxpgd._engine.primal_dual.hessian import Hessian
from jaxpgd._engine.primal_dual.sides import Sides
from jaxpgd._linalg.conjugate_gradients import Product
from jaxpgd._linalg.equilibration import Units, equilibrate, scaled
from jaxpgd._linalg.sparse.chain import Chain
from jaxpgd._linalg.sparse.matrix import concatenate
from jaxpgd._linalg.vectors import dot, join
from jaxpgd._tracing.rewrites.quadratic import with_plain_squares


class Local(NamedTuple):
    """The objective near a point."""

    value: Array
    gradient: Array
    hessian: Hessian


class Program:
    """f and the penalty, under the rows. With an l1 term the variable is (p, q) >= 0, x = p - q.

    The units are powers of two, so that a bound holds exactly in the user's too.
    """

    def __init__(self, problem: Problem, rows: Rows, units: Units | None = None) -> None:
        self.problem, self.l1, self.ridge, self.sparse = (
            problem,
            rows.l1,
            rows.ridge,
            rows.is_sparse,
        )
        rows = _without_penalty(rows)
        zero = jnp.zeros(rows.matrix.shape[1], rows.matrix.dtype)
        self.eps, self.default_tol = problem._eps, problem._default_tol
        self.quadratic: Local | None = None  # at the origin, so that a batch shares it if it can
        if problem._quadratic:
            plain = problem._replace(_objective=with_plain_squares(problem._objective))
            self.quadratic = self._second_order(plain, zero)
        bends = zero if self.quadratic is None else self.quadratic.hessian.entries
        cones = Cones(rows.cones, len(rows.right))
        self.units = units = units or equilibrate(bends, rows.matrix, cones.evened)
        if self.quadratic is not None:
            self.quadratic = self._scaled(self.quadratic)
        bound = lambda v: None if v is None else v / units.columns
        data = scaled(rows.matrix, units), rows.right * units.rows
        self.sides = Sides(
            Rows(*data, bound(rows.lower), bound(rows.upper), None, None, rows.equations, rows.cones)
        )

    def variable(self, x: Array) -> Array:
        """The loop's variable for the user's x."""
        if self.l1 is not None:
            negative = jnp.where(self.l1 > 0, jnp.maximum(-x, 0), 0)
            x = join([x + negative, negative])
        return x / self.units.columns

    def x(self, v: Array) -> Array:
        """The user's x for the loop's variable."""
        return self._folded(v * self.units.columns)

    def first_order(self, v: Array) -> tuple[Array, Array]:
        """The objective and its gradient."""
        v = v * self.units.columns
        value, gradient = self._with_penalty(v, *self.problem.value_and_grad(self._folded(v)))
        return value, gradient * self.units.columns

    def near(self, v: Array) -> Local:
        """The same with the Hessian."""
        if self.quadratic is not None:
            return Local(*self.first_order(v), self.quadratic.hessian)
        return self._scaled(self._second_order(self.problem, v * self.units.columns))

    def _scaled(self, local: Local) -> Local:
        units = self.units.columns
        return Local(local.value, local.gradient * units, local.hessian.scaled(units))

    def _second_order(self, problem: Problem, v: Array) -> Local:
        x = problem._varying(self._folded(v))
        value, gradient, product = problem._second_order(x)
        hessian = Hessian.of(self._matrix(problem, product, x, problem._varying(v)), v)
        return Local(*self._with_penalty(v, value, gradient), hessian)

    def _matrix(self, problem: Problem, product: Product, x: Array, v: Array) -> Array | Chain:
        if self.sparse:
            ridged = lambda u: product(u) if self.ridge is None else product(u) + self.ridge * u
            return Chain.of(
                lambda w: self._spread(ridged(self._folded(w))), v, varies=not problem._quadratic
            )
        matrix = hessian_matrix(problem, product, x)
        if self.ridge is not None:
            matrix += jnp.diag(self.ridge)
        return matrix if self.l1 is None else self._spread(self._spread(matrix).T)

    def _with_penalty(self, v: Array, value: Array, gradient: Array) -> tuple[Array, Array]:
        x = self._folded(v)
        if self.ridge is not None:
            value, gradient = value + dot(self.ridge * x, x) / 2, gradient + self.ridge * x
        if self.l1 is None:
            return value, gradient
        slope = jnp.tile(self.l1, 2)
        return value + dot(slope, v), self._spread(gradient) + slope

    def _folded(self, v: Array) -> Array:
        return v if self.l1 is None else jnp.subtract(*jnp.split(v, 2))

    def _spread(self, force: Array) -> Array:
        return force if self.l1 is None else join([force, -force])


def _without_penalty(rows: Rows) -> Rows:
    if rows.l1 is None:
        return rows
    (lower, upper), split = rows.bounds, rows.l1 > 0
    positive = lambda bound: jnp.where(split, jnp.maximum(bound, 0), bound)
    negative = lambda bound: jnp.where(split & (bound < 0), -bound, 0)
    if isinstance(rows.matrix, Chain):
        matrix = Chain.of(lambda v: jnp.subtract(*jnp.split(v, 2)), jnp.tile(lower, 2)).then(rows.matrix)
    else:
        matrix = concatenate([rows.matrix, -rows.matrix], rows.matrix.dtype, axis=1)
    return rows._replace(
        matrix=matrix,
        lower=join([positive(lower), negative(upper)]),
        upper=join([positive(upper), negative(lower)]),
    )
