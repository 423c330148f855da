"""The loop for linear rows. It owns stopping, status and history.

A strictly convex quadratic begins with pivots, which usually find its active set. The rest runs in
legs. A leg takes the method's steps until they are accurate enough to guess the active set, and
then tries the exact finish. If that fails, the next leg goes further.

The same legs minimise a distance in place of f: first, to find a point inside the set if f might
not be defined outside it, and last, to make x feasible if the solve was cut short.
"""

import copy
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpgd._base.module import PyTree
from jaxpgd._contracts.problem import Problem
from jaxpgd._contracts.rows import Rows
from jaxpgd._engine.history import blank_history, with_row
from jaxpgd._engine.rows.certificates import Escape, is_empty
from jaxpgd._engine.rows.finish import Candidate, Standard, far, improve
from jaxpgd._engine.rows.model import Model
from jaxpgd._engine.rows.pivots import FOUND, GOING, LOST, Pivots, Tableau
from jaxpgd._engine.rows.point import Aim, Point, RowMethod
from jaxpgd._engine.rows.start import first_point
from jaxpgd._engine.settings import Settings
from jaxpgd._engine.solution import End, History
from jaxpgd._engine.status import Status
from jaxpgd._linalg.reductions import first_of
from jaxpgd._linalg.vectors import all_finite, select
from jaxpgd._tracing.control_flow import anywhere, while_loop

SEEKING, SOLVING, PROJECTING, DONE = range(4)
_GOING = -1
_TIGHTER = 1e-2  # the target for the method's error, from one leg to the next
_HOPEFUL = 1e-2  # the largest error from which a finish is worth trying
_PROGRESS = 0.9  # the factor by which the error must beat its record
PAUSE, _PATIENCE = 4, 30  # trials without progress that end a leg, and the solve
_TRIPS, _MOST_TRIPS = 8, 50  # of a finish, and of one that goes on gaining
_FEW_CHANGES = 4
_MOST_DOUBTS = 2
_LONGEST_LEG = 16  # trials, after which the certificates get a look
_MARGIN, _LEAST_MARGIN = 0.1, 1e-6  # by which a start is moved inside, beside its size


class _Walk(NamedTuple):
    """The method's progress in one mode."""

    point: Point
    state: PyTree
    fresh: Array
    record: Array  # the smallest error
    first: Array  # value
    lowest: Array  # since that error, before which the rows may have been far from holding
    idle: Array  # trials since either improved
    settled: Array  # the last one changed so little of the active set that a finish may do the rest


class _Tally(NamedTuple):
    steps: Array
    evaluations: Array
    history: History | None


class Leg(NamedTuple):
    """Where the loop stands."""

    walk: _Walk
    tally: _Tally
    mode: Array
    anchor: Array  # of the distance
    margin: Array
    target: Array  # infinite to try the finish before any step
    doubts: Array  # finishes that were stationary, but not settled
    status: Array
    y: Array
    residual: Array


class Opening(NamedTuple):
    """Where the pivots stand, and how many there have been."""

    tableau: Tableau
    made: Array


class Run:
    """One solve. Nothing here has a derivative."""

    def __init__(self, problem: Problem, rows: Rows, method: RowMethod, settings: Settings) -> None:
        self.model, self.method, self.settings = Model.of(problem, rows), method, settings
        self.tol = jnp.where(settings.tol > 0, settings.tol, problem._default_tol)
        self.quadratic, self.eps = problem._quadratic, problem._eps
        # Of a finish, before rounding is allowed for. Newton's steps need more on a curved f.
        self.strict_trips = 2 if self.quadratic else 4
        # The method's error at which the active set is first guessed.
        self.first_target = 1e-6 if self.eps < 1e-10 else 1e-4
        pivots = method._pivots_first and Pivots.suit(self.model)
        self.pivots = Pivots(self.model) if pivots else None

    def __call__(self, x0: Array, guess: tuple[Array, Array] | None, valid: Array) -> End:
        """Solve from x0, and from a `guess` at the multipliers of the rows and of the bounds."""
        leg, reference = self.begin(x0, guess, valid)
        run = self.sized(reference)
        if guess is None and (opening := run.opening(leg, True)) is not None:
            leg = run.pivot(leg, opening)[0]
        return run.finish(leg)

    def sized(self, reference: Array) -> "Run":
        """This solve, with the sizes that `begin` found."""
        run = copy.copy(self)
        run.model = self.model._replace(reference=reference)
        return run

    def begin(
        self, x0: Array, guess: tuple[Array, Array] | None, valid: Array
    ) -> tuple[Leg, Array]:
        """The first leg, and a size for each entry."""
        point, reference = first_point(self.model, x0, guess)
        settings, zero, none = self.settings, jnp.zeros((), x0.dtype), jnp.int32(0)
        finite = all_finite(x0) & all_finite(reference)
        cases: dict[int, Array] = {
            Status.INVALID: ~valid | ~(settings.tol >= 0),
            Status.NONFINITE: ~finite,
        }
        status = first_of(cases, _GOING)
        first = SOLVING if self.quadratic or guess is not None else SEEKING
        start = Leg(
            _begun(point, self.method._blank(self.model)),
            _Tally(none, none, blank_history(x0, settings)),
            jnp.where(status == _GOING, none + first, DONE),
            point.x,
            zero + _MARGIN,
            zero + (self.first_target if guess is None else jnp.inf),
            none,
            status,
            point.y,
            zero + jnp.inf,
        )
        return start, reference

    def opening(self, leg: Leg, cold: bool) -> Opening | None:
        """The pivots, for a first leg that is cold and can spare the steps that they may waste."""
        if self.pivots is None:
            return None
        spare = self.settings.max_steps >= 2 * self.pivots.most // self.pivots.per_step
        return Opening(self.pivots.begin(spare & (leg.mode != DONE) & cold), jnp.int32(0))

    def pivot(self, leg: Leg, at: Opening, goal: Array | None = None) -> tuple[Leg, Opening]:
        """Pivots, to their end or to `goal` steps. What they find becomes a warm start."""
        pivots = self.pivots
        assert pivots is not None

        def trip(carry: tuple[Opening, _Tally]) -> tuple[Opening, _Tally]:
            (old, count), tally = carry
            (new, violation), count = pivots.advance(old), count + 1
            new = new._replace(
                status=jnp.where((new.status == GOING) & (count >= pivots.most), LOST, new.status)
            )
            taken = (old.status == GOING) & ((count % pivots.per_step == 0) | (new.status == FOUND))
            x = pivots.point(new)[0]
            return Opening(new, count), self._counted(
                tally, taken, jnp.ones_like(violation), x, violation
            )

        def going(carry: tuple[Opening, _Tally]) -> Array:
            unfinished = carry[0].tableau.status == GOING
            # A trip leaves the problems that have ended as they are, so a batch need not copy them.
            return anywhere(unfinished) if goal is None else unfinished & (carry[1].steps < goal)

        at, tally = while_loop(going, trip, (at, leg.tally))
        old, status = leg.walk.point, at.tableau.status
        found = Point.at(*pivots.point(at.tableau), old.metric)
        # A Hessian that only rounding makes definite sends x far off, where the certificates rule.
        size, expected = map(old.metric.of_point, (found.x, self.model.reference))
        sound = (status != LOST) & (size <= far(size.dtype) * expected)
        old = old._replace(x=jnp.where(sound, found.x, leg.anchor))
        point, target = select(sound & (status == FOUND), (found, jnp.inf), (old, leg.target))
        return leg._replace(walk=leg.walk._replace(point=point), tally=tally, target=target), at

    def finish(self, leg: Leg) -> End:
        """Legs, until the solve is over."""
        whole = lambda leg: self.judged(self.walk(leg, self.length(leg))[0])
        end, zero = while_loop(lambda leg: leg.mode != DONE, whole, leg), jnp.zeros_like(leg.target)
        x, (steps, evaluations, history) = self.model.point(end.walk.point.x), end.tally
        u = jnp.concatenate([x, end.y])
        found = End(u, (), zero, steps, evaluations, end.status, end.residual, zero, history)
        return found.run_out(self.settings.tol, self.settings.max_steps)

    def judged(self, leg: Leg) -> Leg:
        """The next leg, after the certificates and the finish have had a look at this one's end."""
        solving, model, walk, tally = leg.mode == SOLVING, self._model(leg), leg.walk, leg.tally
        point, escape = walk.point, Escape(model, walk.point, walk.first)
        stuck = (walk.idle >= _PATIENCE) | (leg.target < self.eps**3)
        runaway = solving & escape.is_under_way()
        unbounded = (solving & escape.is_certain()) | (runaway & stuck & escape.is_unchecked())

        hopeful = ((point.error < _HOPEFUL) | runaway) & (leg.mode != SEEKING) & ~unbounded
        due = (point.error <= leg.target) | (walk.idle % PAUSE == 0)
        due &= walk.settled | (walk.idle > 0) | runaway
        tol = jnp.where(solving, self.tol, model.problem._default_tol)
        standard = Standard(tol, jnp.array(False), runaway, leg.doubts > 0)
        needed = (leg.target == jnp.inf) | (hopeful & due)
        guess = select(runaway, escape.along_the_ray(), point)
        found, tally = self._finish(escape, guess, tally, needed, standard)

        at_rest = (walk.idle >= PAUSE) & (point.error <= self.first_target)
        doubts = leg.doubts + (found.stationary & ~found.solved & at_rest)
        stuck |= (doubts > _MOST_DOUBTS) & ~runaway
        unbounded |= solving & escape.has_drowned(found)
        adrift = solving & found.solved & escape.is_adrift(found)
        broken = jnp.isnan(point.error)
        retries = broken & solving & (leg.margin > _LEAST_MARGIN) & (not self.quadratic)
        verdicts: dict[int, Array] = {
            Status.CONVERGED: found.solved & ~unbounded & ~adrift,
            Status.INVALID: is_empty(model, point, stuck & ~solving),
            # Dense rows have to hold after STALLED.
            Status.NONFINITE: (broken & ~retries) | (stuck & ~solving & (not model.rows.is_sparse)),
            Status.UNBOUNDED: unbounded,
            Status.MAX_STEPS: solving & (tally.steps >= self.settings.max_steps),
            Status.STALLED: stuck | adrift,
        }
        leg = leg._replace(walk=walk, tally=tally, doubts=doubts)
        return self._next(leg, found, first_of(verdicts, _GOING), retries)

    def _next(self, leg: Leg, found: Candidate, verdict: Array, retries: Array) -> Leg:
        """The leg after one that ended so. If it `retries`, f was not finite where it began."""
        point, solving, untried = leg.walk.point, leg.mode == SOLVING, leg.target == jnp.inf
        projected = (leg.mode == PROJECTING) & found.stationary
        # A warm start that the finish could not use begins again like a cold one.
        seeks = ((leg.mode == SEEKING) & (point.error > leg.target)) | (
            untried & (not self.quadratic)
        )
        ends = (leg.mode == PROJECTING) & (verdict == Status.STALLED)
        modes = {
            DONE: projected | ends | (verdict == Status.CONVERGED) | (verdict >= Status.NONFINITE),
            PROJECTING: (verdict != _GOING) | (leg.mode == PROJECTING),
            SEEKING: retries | seeks,
        }
        mode = first_of(modes, SOLVING)
        changed = mode != leg.mode
        projects = changed & (mode == PROJECTING)

        x, y = select(found.stationary, (found.x, found.y), (point.x, point.y))
        x = jnp.where(retries | (verdict == Status.UNBOUNDED), leg.anchor, x)
        anew = Point.at(x, jnp.zeros_like(y), self.model.rows.touched(x), point.metric)
        reached = jnp.maximum(point.error, _TIGHTER**2 * leg.target)
        target = jnp.where(point.error <= leg.target, _TIGHTER * reached, leg.target)
        target = jnp.where(changed | untried, self.first_target, target)
        residual = jnp.where(found.stationary, found.residual, point.error)
        return Leg(
            select(changed, _begun(anew, leg.walk.state), leg.walk),
            leg.tally,
            mode,
            jnp.where(projects, x, leg.anchor),
            jnp.where(retries, leg.margin / 100, leg.margin),
            jnp.where(projects, jnp.inf, target),
            jnp.where(changed, 0, leg.doubts),
            jnp.where(projected | (verdict == _GOING), leg.status, verdict),
            jnp.where(solving, y, jnp.where(projected & ~found.active, 0, leg.y)),
            jnp.where(solving, residual, leg.residual),
        )

    def _model(self, leg: Leg) -> Model:
        return self.model._replace(distance=leg.mode != SOLVING, anchor=leg.anchor)

    def _allowed(self, solving: Array, tally: _Tally) -> Array:
        return ~solving | (tally.steps < self.settings.max_steps)

    def length(self, leg: Leg) -> Array:
        """The most trials of a leg."""
        walks = (leg.target < jnp.inf) & self._allowed(leg.mode == SOLVING, leg.tally)
        return jnp.where(walks, jnp.int32(_LONGEST_LEG), 0)

    def walk(self, leg: Leg, left: Array, goal: Array | None = None) -> tuple[Leg, Array]:
        """The method's steps, until they reach the target or pause; and the trials then `left`.

        Some are left only if there have been `goal` steps.
        """
        solving, model = leg.mode == SOLVING, self._model(leg)
        # After the search for an inside point, x stays where it is.
        margin = jnp.where(solving & (not self.quadratic), 0, leg.margin)
        allowed = functools.partial(self._allowed, solving)

        def trial(carry: tuple[_Walk, _Tally, Array]) -> tuple[_Walk, _Tally, Array]:
            old, tally, left = carry
            aim = Aim(old.fresh, margin, leg.mode == SEEKING)
            point, state = self.method._step(model, aim, old.point, old.state)
            improved = point.error < _PROGRESS * old.record
            fell = point.value < old.lowest - self.eps**0.5 * jnp.abs(point.value)
            idle = jnp.where(improved | (fell & solving), 0, old.idle + 1)
            changes = jnp.sum(point.active != old.point.active) + jnp.sum(
                point.side != old.point.side
            )
            walk = _Walk(
                point,
                state,
                jnp.array(False),
                jnp.where(improved, point.error, old.record),
                jnp.where(old.fresh, point.value, old.first),
                jnp.where(improved, point.value, jnp.minimum(point.value, old.lowest)),
                idle,
                changes <= _FEW_CHANGES,
            )
            tally = self._counted(tally, solving & (left > 0), point.share, point.x, point.error)
            going = ((point.error > leg.target) | ~walk.settled) & (idle < PAUSE) & allowed(tally)
            return walk, tally, jnp.where(going, left - 1, 0)

        going = lambda c: (c[2] > 0) & (True if goal is None else c[1].steps < goal)
        walk, tally, left = while_loop(going, trial, (leg.walk, leg.tally, left))
        return leg._replace(walk=walk, tally=tally), left

    def _finish(
        self, escape: Escape, point: Point, tally: _Tally, needed: Array, standard: Standard
    ) -> tuple[Candidate, _Tally]:
        """Steps on one face after another, until a point is solved or hope is lost."""
        model, solving = escape.model, ~escape.model.distance
        allowed = functools.partial(self._allowed, solving)

        def trip(
            carry: tuple[Candidate, _Tally, Array, Array],
        ) -> tuple[Candidate, _Tally, Array, Array]:
            old, tally, k, live = carry
            new = improve(model, old, standard._replace(again=k >= self.strict_trips))
            finite = ~jnp.isnan(new.residual)
            tally = self._counted(
                tally, solving & live, finite.astype(new.x.dtype), new.x, new.residual
            )
            going = jnp.where(new.gaining, k + 1 < _MOST_TRIPS, finite & (k + 1 < _TRIPS))
            return (
                new,
                tally,
                k + 1,
                going & ~new.solved & ~escape.has_drowned(new) & allowed(tally),
            )

        guess = Candidate.guessed(point.x, point.y, point.active, point.side)
        start = guess, tally, jnp.int32(0), needed & allowed(tally)
        return while_loop(lambda carry: carry[3], trip, start)[:2]

    def _counted(
        self, tally: _Tally, solving: Array, share: Array, x: Array, residual: Array
    ) -> _Tally:
        """The tally after a trial. Those on a distance are no steps of the solve."""
        problem, history, accepted = self.model.problem, tally.history, solving & (share > 0)
        steps = tally.steps + accepted
        x = self.model.point(x)
        if self.settings.observer is not None:
            self.settings.observer.note(problem, accepted, steps, x)
        if history is not None:
            row = problem.value(x) + problem.penalty(x), residual, share, x
            history = with_row(history, jnp.where(accepted, steps, 0), *row)
        products = 0 if self.quadratic else problem._layout.size
        return _Tally(steps, tally.evaluations + solving * (1 + products), history)


def _begun(point: Point, state: PyTree) -> _Walk:
    return _Walk(point, state, jnp.array(True), *(point.error,) * 3, jnp.int32(0), jnp.array(False))
