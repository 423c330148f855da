"""The primal-dual loop. It owns the phases, stopping, status and history.

A trip measures the residuals, and solves one KKT system. It does so inside, until the error is
small enough to guess which sides are tight. Then it polishes: it takes Newton steps on that face
and on its neighbours, until the test passes. If it does not, the steps inside go on. A warm start
and the pivots' guess begin with the polish.

The same trips minimise a distance in place of f: first, to get inside the set if f might not be
defined outside it, and last, to make x feasible if the solve was cut short.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpgd._engine.history import blank_history, with_row
from jaxpgd._engine.primal_dual.convergence import (
    has_no_gap,
    is_settled,
    is_stationary,
    is_unbounded,
    remoteness,
)
from jaxpgd._engine.primal_dual.program import Program
from jaxpgd._engine.primal_dual.residual import Aim, Reference, Residuals
from jaxpgd._engine.primal_dual.sides import Point
from jaxpgd._engine.primal_dual.step import Step
from jaxpgd._engine.primal_dual.system import K, Scales, System
from jaxpgd._engine.settings import PROGRESS, Settings, far
from jaxpgd._engine.solution import End, History
from jaxpgd._engine.status import Status
from jaxpgd._linalg.reductions import first_of, gauged
from jaxpgd._linalg.vectors import select
from jaxpgd._tracing.packing import while_loop

SEEKING, SOLVING, PROJECTING, DONE = range(4)
_RUNNING = -1
_TIGHTER = 1e-2  # the error at which to polish, from one attempt to the next
_HOPEFUL = 1e-2  # the largest error from which that is worth trying
_PAUSE, _PATIENCE = 4, 30  # trips without progress that call for a polish, and that end the solve
_MOST_TRIES = int(K("MT", 5))  # trips of one polish
_MOST_DOUBTS = 3  # polishes that end stationary, but not settled
_MARGIN, _LEAST_MARGIN = 0.1, 1e-6  # by which a start is moved inside, beside its size
_OUTGROWN, _SHORT = K("OG", 1000), 0.1  # the growth of x, and a step's share, at which slacks start anew


class Tally(NamedTuple):
    """The work so far."""

    steps: Array
    evaluations: Array
    history: History | None


class Progress(NamedTuple):
    """What the loop knows of its work on one objective."""

    tries: Array  # trips of this polish, counted from 1; or 0 inside
    attempts: Array  # polishes that have failed
    doubts: Array
    target: Array  # the error at which to polish
    record: Array  # the smallest error
    lowest: Array  # value since then
    first: Array  # value
    idle: Array  # trips since either improved
    centred: Array  # the size of x when the slacks were
    remoteness: Array  # of the set, as far as it has been proved
    stale: Array  # whether the factor is

    @classmethod
    def blank(cls, target: Array) -> "Progress":
        """Before the first trip."""
        none, unknown = jnp.int32(0), jnp.full_like(target, jnp.inf)
        return cls(none, none, none, target, *(unknown,) * 3, none, unknown, 0 * target, none == 0)

    def can_follow(self) -> Array:
        """Whether the steps can go on for other data: on a face, or inside while they gain."""
        return (self.tries > 0) | ((self.attempts == 0) & (self.idle < _PAUSE))


class LoopState(NamedTuple):
    """Where the loop stands."""

    point: Point
    inside: Point  # from which a polish set out
    factor: Any
    scales: Scales
    anchor: Array  # of the distance, or while f is minimised, x after the last step
    y: Array  # the rows' multipliers for f
    mode: Array
    status: Array
    residual: Array
    margin: Array
    steep: Array  # f is not finite on a bound, so that x is held just short of it
    reference: Reference
    progress: Progress
    tally: Tally


class Loop:
    """One solve. With a `barrier`, it ends on the central path. Nothing here has a derivative."""

    def __init__(self, program: Program, settings: Settings, barrier: Array | None = None) -> None:
        self.program, self.sides, self.settings, self.barrier = program, program.sides, settings, barrier
        self.tol = jnp.where(settings.tol > 0, settings.tol, program.default_tol)
        self.quadratic, self.eps = program.quadratic is not None, program.eps
        self.first_target = jnp.full_like(self.tol, K("FT", 1e-7) if self.eps < 1e-10 else K("FT32", 1e-4))

    def begin(self, x0: Array, valid: Array) -> LoopState:
        """A cold start."""
        x = jnp.clip(self.program.variable(x0), *self.sides.rows.bounds)
        reference, zero, none = Reference.of(self.program, x), jnp.zeros_like(self.tol), jnp.int32(0)
        invalid = ~valid | ~(self.settings.tol >= 0)
        status = jnp.where(jnp.isfinite(reference.size), none + _RUNNING, Status.NONFINITE.value)
        status = jnp.where(invalid, Status.INVALID.value, status)
        blank = jnp.zeros_like(self.sides.limits)
        point = Point(x, blank, blank, zero, none == 0)
        state = LoopState(
            point,
            point,
            System.blank(self.sides),
            Scales(zero + 1, zero + 1, zero),
            x,
            blank[: self.sides.count],
            jnp.where(status == _RUNNING, none + (SOLVING if self.quadratic else SEEKING), DONE),
            status,
            zero + jnp.inf,
            zero + _MARGIN,
            none > 0,
            reference,
            Progress.blank(self.first_target),
            Tally(none, none, blank_history(x0, self.settings)),
        )
        return state

    def guessed(self, state: LoopState, x: Array, prices: Array, tight: Array, wanted: Array) -> LoopState:
        """A start that, if that is `wanted`, polishes this guess before it goes inside."""
        point = Point(x, prices, prices, state.point.damping, jnp.array(False))
        wanted &= state.mode != DONE
        return state._replace(
            point=select(wanted, self.sides.on_face(point, tight, 0), state.point),
            mode=jnp.where(wanted, SOLVING, state.mode),
            progress=state.progress._replace(tries=wanted.astype(jnp.int32)),
        )

    def warm(self, state: LoopState, y: Array, z: Array) -> LoopState:
        """A start from the multipliers of an earlier solution: the rows' and the bounds'."""
        sides, x = self.sides, state.point.x
        z = z if self.program.l1 is None else jnp.zeros_like(x)
        (lower, upper), y = sides.rows.bounds, y / self.program.units.rows
        side = jnp.where(x <= lower, -1, jnp.where(x >= upper, 1, jnp.sign(z)))
        prices = sides.joined(y, -side, side)
        return self.guessed(state, x, prices, prices > 0, jnp.array(True))

    def finish(self, state: LoopState) -> End:
        """Trips, until the solve is over."""
        return self.end(while_loop(lambda state: state.mode != DONE, self.trip, state))

    def end(self, end: LoopState) -> End:
        """What is reported."""
        u = jnp.concatenate([self.x(end.anchor), end.y * self.program.units.rows])
        zero, (steps, evaluations, history) = jnp.zeros_like(end.residual), end.tally
        warm = self.program.units, end.scales
        found = End(u, warm, zero, steps, evaluations, end.status, end.residual, zero, history)
        return found.run_out(self.settings.tol, self.settings.max_steps)

    def x(self, v: Array) -> Array:
        """The user's x for the loop's variable, within its bounds."""
        return self.program.x(jnp.clip(v, *self.sides.rows.bounds))

    def trip(self, old: LoopState) -> LoopState:
        """One test, and one step unless the point passes."""
        return _Trip(self, old).next()

    def counted(self, tally: Tally, taken: Array, share: Array, v: Array, error: Array) -> Tally:
        """The tally after a step to v, if that was `taken`."""
        problem, history, steps = self.program.problem, tally.history, jnp.where(taken, tally.steps + 1, tally.steps)
        if self.settings.observer is not None:
            self.settings.observer.note(problem, taken, steps, self.x(v))
        if history is not None:
            x = self.x(v)
            row = problem.value(x) + problem.penalty(x), error, share, x
            history = with_row(history, jnp.where(taken, steps, 0), *row)
        return Tally(steps, tally.evaluations, history)


class _Trip:
    """The test and the step at one point, and what follows from them."""

    def __init__(self, loop: Loop, old: LoopState) -> None:
        self.loop, self.old, progress = loop, old, old.progress
        self.solving, self.seeking = old.mode == SOLVING, (old.mode == SEEKING) & (not loop.quadratic)
        self.on_face, self.running = progress.tries > 0, old.mode != DONE
        self.at = at = Residuals(loop.program, old.reference, old.point, self._aim())
        self.stationary = self.on_face & is_stationary(at)
        self.arrived = self.seeking & (at.primal <= loop.first_target)
        self.is_last = self.solving & (old.tally.steps >= loop.settings.max_steps)
        wanted = self.running & at.finite & (self.stationary | ~self.is_last) & ~self.arrived
        self.step = step = Step(at, old.factor, self.on_face, wanted, progress.stale, self.stationary)
        # A saddle passes only once the steps inside have come back to it again and again.
        self.saddle = (at.point.damping > 100 * loop.eps**0.5) & (progress.attempts < 2)
        self.solved = self.stationary & step.usable & is_settled(at, step) & ~self.saddle
        self.solved |= ~self.on_face & (progress.attempts >= 2) & has_no_gap(at)
        if loop.barrier is not None:
            error = jnp.maximum(at.astray, jnp.maximum(at.dual, at.primal))
            self.error = jnp.where(self.solving, error, at.error)
            levelled = (error < 10 * loop.eps**0.5) & (error > progress.record / 2)
            self.solved = self.solving & ((error < loop.eps**0.75) | levelled)
        else:
            self.error = at.error

    def _aim(self) -> Aim:
        loop, old = self.loop, self.old
        barrier = jnp.zeros_like(loop.tol) if loop.barrier is None else loop.barrier
        barrier = jnp.where(self.seeking, jnp.square(old.margin * old.reference.size), barrier)
        tol = jnp.where(self.solving, loop.tol, loop.program.default_tol)
        lenient = (old.progress.tries > (3 if loop.quadratic else 5)) | (old.progress.attempts >= 2)
        return Aim(~self.solving, old.anchor, barrier, tol, lenient)

    def next(self) -> LoopState:
        loop, old, at, step, on_face, solving = self.loop, self.old, self.at, self.step, self.on_face, self.solving
        progress, sides = self._progress(), loop.sides
        steepens = on_face & ~at.finite & ~old.steep & solving & (not loop.quadratic)
        steep = old.steep | steepens
        margin = jnp.where(steep, loop.program.default_tol * old.reference.size, 0)
        most = jnp.where(old.inside.fresh | (not loop.quadratic), 8, _MOST_TRIES) * (1 if loop.quadratic else 2)
        gives_up = on_face & ((progress.tries >= most) | (~at.finite & ~steepens) | self.saddle)
        doubts = jnp.where(gives_up & self.stationary & ~self.saddle, progress.doubts + 1, progress.doubts)

        new = self._moved()
        expected = self.error * (1 - jnp.minimum(step.primal, step.dual) * step.share)
        paused = (progress.idle > 0) & (progress.idle % _PAUSE == 0) & (self.error < _HOPEFUL)
        reached = step.usable & (expected <= progress.target)
        polishes = ~on_face & ~self.seeking & (reached | paused) & (loop.barrier is None)
        placed = sides.on_face(new, self._tight(new, margin), margin)
        placed = placed._replace(damping=jnp.where(polishes & (progress.attempts < 2), 0, new.damping))
        changed = gauged([(placed.tight != at.tight).astype(margin.dtype)])[0][0] > 0
        point = select(gives_up, old.inside, select(on_face | polishes, placed, new))
        full = step.usable & (step.dual == 1)
        progress = progress._replace(
            tries=jnp.where(gives_up | ~(on_face | polishes), 0, progress.tries + 1),
            attempts=jnp.where(gives_up, progress.attempts + 1, progress.attempts),
            doubts=doubts,
            target=jnp.where(polishes & reached, _TIGHTER * jnp.maximum(expected, _TIGHTER * progress.target), progress.target),
            stale=~(on_face & full & ~changed & progress.stale & ~gives_up & (loop.quadratic | ~solving)),
        )

        verdict = self._verdict(progress)
        taken = step.usable & solving & (verdict == _RUNNING)
        landing = jnp.where(on_face, placed.x, new.x)
        tally = loop.counted(old.tally, taken, step.primal, landing, jnp.where(on_face, at.residual, self.error))
        work = 1 if loop.quadratic else 1 + len(new.x)
        tally = tally._replace(evaluations=tally.evaluations + jnp.where(solving, work, 0))
        state = old._replace(
            point=point,
            inside=select(on_face, old.inside, new),
            factor=step.factor,
            scales=select(solving, step.scales, old.scales),
            anchor=jnp.where(taken, landing, old.anchor),
            residual=jnp.where(solving, jnp.where(self.stationary, at.residual, self.error), old.residual),
            steep=steep,
            progress=progress,
            tally=tally,
        )
        return self._in_next_mode(state, verdict, gives_up)

    def _moved(self) -> Point:
        at, step, loop = self.at, self.step, self.loop
        new, damping = step.taken(), at.point.damping
        # Rounding is relative, so it never reaches a solution of zero, which a cone's may well be.
        apex = self.on_face & step.usable & (step.primal == 1) & (step.landing <= loop.eps**0.5 * at.size)
        x = jnp.where(apex, 0, new.x)
        if not loop.quadratic:
            x = jnp.where(self.solving, jnp.clip(x, *loop.sides.rows.bounds), x)
        raised = jnp.where(at.finite, jnp.maximum(8 * damping, loop.eps**0.5), damping)
        # Slacks that were meant for a far smaller x jam its steps.
        jammed = (at.size > _OUTGROWN * self.old.progress.centred) & (step.primal < _SHORT)
        fresh = jammed & ~self.on_face & step.usable & (loop.quadratic | ~self.solving)
        damping = jnp.where(step.usable, jnp.where(self.on_face, damping, damping / 3), raised)
        return new._replace(x=x, damping=damping, fresh=fresh)

    def _tight(self, new: Point, margin: Array) -> Array:
        """The sides of the next face."""
        at, step, sides = self.at, self.step, self.loop.sides
        # Inside, a side is on its way to being tight if its slack falls faster than its price.
        closing = new.slacks / at.point.slacks < new.prices / at.point.prices
        small = new.slacks * at.force < new.prices * at.extent
        guess = at.inside & jnp.where((jnp.minimum(step.primal, step.dual) * step.share > 0.5), closing, small)
        slight = (at.rounding + at.aim.tol * at.terms) / 2
        stays = new.prices >= -sides.joined(jnp.zeros(sides.count, slight.dtype), slight, slight)
        gaps = at.gaps + jnp.where(step.usable, step.primal * step.direction.slacks, 0)
        enters = gaps < jnp.where(sides.is_row, -at.allowed / 2, margin)
        return jnp.where(self.on_face, jnp.where(at.tight, stays, enters), guess)

    def _progress(self) -> Progress:
        old, at, inside = self.old.progress, self.at, ~self.on_face
        fresh, value = self.old.point.fresh, at.local.value
        improved = inside & (fresh | (self.error < PROGRESS * old.record))
        fell = value < old.lowest - self.loop.eps**0.5 * jnp.abs(value)
        return old._replace(
            record=jnp.where(improved, self.error, old.record),
            lowest=jnp.where(improved, value, jnp.where(inside, jnp.minimum(value, old.lowest), old.lowest)),
            first=jnp.where(old.first == jnp.inf, value, old.first),
            idle=jnp.where(inside, jnp.where(improved | fell, 0, old.idle + 1), old.idle),
            centred=jnp.where(fresh, at.extent, old.centred),
            remoteness=jnp.fmax(old.remoteness, remoteness(at, self.step)),
        )

    def _verdict(self, progress: Progress) -> Array:
        at, loop, solving, inside = self.at, self.loop, self.solving, ~self.on_face
        stuck = (progress.idle >= _PATIENCE) | (progress.record < loop.eps**2.5) | (progress.doubts >= _MOST_DOUBTS)
        broken = inside & ~at.finite
        empty = progress.remoteness > jnp.where(stuck & ~solving, 2, far(at.size.dtype))
        verdicts: dict[int, Array] = {
            Status.CONVERGED: self.solved,
            Status.INVALID: empty,
            Status.UNBOUNDED: solving & is_unbounded(at, progress.first),
            Status.NONFINITE: broken & solving & (self.old.tally.steps == 0),
            Status.MAX_STEPS: self.is_last & ~broken,
            Status.STALLED: stuck | broken,
        }
        return first_of(verdicts, _RUNNING)

    def _in_next_mode(self, state: LoopState, verdict: Array, gives_up: Array) -> LoopState:
        loop, old, at, solving = self.loop, self.old, self.at, self.solving
        over, nonfinite = verdict != _RUNNING, verdict == Status.NONFINITE.value
        curved = not loop.quadratic
        # f was not finite where the steps began, so they begin nearer to the start.
        retries = nonfinite & (old.margin > _LEAST_MARGIN) & curved
        seeks = retries | (gives_up & ~over & solving & old.inside.fresh & curved)
        doubted = (verdict == Status.STALLED.value) & self.stationary
        feasible = self.solved | doubted
        projects = over & solving & ~feasible & ~nonfinite & (verdict != Status.INVALID.value) & (loop.barrier is None)
        mode = jnp.where(over, DONE, jnp.where(self.arrived, SOLVING, old.mode))
        mode = jnp.where(seeks, SEEKING, jnp.where(projects, PROJECTING, mode))
        restarts = (mode != old.mode) & (mode != DONE)

        status = jnp.where(solving & ~seeks, verdict, old.status)
        # Dense rows have to hold after STALLED.
        lost = ~solving & over & ~feasible & (self.seeking | (not loop.sides.rows.is_sparse))
        status = jnp.where(lost, Status.NONFINITE.value, status)
        status = jnp.where(verdict == Status.INVALID.value, verdict, status)

        last = jnp.where(self.on_face & ~old.inside.fresh, old.inside.x, state.anchor)
        anchor = jnp.where(projects, jnp.where(verdict == Status.UNBOUNDED.value, 0, last), state.anchor)
        anchor = jnp.where(seeks & ~retries, old.inside.x, jnp.where(feasible, at.point.x, anchor))
        x = anchor
        if curved:
            inner = loop.sides.within(loop.program.default_tol * old.reference.size)
            x = jnp.where(self.arrived, jnp.clip(at.point.x, *inner), x)
            anchor = jnp.where(projects & (old.tally.steps == 0) & (verdict != Status.UNBOUNDED.value), at.point.x, anchor)
        y = jnp.where(over, at.point.prices, state.point.prices)[: loop.sides.count]
        y = jnp.where(solving, y, jnp.where(at.tight[: len(y)] | ~feasible, old.y, 0))
        anew = state.point._replace(x=x, damping=jnp.zeros_like(old.margin), fresh=jnp.array(True))
        return state._replace(
            point=select(restarts, anew, state.point),
            anchor=anchor,
            y=y,
            mode=mode,
            status=status,
            margin=jnp.where(retries, old.margin / 100, old.margin),
            progress=select(restarts, Progress.blank(loop.first_target), state.progress),
        )
