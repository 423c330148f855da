"""The residuals of the optimality conditions at a point, and what counts as small there.

Each entry is measured against its own terms, so that a huge cost or limit hides no other.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpgd._engine.primal_dual.cones import Frames
from jaxpgd._engine.primal_dual.program import Local, Program
from jaxpgd._engine.primal_dual.reference import Reference
from jaxpgd._engine.primal_dual.sides import Point
from jaxpgd._engine.settings import (
    CANCELLATION,
    ROUNDING,
    Thresholds,
    consistent,
    held_to,
    least_size,
)
from jaxpgd._linalg.reductions import gauged, stored
from jaxpgd._linalg.small import applied, times
from jaxpgd._linalg.vectors import divide, select, stack

SMALLEST = 1e-3  # share of the data's size, below which errors are not relative to x
_ASKEW = 0.1  # the slope of a row along x, which rounding may explain
_FIRST_SLACK = 0.3  # the least, beside the size of x
_FIRST_BARRIER = 0.1  # beside the product of that size and the gradient's


class Aim(NamedTuple):
    """What is being minimised, and how well."""

    distance: Array  # whether that from `anchor`, in place of f
    anchor: Array
    barrier: Array  # the least product of a slack and its multiplier, or 0
    tol: Array
    limits: Thresholds
    lenient: Array  # the first tries have failed, so more rounding is allowed for
    on_face: Array
    restoring: Array | bool  # curved rows are to hold, or did where the steps on f began
    on_path: bool  # whether the solve is to end at the barrier
    late: Array  # so have whole polishes, and the rows may contradict each other a little


class Residuals:
    """The residuals of the KKT conditions at a point, which is centred first if it is fresh.

    | Attribute | Is |
    |---|---|
    | `size`, `extent` | The largest entry of x, and the length that errors are relative to |
    | `gradient_scale` | A typical entry of the gradient |
    | `multiplier_scale` | At least that, and at least the largest multiplier |
    | `dual_residual`, `primal_residual` | grad f + E'z, and limits - E x - s |
    | `dual`, `primal`, `centrality` | Their sizes and the mean of s z, all relative |
    | `error` | The largest of those three, which steers the steps |
    | `residual`, `violation` | The errors of entries and rows beyond rounding, for the test |
    | `linear_part`, `quadratic_part` | q'x and x'Hx, whose rounding errors end in `_noise` |

    Whatever has an entry for each side is in the cones' `frames`, apart from `image`.
    """

    def __init__(self, program: Program, reference: Reference, point: Point, aim: Aim) -> None:
        self.program, self.reference, self.aim = program, reference, aim
        self.sides, self.eps = sides, _ = program.sides, program.eps
        self.local = local = _objective(program, point.x, aim)
        self.image, self.response = sides.image(point.x), local.hessian.response(point.x)
        self.gaps, self.terms = sides.limits - self.image, self.response + jnp.abs(local.gradient)
        self.frames: Frames | None = None
        self._find_scales(point)
        self._place(point)
        self._find_rounding(jnp.abs(self.point.x), jnp.abs(self.point.multipliers))
        self._measure()

    def objective_scale(self) -> Array:
        """The size of the objective: as it is, or as the data suggest."""
        (size, cost, curvature), plain = self.reference, self.gradient_scale * self.extent
        if self.program.quadratic is None:
            return plain
        typical = size * (cost + curvature * size)
        own = jnp.maximum(jnp.abs(self.linear_part) + jnp.abs(self.quadratic_part), typical)
        return jnp.where(self.aim.distance | (typical == 0), plain, own)

    def along_a_ray(self) -> tuple[Array, Array]:
        """Whether the rows hold along the ray through x, and whether their slopes allow it."""
        along = jnp.all(self.sides.absent | (self.image <= _ASKEW * self.size))
        return self.outward <= self.eps**0.5 * self.size, along

    def _place(self, point: Point) -> None:
        """Find the slacks and multipliers to go on from, and what they leave of the conditions."""
        program, sides, local = self.program, self.sides, self.local
        point = sides.stored(select(point.fresh, self._centred(point), point))

        if program.curved is not None:  # A slack may be from where its row was far steeper.
            most = jnp.where(
                program.curved & ~sides.conic, jnp.abs(self.gaps) + self.extent, jnp.inf
            )
            excess = jnp.maximum(point.slacks / most, 1)
            point = point._replace(
                slacks=point.slacks / excess, multipliers=point.multipliers * excess
            )
        if program.at is not None:  # A row that is left out is met, whatever the size of x.
            met = program.curved & program.at.dropped & (point.slacks != 0) & ~sides.absent
            point = point._replace(
                slacks=jnp.where(met & ~self.aim.on_face, self.gaps, point.slacks)
            )
        self.tight, self.inside = point.tight, point.inside
        if sides.cones:
            point, sides = self._in_frames(point), self.sides

        # A tight bound balances the gradient that is left, and an idle side's slack is its gap.
        y = point.multipliers[: sides.count]
        self.slope = local.gradient + times(y, sides.rows.matrix)
        multipliers = jnp.where(
            self.tight, sides.joined(y, self.slope, -self.slope), point.multipliers
        )
        idle = sides.either(False, ~(self.tight | self.inside | sides.absent))
        slacks = jnp.where(idle, jnp.maximum(self.gaps, 0), point.slacks)
        self.point = point._replace(multipliers=multipliers, slacks=slacks)
        self.dual_residual = self.slope + sides.net(multipliers)
        self.primal_residual = jnp.where(
            self.inside | (self.tight & sides.is_row), self.gaps - slacks, 0
        )
        if program.at is not None:
            # The multipliers of rows that are restored are their violations.
            self.primal_residual += jnp.where(program.curved & program.at.restoring, multipliers, 0)

    def unturned(self, *points: Point) -> list[Point]:
        """Points that are in the frames, as the loop keeps them."""
        if self.frames is None:
            return list(points)
        pairs = stored(self.frames.back(stack([stack([p.slacks, p.multipliers]) for p in points])))
        return [
            p._replace(slacks=s, multipliers=y) for p, (s, y) in zip(points, pairs, strict=True)
        ]

    def _in_frames(self, point: Point) -> Point:
        sides, given = self.sides, (self.gaps, point.slacks, point.multipliers)
        self.frames = frames = Frames(
            sides.cones, *given, self.extent / self.multiplier_scale, self.aim.on_face
        )
        self.sides, (self.gaps, *pair) = sides.turned(frames), stored(frames.into(stack(given)))
        self.tight = sides.either(frames.dual_diagonal == 0, self.tight)
        self.inside = sides.either(
            (frames.dual_diagonal > 0) & (frames.dual_diagonal < jnp.inf), self.inside
        )
        slacks, multipliers = map(sides.either, frames.split(self.gaps, *pair), pair)
        return point._replace(slacks=slacks, multipliers=multipliers)

    def _find_scales(self, point: Point) -> None:
        sides, aim, reference, fresh = self.sides, self.aim, self.reference, point.fresh
        violations = sides.violations(self.gaps)
        slopes, y = jnp.abs(self.local.gradient), jnp.abs(point.multipliers[: sides.count])
        of_f = [self.program.lifting.of_x(slopes)] * bool(self.program.lifting.count)
        found = gauged([jnp.abs(point.x), violations, slopes, self.response, y, *of_f])[0]
        self.size, violation, steepest, max_response, max_multiplier = found[:5]
        # A soft row's weight is often far above any multiplier that occurs.
        own = jnp.where(found[5] > 0, found[5], steepest) if of_f else steepest
        if self.program.penalty_slope is not None:
            own += self.program.penalty_slope
        least = jnp.where(fresh, 1, SMALLEST) * reference.size
        self.extent = extent = jnp.maximum(jnp.maximum(self.size, violation), least)
        self.per_extent, is_curved = 1 / extent, self.program.quadratic is None
        self.cost = cost = jnp.where(aim.distance | is_curved, own, reference.cost)
        # Large entries may have no curvature, so that counts only for want of any other scale.
        curvature = jnp.where(
            aim.distance, 1, jnp.where(fresh | (cost == 0), reference.curvature, 0)
        )
        gradient_scale = cost + max_response + curvature * extent + aim.barrier * self.per_extent
        if self.program.curved is not None:
            # If f is constant, multipliers that vanish set no scale.
            gradient_scale = jnp.where(cost > 0, gradient_scale, gradient_scale + extent)
        self.gradient_scale = jnp.where(gradient_scale > 0, gradient_scale, extent)
        self.multiplier_scale = jnp.maximum(
            jnp.maximum(self.gradient_scale, max_multiplier), jnp.where(fresh, steepest, 0)
        )

    def _centred(self, point: Point) -> Point:
        aim, extent, eps = self.aim, self.extent, self.eps
        least, product = _FIRST_SLACK * extent, _FIRST_BARRIER * extent * self.multiplier_scale
        if self.program.quadratic is None:
            # Once x is inside, f may need it to stay there: the slacks are the gaps.
            seeking = aim.distance & (aim.barrier > 0)
            exact = jnp.where(self.sides.is_row, eps**0.5 * extent, eps**2 * extent)
            least = jnp.where(seeking, jnp.sqrt(aim.barrier), jnp.where(aim.distance, least, exact))
            product = jnp.where(seeking, aim.barrier, product)
            roomy = _FIRST_SLACK * extent
            if (curved := self.program.curved) is not None:
                least = jnp.where(aim.restoring, exact, least)
                least = jnp.where(
                    curved & (aim.distance | ~aim.restoring | (self.gaps <= 0)), roomy, least
                )
            least = self.sides.either(roomy, least)
        return self.sides.centred(point, self.gaps, least, product)

    def _find_rounding(self, sizes: Array, multipliers: Array) -> None:
        """Find the rounding of each gap, what it is `allowed`, and the gradient's `rounding`.

        An entry whose own terms vanish is lent the rounding of typical ones.
        """
        sides, eps, aim, curvatures = self.sides, self.eps, self.aim, self.local.hessian.diagonal
        lent = jnp.minimum(self.size, self.reference.size + eps**0.5 * self.size)
        lent = jnp.maximum(lent, SMALLEST * least_size(lent.dtype))
        terms = sides.joined(applied(sides.magnitudes, sizes), sizes, sizes)
        # A frame mixes all the rows of a cone, and their limits.
        mixed: Any = [terms, jnp.abs(sides.limits), jnp.abs(self.image), multipliers]
        terms, self.offset, self.reach, multipliers = (
            sides.cones.evened(stack(mixed)) if sides.cones else mixed
        )
        self.spread, multipliers = terms + self.offset, multipliers[: sides.count]
        terms = sides.either(self.spread, terms)
        if (curved := self.program.curved) is not None:
            terms = jnp.where(curved & ~sides.absent, self.spread, terms)
        self.gap_rounding = eps * jnp.maximum(terms, lent)
        self.strict = (held_to(eps) / eps if curved is None else ROUNDING) * self.gap_rounding
        # Most of x has no bearing on a sparse row, and some of it may be huge.
        share = min(eps**0.75 / consistent(eps), 1) if sides.rows.is_sparse else 1
        self.loose = consistent(eps) * jnp.maximum(terms, share * lent)
        wider = jnp.where(aim.lenient, jnp.minimum(ROUNDING * self.strict, self.loose), self.strict)
        self.allowed = jnp.where(aim.late, self.loose, wider)
        if curved is not None:  # A function may be noisy.
            self.allowed = jnp.maximum(
                self.allowed, jnp.where(curved & aim.lenient, aim.tol * terms / ROUNDING, 0)
            )

        lent = jnp.maximum(lent, self.program.default_tol * self.reference.size)
        typical = self.cost + curvatures * lent + eps**0.75 * self.multiplier_scale
        if curved is not None:  # Through the multipliers, the largest entry's reaches all others.
            typical += jnp.where(aim.late, self.gradient_scale, 0)
        # Multipliers that cancel each other can be of any size, and must not excuse everything.
        most = aim.limits.tolerable * (self.gradient_scale + self.terms)
        of_rows = jnp.minimum(4 * eps * times(multipliers, sides.magnitudes), most)
        # Terms may cancel inside f that are as large as its square root suggests.
        value = jnp.where(aim.lenient, jnp.abs(self.local.value), 0)
        unseen = CANCELLATION * jnp.sqrt(eps * value * (eps * curvatures))
        self.rounding = eps * ROUNDING * typical + unseen + of_rows
        self.noise = self.rounding + ROUNDING * eps * self.terms  # with that of its own terms
        self.own_noise = unseen + of_rows + ROUNDING * eps * self.terms

    def _measure(self) -> None:
        sides, aim, gaps, (x, slacks, multipliers, *_) = self.sides, self.aim, self.gaps, self.point
        gradient, quadratic = self.local.gradient, self.program.quadratic
        origin = jnp.zeros_like(x) if quadratic is None else quadratic.gradient
        left = jnp.abs(self.slope + sides.net(sides.signed(multipliers)))
        binding = self.tight & (sides.equal | (multipliers > 0))
        off = jnp.where(sides.is_row & (binding | (gaps < 0)), jnp.abs(gaps), 0)
        off = sides.either(jnp.abs(self.primal_residual), off)
        inside = sides.either(self.inside & ~aim.on_face, self.inside)
        products = jnp.where(inside, slacks * multipliers, 0)
        path_error = jnp.abs(products - aim.barrier)
        # Where no face is found, an entry with no cost of its own is held to a typical one's.
        lent = 0 if quadratic is None else jnp.where(aim.late, self.cost, 0)
        gradient_terms = self.terms + self.multiplier_scale + sides.gross(jnp.abs(multipliers))
        outward = jnp.where(sides.equal, jnp.abs(self.image), self.image)
        if self.program.curved is not None:
            outward = off
        elif self.frames is not None:
            # A cone holds its slacks and zero, so the ray is no further from it than from either.
            outward = sides.either(
                jnp.minimum(self.reach, self.offset + jnp.abs(self.primal_residual)), outward
            )
        if self.frames is not None and aim.on_path:
            distance = jnp.abs(slacks - aim.barrier * self.frames.centres())
            path_error = sides.either(
                distance * jnp.sqrt(aim.barrier * self.frames.weights), path_error
            )
        maxima = [
            aim.tol * divide(left, aim.tol * (self.terms + lent) + self.rounding, left != 0),
            jnp.where(off > self.allowed, off, 0),
            jnp.abs(self.dual_residual) / gradient_terms,
            jnp.abs(self.primal_residual) / (self.extent + sides.either(self.spread, slacks)),
            jnp.where(inside, path_error, 0),
            jnp.where(sides.absent, 0, outward),
            left - self.noise,
        ]
        if self.program.curved is not None:
            curvatures, clear = self.local.hessian.diagonal, jnp.maximum(left - self.own_noise, 0)
            maxima += [
                divide(clear, curvatures) * clear,
                off / (self.spread + SMALLEST * self.extent),
            ]
        # If a curved row has no multiplier, even its rounding is worth much.
        least = 0 if self.program.curved is None else 1 / ROUNDING
        sums = [
            products,
            sides.either(False, inside).astype(x.dtype),
            jnp.abs(multipliers) * jnp.maximum(off - 4 * self.gap_rounding, least * off),
            self.eps * jnp.abs(gradient * x),
            self.eps * self.response * jnp.abs(x),
            jnp.maximum(left - self.noise, 0) * jnp.abs(x),
            origin * x,
            (gradient - origin) * x,
        ]
        maxima, sums = map(list, gauged(maxima, sums))
        self.residual, self.violation, self.dual, self.primal, *others = maxima
        self.path_error, self.outward, self.slope_left = others[:3]
        if self.program.curved is not None:
            # What one entry could gain alone, in any units; and a row's violation beside its terms.
            self.coordinate_gain, self.relative_violation = others[3:]
        self.gap, count, self.violation_cost, self.linear_noise, self.quadratic_noise, *others = (
            sums
        )
        self.dual_gap = others.pop(0)  # what the gradient that is left adds to the duality gap
        self.linear_part, self.quadratic_part = others  # its two parts, q'x and x'Hx
        self.mean = self.gap / jnp.maximum(count + sides.cones.degree, 1)
        self.finite = jnp.isfinite(
            self.local.value + self.violation_cost + self.linear_noise + self.quadratic_noise
        )
        self.infeasibility = jnp.maximum(self.dual, self.primal)
        self.centrality = self.mean * self.per_extent / self.gradient_scale  # the barrier, relative
        self.error = jnp.maximum(self.infeasibility, self.centrality)


def _objective(program: Program, x: Array, aim: Aim) -> Local:
    value, gradient, hessian = program.near(x)
    value, gradient = select(aim.distance, (0 * aim.tol, x - aim.anchor), (value, gradient))
    identity = aim.distance if program.at is None else aim.distance & ~program.at.restoring
    return Local(value, gradient, hessian._replace(distance=identity))
