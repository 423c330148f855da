"""The loop for linear rows. It owns stopping, status and history.

It runs in legs. A leg takes the method's steps until they are accurate enough to guess the active
set, and then tries the exact finish. If that fails, the next leg goes further.

The same legs minimise a distance in place of f: first, to find a point inside the set if f might
not be defined outside it, and last, to make x feasible if the solve was cut short.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpgd._base.module import PyTree
from jaxpgd._contracts.problem import Problem
from jaxpgd._contracts.rows import Rows
from jaxpgd._engine.history import blank_history, with_row
from jaxpgd._engine.rows.certificates import far, is_ray, remoteness
from jaxpgd._engine.rows.finish import Candidate, Standard, improve
from jaxpgd._engine.rows.model import Model
from jaxpgd._engine.rows.point import Aim, Point, RowMethod
from jaxpgd._engine.settings import Settings
from jaxpgd._engine.solution import End, History
from jaxpgd._engine.stationarity import ROUNDING
from jaxpgd._engine.status import Status
from jaxpgd._engine.verdict import infinity_from
from jaxpgd._linalg.equilibration import Metric, equilibrate
from jaxpgd._linalg.reductions import first_of, mean_among
from jaxpgd._linalg.small import times
from jaxpgd._linalg.vectors import all_finite, divide, norm, select
from jaxpgd._tracing.control_flow import while_loop

SEEKING, SOLVING, PROJECTING, DONE = range(4)
_GOING = -1
_TIGHTER = 1e-2  # the target for the method's error, from one leg to the next
_HOPEFUL = 1e-2  # the largest error from which a finish is worth trying
_PROGRESS = 0.9  # the factor by which the error must beat its record
_PAUSE, _PATIENCE = 4, 30  # trials without progress that end a leg, and the solve
_TRIPS, _MOST_TRIPS = 8, 50  # of a finish, and of one that goes on gaining
_MARGIN, _LEAST_MARGIN = 0.1, 1e-6  # by which a start is moved inside, beside its size


class _Walk(NamedTuple):
    """The method's progress in one mode."""

    point: Point
    state: PyTree
    fresh: Array
    record: Array  # the smallest error
    first: Array  # value
    lowest: Array
    idle: Array  # trials since either improved


class _Tally(NamedTuple):
    steps: Array
    evaluations: Array
    history: History | None


class _Leg(NamedTuple):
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


class Run:
    """One solve. Nothing here has a derivative."""

    def __init__(self, problem: Problem, rows: Rows, method: RowMethod, settings: Settings) -> None:
        self.model, self.method, self.settings = Model.of(problem, rows), method, settings
        self.tol = jnp.where(settings.tol > 0, settings.tol, problem._default_tol)
        self.quadratic, self.eps = problem._quadratic, problem._eps
        self.first_target = 1e-6 if self.eps < 1e-10 else 1e-4

    def __call__(self, x0: Array, guess: tuple[Array, Array] | None, valid: Array) -> End:
        """Solve from x0, and from a `guess` at the multipliers of the rows and of the bounds."""
        model, rows, settings = self.model, self.model.rows, self.settings
        (lower, upper), zero, none = rows.bounds, jnp.zeros((), x0.dtype), jnp.int32(0)
        x = jnp.clip(model.lift(x0), lower, upper)
        y, side = jnp.zeros_like(rows.right), _touched(rows, x)
        if guess is not None:
            y = guess[0]
            side = jnp.where((side == 0) & (model.l1 is None), jnp.resize(guess[1], x.shape), side)
            side = jnp.where(jnp.isfinite(jnp.where(side < 0, lower, upper)), jnp.sign(side), 0)
        metric, self.reference = _scales(model, x)
        point = Point.at(x, y, side, metric)
        finite = all_finite(x0) & all_finite(self.reference)
        cases = {Status.INVALID: ~valid | ~(settings.tol >= 0), Status.NONFINITE: ~finite}
        status = first_of(cases, _GOING)
        first = SOLVING if self.quadratic or guess is not None else SEEKING
        start = _Leg(
            _begun(point, self.method._blank(model)),
            _Tally(none, none, blank_history(x0, settings)),
            jnp.where(status == _GOING, none + first, DONE),
            x,
            zero + _MARGIN,
            zero + (self.first_target if guess is None else jnp.inf),
            none,
            status,
            y,
            zero + jnp.inf,
        )
        end = while_loop(lambda leg: leg.mode != DONE, self._leg, start)
        x, (steps, evaluations, history) = model.point(end.walk.point.x), end.tally
        # With tol=0 the steps that are left would all stay where they are.
        stays = (settings.tol == 0) & (end.status <= Status.STALLED)
        status = jnp.where(stays, jnp.int32(Status.MAX_STEPS), end.status)
        steps = jnp.where(stays, settings.max_steps, steps)
        u = jnp.concatenate([x, end.y])
        return End(u, (), zero, steps, evaluations, status, end.residual, zero, history)

    def _leg(self, leg: _Leg) -> _Leg:
        solving, seeking = leg.mode == SOLVING, leg.mode == SEEKING
        model = self.model._replace(distance=~solving, anchor=leg.anchor, reference=self.reference)
        untried = leg.target == jnp.inf
        walk, tally = self._walk(model, leg)
        point = walk.point
        size = jnp.maximum(*map(point.metric.of_point, (point.x, self.reference)))
        remote = remoteness(model.rows, point, size)
        runaway, falls = (solving & flag for flag in self._escape(walk, size))
        stuck = (walk.idle >= _PATIENCE) | (leg.target < self.eps**3)
        unbounded = (falls & is_ray(model.rows, point)) | (runaway & stuck & (point.value < 0))
        hopeful = untried | ((point.error < _HOPEFUL) & ~seeking & ~unbounded)
        hopeful &= (point.error <= leg.target) | (walk.idle % _PAUSE == 0)
        tol = jnp.where(solving, self.tol, model.problem._default_tol)
        standard = Standard(tol, jnp.array(False), runaway, leg.doubts > 0)
        found, tally = self._finish(model, point, tally, hopeful, standard)

        doubts = leg.doubts + (found.stationary & ~found.solved & (walk.idle >= _PAUSE))
        stuck |= (doubts > 2) & ~runaway
        broken = jnp.isnan(point.error)
        retries = broken & solving & (leg.margin > _LEAST_MARGIN) & (not self.quadratic)
        drowned = solving & found.stationary & self._drowned(found, walk)
        solved, unbounded = found.solved & ~drowned, unbounded | drowned
        verdicts = {
            Status.CONVERGED: solved,
            Status.INVALID: remote > jnp.where(stuck & ~solving, 2, far(size.dtype)),
            Status.NONFINITE: (broken & ~retries) | (stuck & ~solving),
            Status.UNBOUNDED: unbounded,
            Status.MAX_STEPS: solving & (tally.steps >= self.settings.max_steps),
            Status.STALLED: stuck,
        }
        verdict = first_of(verdicts, _GOING)
        projected = (leg.mode == PROJECTING) & found.stationary
        over = solved | projected | (verdict >= Status.NONFINITE)
        modes = {
            DONE: over,
            PROJECTING: (verdict != _GOING) | (leg.mode == PROJECTING),
            SEEKING: retries | (seeking & (point.error > leg.target)),
        }
        mode = first_of(modes, SOLVING)
        if not self.quadratic:  # A warm start that the finish could not use begins like a cold one.
            mode = jnp.where((mode == SOLVING) & untried, SEEKING, mode)

        x = jnp.where(found.stationary, found.x, point.x)
        x = jnp.where(retries | unbounded, leg.anchor, x)
        anew = Point.at(x, jnp.zeros_like(point.y), _touched(model.rows, x), point.metric)
        changed = mode != leg.mode
        walk = select(changed, _begun(anew, walk.state), walk)
        target = jnp.where(point.error <= leg.target, _TIGHTER * leg.target, leg.target)
        target = jnp.where(changed | untried, self.first_target, target)
        projects = changed & (mode == PROJECTING)
        return _Leg(
            walk,
            tally,
            mode,
            jnp.where(projects, x, leg.anchor),
            jnp.where(retries, leg.margin / 100, leg.margin),
            jnp.where(projects, jnp.inf, target),
            jnp.where(changed, 0, doubts),
            jnp.where(projected | (verdict == _GOING), leg.status, verdict),
            jnp.where(solving, jnp.where(found.stationary, found.y, point.y), leg.y),
            jnp.where(
                solving,
                jnp.fmin(found.residual, jnp.where(found.stationary, 1, point.error)),
                leg.residual,
            ),
        )

    def _walk(self, model: Model, leg: _Leg) -> tuple[_Walk, _Tally]:
        """The method's steps, until they reach the target or pause."""
        solving = leg.mode == SOLVING
        # After the search for an inside point, x stays where it is.
        margin = jnp.where(solving & (not self.quadratic), 0, leg.margin)
        allowed = lambda tally: ~solving | (tally.steps < self.settings.max_steps)

        def trial(carry: tuple[_Walk, _Tally, Array]) -> tuple[_Walk, _Tally, Array]:
            old, tally, _ = carry
            aim = Aim(old.fresh, margin, leg.mode == SEEKING, self.reference)
            point, state = self.method._step(model, aim, old.point, old.state)
            improved = point.error < _PROGRESS * old.record
            fell = point.value < old.lowest - self.eps**0.5 * jnp.abs(point.value)
            idle = jnp.where(improved | (fell & solving), 0, old.idle + 1)
            walk = _Walk(
                point,
                state,
                jnp.array(False),
                jnp.where(improved, point.error, old.record),
                jnp.where(old.fresh, point.value, old.first),
                jnp.minimum(point.value, old.lowest),
                idle,
            )
            tally = self._counted(tally, solving, point.share, point.x, point.error)
            going = (point.error > leg.target) & (idle < _PAUSE) & allowed(tally)
            return walk, tally, going & (point.metric.of_point(point.x) < limit)

        limit = (
            16
            * far(margin.dtype)
            * leg.walk.point.metric.of_point(jnp.abs(leg.walk.point.x) + self.reference)
        )
        start = leg.walk, leg.tally, (leg.target < jnp.inf) & allowed(leg.tally)
        return while_loop(lambda carry: carry[2], trial, start)[:2]

    def _finish(
        self, model: Model, point: Point, tally: _Tally, needed: Array, standard: Standard
    ) -> tuple[Candidate, _Tally]:
        """Steps on one face after another, until a point is solved or hope is lost."""
        solving = ~model.distance
        allowed = lambda tally: ~solving | (tally.steps < self.settings.max_steps)

        def trip(
            carry: tuple[Candidate, _Tally, Array, Array],
        ) -> tuple[Candidate, _Tally, Array, Array]:
            old, tally, k, _ = carry
            new = improve(model, old, standard._replace(again=k > 1))
            finite = ~jnp.isnan(new.residual)
            tally = self._counted(tally, solving, finite.astype(new.x.dtype), new.x, new.residual)
            going = jnp.where(new.gaining, k + 1 < _MOST_TRIPS, finite & (k + 1 < _TRIPS))
            return new, tally, k + 1, going & ~new.solved & allowed(tally)

        guess = Candidate.guessed(point.x, point.y, point.active, point.side)
        start = guess, tally, jnp.int32(0), needed & allowed(tally)
        return while_loop(lambda carry: carry[3], trip, start)[:2]

    def _counted(
        self, tally: _Tally, solving: Array, share: Array, x: Array, residual: Array
    ) -> _Tally:
        """The tally after a trial. Those on a distance are no steps of the solve."""
        problem, history, accepted = self.model.problem, tally.history, solving & (share > 0)
        steps = tally.steps + accepted
        if history is not None:
            x = self.model.point(x)
            row = problem.value(x) + problem.penalty(x), residual, share, x
            history = with_row(history, jnp.where(accepted, steps, 0), *row)
        products = 0 if self.quadratic else problem._layout.size
        return _Tally(steps, tally.evaluations + solving * (1 + products), history)

    def _drowned(self, found: Candidate, walk: _Walk) -> Array:
        """A quadratic has fallen so far that its rounding rivals it, and any slope is lost."""
        if self.model.fixed is None:
            return jnp.array(False)
        sizes, bend = jnp.abs(found.x), self.model.fixed[2]
        rounding = ROUNDING * self.eps * times(times(sizes, jnp.abs(bend.matrix)), sizes)
        return self._sunk(found.value, walk) & (ROUNDING * rounding > -found.value)

    def _sunk(self, value: Array, walk: _Walk) -> Array:
        metric = walk.point.metric
        scale = jnp.abs(walk.first) + metric.curvature * metric.of_point(self.reference) ** 2
        return -value > far(value.dtype) * scale

    def _escape(self, walk: _Walk, size: Array) -> tuple[Array, Array]:
        """Whether x and the objective have left the data's scale, and whether they will go on."""
        point, start = walk.point, walk.point.metric.of_point(self.reference)
        runaway = self._sunk(point.value, walk) & (size > far(size.dtype) * start)
        if self.model.fixed is None:
            gone = (size > infinity_from(start)) & (point.value < walk.first)
            return runaway, gone | (-point.value > infinity_from(jnp.abs(walk.first)))
        dx = divide(point.dx, norm(point.dx / point.metric.units))
        bend = times(times(dx, self.model.fixed[2].matrix), dx)
        return runaway, runaway & (bend <= ROUNDING * self.eps * point.metric.curvature)


def _begun(point: Point, state: PyTree) -> _Walk:
    return _Walk(point, state, jnp.array(True), *(point.error,) * 3, jnp.int32(0))


def _touched(rows: Rows, x: Array) -> Array:
    lower, upper = rows.bounds
    return jnp.where(x <= lower, -1, x >= upper).astype(x.dtype)


def _scales(model: Model, x: Array) -> tuple[Metric, Array]:
    """The units at the start, and a size for each entry that the solution is likely to have."""
    rows, natural = model.rows, jnp.inf
    if model.fixed is None:
        metric = equilibrate(jnp.zeros_like(x), rows.matrix)
    else:
        constant, slope, bend = model.fixed
        metric = bend.metric
        natural = divide(metric.of_force(slope), metric.curvature, jnp.inf)
        natural += 0 * (constant + jnp.sum(slope))
    bounds = [bound / metric.units for bound in (rows.lower, rows.upper) if bound is not None]
    limits = jnp.abs(jnp.concatenate([rows.right / metric.lengths, *bounds]))
    known = (limits > 0) & (limits < jnp.inf)
    # The upper half of them, since too small a guess costs far more steps than too large a one.
    logarithms = jnp.log(jnp.where(known, limits, 1))
    upper = known & (logarithms >= mean_among(logarithms, known) - 1)
    typical = jnp.where(jnp.any(known), jnp.exp(mean_among(logarithms, upper)), jnp.inf)
    size = jnp.minimum(typical, natural)
    least = jnp.maximum(metric.of_point(x), metric.of_rows(rows.violation(x)))
    size = jnp.maximum(jnp.where(size == jnp.inf, 0, size), least)
    size = jnp.where(size == 0, jnp.where(typical < jnp.inf, typical, 1), size)
    return metric, size * metric.units
