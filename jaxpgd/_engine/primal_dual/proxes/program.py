"""Terms that are taken by their proxes, as the loop sees them.

Each row of c(x) is an equation, with the point of h that the prox pairs with its multiplier.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpgd._contracts.rows import Rows
from jaxpgd._engine.primal_dual.hessian import Hessian
from jaxpgd._engine.primal_dual.lifting import Lifting
from jaxpgd._engine.primal_dual.program import Linearisation, Local, Program, read_nearby
from jaxpgd._engine.primal_dual.proxes.model import Expansion, TermProblem
from jaxpgd._engine.primal_dual.proxes.scaling import Scaling, diagonal
from jaxpgd._engine.primal_dual.sides import Sides
from jaxpgd._linalg.equilibration import Units, equilibrate, levelled, rounded_lengths
from jaxpgd._linalg.linear_maps import LinearMap, scaled_map
from jaxpgd._linalg.small import applied
from jaxpgd._linalg.vectors import join


class OfProxes(Program):
    """The problem near one point. The step rules read its `expansion`, in the user's units."""

    shares: Array  # the units of x, beside those of the start

    def __init__(self, model: TermProblem, x: Array, units: Units, at: Linearisation) -> None:
        problem, (columns, rows) = model.problem, units
        self.model, self.problem, self.at = model, problem, at
        self.eps, self.default_tol = problem._eps, problem._default_tol
        self.is_quadratic = problem._quadratic and model.terms.affine
        self.expansion = near = model.near(x, at.y)
        if at.size is not None:
            self.scaling = Scaling.of(model, near, columns * at.size)
            self.penalty_slope = self.scaling.of_penalties / at.size
            if not model.terms.affine:
                lengths = jnp.maximum(near.push.terms(columns), jnp.abs(near.image) / at.size / 2)
                rows = jnp.where(at.units > 0, at.units, _row_units(model, lengths))
        self.units, matrix = Units(columns, rows), scaled_map(near.push, near.pull, columns, rows)
        self.sides = as_equations(matrix, near.push(x) * rows)
        self.lifting, self.curved = Lifting(self.sides.rows), np.ones(len(rows), bool)
        self.origin = self.near(x) if problem._quadratic else None

    @classmethod
    def of(cls, model: TermProblem, x0: Array, units: Units | None) -> "OfProxes":
        """The scaled program for a solve from x0."""
        x, zero = _in_domain(model, x0), jnp.zeros(model.terms.count, x0.dtype)
        return cls(model, x, units or _first_units(model, x), Linearisation(zero))

    def start(self, x0: Array) -> Array:
        return self.variable(_in_domain(self.model, x0))

    def retaken(self, v: Array, columns: Array, at: Linearisation) -> "OfProxes":
        off = jnp.logical_or(at.dropped, at.restoring)
        model = self.model._replace(solving=~off, lax=at.dropped)
        columns = columns if model.dense else self.units.columns
        units = self.units._replace(columns=columns)
        program = OfProxes(model, self.x(v), units, at._replace(restoring=off))
        program.shares = columns / self.units.columns
        return program

    def near(self, v: Array) -> Local:
        near, columns = self.expansion, self.units.columns
        hessian = scaled_hessian(near.hessian, columns, diagonal(near.hessian, columns))
        return Local(near.value, near.gradient * columns, hessian)

    def distances(self, v: Array) -> tuple[Array, Array]:
        image, model = self.expansion.image, self.model
        known = jnp.where(model.terms.marked(lambda term: term.affine), self.units.rows, 0)
        violations = image - model.image_prox(image, jnp.zeros_like(image))
        return known * jnp.abs(image), known * jnp.abs(violations)


def scaled_hessian(hessian: LinearMap, columns: Array, entries: Array) -> Hessian:
    """The Hessian for the variable x / columns. `entries` stand for its diagonal."""
    matrix, product = (
        scaled_map(hessian, hessian, columns, columns),
        lambda v: columns * hessian(columns * v),
    )
    return Hessian(matrix, abs(matrix), columns * entries * columns, jnp.array(False), product)


def as_equations(matrix: object, right: Array) -> Sides:
    """The sides of rows that are all equations."""
    return Sides(_equations(matrix, right))


def _in_domain(model: TermProblem, x: Array) -> Array:
    return model.terms.first_prox(x, jnp.zeros_like(x))


def _equations(matrix: object, right: Array) -> Rows:
    return Rows(matrix, right, None, None, None, None, len(right))


def _row_units(model: TermProblem, lengths: Array) -> Array:
    if not model.dense:
        lengths = join([levelled(block.ravel()) for block in model.terms.split(lengths)])
    return 1 / rounded_lengths(model.terms.fitted_rows(lengths, jnp.max))


def _first_units(model: TermProblem, x: Array) -> Units:
    terms, ones, zero = model.terms, jnp.ones_like(x), jnp.zeros(model.terms.count, x.dtype)
    here: Expansion = model.near(x, zero)

    def tangents(x: Array) -> Rows:
        near = model.near(x, zero)
        rows = _equations(scaled_map(near.push, near.pull, ones, zero + 1), zero)
        return rows._replace(right=near.push(x) - near.image, curved=((0, len(zero)),))

    bounds = -jnp.inf * ones, jnp.inf * ones
    rows = tangents(x) if terms.affine else read_nearby(tangents, x, bounds, not model.dense)
    matrix = rows.matrix
    objective_hessian: LinearMap = here.objective_hessian
    curvatures = diagonal(objective_hessian, ones) if model.problem._quadratic else 0 * ones
    curvatures = curvatures if model.dense else levelled(curvatures, 2)
    of_rows = functools.partial(_row_units, model)
    columns = equilibrate(curvatures, matrix, of_rows, every=not terms.affine).columns
    return Units(columns, _row_units(model, applied(abs(matrix), columns)))
