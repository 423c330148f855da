"""Derivatives of a solution and its multipliers, from the optimality conditions on linear rows.

The unknown is u = (x, y). On the face where the solve ended, the Lagrangian's gradient vanishes in
the free entries and the active rows hold. Tangents solve that face's system.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._base.module import PyTree
from jaxpgd._contracts.problem import Problem
from jaxpgd._contracts.rows import Described, Rows
from jaxpgd._engine.curvature import held_still
from jaxpgd._engine.rows.face import Face
from jaxpgd._engine.rows.model import Local, Model
from jaxpgd._engine.rows.start import first_point
from jaxpgd._engine.settings import ROUNDING
from jaxpgd._linalg.conjugate_gradients import Product
from jaxpgd._linalg.small import applied
from jaxpgd._linalg.vectors import dot, largest, norm
from jaxpgd._tracing.compaction import run_in_chunks
from jaxpgd._tracing.control_flow import linear_solve


def _described(problem: Problem) -> Described:
    assert isinstance(problem._operator, Described)
    return problem._operator


def _split(problem: Problem, u: Array) -> tuple[Rows, Array, Array]:
    return _described(problem)._rows(), u[: problem._layout.size], u[problem._layout.size :]


def outputs(problem: Problem, u: Array) -> tuple[Array, Array, PyTree]:
    """u, the objective, and aux with the multipliers."""
    rows, x, y = _split(problem, u)
    (value, aux), z = problem._objective(x), rows.wall_forces(x, _slope(problem, u))
    return u, value + problem.penalty(x), (aux, _described(problem)._shares(y, z))


def _slope(problem: Problem, u: Array) -> Array:
    """The Lagrangian's gradient, without the bounds."""
    rows, x, y = _split(problem, u)
    return problem.grad(x) + rows.penalty_slope(x) + rows.combine(y)


def tangents(
    problem: Problem, u: Array, usable: Array, push: Callable[..., PyTree], options: Any
) -> PyTree:
    """Those of `outputs`. `push(function, *pairs)` is that of `function(problem, ...)`."""
    rows, x, y = _split(problem, u)
    side, free, active = _face_at(*lax.stop_gradient((rows, x, y)))

    def walls(problem: Problem) -> Array:
        return jnp.pad(_described(problem)._rows().walls(side), (0, len(y)))

    def excess(problem: Problem, u: Array) -> Array:
        rows, x, _ = _split(problem, u)
        return jnp.where(active, rows.apply(x) - rows.right, 0)

    def lagrangian(problem: Problem, u: Array) -> Array:
        _, x, y = _split(problem, u)
        return problem.value(x) + problem.penalty(x) + dot(y, excess(problem, u))

    def conditions(problem: Problem, u: Array) -> Array:
        return jnp.concatenate([_slope(problem, u), excess(problem, u)])

    added = jnp.asarray(options.damping, x.dtype) + (0 if rows.ridge is None else rows.ridge)
    system, held = FaceSystem(problem, rows, x, free, active, added), push(walls)
    du = held + system.solve(-push(conditions, (u, held)), usable, options)
    # The Lagrangian is stationary along du - held, so the value's derivative needs no solve.
    return du, push(lagrangian, (u, held)), push(lambda *at: outputs(*at)[2], (u, du))


class FaceSystem:
    """A face's system at x, with derivatives, and something `added` to the Hessian's diagonal."""

    def __init__(
        self,
        problem: Problem,
        rows: Rows,
        x: Array,
        free: Array,
        active: Array,
        added: Array,
        give: Array | None = None,
    ) -> None:
        self.rows, self.added, self.give = rows, added, give
        self.mask, self.size = jnp.concatenate([free, active]), len(x)
        self.hessian = held_still(problem._second_order(x)[2])
        smooth = rows._replace(l1=None, ridge=jnp.broadcast_to(added, x.shape))
        self.fixed = lax.stop_gradient((problem, smooth, x, free, active, give))

    def solve(self, b: Array, usable: Array, options: Any) -> Array:
        """(dx, dy), with zeros for the held entries and the idle rows."""

        def checked(_: Product, b: Array) -> Array:
            found = run_in_chunks(lambda: _checked(*self._face(), jnp.where(usable, b, 0), options))
            return jnp.where(usable & jnp.any(b != 0), jnp.where(self.mask, found, b), 0)

        return linear_solve(self._product, jnp.where(self.mask, b, 0), checked, symmetric=True)

    def _face(self) -> tuple[Face, Local]:
        problem, rows, x, free, active, give = self.fixed
        model, one = Model.of(problem, rows), jnp.ones((), x.dtype)
        local = model._replace(reference=first_point(model, x, None)[1]).near(x)
        force = jnp.where(local.metric.curvature > 0, local.metric.curvature, one)
        return Face(rows, local, free, active, one, force, give), local

    def _product(self, du: Array) -> Array:
        dx, dy = jnp.split(jnp.where(self.mask, du, 0), [self.size])
        top = self.hessian(dx) + self.added * dx + self.rows.combine(dy)
        bottom = self.rows.apply(dx) - (0 if self.give is None else self.give * dy)
        return jnp.where(self.mask, jnp.concatenate([top, bottom]), du)


def _face_at(rows: Rows, x: Array, y: Array) -> tuple[Array, Array, Array]:
    """The bound that each entry is at, the free entries and the active rows.

    A row that holds without force counts, as one half of an equation may.
    """
    side, eps = rows.touched(x), jnp.finfo(x.dtype).eps
    free = side == 0 if rows.l1 is None else (side == 0) & ((x != 0) | (rows.l1 == 0))
    rounding = ROUNDING * eps * applied(abs(rows.matrix), jnp.abs(x))
    return side, free, rows.is_equation | (y > 0) | (rows.apply(x) - rows.right >= -rounding)


def _checked(face: Face, local: Local, b: Array, options: Any) -> Array:
    """The solution of the face's system, with NaN in a part that cannot be trusted.

    Dependent rows may be asked to contradict each other. x then fits them by least squares, and
    the multipliers have no derivative.
    """
    eps, hessian, units = float(jnp.finfo(b.dtype).eps), local.product, local.metric.units
    tol = (1e-11 if eps < 1e-10 else 1e-6) if options.tol is None else options.tol
    most = 2**30 if options.max_steps is None else options.max_steps
    size = norm(face.of_equations * face.masked(b))
    found = face.solve(hessian, b, tol * size, most)
    left = face.masked(b) - face.product(hessian, found)
    response = local.metric.of_force(local.times(jnp.abs(face.halves(found)[0]), magnitudes=True))
    terms = norm(found / face.of_unknowns) + response / face.curvature
    rounding = jnp.minimum(ROUNDING * eps * terms, eps**0.25 * size)
    allowed = 4 * tol * size + rounding
    top, bottom = face.halves(face.of_equations * left)
    of_bottom = face.halves(face.of_equations)[1]
    misfit = jnp.where(face.free, units * face.rows.combine(of_bottom * bottom), 0)
    balanced = (largest(top) <= allowed) & jnp.greater_equal(options.damping, 0)
    dependent = largest(misfit) <= eps**0.5 * largest(bottom)
    met = largest(bottom) <= allowed
    dx, dy = face.halves(found)
    trusted = lambda good, v: jnp.where(balanced & good, v, jnp.nan)
    return jnp.concatenate([trusted(met | dependent, dx), trusted(met, dy)])
