"""The optimality conditions for rows and cones, on the face where the solve ended.

The Lagrangian's gradient vanishes in the free entries, and the active rows hold. The gaps g of a
cone's rows have g = P(g - t y), for its projection P and any t > 0.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpgd._base.module import PyTree
from jaxpgd._contracts.derivative import Perturbation, Solved
from jaxpgd._contracts.problem import Problem
from jaxpgd._contracts.rows import Rows, terms_with_rows
from jaxpgd._engine.curvature import held_still
from jaxpgd._engine.primal_dual.cones import Cones
from jaxpgd._engine.primal_dual.handover import Handover
from jaxpgd._engine.primal_dual.tangent import ConePair, tangent
from jaxpgd._engine.settings import held_to
from jaxpgd._linalg.conjugate_gradients import Product
from jaxpgd._linalg.small import applied
from jaxpgd._linalg.vectors import dot, join
from jaxpgd._tracing.compaction import run_in_chunks
from jaxpgd.derivatives.optimality import Face, Prox


def _rows_and_pair(problem: Problem, u: Array) -> tuple[Rows, Array, Array]:
    x, y = u[: problem._layout.size], u[problem._layout.size :]
    return terms_with_rows(problem)._tangent_rows(x), x, y


def _slope(problem: Problem, u: Array) -> Array:
    """The Lagrangian's gradient, without the bounds."""
    rows, x, y = _rows_and_pair(problem, u)
    return problem.grad(x) + rows.penalty_slope(x) + rows.combine(y)


class ActiveSet(Face):
    """Bounds and rows are masks. The cones have a prox."""

    def __init__(self, perturbation: Perturbation) -> None:
        super().__init__(perturbation)
        problem, _, (constant, end), _, options = perturbation
        rows, x, y = _rows_and_pair(problem, self.u)
        point, multipliers = jnp.split(end.x, [len(x)])
        fixed = terms_with_rows(constant)._rows(point), point, multipliers
        handover = Handover.unpacked(end.warm, len(x), len(y))
        self.side, free, active = face_at(*fixed, handover.held)
        self.x, self.violated, pair = x, _violated(*fixed), None
        self.active = active & ~self.violated
        if rows.cones:
            cones = _OnCones(problem, fixed[0], x, y, handover)
            self.cones, self.prox, pair = cones, cones.prox, cones.pair
            self.active |= cones.marks

        added = jnp.asarray(options.damping, x.dtype) + (0 if rows.ridge is None else rows.ridge)
        diagonals = (
            jnp.where(free, added, jnp.inf),
            jnp.where(self.active, jnp.zeros_like(y), jnp.inf),
        )
        at = (problem, rows, x, y), (constant, *fixed)
        self.product, self.solve, self.mask = system_at(*at, diagonals, pair, end, options)

    @staticmethod
    def outputs(problem: Problem, u: Array) -> tuple[Array, Array, PyTree]:
        rows, x, y = _rows_and_pair(problem, u)
        (value, aux), z = problem._objective(x), rows.bound_multipliers(x, _slope(problem, u))
        return (
            u,
            value + problem.penalty(x),
            (aux, terms_with_rows(problem)._user_multipliers(y, z, x)),
        )

    def held(self, problem: Problem) -> Array:
        rows = terms_with_rows(problem)._tangent_rows(self.x)
        return join([rows.active_bounds(self.side), self._soft_weights(rows)])

    def conditions(self, problem: Problem, u: Array) -> Array:
        return jnp.concatenate([_slope(problem, u), self._excess(problem, u, self.active)])

    def lagrangian(self, problem: Problem, u: Array) -> Array:
        rows, x, y = _rows_and_pair(problem, u)
        excess = self._excess(problem, u, self.active)
        if rows.cones:
            excess += self.cones.slacks(problem, self.cones.argument)
        value = problem.value(x) + rows.penalty(x) + dot(y, excess)
        if rows.soft_weights is None:
            return value
        weights = self._soft_weights(terms_with_rows(problem)._tangent_rows(self.x))
        return value + dot(weights, self._excess(problem, u, self.violated))

    def _excess(self, problem: Problem, u: Array, among: ArrayLike) -> Array:
        return jnp.where(among, terms_with_rows(problem)._excess(u[: len(self.x)]), 0)

    def _soft_weights(self, rows: Rows) -> Array:
        """The multipliers of the soft rows that are violated, and zeros elsewhere."""
        count = len(self.active)
        if rows.soft_weights is None:
            return jnp.zeros(count, self.u.dtype)
        padded = jnp.pad(rows.soft_weights, (rows.soft.start, count - rows.soft.stop))
        return jnp.where(self.violated, padded, 0)


class _OnCones:
    """The prox that gives the cones' multipliers, by a projection in the units of the loop."""

    def __init__(self, problem: Problem, fixed: Rows, x: Array, y: Array, ended: Handover) -> None:
        cones, units = Cones(fixed.cones, len(y)), ended.units.rows
        self.x, self.units, self.marks = x, units, cones.marks(len(y))
        self.weights = ended.scales.penalty * units * units  # 1 / t
        # A cone that holds with a zero multiplier counts, as a row does.
        terms = applied(abs(fixed.matrix), jnp.abs(lax.stop_gradient(x))) + jnp.abs(fixed.right)
        nudge = held_to(problem._eps) * cones.evened(terms * units) * cones.unit_points(y) / units
        gaps = jnp.where(self.marks, -terms_with_rows(problem)._excess(x) - nudge, 0)
        self.pair, self.argument = ConePair(gaps, y, True), y - self.weights * gaps
        steps = join([jnp.ones_like(x), -self.weights])
        self.prox = Prox(self._prox, join([x, self.argument]), steps)

    def slacks(self, problem: Problem, w: Array) -> Array:
        """The cones' slacks for w = y - g / t, and zeros for other rows."""
        cones = Cones(terms_with_rows(problem)._tangent_rows(self.x).cones, len(w))
        v = jnp.where(self.marks, w * -(self.units / self.weights), 0)
        return cones.mapped(lambda cone, part: cone.project(part), v) / self.units

    def _prox(self, problem: Problem, v: Array) -> Array:
        x, w = jnp.split(v, [len(self.x)])
        return join([x, w + self.weights * self.slacks(problem, w)])


def system_at(
    moving: tuple[Problem, Rows, Array, Array],
    fixed: tuple[Problem, Rows, Array, Array],
    diagonals: tuple[Array, Array],
    pair: ConePair | None,
    solved: Solved,
    options: Any,
) -> tuple[Product, Product, Array]:
    """A `Face`'s product, solve and mask, for a problem, its rows, x and y.

    The solve reads the `fixed` ones. The `diagonals` are those of the KKT system's blocks.
    """
    problem, rows, x, y = moving
    data = lax.stop_gradient((*fixed, *diagonals, solved.warm, pair))
    solve = lambda b: run_in_chunks(lambda: tangent(*data, b, options), data)
    of_f, of_rows = problem._second_order(x)[2], terms_with_rows(problem)._curvature(x, y)
    hessian = held_still(of_f if of_rows is None else lambda v: of_f(v) + of_rows(v))
    product, mask = on_rows(hessian, rows, *diagonals)
    return product, solve, mask


def on_rows(
    hessian: Product, rows: Rows, primal_diagonal: Array, dual_diagonal: Array
) -> tuple[Product, Array]:
    """The product with the KKT system that has these diagonal blocks, and where they are finite."""
    diagonal = jnp.concatenate([primal_diagonal, -dual_diagonal])
    mask = jnp.isfinite(diagonal)

    def product(du: Array) -> Array:
        dx, dy = jnp.split(du, [len(primal_diagonal)])
        image = jnp.concatenate([hessian(dx) + rows.combine(dy), rows.apply(dx)])
        return image + jnp.where(mask, diagonal, 0) * du

    return product, mask


def face_at(
    rows: Rows, x: Array, y: Array, held: Array | None = None
) -> tuple[Array, Array, Array]:
    """The bound that each entry is at, the free entries and the active rows.

    A row that holds with a zero multiplier counts, as one half of an equation may.
    """
    side, eps = rows.touched(x), jnp.finfo(x.dtype).eps
    side = side if held is None or rows.l1 is not None else jnp.where(side == 0, held, side)
    free = side == 0 if rows.l1 is None else (side == 0) & ((x != 0) | (rows.l1 == 0))
    rounding = held_to(float(eps)) * applied(abs(rows.matrix), jnp.abs(x))
    return side, free, rows.is_equation | (y > 0) | (rows.apply(x) - rows.right >= -rounding)


def _violated(rows: Rows, x: Array, y: Array) -> Array | np.ndarray:
    """The soft rows that are beyond their kinks, where each multiplier is the weight."""
    if rows.soft_weights is None:
        return np.zeros(len(y), bool)
    eps, edges = float(jnp.finfo(x.dtype).eps), (rows.soft.start, len(y) - rows.soft.stop)
    beyond = rows.apply(x) - rows.right > held_to(eps) * applied(abs(rows.matrix), jnp.abs(x))
    return beyond & jnp.pad(y[rows.soft] >= (1 - eps ** (1 / 3)) * rows.soft_weights, edges)
