"""Derivatives of a solution and its multipliers, from the KKT conditions.

The unknown is u = (x, y). With F(u) the Lagrangian's gradient and the rows' excess, it is a fixed
point, u = prox(u - S F(u)), of the prox of g and of each term's conjugate. The steps S are negative
for y. Let K be the Jacobian of F and P that of the prox, and let the data move F by -b and the
prox by e. Then the tangent d solves the symmetric system

    (K - 1 / S) d + m = b,        d - P S m = e,

which the loop's KKT system is a reduced form of. For bounds and linear rows P is a mask, and what
is left is K d = b on the face where the solve ended.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpgd._base.module import PyTree
from jaxpgd._contracts.derivative import Perturbation
from jaxpgd._contracts.problem import Problem
from jaxpgd._linalg.conjugate_gradients import Product
from jaxpgd._linalg.vectors import join
from jaxpgd._tracing.control_flow import linear_solve


class Prox(NamedTuple):
    """The prox of the terms that are no masks. It leaves the rest of u as it is."""

    at: Callable[[Problem, Array], Array]
    argument: Array  # u - S F(u)
    steps: Array


class Face:
    """The conditions near a solution. A subclass describes one form of the terms.

    Its methods take the problem with the data that move, and read the rest from the solution.
    """

    product: Product  # with K. Unlike `solve`, it has derivatives.
    solve: Product  # the loop's KKT system, for d
    mask: Array | bool = True  # false for a held entry or an idle row
    prox: Prox | None = None

    def __init__(self, perturbation: Perturbation) -> None:
        self.problem, solved, _, self.push, _ = perturbation
        self.u = self.solution = solved.x
        self.usable = solved.usable

    @staticmethod
    def outputs(problem: Problem, u: Array) -> tuple[Array, Array, PyTree]:
        """u, the objective, and aux with the multipliers."""
        raise NotImplementedError

    def held(self, problem: Problem) -> Array:
        """Where the masked part of u is held, and zeros elsewhere."""
        return jnp.zeros_like(self.u)

    def conditions(self, problem: Problem, u: Array) -> Array:
        """F(u)."""
        raise NotImplementedError

    def lagrangian(self, problem: Problem, u: Array) -> Array:
        """The objective, in a form that is stationary in the part of u that is not `held`."""
        raise NotImplementedError

    def tangents(self) -> PyTree:
        """The tangents of `outputs`. That of the objective needs no solve."""
        du = self.change(held := self.push(self.held))
        daux = self.push(lambda *at: self.outputs(*at)[2], (self.solution, du))
        return du, self.push(self.lagrangian, (self.u, held)), daux

    def change(self, held: Array) -> Array:
        """The tangent of u, given that of its `held` part."""
        prox, curved = self.prox, None
        if prox is not None:
            jacobian = jax.linearize(lambda v: prox.at(self.problem, v), prox.argument)[1]
            curved = jacobian, prox.steps, self.push(lambda moved: prox.at(moved, prox.argument))
        b = -self.push(self.conditions, (self.u, held))
        return held + on_a_face(self.product, self._solve_unless_failed, self.mask, b, curved)

    def _solve_unless_failed(self, b: Array) -> Array:
        return jnp.where(self.usable, self.solve(jnp.where(self.usable, b, 0)), 0)


def on_a_face(
    product: Product,
    solve: Product,
    mask: Array | bool,
    b: Array,
    curved: tuple[Product, Array, Array] | None = None,
) -> Array:
    """d, with derivatives in every mode and to any order. `curved` is P, S and e."""
    K = lambda d: jnp.where(mask, product(jnp.where(mask, d, 0)), d)
    inverse, b = lambda b: jnp.where(mask, solve(b), b), jnp.where(mask, b, 0)
    if curved is None:
        return linear_solve(K, b, lambda _, b: inverse(b), symmetric=True)
    P, steps, moved = curved

    def matrix(both: Array) -> Array:
        d, m = jnp.split(both, 2)
        return join([K(d) - d / steps + m, d - P(steps * m)])

    def solver(_: Product, both: Array) -> Array:
        # Long steps would magnify the error of the solve, so it gets no part of e that P keeps,
        # and gives no part of m that P sees.
        b, e = jnp.split(both, 2)
        fixed = e - P(e)
        d = fixed + inverse(b + (e + fixed) / steps - K(fixed))
        z = d + steps * (b - K(d))
        return join([d, (d - e + z - P(z)) / steps])

    return linear_solve(matrix, join([b, moved]), solver, symmetric=True)[: len(b)]
