"""The augmented Lagrangian near x: its gradient, and its Newton step by the loop's KKT system.

With J the Jacobian of the prox of g, steps s, and M the system with dy eliminated, the step solves

    (I - J) d / s + J' M d = -slope.

Since J s is symmetric, d = J w - s slope leaves a definite system for w.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpgd._contracts.operator import Penalty, Set
from jaxpgd._contracts.traits import Trait
from jaxpgd._engine.primal_dual.proxes.jacobians import Jacobians
from jaxpgd._engine.primal_dual.proxes.rule import Merit, TestedPoint
from jaxpgd._engine.primal_dual.system import Scales
from jaxpgd._engine.settings import ROUNDING
from jaxpgd._linalg.conjugate_gradients import KrylovResult
from jaxpgd._linalg.reductions import peak
from jaxpgd._linalg.vectors import divide

SWAMPED = 100  # times the merit's rounding, which cancellation inside f may reach


def _has_kinks(op: Penalty) -> bool:
    """Whether `op` is a convex penalty on each entry, such as `L1`."""
    return op._separable and op._convex and not isinstance(op, Set)


class MeritModel:
    """The merit to second order, in the user's units. `damping` is what made it convex."""

    def __init__(self, at: TestedPoint, merit: Merit) -> None:
        model, local, scaling, (anchor, weights, damping) = at.model, at.local, at.scaling, merit
        self.terms, self.x = terms, x = model.terms, local.x
        u = local.image + anchor / weights
        jacobians = Jacobians(model, local, scaling, u, weights)
        self.point, self.columns = jacobians.point, jacobians.units.columns
        self.penalised = lambda v: weights * jacobians.held(v)
        # Large weights magnify the rounding of the prox. Its linearisation has no such error.
        roots = jnp.sqrt(weights)
        self.estimate_noise = (
            ROUNDING * model.eps * roots * terms.evened_rows(roots * jnp.abs(u), jnp.max)
        )
        estimate, (point, y, *_) = weights * (u - self.point), at.found
        linear = y + self.penalised(local.image - point + (anchor - y) / weights)
        self.estimate = jnp.where(
            jnp.abs(linear - estimate) < self.estimate_noise, linear, estimate
        )
        self.gradient = local.gradient + local.pull(self.estimate)

        # Near the end, s is longer than M allows, which keeps more digits of the prox.
        sharpness = jnp.minimum(divide(SWAMPED * model.eps, at.found.error, 1), 1)
        sharpness *= not _has_kinks(terms.first)
        safe = terms.evened(jacobians.bounds + (1 + damping) / self.columns**2)
        sharp = terms.fitted(scaling.primal_weights + scaling.coupling, jnp.mean) / sharpness
        self.steps = 1 / terms.fitted(jnp.minimum(safe, sharp), jnp.max)
        v = x - self.steps * self.gradient
        landing, self.system = jacobians.under_g(v, self.steps)
        self.normal = (v - landing) / self.steps  # a subgradient of g

        # Where g is linear in an entry, a longer prox stops that entry on the next kink of g.
        self.hold = jnp.zeros_like(x)
        if _has_kinks(terms.first):
            moving, long = self.system.primal.change(jnp.ones_like(x)), 1 / scaling.primal_weights
            self.hold, v = jnp.where(moving == 1, long, 0), landing + long * self.normal
            # It also gives the digits of the subgradient that a short one loses.
            self.normal = jnp.where(moving > 0, (v - terms.first_prox(v, long)) / long, self.normal)
        # On a polyhedron, a longer prox keeps the bounds that hold while others come into play.
        self.stretch: ArrayLike = 1
        if Trait.ONE_ROW in terms.first._traits:
            self.stretch = jnp.maximum(1 / peak(self.steps * scaling.primal_weights), 1)
        self.slope, one = self.gradient + self.normal, jnp.ones_like(damping)
        self.factor, self.damping = self.system.convexified(Scales(one, one, damping))

    def newton(
        self, depth: ArrayLike, most: ArrayLike, damping: Array
    ) -> tuple[Array, Array, KrylovResult]:
        """w and d, by conjugate gradients until the residual is `depth` of what it was."""
        system, columns, plain = self.system, self.columns, -self.steps * self.slope
        dx = plain / columns
        image = system.eliminated(self.factor, dx, roughly=True) + self.damping * dx
        b = system.primal.gathered(-columns * self.slope - image)
        solved = system.descend(self.factor, b, depth, most, damping)
        w = jnp.where(jnp.isfinite(solved.x), solved.x, 0)
        return columns * w, columns * system.primal.change(w) + plain, solved

    def response(self, force: Array) -> Array:
        """The w with which M answers a `force` on x, from the factor alone."""
        gathered = self.system.primal.gathered(self.columns * force)
        return self.columns * self.system.precondition(self.factor, gathered)

    def along(self, move: Array, share: ArrayLike) -> Array:
        """The point of g that a `move` of x leads to, with this share of the step s."""
        steps = self.steps * self.stretch * share + self.hold
        return self.terms.first_prox(self.x + move + steps * self.normal, steps)
