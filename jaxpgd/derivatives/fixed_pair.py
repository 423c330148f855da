"""Derivatives of a solution and its multipliers, for terms that are taken by their proxes.

    (x - prox_{s g}(x - s (grad f + C' y))) / s = 0,      y - r (u - prox_{h / r}(u)) = 0,

where u = c(x) + y / r. In the notation of `primal_dual/proxes/system.py`, tangents solve

    (I - J) dx / s + J' (H dx + C' dy) = top,      (I - Q) dy - r Q C dx = bottom.

Without its Q dy this is the augmented Lagrangian's system, which so serves as the preconditioner.
Redundant constraints need no care of their own.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._base.module import PyTree
from jaxpgd._contracts.derivative import Perturbation
from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.primal_dual.handover import Handover
from jaxpgd._engine.primal_dual.proxes.model import TermProblem, affords_matrices, pairing, terms_of
from jaxpgd._engine.primal_dual.proxes.scaling import Scaling
from jaxpgd._engine.primal_dual.proxes.system import ReducedSystem, least_damping
from jaxpgd._engine.settings import tangent_tol
from jaxpgd._linalg.conjugate_gradients import Product, most_steps
from jaxpgd._linalg.minimal_residuals import minimise_residual
from jaxpgd._linalg.vectors import divide, dot, norm
from jaxpgd._tracing.control_flow import solve_unsymmetric
from jaxpgd._tracing.hessians import holds_reverse_only

_BOOST = 100  # of the weights without a factor, where larger ones would slow conjugate gradients
_DEPTH = 1e-3  # to which these solve for the preconditioner


def _split(problem: Problem, u: Array) -> tuple[Array, Array]:
    return u[: problem._layout.size], u[problem._layout.size :]


def _slope(problem: Problem, u: Array) -> Array:
    """The gradient of f + y'c."""
    x, _ = _split(problem, u)
    return problem.grad(x) + pairing(problem).grad(u)[: len(x)]


def outputs(problem: Problem, u: Array) -> tuple[Array, Array, PyTree]:
    """u, the objective, and aux with the multipliers."""
    x, y = _split(problem, u)
    (value, aux), shares = problem._objective(x), terms_of(problem)._user_multipliers
    return u, value + problem.penalty(x), (aux, shares(x, y, _slope(problem, u)))


def tangents(perturbation: Perturbation) -> PyTree:
    """The tangents of `outputs`."""
    problem, solved, _, push, options = perturbation
    u, usable = solved.x, solved.usable
    problem, size = problem._prepared(u), problem._layout.size
    sizes = Handover.unpacked(solved.warm, size, len(u) - size).units.columns
    frozen = _Frozen(*lax.stop_gradient((problem, u, sizes)), options)
    steps, weights = frozen.lengths

    def arguments(problem: Problem, u: Array) -> tuple[Array, Array]:
        x, y = _split(problem, u)
        image = terms_of(problem).image(x) + frozen.offset
        return x - steps * _slope(problem, u), image + y / weights

    def proxes(problem: Problem, v: Array, rows: Array) -> tuple[Array, Array]:
        terms = terms_of(problem)
        return terms.first_prox(v, steps), terms.image_prox(rows, 1 / weights)

    def conditions(problem: Problem) -> Array:
        v, rows = arguments(problem, u)
        x, point = proxes(problem, v, rows)
        return jnp.concatenate([x / steps, weights * (rows - point)])

    at = arguments(problem, u)

    def lagrangian(problem: Problem) -> Array:
        """Stationary in x, y and the point, so the value's derivative needs no solve."""
        terms, (x, point) = terms_of(problem), proxes(problem, *at)
        penalties = terms.weight * jnp.sum(terms.values(x, point))
        return problem.value(x) + penalties + dot(u[size:], terms.image(x) - point)

    products = _products(problem, u, at, frozen)
    solvers = [functools.partial(frozen.solve, products[k], usable, bool(k)) for k in (0, 1)]
    du = solve_unsymmetric(products, push(conditions), solvers, by_hand=holds_reverse_only(problem))
    return du, push(lagrangian), push(lambda *at: outputs(*at)[2], (u, du))


def _products(
    problem: Problem, u: Array, at: tuple[Array, Array], frozen: "_Frozen"
) -> tuple[Product, Product]:
    """The system and its transpose, with derivatives. `at` are the arguments of the proxes."""
    terms, (x, _), steps, weights = terms_of(problem), _split(problem, u), *frozen.lengths
    J = jax.linearize(lambda v: terms.first_prox(v, steps), at[0])[1]
    kept = jax.linearize(lambda rows: terms.image_prox(rows, 1 / weights), at[1])[1]
    of_f, of_pair = problem._second_order(x)[2], pairing(problem)._second_order(u)[2]
    # An entry that is held where the curvature is infinite gives 0 * inf.
    finite = jnp.isfinite(of_f(jnp.zeros_like(x)) + of_pair(jnp.zeros_like(u))[: len(x)])

    def hvp(dx: Array, dy: Array) -> tuple[Array, Array]:
        dgradient, change = _split(problem, of_pair(jnp.concatenate([dx, dy])))
        return jnp.where(finite, dgradient + of_f(dx) + frozen.added * dx, 0), change

    def product(du: Array) -> Array:
        dx, dy = _split(problem, du)
        dgradient, change = hvp(dx, dy)
        bottom = weights * (kept(change + dy / weights) - change)
        return jnp.concatenate([(dx - J(dx - steps * dgradient)) / steps, bottom])

    def transposed(du: Array) -> Array:
        top, bottom = _split(problem, du)
        free, idle = J(top), kept(bottom)
        dgradient, change = hvp(free, weights * (idle - bottom))
        return jnp.concatenate([(top - free) / steps + dgradient, change + idle])

    return product, transposed


class _Frozen:
    """The system without derivatives, in units in which all its entries are alike."""

    def __init__(self, problem: Problem, u: Array, sizes: Array, options: Any) -> None:
        dense = affords_matrices(problem) if options.dense is None else options.dense
        model, (x, y), self.options = TermProblem.of(problem, dense), _split(problem, u), options
        local = model.near(x, y)
        self.added = added = lax.stop_gradient(jnp.asarray(options.damping, x.dtype))
        self.local = local = local._replace(hessian=local.hessian.shifted(added))
        scaling = Scaling.of(model, local, sizes)
        self.eps, self.dense = model.eps, dense
        self.weights = scaling.penalty_parameter * (model.eps ** (-1 / 3) if dense else _BOOST)
        # The rows hold only to `tol`, an error that large weights would magnify in Q.
        point = model.subgradient(local.image, y, scaling.penalty_parameter)[0]
        self.offset, least = point - local.image, jnp.asarray(least_damping(model.eps), x.dtype)
        self.system = ReducedSystem(
            model, local, scaling, point, y, (point, y), self.weights, least, 1.0
        )
        self.lengths = self.system.steps, self.weights
        roots, row_roots = (
            jnp.sqrt(scaling.primal_weights + scaling.coupling),
            jnp.sqrt(scaling.penalty_parameter),
        )
        self.of_equations = jnp.concatenate([1 / roots, row_roots / self.weights])
        self.of_unknowns = jnp.concatenate([1 / roots, row_roots])

    def solve(self, system: Product, usable: Array, transposed: bool, b: Array) -> Array:
        """The solution, with NaN in a part that cannot be trusted."""
        options, eps, size = self.options, self.eps, len(self.local.x)
        before, after, approximate = self.of_equations, self.of_unknowns, self._approximate
        if transposed:
            before, after, approximate = after, before, self._approximate_transposed
        product = lambda u: before * system(after * u)
        precondition = lambda r: approximate(r / before) / after
        b = jnp.where(usable, before * b, 0)
        tol = tangent_tol(options.tol, eps)
        most = 2**30 if options.max_steps is None else options.max_steps
        goal = jnp.maximum(tol, eps) * eps**0.1 * jnp.ones_like(b)
        found = (
            norm(b)
            * minimise_residual(product, precondition, divide(b, norm(b)), goal, 1.0, most)[0]
        )
        # What the preconditioner makes of the residual estimates the error that is left.
        left = b - product(found)
        error, limit = precondition(left), jnp.maximum(tol, eps) ** 0.45
        met = norm(left) <= limit**2 * (norm(b) + norm(found))
        trusted = norm(error[:size]) <= limit * jnp.maximum(norm(found[:size]), eps**0.25 * norm(b))
        trusted &= jnp.greater_equal(options.damping, 0)
        good = jnp.where(jnp.arange(len(b)) < size, trusted, trusted & met)
        return jnp.where(jnp.any(b != 0), jnp.where(good, after * found, jnp.nan), 0)

    def _approximate(self, b: Array) -> Array:
        system, local = self.system, self.local
        top, bottom = jnp.split(b, [len(local.x)])
        top -= system.Jt(local.pull(bottom))
        dx = system.steps * top + self._inverse(system.reduced(top))
        return jnp.concatenate([dx, bottom + system.penalised(local.push(dx))])

    def _approximate_transposed(self, b: Array) -> Array:
        system, local = self.system, self.local
        top, bottom = jnp.split(b, [len(local.x)])
        top += local.pull(system.penalised(bottom))
        free = self._inverse(system.Jt(top))
        first = free + system.steps * (top - system.roughly(free))
        return jnp.concatenate([first, bottom - local.push(system.J(first))])

    def _inverse(self, reduced: Array) -> Array:
        system = self.system
        if self.dense:
            return system.J(system.approximate(reduced))
        most = most_steps(len(reduced))
        return system.J(system.iterate(reduced, _DEPTH, most, system.damping).x)
