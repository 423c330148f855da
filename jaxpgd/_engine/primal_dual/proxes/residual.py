"""The residuals of terms that are taken by their proxes.

    x = prox_{s g}(x - s (grad f(x) + C' y)),      c(x) = prox_{h / r}(c(x) + y / r).

The first gives the force that g takes, as a tight bound does. The second pairs a point of h with a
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
from jaxpgd._linalg.vectors import all_finite, dot, norm, signs, stack
from jaxpgd._tracing.control_flow import run_if

_SHRUNK = 0.01  # x, beside the length that errors are relative to
_FIRMER = 16  # times, that a constraint holds beyond `tol`, so that `contains` agrees


class AtProxes(Residuals):
    """`pair` is the point of h and its subgradient, in the user's units.

    The `outward` error and `feasible` are of the rows that belong to sets.
    """

    program: OfProxes

    def stake(self) -> Array:
        return super().stake() + dot(self.terms, jnp.abs(self.point.x))

    def along_a_ray(self) -> tuple[Array, Array]:
        program, factor = self.program, far(self.size.dtype)
        model, near, (columns, rows) = program.model, program.expansion, program.units

        def has_room(_: Array) -> Array:
            ray = jnp.where(program.shares > factor**-0.5, factor * near.x, 0)
            x, image = near.x + ray, near.image + near.push(ray)
            of_entries = (x - model.terms.first_prox(x, jnp.zeros_like(x))) / columns
            of_rows = (image - model.image_prox(image, jnp.zeros_like(image))) * rows
            return jnp.maximum(peak(of_entries), peak(of_rows)) < factor**0.5 * self.size

        room = run_if(self.size > factor * self.reference.size, has_room, jnp.array(False))
        return room & (self.outward < self.eps**0.15 * self.size), room

    def _place(self, point: Point) -> None:
        program, (columns, rows) = self.program, self.program.units
        model, near, metric = program.model, program.expansion, program.metric
        p, y = model.subgradient(near.image, near.y, metric.penalty_parameter)
        y = jnp.where(model.solving, y, near.y)  # A search keeps its own weights on the violation.
        stiffness = model.terms.fitted(metric.stiffness + metric.coupling, jnp.mean)
        gradient = near.gradient + near.pull(y)
        v = near.x - gradient / stiffness
        normal = (v - model.terms.first_prox(v, 1 / stiffness)) * stiffness
        self.pair, self.stiffness = (p, y), columns * stiffness * columns
        self.slope = self.unbalanced = (gradient + normal) * columns
        self.gaps = self.unmet = (p - near.image) * rows
        self.point = point._replace(multipliers=y / rows, fresh=jnp.array(False))
        self.tight, self.inside = jnp.ones_like(y, bool), jnp.zeros_like(y, bool)
        terms = self.terms + times(jnp.abs(self.point.multipliers), self.sides.magnitudes)
        self.terms = model.terms.evened(terms / columns) * columns
        self.charges = model.penalties(near.x, p)
        self.local = self.local._replace(value=near.value + jnp.sum(self.charges))

    def _find_rounding(self, sizes: Array, multipliers: Array) -> None:
        """A prox mixes its entries. And without a factor, the rows hold to `tol` and no better."""
        program, eps, tol, lenient = self.program, self.eps, self.aim.tol, self.aim.lenient
        model, terms, rows = program.model, program.model.terms, program.units.rows
        # An x that has shrunk to nothing keeps the rounding of the size that it came from.
        length = jnp.where(lenient, self.extent, self.size)
        rounding = jnp.where(lenient, max(eps**-0.25, ROUNDING), ROUNDING).astype(tol.dtype) * eps
        value, bends = jnp.where(lenient, program.expansion.value, 0), self.local.hessian.diagonal
        unseen = CANCELLATION * eps * jnp.sqrt(jnp.abs(value)) * jnp.sqrt(bends)
        shares = jnp.sqrt(self.stiffness)
        columns = program.units.columns
        typical = terms.evened(length * columns) / columns * self.stiffness
        typical += shares * peak(self.terms / shares)
        self.own_noise = self.noise = self.rounding = rounding * typical + unseen

        self.fenced = terms.marked(lambda term: term._restricts)
        owed = terms.marked(lambda term: term._restricts and not term.elastic)
        share = jnp.where(owed, jnp.minimum(tol, program.default_tol), tol)
        firmer = jnp.where(self.fenced, share / _FIRMER, share)
        # With a factor, the last digits of the rows cost one step, so they are asked for first.
        share = jnp.where(model.dense & ~lenient, share**1.5, firmer)
        self.spread = terms.evened_rows(applied(self.sides.magnitudes, sizes), jnp.max)
        # A multiplier that has outgrown its weight excuses no violation that matters.
        p, y = self.pair
        shift = jnp.minimum(
            jnp.abs(y) / program.metric.penalty_parameter * rows, eps**-0.5 * self.extent
        )
        lent = jnp.where(self.size < _SHRUNK * self.extent, rounding / 4, eps / 2) * length
        self.grain = eps * (self.spread + jnp.abs(p) * rows + shift) + lent
        self.allowed = share * self.spread + 4 * self.grain

    def _measure(self) -> None:
        super()._measure()
        errors = jnp.abs(self.gaps)
        self.violation = jnp.where(self._is_worth_much(), peak(errors), self.violation)
        self.finite &= all_finite(self.slope + self.program.expansion.force) & all_finite(errors)
        self.outward = peak(jnp.where(self.fenced, errors, 0))
        self.feasible = self.finite & jnp.all(~self.fenced | (errors <= self.allowed))

    def _is_worth_much(self) -> Array:
        """Where x has an offset, errors that are small beside the rows' terms may still cost much.

        Those that rounding left would differ in sign, and so largely cancel in their sum with y.
        """
        program, multipliers = self.program, self.point.multipliers

        def penalised(gaps: Array) -> Array:
            rows = self.pair[0] - gaps / program.units.rows
            changes = program.model.penalties(program.expansion.x, rows) - self.charges
            return jnp.sum(jnp.where(jnp.isfinite(changes), jnp.abs(changes), 0))

        worths = stack([penalised(self.gaps), jnp.abs(dot(multipliers, self.gaps))])
        rounded = stack(
            [penalised(4 * signs(self.gaps) * self.grain), norm(multipliers * self.grain)]
        )
        return jnp.any(worths > self.aim.tol * jnp.abs(self.local.value) + rounded)
