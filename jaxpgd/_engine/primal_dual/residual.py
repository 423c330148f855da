"""The residuals of the optimality conditions at a point, and what counts as small there.

Each entry is measured against its own terms, so that a huge cost or limit hides no other.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpgd._engine.primal_dual.program import Local, Program
from jaxpgd._engine.primal_dual.sides import Point
from jaxpgd._engine.primal_dual.system import K
from jaxpgd._engine.settings import CANCELLATION, ROUNDING, consistent
from jaxpgd._linalg.reductions import gauged, totals
from jaxpgd._linalg.small import applied, times
from jaxpgd._linalg.vectors import divide, select

_ENDLESS = 1e9  # a limit from which it may stand for infinity, and so suggests no size
_SMALLEST = 1e-3  # share of the data's size, below which errors are not relative to x
_FIRST_SLACK, _FIRST_BARRIER = K("FS", 0.3), K("FB", 0.1)  # beside the size of x, and its product with the gradient


class Reference(NamedTuple):
    """What the data suggest, before any step."""

    size: Array  # of x
    cost: Array  # a typical entry of a quadratic's linear part
    curvature: Array  # and of its diagonal

    @classmethod
    def of(cls, program: Program, x: Array) -> "Reference":
        """For a start within its bounds. The size is NaN if the data are."""
        sides, zero = program.sides, jnp.zeros_like(x)
        constant, slope, bends = 0, zero, zero
        if program.quadratic is not None:
            constant, slope, hessian = program.quadratic
            bends = hessian.entries
        gaps, slope = sides.limits - sides.image(x), jnp.abs(slope)
        real = sides.joined(applied(sides.magnitudes, zero + 1) > 0, zero == 0, zero == 0)
        limits = jnp.where(sides.absent | ~real, 0, jnp.abs(sides.limits))
        violation = jnp.where(real, jnp.where(sides.equal, jnp.abs(gaps), -gaps), 0)
        least_limit = divide(1.0, limits)
        limits = jnp.where(limits < _ENDLESS, limits, 0)
        (least, inverse, steepest, linear), (costs, count, bend, curved, sizes, known) = gauged(
            [jnp.concatenate([jnp.abs(x), violation]), least_limit, slope, jnp.where(bends == 0, slope, 0)],
            [_logarithm(slope), jnp.sign(slope), bends, jnp.sign(bends), _logarithm(limits), jnp.sign(limits)],
        )
        # The upper half of them, since too small a guess costs far more steps than too large a one.
        limits = jnp.where(known * (_logarithm(limits) + 1) >= sizes, limits, 0)
        sizes, known = totals(_logarithm(limits), jnp.sign(limits))
        typical, curvature = jnp.where(known > 0, jnp.exp(sizes / known), 1 / inverse), divide(bend, curved)
        size = jnp.minimum(typical, jnp.where(linear > 0, jnp.inf, divide(steepest, curvature)))
        size = jnp.maximum(jnp.where(size == jnp.inf, 0, size), least)
        size = jnp.where(size > 0, size, jnp.where(typical < jnp.inf, typical, 1))
        cost = jnp.where(count == 0, 0, jnp.exp(costs / count))
        return cls(size + 0 * (constant + costs + least), cost, curvature)


def _logarithm(v: Array) -> Array:
    return jnp.log(jnp.where(v == 0, 1, v))


class Aim(NamedTuple):
    """What is being minimised, and how well."""

    distance: Array  # whether that from `anchor`, in place of f
    anchor: Array
    barrier: Array  # the least product of a slack and its price, or 0
    tol: Array
    lenient: Array  # the first tries have failed, so more rounding is allowed for


class Residuals:
    """Those at a point, which is centred first if it is fresh."""

    def __init__(self, program: Program, reference: Reference, point: Point, aim: Aim) -> None:
        self.program, self.reference, self.aim = program, reference, aim
        self.sides, self.eps = sides, eps = program.sides, program.eps
        self.local = local = _objective(program, point.x, aim)
        self.image, sizes = sides.image(point.x), jnp.abs(point.x)
        self.gaps = gaps = sides.limits - self.image
        self.response, slopes = local.hessian.response(point.x), jnp.abs(local.gradient)
        (self.size, violation, steepest, stiffest, dearest), _ = gauged(
            [
                sizes,
                jnp.where(sides.equal, jnp.abs(gaps), -gaps),
                slopes,
                self.response,
                jnp.where(point.fresh, 0, jnp.abs(point.prices[: sides.count])),
            ]
        )
        least = jnp.where(point.fresh, 1, _SMALLEST) * reference.size
        self.extent = extent = jnp.maximum(jnp.maximum(self.size, violation), least)
        curvature = jnp.where(aim.distance, 1, reference.curvature)
        cost = steepest if program.quadratic is None else reference.cost
        cost = jnp.where(aim.distance, steepest, cost)
        # Large entries may have no curvature, so it counts only for want of any other force.
        guessed = jnp.where(point.fresh | aim.distance | (cost == 0), curvature * extent, 0)
        force = cost + stiffest + guessed + aim.barrier / extent
        self.force = force = jnp.where(force > 0, force, extent)
        self.pressure = jnp.maximum(force, jnp.where(point.fresh, steepest, dearest))
        point = select(point.fresh, self._centred(point, self.pressure), point)

        # A tight bound takes whatever force is left, and an idle side's slack is its gap.
        y, tight = point.prices[: sides.count], point.tight
        self.slope = slope = local.gradient + times(y, sides.rows.matrix)
        prices = jnp.where(tight, sides.joined(y, slope, -slope), point.prices)
        own = applied(sides.magnitudes, sizes)
        # An entry whose own terms vanish is left the rounding of typical ones.
        lent = jnp.minimum(self.size, reference.size + eps**0.5 * self.size)
        self.strict = ROUNDING * eps * sides.joined(jnp.maximum(own, lent), sizes, sizes)
        self.loose = consistent(eps) / (ROUNDING * eps) * self.strict
        self.allowed = jnp.where(aim.lenient, self.loose, self.strict)
        idle = ~tight & ~point.inside
        slacks = jnp.where(idle & ~sides.absent, jnp.maximum(gaps, 0), point.slacks)
        self.point, self.tight, self.inside = point._replace(prices=prices, slacks=slacks), tight, point.inside
        self.unbalanced = slope + sides.net(prices)
        self.unmet = jnp.where(self.inside | (tight & sides.is_row), gaps - slacks, 0)
        self.terms = self.response + slopes
        self.rounding = self._rounding(y, cost, lent)
        self._measure()

    def _centred(self, point: Point, force: Array) -> Point:
        aim, extent = self.aim, self.extent
        least = _FIRST_SLACK * extent
        if self.program.quadratic is None:  # x is inside by now, and f may need it to stay there.
            least = jnp.where(aim.distance, least, jnp.where(self.sides.is_row, self.eps**0.5, self.eps**2) * extent)
        product = jnp.where(aim.distance & (aim.barrier > 0), aim.barrier, _FIRST_BARRIER * extent * force)
        least = jnp.where(aim.distance & (aim.barrier > 0), jnp.sqrt(aim.barrier), least)
        return self.sides.centred(point, self.gaps, least, product)

    def _rounding(self, y: Array, cost: Array, lent: Array) -> Array:
        """That of each entry of the Lagrangian's gradient."""
        eps, bends, aim = self.eps, self.local.hessian.diagonal, self.aim
        floor = cost + bends * jnp.maximum(lent, aim.tol * self.reference.size) + eps**0.75 * self.pressure
        # Multipliers that cancel each other can be of any size, and must not excuse everything.
        of_rows = jnp.minimum(4 * eps * times(jnp.abs(y), self.sides.magnitudes), aim.tol**0.5 * (self.force + self.terms))
        # Terms may cancel inside f that are as large as its square root suggests.
        unseen = CANCELLATION * jnp.sqrt(jnp.abs(self.local.value)) * jnp.sqrt(bends)
        unseen = jnp.where(aim.lenient & ~aim.distance, unseen, 0)
        return eps * (ROUNDING * floor + unseen) + of_rows

    def _measure(self) -> None:
        sides, point, aim, gaps, (x, slacks, prices, *_) = self.sides, self.point, self.aim, self.gaps, self.point
        gradient, eps, sizes = self.local.gradient, self.eps, jnp.abs(x)
        # What is left once the multipliers have the right signs.
        left = jnp.abs(self.slope + sides.net(jnp.where(sides.equal, prices, jnp.maximum(prices, 0))))
        off = jnp.where(sides.is_row, jnp.where(self.tight & (sides.equal | (prices > 0)), jnp.abs(gaps), -gaps), 0)
        products = jnp.where(self.inside, slacks * prices, 0)
        origin = 0 * x if self.program.quadratic is None else self.program.quadratic.gradient
        outward = jnp.where(sides.absent, 0, jnp.where(sides.equal, jnp.abs(self.image), self.image))
        maxima, sums = gauged(
            [
                divide(left, self.terms + self.rounding / aim.tol, left != 0),
                jnp.where(off > self.allowed, off, 0),
                jnp.abs(self.unbalanced) / (self.terms + self.pressure + sides.gross(jnp.abs(prices))),
                jnp.abs(self.unmet) / (self.extent + slacks),
                jnp.where(self.inside, jnp.abs(divide(products, aim.barrier) - 1), 0),
                outward,
            ],
            [
                products,
                self.inside.astype(x.dtype),
                jnp.abs(prices) * jnp.maximum(off - self.strict, 0),
                eps * jnp.abs(gradient) * sizes,
                eps * self.response * sizes,
                origin * x,
                (gradient - origin) * x,
            ],
        )
        self.residual, self.violation, self.dual, self.primal, self.astray, self.outward = maxima
        products, self.count, self.cheated, *rest = sums
        self.slope_blur, self.bend_blur, self.linear, self.bend = rest
        self.mean = divide(products, self.count)
        self.finite = jnp.isfinite(self.local.value + self.cheated + self.slope_blur)
        self.error = jnp.maximum(
            jnp.maximum(self.dual, self.primal), self.mean / (self.extent * self.force)
        )


def _objective(program: Program, x: Array, aim: Aim) -> Local:
    value, gradient, hessian = program.near(x)
    value, gradient = select(aim.distance, (0 * aim.tol, x - aim.anchor), (value, gradient))
    return Local(value, gradient, hessian._replace(distance=aim.distance))
