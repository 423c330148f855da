"""f and the maps c near a point: their derivatives as products, and as matrices if they are few."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpgd._base.module import Module, static
from jaxpgd._contracts.problem import Problem
from jaxpgd._contracts.terms import Terms
from jaxpgd._engine.curvature import FORMED_SIZE, held_still, hessian_matrix
from jaxpgd._linalg.linear_maps import LinearMap
from jaxpgd._linalg.vectors import dot
from jaxpgd._tracing.closures import hoist
from jaxpgd._tracing.hessians import has_hessian

_CHEAP_WORK = 4e8  # operations in a step
_MOST_ENTRIES = 2**25  # of a Jacobian


class Expansion(NamedTuple):
    """The problem near (x, y)."""

    x: Array
    y: Array
    value: Array  # of f
    gradient: Array  # of f
    image: Array  # c(x)
    row_gradient: Array  # C' y, which is NaN if the Jacobian C is not finite
    objective_hessian: LinearMap  # the Hessian of f
    hessian: LinearMap  # that of f + y'c. Its products keep digits that its matrix has lost.
    push: LinearMap  # C
    pull: LinearMap  # C'


def terms_of(problem: Problem) -> Terms:
    """The operator of a problem that was routed to this loop."""
    assert isinstance(problem._operator, Terms)
    return problem._operator


def affords_matrices(problem: Problem) -> bool:
    """Whether a step that forms and factorises the system is likely to be the cheaper one."""
    terms, size = terms_of(problem), problem._layout.size
    if size > FORMED_SIZE or size * terms.count > _MOST_ENTRIES:
        return False
    data = sum(map(jnp.size, jax.tree.leaves([term.map for term in terms.others])))
    # If the maps hold dense matrices already, their products are no bargain.
    return (
        size**2 * (size + terms.count) <= _CHEAP_WORK
        or 4 * data >= size * terms.count
        or (size <= FORMED_SIZE // 2 and not (problem._quadratic and terms._convex))
    )


def pairing(problem: Problem) -> Problem:
    """y'c(x) as an objective in (x, y). Its Hessian holds C, and the curvature of c.

    So a constraint function gets derivatives in every way that `fun` does.
    """
    terms, size = terms_of(problem), problem._layout.size
    paired = lambda z: (dot(z[size:], terms.image(z[:size])), None)
    like = problem._varying(jnp.zeros(size + terms.count, problem._layout.dtype))
    return problem._replace(_objective=hoist(paired, like))


class TermProblem(Module):
    """A prepared problem, which can be switched to that of finding a feasible point."""

    problem: Problem
    paired: Problem
    objective_hessian: Array | None  # the Hessian of a quadratic f, which a batch may share
    jacobian: Array | None  # that of an affine c
    solving: Array  # if false, the objective counts as zero
    lax: Array  # whether the elastic terms are dropped too
    dense: bool = static()

    @classmethod
    def of(cls, problem: Problem, dense: bool) -> "TermProblem":
        """The model of a prepared problem."""
        model = cls(problem, pairing(problem), None, None, jnp.array(True), jnp.array(False), dense)
        if not dense:
            return model
        zero = lambda size: problem._varying(jnp.zeros(size, problem._layout.dtype))
        origin = model.near(zero(problem._layout.size), zero(model.terms.count))
        return model._replace(
            objective_hessian=origin.objective_hessian.matrix if problem._quadratic else None,
            jacobian=origin.push.matrix if model.terms.affine else None,
        )

    @property
    def terms(self) -> Terms:
        """The terms of the problem at hand."""
        terms = terms_of(self.problem)
        return terms._replace(weight=self._own(jnp.asarray(terms.weight, terms.layout.dtype)))

    @property
    def eps(self) -> float:
        """The precision of the functions."""
        return self.problem._eps

    def image_prox(self, u: Array, steps: Array) -> Array:
        """The prox of each of the terms at hand, on its own rows."""
        dropped = self.lax & self.terms.marked(lambda term: term.elastic)
        return jnp.where(dropped, u, self.terms.image_prox(u, steps))

    def subgradient(self, near: Array, y: Array, penalty_parameter: Array) -> tuple[Array, Array]:
        """A point p, and a subgradient of h at p. They are `near` and y if y is one there."""
        u = near + y / penalty_parameter
        p = self.image_prox(u, 1 / penalty_parameter)
        return p, penalty_parameter * (u - p)

    def penalties(self, x: Array, rows: Array) -> Array:
        """g(x) and each h, at rows in its domain."""
        return self._own(self.terms.weight * self.terms.values(x, rows))

    def first_order(self, x: Array) -> tuple[Array, Array, Array, LinearMap]:
        """f, its gradient, c and C'."""
        value, gradient = map(self._own, self.problem.value_and_grad(x))
        return value, gradient, *self._mapped(x)

    def near(self, x: Array, y: Array) -> Expansion:
        """The problem to second order."""
        size, (image, pull) = len(x), self._mapped(x)
        value, gradient, of_f = self.problem._second_order(x)
        _, slopes, of_pair = self.paired._second_order(jnp.concatenate([x, y]))
        both = lambda v: of_pair(jnp.pad(v, (0, len(y))))
        objective_hessian = LinearMap(lambda v: self._own(held_still(of_f)(v)))
        curved = held_still(lambda v: both(v)[:size])
        hessian = (
            objective_hessian
            if self.terms.affine
            else LinearMap(lambda v: objective_hessian(v) + curved(v))
        )
        push = LinearMap(lambda v: both(v)[size:])
        if self.dense:
            matrix = (
                hessian_matrix(self.problem, of_f, x)
                if self.objective_hessian is None
                else self.objective_hessian
            )
            objective_hessian = hessian = objective_hessian._replace(matrix=self._own(matrix))
            jacobian = self.jacobian
            if jacobian is None:
                rest, columns = jnp.split(hessian_matrix(self.paired, both, x), [size], axis=1)
                jacobian = columns.T
            if not self.terms.affine:
                hessian = LinearMap(
                    lambda v: objective_hessian(v) + curved(v), self._own(matrix) + rest
                )
            push, transposed = LinearMap.of(jacobian), LinearMap.of(jacobian.T)
            # A Jacobian that was found by differences is good for a step, but not for a gradient.
            exact = has_hessian(self.paired._objective)
            pull = transposed if exact else pull._replace(matrix=jacobian.T)
        first_order = self._own(value), self._own(gradient), image, slopes[:size]
        return Expansion(x, y, *first_order, objective_hessian, hessian, push, pull)

    def _mapped(self, x: Array) -> tuple[Array, LinearMap]:
        image, pull_back = jax.vjp(self.terms.image, x)
        return image, LinearMap(lambda y: pull_back(self.problem._varying(y))[0].astype(x.dtype))

    def _own(self, of_objective: Array) -> Array:
        return jnp.where(self.solving, of_objective, 0)
