"""The linear system of one face, on which some rows hold as equations and some entries are held.

    H dx + C' dy = top   in the free entries,      C dx = bottom   in the active rows.

The last steps of a solve and its derivatives both solve it. One factor, in which the rows give way
a little, is the preconditioner, so dependent rows and a singular H need no care of their own.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpgd._contracts.rows import Rows
from jaxpgd._engine.rows.model import Local
from jaxpgd._linalg.conjugate_gradients import Product, conjugate_gradient
from jaxpgd._linalg.minimal_residuals import minimise_residual
from jaxpgd._linalg.vectors import norm
from jaxpgd._tracing.control_flow import while_loop

_MOST_SHIFTS = 12  # each 30 times the last
_DEPTH, _MOST_PRODUCTS = 1e-4, 30  # of the search for a direction of descent


class Face:
    """The system, in units in which a `size` of x and a `force` are both 1."""

    def __init__(
        self,
        rows: Rows,
        local: Local,
        free: Array,
        active: Array,
        size: Array,
        force: Array,
        give: Array | None = None,
    ) -> None:
        """A row may `give` way by this much for each unit of dy."""
        self.rows, self.free, self.active, self.give = rows, free, active, give
        metric, eps = local.metric, float(jnp.finfo(size.dtype).eps)
        self.curvature = force / size
        # A stiffer row is met sooner, but its rounding hides more of H. Large systems need more.
        stiffness = self.curvature * eps ** (-0.55 if rows.is_sparse else -1 / 3)
        weights = stiffness / metric.lengths**2
        self.weights = jnp.where(active, weights if give is None else 1 / (1 / weights + give), 0)
        self.of_equations = jnp.concatenate([metric.units / force, 1 / (metric.lengths * size)])
        self.of_unknowns = jnp.concatenate([metric.units * size, force / metric.lengths])
        self.system = system = local.system(rows, free, stiffness, self.weights[rows.equations :])
        shift = system.least_shift(self.curvature, 2 / 3) + system.rounding()

        def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            k = carry[1] + 1
            factor = system.factor(30**k * jnp.abs(shift))
            return factor, k, ~system.is_definite(factor) & (k < _MOST_SHIFTS)

        start = system.blank(), -jnp.ones((), size.dtype), jnp.array(True)
        self.factor, shifts, _ = while_loop(lambda carry: carry[2], attempt, start)
        self.saddle = shifts > 1  # more than rounding explains

    def solve(self, hessian: Product, b: Array, goal: Array, max_steps: ArrayLike) -> Array:
        """(dx, dy) for b = (top, bottom), to a residual of `goal` in the face's units."""
        product = lambda u: self.of_equations * self.product(hessian, self.of_unknowns * u)
        precondition = lambda r: self._approximate(r / self.of_equations) / self.of_unknowns
        b = self.of_equations * self.masked(b)
        return self.of_unknowns * minimise_residual(product, precondition, b, goal, max_steps)

    def masked(self, joined: Array) -> Array:
        """With zeros for the held entries and the idle rows."""
        return jnp.where(jnp.concatenate([self.free, self.active]), joined, 0)

    def halves(self, joined: Array) -> tuple[Array, Array]:
        """The parts that belong to x and to the rows."""
        return joined[: len(self.free)], joined[len(self.free) :]

    def product(self, hessian: Product, joined: Array) -> Array:
        """The left-hand side, for unknowns that are masked."""
        dx, dy = self.halves(joined)
        top = hessian(dx) + self.rows.combine(dy)
        bottom = self.rows.apply(dx) if self.give is None else self.rows.apply(dx) - self.give * dy
        return self.masked(jnp.concatenate([top, bottom]))

    def descent(self, hessian: Product, gradient: Array, needed: Array) -> Array:
        """The Newton step within the face, by conjugate gradients.

        They follow the energy, and so find a soft direction whose residual is below rounding.
        """
        units, rows = self.halves(self.of_equations)[0], self.rows

        def product(v: Array) -> Array:
            dx = units * v
            image = hessian(dx) + rows.combine(self.weights * rows.apply(dx))
            return jnp.where(self.free, units * image, 0)

        b = jnp.where(self.free, -units * gradient, 0)
        precondition = lambda r: self.system.solve(self.factor, r / units, None)[0] / units
        most = jnp.where(needed, _MOST_PRODUCTS, 0)
        found = conjugate_gradient(product, b, _DEPTH * norm(b), most, precondition)
        # Along a direction without curvature, the factor's own shift sets the length.
        return units * (found.x + jnp.where(found.broken, found.direction * jnp.sum(jnp.abs(b)), 0))

    def _approximate(self, joined: Array) -> Array:
        return jnp.concatenate(self.system.solve(self.factor, *self.halves(joined)))
