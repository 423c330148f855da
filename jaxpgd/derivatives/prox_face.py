"""The optimality conditions for terms that are taken by their proxes.

With steps s and weights r, and for q = c(x) + y / r, they are

    x = prox_{s g}(x - s (grad f + C' y)),      y = r (q - prox_{h / r}(q)).
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._base.module import PyTree
from jaxpgd._contracts.derivative import Perturbation
from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.primal_dual.proxes.model import pairing, terms_of
from jaxpgd._engine.primal_dual.proxes.tangent import ProxTangents
from jaxpgd._linalg.vectors import dot, join
from jaxpgd._tracing.derivative_rules import with_value
from jaxpgd.derivatives.optimality import Face, Prox


class ProxFace(Face):
    """No part of u is masked: each prox finds its own face."""

    def __init__(self, perturbation: Perturbation) -> None:
        super().__init__(perturbation)
        u, options = self.u, perturbation.options
        self.problem = problem = self.problem._prepared(u)
        self.size = size = problem._layout.size
        frozen = ProxTangents(*lax.stop_gradient((problem, u, perturbation.solved.warm)), options)
        self.solve, self.steps, self.weights = frozen.solve, frozen.steps, frozen.weights
        # The proxes are linearised at the very numbers that the solve has, and so on its face.
        units = join([jnp.ones_like(self.steps), self.weights])
        steps = join([self.steps, -self.weights])
        moving = u - steps * self.conditions(problem, u)
        self.prox = Prox(self._prox, with_value(moving, units * frozen.argument), steps)

        of_f, of_pair = problem._second_order(u[:size])[2], pairing(problem)._second_order(u)[2]
        own = lambda dx: jnp.pad(of_f(dx) + frozen.damping * dx, (0, len(u) - size))
        whole = lambda du: of_pair(du) + own(du[:size])
        # An entry that is held where the curvature is infinite gives 0 * inf.
        finite = jnp.isfinite(whole(jnp.zeros_like(u)))
        self.product = lambda du: jnp.where(finite, whole(du), 0)

    @staticmethod
    def outputs(problem: Problem, u: Array) -> tuple[Array, Array, PyTree]:
        x, y = jnp.split(u, [problem._layout.size])
        (value, aux), shares = problem._objective(x), terms_of(problem)._user_multipliers
        return u, value + problem.penalty(x), (aux, shares(x, y, _slope(problem, u)))

    def conditions(self, problem: Problem, u: Array) -> Array:
        return join([_slope(problem, u), terms_of(problem).image(u[: self.size])])

    def lagrangian(self, problem: Problem, u: Array) -> Array:
        assert self.prox is not None
        terms, (x, _, point) = terms_of(problem), self._landings(problem, self.prox.argument)
        penalties = terms.weight * jnp.sum(terms.values(x, point))
        return problem.value(x) + penalties + dot(self.u[self.size :], terms.image(x) - point)

    def _prox(self, problem: Problem, v: Array) -> Array:
        x, q, point = self._landings(problem, v)
        return join([x, self.weights * (q - point)])

    def _landings(self, problem: Problem, v: Array) -> tuple[Array, Array, Array]:
        """The prox of g, q, and the prox of h."""
        terms, q = terms_of(problem), v[self.size :] / self.weights
        return (
            terms.first_prox(v[: self.size], self.steps),
            q,
            terms.image_prox(q, 1 / self.weights),
        )


def _slope(problem: Problem, u: Array) -> Array:
    """The gradient of f + y'c."""
    size = problem._layout.size
    return problem.grad(u[:size]) + pairing(problem).grad(u)[:size]
