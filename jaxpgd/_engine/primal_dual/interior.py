"""A trip of the interior-point method.

The steps are inside until the error is small enough to guess which sides are tight. Then comes a
polish: Newton steps on that face and on its neighbours, until the test passes. If it does not, the
steps inside go on. A warm start and the pivots' guess begin with a polish.
"""

import jax.numpy as jnp
from jax import Array

from jaxpgd._engine.primal_dual import convergence
from jaxpgd._engine.primal_dual.residual import Aim, Residuals
from jaxpgd._engine.primal_dual.sides import Point
from jaxpgd._engine.primal_dual.state import (
    DONE,
    PAUSE,
    PROJECTING,
    SEEKING,
    LoopState,
    Progress,
    first_target,
)
from jaxpgd._engine.primal_dual.step import Step, StepRequest
from jaxpgd._engine.primal_dual.system import KKTSystem
from jaxpgd._engine.primal_dual.trip import HOPEFUL, OUTGROWN, Task, Trip
from jaxpgd._engine.settings import PROGRESS, ROUNDING
from jaxpgd._engine.status import RUNNING
from jaxpgd._linalg.reductions import gauged, once
from jaxpgd._linalg.vectors import select

_ON_CONES = 1e-5  # the error at which to polish first: further steps would gain x only its root
_TIGHTER = 1e-2  # the error at which to polish, from one attempt to the next
_TRIES, _WARM_TRIES, _CURVED_TRIES = 5, 8, 16  # of a polish, from a guess, and on a curved f
_STRICT_TRIES = 3  # after which more rounding is allowed for
_STRICT_ATTEMPTS = 2  # polishes, after which more rounding, a saddle or a closed gap will do
_FIRST_DAMPING = 1e-4  # inside, where the functions are not quadratic
_MULTIPLIER_GROWTH = 10  # or `OUTGROWN` of x, after which the multipliers are centred
_SHORT_STEP = 0.1  # again, if a step's share is below this
_STUCK = 0.3  # and its length below this share of x, which else is on its way along a ray


class InteriorTrip(Trip):
    """A trip of `InteriorPoint`, whose memory is the last factor."""

    step: Step

    @staticmethod
    def opened(task: Task, state: LoopState) -> LoopState:
        seeks = (state.mode != DONE) & (task.program.quadratic is None)
        blank = KKTSystem.blank(task.program.sides, state.point.damping)
        if task.program.sides.cones:
            target = jnp.full_like(state.margin, _ON_CONES)
            state = state._replace(progress=state.progress._replace(target=target))
        return state._replace(memory=blank, mode=jnp.where(seeks, SEEKING, state.mode))

    def __init__(self, task: Task, old: LoopState) -> None:
        super().__init__(task, old)
        program, progress = task.program, old.progress
        self.on_face, self.late = progress.tries > 0, progress.attempts >= _STRICT_ATTEMPTS
        self.at = at = Residuals(program, old.reference, old.point, self._aim())
        stationary = convergence.is_stationary(at)
        # A point from inside is a step away from its last digits.
        self.testing = stationary & self.on_face & ((progress.tries > 1) | old.inside.fresh)
        rests = (progress.idle > 0) | (progress.record < self.eps**1.5)
        self.closed = stationary & ~self.on_face & self.late
        self.closed &= convergence.has_no_gap(at, rests, progress.best)
        self.arrived = self.seeking & (at.primal <= first_target(at.primal))
        if old.restoration is not None:
            self.holds = at.relative_violation <= first_target(at.primal)
            self.arrived = jnp.where(
                old.restoration.rounds > 0, self.seeking & self.holds, self.arrived
            )
        self.broken = ~self.on_face & ~at.finite
        self.work = 1 + (len(old.anchor) if self.nonquadratic else 0)

        wanted = (old.mode != DONE) & at.finite & ~self.arrived & ~self.closed
        wanted &= self.testing | ~self.is_last
        wanted, self.testing, self.closed = once(wanted, self.testing, self.closed)
        self.step = Step(
            at,
            old.memory,
            StepRequest(wanted, self.on_face, self.testing, progress.stale),
        )
        self.saddle = (at.point.damping > 100 * self.eps**0.5) & ~self.late
        settled = (
            self.step.usable & convergence.is_settled(at, self.step, progress.tested) & ~self.saddle
        )
        self.error, self.solved = at.error, (self.testing & settled) | self.closed
        if task.barrier is not None:
            error = jnp.maximum(at.path_error / task.barrier, at.infeasibility)
            levelled = (error < 10 * self.eps**0.5) & (error > progress.record / 2)
            self.error = jnp.where(self.solving, error, at.error)
            self.solved = self.solving & ((error < self.eps**0.75) | levelled)

    def next(self) -> tuple[LoopState, Array]:
        old, at, step, on_face, solving = self.old, self.at, self.step, self.on_face, self.solving
        steepens = on_face & solving & ~at.finite & ~old.steep & self.nonquadratic
        most = (
            _CURVED_TRIES if self.nonquadratic else jnp.where(old.inside.fresh, _WARM_TRIES, _TRIES)
        )
        gives_up = on_face & ((old.progress.tries >= most) | ~(at.finite | steepens) | self.saddle)
        new, here = at.unturned(self.sides.stored(step.taken()), at.point)
        new, steep = self._moved(new), old.steep | steepens
        progress, polishes = self._progress(gives_up, new.fresh)
        gives_up, polishes = once(gives_up, polishes)
        margin = jnp.where(steep, self._short_of_a_bound(), 0)
        tight = self.sides.stored(self._tight(new, margin))
        placed = self.sides.stored(self.sides.on_face(new, tight, margin))
        placed = placed._replace(damping=jnp.where(polishes & ~self.late, 0, new.damping))
        # The factor serves once more, if a whole step stays on a quadratic's face.
        (changed,), _ = gauged([(placed.tight != at.tight).astype(margin.dtype)])
        serves = on_face & step.usable & (step.dual == 1) & (changed == 0) & old.progress.stale
        changes = (solving & self.nonquadratic) | bool(self.sides.cones)
        progress = progress._replace(stale=~serves | gives_up | changes)

        outcome = self._outcome(progress)
        taken = step.usable & solving & (outcome == RUNNING)
        point = select(on_face | polishes | self.closed, placed, new)
        state = old._replace(
            point=select(gives_up, old.inside, point),
            inside=select(on_face, old.inside, new),
            memory=step.factor,
            scales=select(solving, step.scales, old.scales),
            anchor=jnp.where(taken, jnp.where(on_face, placed.x, new.x), old.anchor),
            residual=jnp.where(solving, self._reported(), old.residual),
            steep=steep,
            progress=progress,
        )
        last = select((outcome == RUNNING) | self.closed, state.point, here)
        return self._in_next_mode(state, last, outcome, gives_up), taken

    def _aim(self) -> Aim:
        task, old = self.task, self.old
        barrier = jnp.zeros_like(task.tol) if task.barrier is None else task.barrier
        if self.nonquadratic:
            barrier = jnp.where(self.seeking, jnp.square(old.margin * old.reference.size), barrier)
        restoring = old.restoration is not None and (old.restoration.rounds > 0) & (
            old.mode != PROJECTING
        )
        anchor = old.anchor
        if old.restoration is not None:  # A restoration has no barrier and no anchor.
            barrier, anchor = select(
                self.seeking & restoring, (0 * barrier, old.point.x), (barrier, anchor)
            )
        lenient = (old.progress.tries > _STRICT_TRIES) & ~old.progress.gained
        return Aim(
            ~self.solving,
            anchor,
            barrier,
            task.tol,
            task.limits,
            lenient | self.late,
            self.on_face,
            restoring,
            task.barrier is not None,
            self.late,
        )

    def _progress(self, gives_up: Array, restarts: Array) -> tuple[Progress, Array]:
        """The progress after this trip, and whether a polish begins."""
        old, at, step, inside = self.old.progress, self.at, self.step, ~self.on_face
        fresh, value = self.old.point.fresh, at.local.value
        improved = inside & (fresh | (self.error < PROGRESS * old.record))
        fell = value < old.lowest - self.eps**0.5 * jnp.abs(value)
        nearest = old.nearest
        if self.old.restoration is not None:
            # From afar, x shrinks and its relative error does not.
            nears = (at.outward < nearest / 2) & (at.outward > HOPEFUL * at.extent)
            fell, nearest = fell | nears, jnp.where(nears, at.outward, nearest)
        idle = jnp.where(inside, jnp.where(improved | fell, 0, old.idle + 1), old.idle)
        lowest = jnp.where(inside, jnp.minimum(value, old.lowest), old.lowest)

        expected = self.error * (1 - self._gain())
        if self.nonquadratic:  # The model that the step is from has errors of its own.
            expected = jnp.maximum(expected, self.error**1.5)
        reached = step.usable & (expected <= old.target)
        paused = (idle > 0) & (idle & (PAUSE - 1) == 0) & (self.error < HOPEFUL)
        polishes = inside & (reached | paused) & ~self.seeking & ~restarts
        polishes &= self.task.barrier is None
        tighter = _TIGHTER * jnp.maximum(expected, _TIGHTER * old.target)
        # An offset in x makes the error small long before the gap is, beside the value.
        ripe = old.record * at.extent * at.gradient_scale <= self.task.limits.tolerable * jnp.abs(
            old.lowest
        )
        ripe |= (old.idle > 0) | ~self.solving
        if self.old.restoration is not None:
            ripe |= self.error < ROUNDING * self.eps
        if self.sides.cones:
            ripe &= old.target <= first_target(value)
        tries, gains = old.tries + 1, old.gained
        if self.nonquadratic:  # At a singular solution Newton's steps converge slowly, and are let.
            gains = self.solving & (self._reported() < PROGRESS * self.old.residual)
            tries = jnp.where(gains & (old.tries > _STRICT_TRIES), old.tries, tries)
        tested = jnp.where(self.testing, value, jnp.inf)
        count = lambda number, condition: jnp.where(condition, number + 1, number)
        return Progress(
            jnp.where(gives_up | (inside & ~polishes), 0, tries),
            count(old.attempts, gives_up & ripe),
            count(old.failed_tests, gives_up & self.testing & ~self.saddle),
            idle,
            old.stale,
            old.remote | convergence.is_out_of_reach(at, step, 2 * jnp.ones_like(value)),
            gains,
            jnp.where(polishes & reached, tighter, old.target),
            jnp.where(improved, self.error, old.record),
            jnp.where(improved, value, lowest),
            nearest,
            jnp.where(old.first == jnp.inf, value, old.first) if self.nonquadratic else old.first,
            tested,
            jnp.minimum(tested, old.best),
            *select(fresh, (at.extent, at.multiplier_scale), (old.extent, old.multiplier_scale)),
        ), polishes

    def _gain(self) -> Array:
        """The share of the error that a step inside removes."""
        return jnp.minimum(self.step.primal, self.step.dual) * self.step.share

    def _moved(self, new: Point) -> Point:
        at, step, on_face = self.at, self.step, self.on_face
        damping = at.point.damping
        # Rounding is relative, so it never reaches a solution of zero, which a cone's may well be.
        apex = (
            on_face & step.usable & (step.primal == 1) & (step.landing <= self.eps**0.5 * at.size)
        )
        x = jnp.where(apex, 0, new.x)
        if self.nonquadratic:
            x = jnp.where(self.solving, jnp.clip(x, *self.sides.rows.bounds), x)
        # Slacks and multipliers that were meant for a far smaller solution jam the steps.
        progress = self.old.progress
        jammed = (at.size > OUTGROWN * progress.extent) & (step.primal < _SHORT_STEP)
        jammed &= step.primal * step.length < _STUCK * at.size
        jammed |= (
            (at.multiplier_scale > _MULTIPLIER_GROWTH * progress.multiplier_scale)
            & (progress.idle >= PAUSE - 1)
            & (step.dual < _SHORT_STEP)
        )
        if self.old.restoration is not None:
            # A set may be tiny beside x, and the slacks rightly so.
            jammed &= at.error > HOPEFUL
        recentres = ~(self.solving & self.nonquadratic) | (self.old.restoration is not None)
        fresh = jammed & ~on_face & step.usable & recentres
        least = (
            jnp.where(on_face, self.eps**0.5, _FIRST_DAMPING)
            if self.nonquadratic
            else self.eps**0.5
        )
        raised = jnp.where(at.finite, jnp.maximum(8 * damping, least), damping)
        eased = jnp.where(on_face, damping, damping * (1 / 3))
        if self.nonquadratic:
            # A step that was cut, or is huge, was led astray by a soft direction.
            stronger = jnp.maximum(damping, _FIRST_DAMPING) / step.trusted
            eased = jnp.where(
                step.trusted < 1, jnp.minimum(stronger, jnp.maximum(damping, 1)), eased
            )
        damping = jnp.where(step.usable, eased, raised)
        return new._replace(x=x, damping=damping, fresh=fresh)

    def _tight(self, new: Point, margin: Array) -> Array:
        """The sides of the next face."""
        at, step, sides = self.at, self.step, self.sides
        # Inside, a side is on its way to being tight if its slack falls faster than its multiplier.
        # After a short step their sizes say more.
        closing = new.slacks * step.per_slack < new.multipliers * step.per_multiplier
        small = new.slacks * at.gradient_scale < new.multipliers * at.extent
        guess = at.inside & jnp.where(step.usable & (self._gain() > 0.5), closing, small)
        guess &= ~self.closed | sides.is_row | (new.slacks <= at.loose)
        slight = jnp.minimum(at.noise, at.rounding + at.aim.tol * at.terms) / 2
        stays = new.multipliers >= -sides.joined(jnp.zeros_like(sides.rows.right), slight, slight)
        gaps = at.gaps + jnp.where(step.usable, step.primal * step.direction.slacks, 0)
        enters = gaps < jnp.where(sides.is_row, -at.allowed / 2, margin)
        return jnp.where(self.on_face, jnp.where(at.tight, stays, enters), guess)
