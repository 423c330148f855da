"""One Newton step on the optimality conditions, inside or on a face.

Inside, it is Mehrotra's predictor and corrector. The residuals fall at the same rate as the
barrier, which keeps x and the prices bounded where the solutions are not.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpgd._engine.primal_dual.residual import Residuals
from jaxpgd._engine.primal_dual.sides import Point
from jaxpgd._engine.primal_dual.system import K, Scales, System
from jaxpgd._engine.settings import ROUNDING
from jaxpgd._linalg.reductions import gauged
from jaxpgd._linalg.small import times
from jaxpgd._linalg.vectors import all_finite, divide, dot
from jaxpgd._tracing.control_flow import while_loop
from jaxpgd._tracing.packing import run_if

_TO_THE_EDGE = K("EDGE", 0.99)  # the share of the way that a step may go
_LAG = K("LAG", 1e-3)  # the least barrier, beside the residuals, or x would jam against an edge
_INEXACT, _SLIGHT = K("INEX", 0.03), K("SLI", 1e-3)  # what a step may miss: shares of the residuals and of the barrier
_DEPTH = 1e-4  # the reduction of the residual by a step that tests x
_MOST_PRODUCTS = int(K("MI", 12)), int(K("MF", 30))  # inside, and on a face
_LONG = K("LONG", 0.01), K("LONGD", 1)  # a step on a face, beside x and beside the prices
_EXCESS = 0.4  # the share of a step's energy by which f may exceed its quadratic model
_SWAMPED = 1000  # times the rounding of f, which cancellation inside it may reach
_MOST_CUTS = 30  # of a step, each to a quarter


class Direction(NamedTuple):
    """A change in the point."""

    x: Array
    slacks: Array
    prices: Array


class Step:
    """The step from a point. `factor` is kept unless it is `stale`."""

    def __init__(
        self, at: Residuals, factor: Any, on_face: Array, wanted: Array, stale: Array, testing: Array
    ) -> None:
        self.at, self.on_face, sides, point = at, on_face, at.sides, at.point
        curvature = at.force / at.extent
        weights = jnp.where(at.tight, jnp.inf, jnp.where(at.inside, point.prices / point.slacks, 0))
        # A singular Hessian's rounding must not turn a step uphill.
        self.faint = at.eps * (curvature + at.local.hessian.diagonal)
        self.shift = 4 * self.faint + jnp.where(on_face, 0, curvature * point.damping)
        stiffness, give = sides.gross(weights) + self.shift, 1 / weights[: sides.count]
        self.weights, self.stiff = weights, sides.is_row & (weights > curvature)
        self.system = system = System.of(at.local.hessian, sides, stiffness, give)
        self.scales = Scales(curvature, at.pressure / at.extent, jnp.where(on_face, point.damping, 0))
        refreshed = lambda _: system.factor(self.scales)
        self.factor = refreshed(None) if factor is None else run_if(wanted & stale, refreshed, factor)

        nothing = jnp.zeros_like(point.slacks), jnp.ones_like(at.mean)
        targets, self.share = run_if(wanted & ~on_face, lambda _: self._aimed(), nothing)
        most = jnp.where(wanted, jnp.where(on_face, *_MOST_PRODUCTS[::-1]), 0)
        b, tolerances = self._right_side(targets, self.share), self._tolerances()
        # The rows of a point that is tested hold already, and their rounding may be contradictory.
        b = jnp.where(testing & (np.arange(len(b)) >= sides.size), 0, b)
        u, self.left = system.solve(self.factor, b, tolerances, jnp.where(testing, _DEPTH, 0), most)
        self.bent = at.local.hessian(system.halves(u)[0])
        dx, dslacks, dprices = self._direction(u, targets, self.share)
        # A tight bound takes whatever force is left at the end of the step.
        signed = lambda v: jnp.where(sides.equal, v, jnp.maximum(v, 0))
        pull = times(signed(point.prices + dprices)[: sides.count], sides.rows.matrix)
        left = at.local.gradient + self.bent + pull
        dprices = jnp.where(at.tight & ~sides.is_row, sides.joined(dprices[: sides.count], left, -left) - point.prices, dprices)
        self.direction = Direction(dx, dslacks, dprices)
        self._measure(signed(point.prices + dprices), pull)
        self.usable = wanted & jnp.isfinite(self.fall + self.imbalance)
        self.primal, self.dual = self._lengths()

    def taken(self) -> Point:
        """The point after the step."""
        (dx, dslacks, dprices), point = self.direction, self.at.point
        moved = lambda v, share, change: jnp.where(self.usable, v + share * change, v)
        return point._replace(
            x=moved(point.x, self.primal, dx),
            slacks=moved(point.slacks, self.primal, dslacks),
            prices=moved(point.prices, self.dual, dprices),
        )

    def _aimed(self) -> tuple[Array, Array]:
        """The products of slacks and prices to aim for, and the share of the residuals to remove.

        The predictor shows how far the products could fall. The aim is the cube of that share.
        """
        at, (_, slacks, prices, *_), one = self.at, self.at.point, jnp.ones_like(self.at.mean)
        u = self.system.approximate(self.factor, self._right_side(0, one))
        bold = self._direction(u, 0, one)
        among = lambda v: jnp.where(at.inside, v, 0)
        (primal, dual), (first, second, both) = gauged(
            [among(-bold.slacks / slacks), among(-bold.prices / prices)],
            [among(bold.slacks * prices), among(slacks * bold.prices), among(bold.slacks * bold.prices)],
        )
        primal, dual = self._common(1 / jnp.maximum(primal, 1), 1 / jnp.maximum(dual, 1))
        change = primal * first + dual * second + primal * dual * both
        centring = jnp.clip(1 + divide(change, at.mean * at.count), 0, 1) ** 3
        lag = _LAG * at.extent * at.force * jnp.maximum(at.dual, at.primal)
        barrier = jnp.clip(centring * at.mean, lag, at.mean)
        arrived = barrier <= at.aim.barrier
        second_order = jnp.where(arrived, 0, (primal * dual) ** K("SO", 0.5)) * bold.slacks * bold.prices
        targets = among(jnp.maximum(barrier, at.aim.barrier) - second_order)
        return targets, jnp.where(arrived | (at.count == 0), 1, 1 - K("ETA", 0.9) * centring)

    def _right_side(self, targets: ArrayLike, share: Array) -> Array:
        at, sides, (_, slacks, prices, *_) = self.at, self.at.sides, self.at.point
        room = slacks + share * at.unmet
        pulls = jnp.where(at.inside, prices * (room / slacks) - targets / slacks, 0)
        lack = jnp.where(at.inside, room - targets / prices, room)
        return jnp.concatenate([sides.net(pulls) - share * at.unbalanced, lack[: sides.count]])

    def _direction(self, u: Array, targets: ArrayLike, share: Array) -> Direction:
        """A stiff row's slack follows from its price, and any other side's price from its slack."""
        at, sides, (_, slacks, prices, *_) = self.at, self.at.sides, self.at.point
        dx, dy = self.system.halves(u)
        solved = jnp.pad(dy, (0, len(slacks) - len(dy)))
        direct = share * at.unmet - sides.change(dx)
        follower = lambda own, other, change: targets / other - own - own * (change / other)
        dslacks = jnp.where(self.stiff, follower(slacks, prices, solved), direct)
        dprices = jnp.where(at.inside, follower(prices, slacks, direct), 0)
        dslacks = jnp.where(at.tight | sides.absent, 0, dslacks)
        return Direction(dx, dslacks, jnp.where(at.tight | self.stiff, solved, dprices))

    def _tolerances(self) -> Array:
        """Of the linear solve, for each equation."""
        at, sides, point = self.at, self.at.sides, self.at.point
        slight = _SLIGHT * at.mean / (at.extent * at.force)
        inside = lambda v: jnp.where(at.inside, _SLIGHT * v, 0)
        top = (at.rounding + ROUNDING * at.eps * at.terms) / 4
        bottom = at.strict / 4 + at.eps**2 * at.extent
        of_top = (_INEXACT * at.dual + slight) * at.force + sides.gross(inside(point.prices))
        of_bottom = (_INEXACT * at.primal + slight) * at.extent + inside(point.slacks)
        top += jnp.where(self.on_face, at.eps * at.dual * at.pressure, of_top)
        bottom += jnp.where(self.on_face, at.eps * at.primal * at.extent, of_bottom)
        return jnp.concatenate([top, bottom[: sides.count]])

    def _measure(self, ray: Array, pull: Array) -> None:
        at, (dx, dslacks, dprices), (_, slacks, prices, *_) = self.at, self.direction, self.at.point
        signed, count = ~at.sides.equal & (at.tight | at.inside), at.sides.count
        room = jnp.where(at.inside, slacks, slacks + at.allowed)
        maxima, sums = gauged(
            [
                jnp.where(dslacks < 0, -dslacks / room, 0),
                jnp.where(signed & (dprices < 0), -dprices / jnp.maximum(prices, 0), 0),
                jnp.abs(dx),
                jnp.abs(dprices[:count]),
                jnp.abs(at.point.x + dx),
            ],
            [
                -at.unbalanced * dx,
                (at.rounding + ROUNDING * at.eps * at.terms) * jnp.abs(dx),
                self.bent * dx,
                self.faint * dx * dx,
                jnp.where(ray == 0, 0, -ray * at.gaps - jnp.abs(ray) * at.loose),
                jnp.abs(pull + at.sides.net(ray)),
            ],
        )
        self.primal_reach, self.dual_reach, self.length, self.dual_length, self.landing = maxima
        self.fall, self.blur, self.bend, self.bend_blur, self.deficit, self.imbalance = sums

    def _lengths(self) -> tuple[Array, Array]:
        """The shares of the primal and of the dual direction to take.

        On a face, a long step stops just past the first side in its way, which then changes state.
        """
        at, reaches = self.at, (self.primal_reach, self.dual_reach)
        inside = self._common(*(_TO_THE_EDGE / jnp.maximum(reach, _TO_THE_EDGE) for reach in reaches))
        if at.program.quadratic is None:
            searches = self.usable & ~self.on_face & ~at.aim.distance
            inside = (self._backtracked(inside[0], searches),) * 2
            self.usable &= inside[0] > 0
        primal = jnp.fmax(1.01 / reaches[0], _LONG[0] * at.extent / self.length)
        dual = jnp.fmax(1.01 / reaches[1], _LONG[1] * at.pressure / self.dual_length)
        primal = jnp.minimum(primal, 1)
        return jnp.where(self.on_face, primal, inside[0]), jnp.where(self.on_face, jnp.minimum(dual, primal), inside[1])

    def _common(self, primal: Array, dual: Array) -> tuple[Array, Array]:
        """Without curvature the two steps are independent, and else they take the shorter length."""
        at, both = self.at, jnp.minimum(primal, dual)
        if at.program.quadratic is None:
            return both, both
        linear = ((at.reference.curvature == 0) | bool(K("SEP", 0))) & ~at.aim.distance
        return jnp.where(linear, primal, both), jnp.where(linear, dual, both)

    def _backtracked(self, share: Array, needed: Array) -> Array:
        """The share of the step over which f stays finite and near its model, or else 0."""
        at, dx, x = self.at, self.direction.x, self.at.point.x
        slope, bend = dot(at.local.gradient, dx), self.bend
        barrier = jnp.where(at.inside, self.weights * self.direction.slacks**2, 0)
        energy = jnp.abs(bend + dot(self.shift * dx, dx) + jnp.sum(barrier))
        rounding = ROUNDING * (at.eps * jnp.abs(at.local.value) + at.slope_blur)

        def cut(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            t, k = carry
            value, gradient = at.program.first_order(jnp.clip(x + t * dx, *at.sides.rows.bounds))
            allowed = _EXCESS * t * energy
            excess = value - at.local.value - t * (slope + t * bend / 2)
            # Where rounding swamps the difference of the values, it is taken from the gradients.
            trapezoid = t * (dot(gradient, dx) - slope - t * bend) / 2
            swamped = allowed < _SWAMPED * rounding
            good = (excess <= allowed + rounding) | (swamped & (trapezoid <= allowed))
            good &= jnp.isfinite(value) & all_finite(gradient)
            return jnp.where(good, t, t / 4), jnp.where(good, _MOST_CUTS + 1, k + 1)

        start = share, jnp.where(needed, jnp.int32(0), _MOST_CUTS + 1)
        share, k = while_loop(lambda carry: carry[1] < _MOST_CUTS, cut, start)
        return jnp.where(k > _MOST_CUTS, share, 0)
