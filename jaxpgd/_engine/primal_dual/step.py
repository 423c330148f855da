"""One Newton step on the optimality conditions, inside or on a face.

Inside, it is Mehrotra's predictor and corrector. The residuals fall at nearly the rate of the
barrier, which keeps x and the multipliers bounded where the solutions are not.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpgd._engine.primal_dual.convergence import Measured
from jaxpgd._engine.primal_dual.residual import Residuals
from jaxpgd._engine.primal_dual.search import backtracked
from jaxpgd._engine.primal_dual.sides import Point
from jaxpgd._engine.primal_dual.system import KKTSystem, Scales
from jaxpgd._linalg.reductions import gauged
from jaxpgd._linalg.small import times
from jaxpgd._linalg.vectors import dot, join, stack
from jaxpgd._tracing.control_flow import for_all_if

_TO_THE_EDGE = 0.99  # the share of the way that a step may go
_WARY = 0.09  # by which that falls for a short step, since it is hard to leave a curved edge
_STEADY = 0.01  # regularises curved rows inside, beside the error. Their tangents may contradict.
_LAG = 1e-3  # the least barrier, beside the residuals, or x would jam against an edge
_KEPT = 0.9  # of the residuals, by a step that only centres
_INEXACT, _SLIGHT = 0.03, 1e-3  # what a step may miss: shares of the residuals and of the barrier
_DEPTH = 1e-4  # the reduction of the residual by a step that tests x
_MOST_PRODUCTS = 30  # for one step
_LONGEST_STEP = 100  # beside x, if rows are curved. On a longer one they get lost.
_LONG_STEP = 0.01  # a step on a face, beside x


class StepRequest(NamedTuple):
    """What a step is for."""

    wanted: Array
    on_face: Array
    testing: Array  # it is to estimate the error, and so is solved for however small it is
    stale: Array  # whether the last factor is


class Direction(NamedTuple):
    """A change in the point."""

    x: Array
    slacks: Array
    multipliers: Array


class Step(Measured):
    """The step from a point: its `direction`, and the `primal` and `dual` shares of it to take."""

    def __init__(self, at: Residuals, factor: Any, request: StepRequest) -> None:
        self.at, sides, point = at, at.sides, at.point
        wanted, self.on_face, testing, stale = request
        self.testing = testing
        self.per_slack, self.per_multiplier = 1 / point.slacks, 1 / point.multipliers
        self.system = system = self._system()
        self.factor = for_all_if(wanted & stale, lambda _: system.factor(self.scales), factor)

        # On a face, a cone's slack stays proportional to its multiplier where the boundary curves.
        kept = sides.either(jnp.where(at.inside, point.slacks, 0), jnp.zeros_like(point.slacks))
        whole = join([kept, jnp.ones_like(at.mean)[None]])
        aim = for_all_if(wanted & ~self.on_face, lambda _: self._aimed(), whole)
        targets, self.share = aim[:-1], aim[-1]
        b = self._right_side(targets, self.share)
        # The rows of a point that is tested hold already, and their rounding may be contradictory.
        b = jnp.where(testing & (np.arange(len(b)) >= sides.size), 0, b)
        most = jnp.where(wanted, _MOST_PRODUCTS, 0)
        depth = jnp.where(testing, _DEPTH, jnp.inf)
        u = system.solve(self.factor, b, self._tolerances(), depth, most)[0]
        self._measure(sides.stored(self._direction(u, targets, self.share)))
        self.usable = wanted & jnp.isfinite(self.decrease + self.imbalance)
        self.primal, self.dual = self._step_lengths()

    def taken(self) -> Point:
        """The point after the step."""
        (dx, ds, dz), point = self.direction, self.at.point
        moved = lambda v, share, change: jnp.where(self.usable, v + share * change, v)
        return point._replace(
            x=moved(point.x, self.primal, dx),
            slacks=moved(point.slacks, self.primal, ds),
            multipliers=moved(point.multipliers, self.dual, dz),
        )

    def _system(self) -> KKTSystem:
        """The KKT system. Damping changes a step inside, and on a face only the factor."""
        at, sides, (_, slacks, multipliers, damping, _) = self.at, self.at.sides, self.at.point
        curvature, penalty = (
            at.gradient_scale * at.per_extent,
            at.multiplier_scale * at.per_extent,
        )
        self.scales = Scales(curvature, penalty, jnp.where(self.on_face, damping, 0))
        if sides.rows.is_sparse:  # whose factor is stable if the two have one scale
            mean = jnp.sqrt(at.gradient_scale * at.per_extent) * jnp.sqrt(penalty)
            self.scales = self.scales._replace(curvature=mean, penalty=mean)
        by_state = lambda tight, inside, idle: jnp.where(
            at.tight, tight, jnp.where(at.inside, inside, idle)
        )
        self.weights = by_state(jnp.inf, multipliers * self.per_slack, 0)
        self.dual_diagonal = by_state(0, slacks * self.per_multiplier, jnp.inf)
        if at.frames is not None:
            self.dual_diagonal = sides.either(at.frames.dual_diagonal, self.dual_diagonal)
            self.weights = sides.either(at.frames.weights, self.weights)
        self.nearly_tight = sides.is_row & (self.weights > curvature)
        # A curvature that rounding can cause. A little more keeps that from turning a step uphill.
        self.faint = at.eps * (curvature + at.local.hessian.diagonal)
        self.shift = 4 * self.faint + jnp.where(self.on_face, 0, curvature * damping)
        dual_diagonal = self.dual_diagonal[: sides.count]
        if sides.cones or at.program.at is not None:
            # Stabilised steps converge where a curved face holds many solutions, or multipliers.
            error = jnp.where(self.testing, 0, jnp.minimum(at.error, 1))
            self.shift += jnp.where(self.on_face, error * curvature, 0)
            self.dual_regularisation = jnp.where(self.on_face, error / penalty, 0)
            if at.program.at is not None:
                own = jnp.where(at.program.at.restoring, 1, _STEADY * error / penalty)
                curved = at.program.curved[: sides.count] & ~self.on_face
                self.dual_regularisation = jnp.where(curved, own, self.dual_regularisation)
            dual_diagonal += self.dual_regularisation
        return KKTSystem.of(
            at.local.hessian, sides, sides.gross(self.weights) + self.shift, dual_diagonal
        )

    def _aimed(self) -> Array:
        """The slacks to aim for at the present multipliers, and the residuals' share to remove.

        The predictor shows how far the products could fall. The aim is the cube of that share.
        """
        at, (_, slacks, multipliers, *_) = self.at, self.at.point
        u = self.system.approximate(self.factor, self._right_side(0, 1))
        _, ds, dz = self._direction(u, 0, 1)
        among = lambda v: jnp.where(at.inside, v, 0)
        reaches, (first, second, both) = gauged(
            self._reaches(among(-ds * self.per_slack), among(-dz * self.per_multiplier), ds, dz),
            [among(ds * multipliers), among(slacks * dz), among(ds * dz)],
        )
        floors = [jnp.maximum(reach, 1) for reach in self._common(*reaches)]
        primal, dual, per_gap = 1 / stack([*floors, jnp.where(at.gap > 0, at.gap, 1)])
        change = primal * first + dual * second + primal * dual * both
        centring = jnp.where(at.gap > 0, jnp.clip(1 + change * per_gap, 0, 1) ** 3, 0)
        lag = _LAG * at.extent * at.gradient_scale * at.infeasibility
        barrier = jnp.clip(centring * at.mean, lag, at.mean)
        arrived = barrier <= at.aim.barrier
        barrier, trust = (
            jnp.maximum(barrier, at.aim.barrier),
            jnp.where(arrived, 0, 1 if at.sides.cones else (primal + dual) / 2),
        )
        targets = (barrier - trust * ds * dz) * self.per_multiplier
        if at.frames is not None:
            central = barrier * at.frames.centres() - trust * at.frames.second_order(ds, dz)
            targets = at.sides.either(jnp.where(self.on_face, slacks, central), targets)
        return join(
            [among(targets), jnp.where(arrived | self.on_face, 1, 1 - _KEPT * centring)[None]]
        )

    def _reaches(self, primal: Array, dual: Array, ds: Array, dz: Array) -> list[Array]:
        """The inverse step lengths that are given for each side, with the cones' own."""
        if self.at.frames is None:
            return [primal, dual]
        return list(map(self.at.sides.either, self.at.frames.reaches(ds, dz), (primal, dual)))

    def _right_side(self, targets: ArrayLike, share: ArrayLike) -> Array:
        at, sides = self.at, self.at.sides
        lack = at.point.slacks + share * at.primal_residual - targets
        pulls = jnp.where(at.inside, self.weights * lack, 0)
        return join([sides.net(pulls) - share * at.dual_residual, lack[: sides.count]])

    def _direction(self, u: Array, targets: ArrayLike, share: ArrayLike) -> Direction:
        """The whole direction, from the solution u of the KKT system.

        A nearly tight row's slack follows from its multiplier. On any other side it is the reverse.
        """
        at, sides, wanted = self.at, self.at.sides, targets - self.at.point.slacks
        dx, dy = self.system.halves(u)
        solved, direct = (
            sides.joined(dy, 0 * dx, 0 * dx),
            share * at.primal_residual - sides.change(dx),
        )
        if at.program.curved is not None:
            direct += sides.joined(self.dual_regularisation * dy, 0 * dx, 0 * dx)
        following = wanted - self.dual_diagonal * solved
        ds = jnp.where(at.tight | sides.absent, 0, jnp.where(self.nearly_tight, following, direct))
        following = jnp.where(at.inside, self.weights * (wanted - direct), 0)
        return Direction(dx, ds, jnp.where(at.tight | self.nearly_tight, solved, following))

    def _tolerances(self) -> Array:
        """The linear solve's tolerance for each equation: rounding on a face, more inside."""
        at, sides, (_, slacks, multipliers, *_) = self.at, self.at.sides, self.at.point
        slacks = sides.either(jnp.sqrt(self.dual_diagonal * at.mean), slacks)
        slight = lambda v: jnp.where(at.inside, _SLIGHT * v, 0)
        inexact = jnp.where(self.on_face, at.eps, _INEXACT)
        top = (inexact * at.dual + _SLIGHT * at.centrality) * at.gradient_scale + sides.gross(
            slight(multipliers)
        )
        top += at.noise / 4
        bottom = (inexact * at.primal + _SLIGHT * at.centrality + at.eps**2) * at.extent
        return join([top, (bottom + slight(slacks) + at.gap_rounding)[: sides.count]])

    def _measure(self, direction: Direction) -> None:
        """Complete the direction, and find what its shares, the test and the certificates need."""
        at, sides, (x, slacks, multipliers, *_) = self.at, self.at.sides, self.at.point
        (dx, ds, dz), count = direction, sides.count
        hvp = at.local.hessian(dx)
        pull = times(sides.signed(multipliers + dz)[:count], sides.rows.matrix)
        # A tight bound balances the gradient that is left at the end of the step.
        left = at.local.gradient + hvp + pull
        taken = sides.joined(dz[:count], left, -left) - multipliers
        dz = jnp.where(at.tight & ~sides.is_row, taken, dz)
        self.direction, ray = Direction(dx, ds, dz), sides.signed(multipliers + dz)
        self.change = dx

        room = jnp.where(at.inside, slacks, slacks + at.allowed)
        falling = ~sides.equal & (dz < 0)
        reaches = self._reaches(
            jnp.where(ds < 0, -ds / room, 0),
            jnp.where(falling, jnp.where(multipliers > 0, -dz * self.per_multiplier, jnp.inf), 0),
            ds,
            dz,
        )
        energy = hvp * dx
        if sides.cones:
            # The ray stays in the dual cones. On a face, their curvature adds to that of f.
            ray = sides.signed(multipliers + dz / jnp.maximum(reaches[1][sides.cones.edges[0]], 1))
            ray = jnp.where(self.on_face, 0, ray)
            pull = times(ray[:count], sides.rows.matrix)
            curved = sides.conic & at.inside & self.on_face
            energy = join([energy, jnp.where(curved, self.weights * ds**2, 0)])
        maxima = [
            *reaches,
            jnp.abs(dx),
            jnp.abs(dz[:count]),
            jnp.abs(x + dx),
        ]
        sums = [
            -at.dual_residual * dx,
            at.noise * jnp.abs(dx),
            energy,
            self.faint * dx * dx,
            jnp.where(ray == 0, 0, -ray * at.gaps - jnp.abs(ray) * at.loose),
            jnp.abs(pull + sides.net(ray)),
        ]
        maxima, sums = map(list, gauged(maxima, sums))
        self.primal_reach, self.dual_reach, self.length, self.dual_length, self.landing = maxima
        (
            self.decrease,
            self.decrease_noise,
            self.curvature,
            self.curvature_noise,
            self.deficit,
            self.imbalance,
        ) = sums

    def _step_lengths(self) -> tuple[Array, Array]:
        """The primal and the dual step length, by the fraction-to-the-boundary rule.

        On a face, a long step stops just past the first side in its way, which then changes.
        """
        at, reaches = self.at, (self.primal_reach, self.dual_reach)
        inverses = 1 / stack([*self._common(*reaches), *reaches, self.length, self.dual_length])
        edge: Any = _TO_THE_EDGE
        if at.sides.cones:
            edge -= _WARY * jnp.maximum(1 - jnp.minimum(*inverses[:2]), 0)
        inside = jnp.minimum(edge * inverses[:2], 1)
        if at.program.quadratic is None:
            inside = self._searched(inside[0], jnp.minimum(edge * inverses[3], 1))
        primal = jnp.minimum(jnp.fmax(1.01 * inverses[2], _LONG_STEP * at.extent * inverses[4]), 1)
        dual = jnp.minimum(jnp.fmax(1.01 * inverses[3], at.multiplier_scale * inverses[5]), primal)
        return jnp.where(self.on_face, primal, inside[0]), jnp.where(self.on_face, dual, inside[1])

    def _searched(self, primal: Array, dual: Array) -> Array:
        """The shares after a search. `dual` is what the multipliers could take by themselves."""
        at, (dx, ds, dz) = self.at, self.direction
        barrier = jnp.sum(jnp.where(at.inside, self.weights * ds**2, 0))
        energy = jnp.abs(self.curvature + dot(self.shift * dx, dx) + barrier)
        searches = self.usable & ~self.on_face
        if at.program.curved is None:
            dual, searches = primal, searches & ~at.aim.distance
        else:
            energy += dot(jnp.abs(at.point.multipliers) + jnp.abs(dz), jnp.abs(at.primal_residual))
        share = backtracked(at, self.direction, self.curvature, energy, primal, searches)
        self.usable &= share > 0
        self.trusted = kept = jnp.where(searches, share / primal, 1)
        if at.program.curved is not None:
            self.trusted = jnp.where(
                searches, jnp.fmin(kept, _LONGEST_STEP * at.extent / self.length), 1
            )
        return stack([share, kept * dual])

    def _common(self, primal: Array, dual: Array) -> tuple[Array, Array]:
        """The inverse step lengths: separate for a linear program, and else the larger."""
        at, both = self.at, jnp.maximum(primal, dual)
        linear = (
            (at.reference.curvature == 0) & ~at.aim.distance & (at.program.quadratic is not None)
        )
        return jnp.where(linear, primal, both), jnp.where(linear, dual, both)
