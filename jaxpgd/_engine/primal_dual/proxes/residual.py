"""The residuals of terms that are taken by their proxes.

    x = prox_{s g}(x - s (grad f(x) + C' y)),      c(x) = prox_{h / r}(c(x) + y / r).

The first gives a subgradient of g, like a bound's multiplier. The second pairs a point of h with a
subgradient there, and so makes each row an equation with a multiplier.
"""

import jax.numpy as jnp
from jax import Array

from jaxpgd._engine.primal_dual.proxes.program import OfProxes
from jaxpgd._engine.primal_dual.residual import Residuals
from jaxpgd._engine.primal_dual.sides import Point
from jaxpgd._engine.settings import CANCELLATION, ROUNDING, far
from jaxpgd._linalg.reductions import peak
from jaxpgd._linalg.small import applied, times
from jaxpgd._linalg.vectors import all_finite, divide, dot, norm, signs, stack
from jaxpgd._tracing.control_flow import run_if


class AtProxes(Residuals):
    """`pair` is the point of h and its subgradient, in the user's units.

    The `outward` error and `feasible` are of the rows that belong to sets.
    """

    program: OfProxes

    def objective_scale(self) -> Array:
        return super().objective_scale() + dot(self.terms, jnp.abs(self.point.x))

    def along_a_ray(self) -> tuple[Array, Array]:
        program, factor = self.program, far(self.size.dtype)
        model, near, (columns, rows) = program.model, program.expansion, program.units

        def has_room(_: Array) -> Array:
            ray = jnp.where(program.shares > factor**-0.5, factor * near.x, 0)
            x, image = near.x + ray, near.image + near.push(ray)
            of_entries = (x - model.terms.first_prox(x, jnp.zeros_like(x))) / columns
            of_rows = (image - model.image_prox(image, jnp.zeros_like(image))) * rows
            # A short row of a term may be all that bars the way.
            lengths = applied(self.sides.magnitudes, jnp.ones_like(x))
            of_rows *= divide(model.terms.evened_rows(lengths, jnp.max), lengths, 1)
            return jnp.maximum(peak(of_entries), peak(of_rows)) < factor**0.5 * self.size

        room = run_if(self.size > factor * self.reference.size, has_room, jnp.array(False))
        return room & (self.outward < self.eps**0.15 * self.size), room

    def _place(self, point: Point) -> None:
        program, (columns, rows) = self.program, self.program.units
        model, near, scaling = program.model, program.expansion, program.scaling
        p, y = model.subgradient(near.image, near.y, scaling.penalty_parameter)
        y = jnp.where(model.solving, y, near.y)  # A search keeps its own weights on the violation.
        primal_weights = model.terms.fitted(scaling.primal_weights + scaling.coupling, jnp.mean)
        gradient = near.gradient + near.pull(y)
        v = near.x - gradient / primal_weights
        normal = (v - model.terms.first_prox(v, 1 / primal_weights)) * primal_weights
        self.pair, self.primal_weights = (p, y), columns * primal_weights * columns
        self.slope = self.dual_residual = (gradient + normal) * columns
        self.gaps = self.primal_residual = (p - near.image) * rows
        self.point = point._replace(multipliers=y / rows, fresh=jnp.array(False))
        self.tight, self.inside = jnp.ones_like(y, bool), jnp.zeros_like(y, bool)
        terms = self.terms + times(jnp.abs(self.point.multipliers), self.sides.magnitudes)
        self.terms = model.terms.evened(terms / columns) * columns
        self.penalty_values = model.penalties(near.x, p)
        self.local = self.local._replace(value=near.value + jnp.sum(self.penalty_values))

    def _find_rounding(self, sizes: Array, multipliers: Array) -> None:
        """Find the rounding of the gaps and of the gradient.

        A prox mixes its entries. And without a factor, the rows hold to `tol` and no better.
        """
        program, eps, tol, lenient = self.program, self.eps, self.aim.tol, self.aim.lenient
        model, terms, rows = program.model, program.model.terms, program.units.rows
        # An x that has shrunk to nothing keeps the rounding of the size that it came from.
        length = jnp.where(lenient, self.extent, self.size)
        rounding = jnp.where(lenient, max(eps**-0.25, ROUNDING), ROUNDING).astype(tol.dtype) * eps
        value, curvatures = (
            jnp.where(lenient, program.expansion.value, 0),
            self.local.hessian.diagonal,
        )
        unseen = CANCELLATION * eps * jnp.sqrt(jnp.abs(value)) * jnp.sqrt(curvatures)
        shares = jnp.sqrt(self.primal_weights)
        columns = program.units.columns
        typical = terms.evened(length * columns) / columns * self.primal_weights
        typical += shares * peak(self.terms / shares)
        self.own_noise = self.noise = self.rounding = rounding * typical + unseen

        self.of_sets = terms.marked(lambda term: term._restricts)
        owed = terms.marked(lambda term: term._restricts and not term.elastic)
        share = jnp.where(owed, jnp.minimum(tol, program.default_tol), tol)
        # With a factor, the last digits of the rows cost one step, so they are asked for first.
        share = jnp.where(model.dense & ~lenient, share**1.5, share)
        self.spread = terms.evened_rows(applied(self.sides.magnitudes, sizes), jnp.max)
        # A multiplier that has outgrown its weight excuses no violation that matters.
        p, y = self.pair
        shift = jnp.minimum(
            jnp.abs(y) / program.scaling.penalty_parameter * rows, eps**-0.5 * self.extent
        )
        self.gap_rounding = eps * (self.spread + jnp.abs(p) * rows + shift + length / 2)
        self.allowed = share * self.spread + 4 * self.gap_rounding

    def _measure(self) -> None:
        super()._measure()
        errors = jnp.abs(self.gaps)
        self.violation = jnp.where(self._is_worth_much(), peak(errors), self.violation)
        self.finite &= all_finite(self.slope + self.program.expansion.row_gradient) & all_finite(
            errors
        )
        # Far out, the rounding that one entry lends the others would hide the slope along a ray.
        unbalanced = jnp.abs(self.slope) - self.aim.limits.tolerable * self.terms
        self.dual_gap = dot(jnp.maximum(unbalanced, 0), jnp.abs(self.point.x))
        self.outward = peak(jnp.where(self.of_sets, errors, 0))
        self.feasible = self.finite & jnp.all(~self.of_sets | (errors <= self.allowed))

    def _is_worth_much(self) -> Array:
        """Whether the rows' errors change the objective by more than `tol`.

        Where x has an offset, errors that are small beside the rows' terms may still cost much.
        Those that rounding left would differ in sign, and so largely cancel in their sum with y.
        A prox passes the rounding of its large rows on to its small ones, which is no excuse.
        """
        program, multipliers = self.program, self.point.multipliers

        def penalised(gaps: Array) -> Array:
            rows = self.pair[0] - gaps / program.units.rows
            changes = program.model.penalties(program.expansion.x, rows) - self.penalty_values
            return jnp.sum(jnp.where(jnp.isfinite(changes), jnp.abs(changes), 0))

        worths = stack([penalised(self.gaps), jnp.abs(dot(multipliers, self.gaps))])
        of_rows = norm(multipliers * self.gap_rounding)
        of_rows = jnp.minimum(of_rows, ROUNDING * self.eps * self.objective_scale())
        rounded = stack([penalised(4 * signs(self.gaps) * self.gap_rounding), of_rows])
        return jnp.any(worths > self.aim.tol * jnp.abs(self.local.value) + rounded)
