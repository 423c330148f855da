"""The problem as the loop takes it: smooth, and in units in which all its parts are alike."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpgd._contracts.problem import Problem
from jaxpgd._contracts.rows import Rows, terms_with_rows
from jaxpgd._engine.curvature import hessian_matrix
from jaxpgd._engine.primal_dual.cones import Cones
from jaxpgd._engine.primal_dual.hessian import Hessian
from jaxpgd._engine.primal_dual.lifting import Lifting
from jaxpgd._engine.primal_dual.sides import Sides
from jaxpgd._linalg.conjugate_gradients import Product
from jaxpgd._linalg.equilibration import Units, equilibrate, scaled
from jaxpgd._linalg.reductions import highest
from jaxpgd._linalg.small import applied
from jaxpgd._linalg.sparse.chain import Chain
from jaxpgd._linalg.vectors import dot
from jaxpgd._tracing.rewrites.quadratic import with_plain_squares

_NEARBY = 0.05  # beside the size of an entry
_VANISHING_SLOPE = 0.01  # a slope, beside that which a row's curvature will give it


class Local(NamedTuple):
    """The objective near a point."""

    value: Array
    gradient: Array
    hessian: Hessian


class Linearisation(NamedTuple):
    """Where curved rows are taken by their tangents."""

    y: Array  # their multipliers, in the user's units
    size: Array | None = None  # of x, if the rows are to get new units
    units: Array | float = 0  # those, where they are not zero
    dropped: Array | bool = False  # whether the rows are left out instead
    restoring: Array | bool = False  # or f is, and they cost the square of their violation


class Program:
    """f and the penalty, under the rows. `lifting.py` has the variable that makes a penalty linear.

    The units of x are powers of two, so that a bound holds exactly in the user's too.
    """

    curved: Any = None  # a mask of the sides, if any of them is
    at: Linearisation | None = None
    quadratic: Local | None = None  # f at the origin, so that a batch shares it if it can
    origin: Local | None = None  # the same, or at the start, if it tells the size of x
    is_quadratic = False  # f is, and the rows are affine
    is_linear = False  # so is f, and nothing else gives it a curvature
    penalty_slope: Array | None = None  # a typical one, of the penalties that f does not hold

    def __init__(
        self,
        problem: Problem,
        rows: Rows,
        units: Units | None = None,
        at: Linearisation | None = None,
    ) -> None:
        self.problem, self.lifting, self.ridge, self.at = problem, Lifting(rows), rows.ridge, at
        self.eps, self.default_tol, self.sparse = problem._eps, problem._default_tol, rows.is_sparse
        self.is_linear = problem._affine and self.ridge is None and not rows.curved
        rows = self.lifting.lifted()
        zero = jnp.zeros(rows.matrix.shape[1], rows.matrix.dtype)
        if problem._quadratic and not (rows.curved and at):
            plain = problem._replace(_objective=with_plain_squares(problem._objective))
            self.quadratic = self._second_order(plain, zero)
        curvatures = zero if self.quadratic is None else self.quadratic.hessian.entries
        cones = Cones(rows.cones, len(rows.right))
        self.units = units or equilibrate(
            curvatures, rows.matrix, cones.row_units, every=bool(rows.curved)
        )
        if self.quadratic is not None:
            self.quadratic = None if rows.curved else self._scaled(self.quadratic)
        self.origin, self.is_quadratic = self.quadratic, self.quadratic is not None
        if at and at.size is not None:
            rows = self._renormed(rows, cones, at.size)
        bound = lambda v: None if v is None else v / self.units.columns
        data = scaled(rows.matrix, self.units), rows.right * self.units.rows
        bounds = bound(rows.lower), bound(rows.upper)
        self.sides = sides = Sides(Rows(*data, *bounds, None, None, rows.equations, rows.cones))
        if rows.curved:
            self.curved = np.pad(rows.is_curved, (0, len(sides.limits) - sides.count))

    def start(self, x0: Array) -> Array:
        """The variable from which the loop sets out."""
        return jnp.clip(self.variable(x0), *self.sides.rows.bounds)

    def retaken(self, v: Array, columns: Array, at: Linearisation) -> "Program":
        """The program with its tangents at v, and with other units for the variable."""
        rows = terms_with_rows(self.problem)._rows(self.x(v))
        return Program(self.problem, rows, self.units._replace(columns=columns), at)

    def distances(self, v: Array) -> tuple[Array, Array]:
        """Each side's distance from the origin, and from holding at v; or 0 if it is unknown."""
        sides = self.sides
        both = jnp.abs(sides.limits), sides.violations(sides.limits - sides.image(v))
        if self.curved is None:
            return both
        # A tangent can be at any distance from its curve.
        return jnp.where(self.curved, 0, both[0]), jnp.where(self.curved, 0, both[1])

    def variable(self, x: Array) -> Array:
        """The loop's variable for the user's x."""
        return self.lifting.variable(x) / self.units.columns

    def x(self, v: Array) -> Array:
        """The user's x for the loop's variable."""
        return self.lifting.x(v * self.units.columns)

    def first_order(self, v: Array) -> tuple[Array, Array]:
        """The objective and its gradient."""
        v = v * self.units.columns
        value, gradient = self._with_penalty(v, *self.problem.value_and_grad(self.lifting.x(v)))
        return value, gradient * self.units.columns

    def near(self, v: Array) -> Local:
        """The objective to second order. The Hessian is the Lagrangian's if rows are curved."""
        if self.quadratic is not None:
            return Local(*self.first_order(v), self.quadratic.hessian)
        return self._scaled(self._second_order(self.problem, v * self.units.columns))

    def departure(self, origin: Array, v: Array) -> Array:
        """By how much each side at v exceeds its tangent at the `origin`."""
        assert self.at is not None and self.curved is not None
        sides, operator, zero = self.sides, terms_with_rows(self.problem), jnp.zeros_like(v)
        excess = self.lifting.excess(operator._excess(self.x(v)), v * self.units.columns)
        found = sides.joined(excess * self.units.rows, zero, zero) - (sides.image(v) - sides.limits)
        return jnp.where(self.curved & ~sides.absent & ~self.at.dropped, found, 0)

    def _renormed(self, rows: Rows, cones: Cones, size: Array) -> Rows:
        """The rows for this trip, whose new units go into `units`.

        A curved row whose gradient vanishes here has a scale all the same: that of its value.
        """
        assert self.at is not None
        columns, dropped = self.lifting.of_x(self.units.columns), self.at.dropped & rows.is_curved
        idle = jnp.where(rows.is_equation, 0, size * cones.unit_points(rows.right))
        right, matrix = jnp.where(dropped, idle, rows.right), rows.matrix
        if isinstance(matrix, Chain):
            matrix = matrix.scaled(jnp.ones_like(columns), (~dropped).astype(right.dtype))
        else:
            matrix = jnp.where(dropped[:, None], 0, matrix)
        least = jnp.where(rows.is_curved & jnp.isfinite(right), jnp.abs(right) / size, 0)
        lengths = jnp.maximum(applied(abs(matrix), columns), least / 2)
        own = cones.row_units(lengths)
        own = jnp.where(self.at.units > 0, self.at.units, own)
        if self.lifting.count:  # The violation of a soft row has that row's unit.
            columns = columns.at[-self.lifting.count :].set(1 / own[self.lifting.soft])
        self.units = Units(columns, own)
        return rows._replace(matrix=matrix, right=right)

    def _scaled(self, local: Local) -> Local:
        units = self.units.columns
        return Local(local.value, local.gradient * units, local.hessian.scaled(units))

    def _second_order(self, problem: Problem, v: Array) -> Local:
        x = problem._varying(self.lifting.x(v))
        value, gradient, of_f = problem._second_order(x)
        of_rows = self.at and terms_with_rows(problem)._curvature(x, self.at.y)
        counted = lambda hvp: jnp.where(self.at is not None and self.at.restoring, 0, hvp)
        product = (lambda u: counted(of_f(u)) + of_rows(u)) if of_rows else of_f
        if self.is_linear and not self.sparse:
            hessian = Hessian.of_a_diagonal(jnp.zeros_like(v))
        else:
            hessian = Hessian.of(self._matrix(problem, product, x, problem._varying(v)), v)
        return Local(*self._with_penalty(v, value, gradient), hessian)

    def _matrix(self, problem: Problem, product: Product, x: Array, v: Array) -> Array | Chain:
        lifting = self.lifting
        if self.sparse:
            ridged = lambda u: product(u) if self.ridge is None else product(u) + self.ridge * u
            varies = not problem._quadratic or self.at is not None
            return Chain.of(lambda w: lifting.spread(ridged(lifting.x(w))), v, varies=varies)
        matrix = hessian_matrix(problem, product, x)
        if self.ridge is not None:
            matrix += jnp.diag(self.ridge)
        return matrix if lifting.is_plain else lifting.spread(lifting.spread(matrix).T)

    def _with_penalty(self, v: Array, value: Array, gradient: Array) -> tuple[Array, Array]:
        x, lifting = self.lifting.x(v), self.lifting
        if self.ridge is not None:
            value, gradient = value + dot(self.ridge * x, x) / 2, gradient + self.ridge * x
        if lifting.is_plain:
            return value, gradient
        return value + dot(lifting.slope, v), lifting.spread(gradient) + lifting.slope


def program_of(problem: Problem, x0: Array, units: Units | None = None) -> Program:
    """The scaled program for a solve from x0."""
    operator = terms_with_rows(problem)
    if not operator._is_curved:
        return Program(problem, operator._rows(), units)
    outline = operator._tangent_rows(x0)
    return Program(
        problem, read_nearby(operator._rows, x0, outline.bounds, operator.is_sparse), units
    )


def read_nearby(
    tangents: Callable[[Array], Rows], x0: Array, bounds: tuple[Array, Array], lean: bool
) -> Rows:
    """Curved rows a little way from x0, where no slope is zero by chance.

    Unless they are `lean`, a faint slope gives way to that where the row's value has doubled.
    """
    (lower, upper), x = bounds, jnp.clip(x0, *bounds)
    least = -highest(jnp.where(x == 0, -jnp.inf, -jnp.abs(x)))
    reach = jnp.where(x == 0, jnp.where(least < jnp.inf, least, 1), jnp.abs(x))
    share = _NEARBY * (2 + jnp.sin(np.arange(1, len(x) + 1, dtype=x.dtype)))
    move = share * jnp.where(
        upper - x < x - lower, jnp.maximum(lower - x, -reach), jnp.minimum(upper - x, reach)
    )
    known = lambda v: jnp.where(jnp.isfinite(v), v, 0)
    if lean:
        rows = tangents(x + move)
    else:
        both = jax.vmap(tangents)(x + np.arange(2, dtype=x.dtype)[:, None] * move[None])
        rows = jax.tree.map(lambda pair: pair[1], both)
        curvatures = jnp.abs((rows.matrix - both.matrix[0]) / move[None])
        later = known(jnp.sqrt(curvatures) * jnp.sqrt(jnp.abs(rows.right))[:, None])
        faint = rows.is_curved[:, None] & (jnp.abs(both.matrix[0]) < _VANISHING_SLOPE * later)
        rows = rows._replace(matrix=known(jnp.where(faint, later, rows.matrix)))
    right = jnp.where(rows.is_curved & (rows.right != jnp.inf), known(rows.right), rows.right)
    return rows._replace(right=right)
