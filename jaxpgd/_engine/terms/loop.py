"""The loop for terms. It owns stopping, status and history.

A trip tests the point, and takes one step. From a point that passes, the step is Newton's, and is
the attempt to refute it.

The same trips look for a feasible point, with the objective switched off: if the constraints seem
out of reach, which only that search can confirm, and last, if the solve was cut short.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpgd._base.module import PyTree
from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.edges import MOST_RETREATS, Refuge
from jaxpgd._engine.history import blank_history, with_row
from jaxpgd._engine.settings import Settings, Thresholds, far, infinity_from
from jaxpgd._engine.solution import End
from jaxpgd._engine.status import Status
from jaxpgd._engine.terms.conditions import measure
from jaxpgd._engine.terms.model import Local, Model
from jaxpgd._engine.terms.scales import (
    MOST_SWEEPS,
    Scales,
    balanced,
    first_sizes,
    fitted,
    following,
)
from jaxpgd._engine.terms.step import Move, Standing, TermMethod
from jaxpgd._linalg.probes import probe_row
from jaxpgd._linalg.reductions import first_of, peak
from jaxpgd._linalg.vectors import all_finite, divide, select, stack
from jaxpgd._tracing.control_flow import run_if, while_loop

SOLVING, RESTORING, PROJECTING, DONE = range(4)
_GOING = -1
_PROGRESS = 0.9  # the factor by which the error must beat its record
_PAUSE, _STRAIN, _PATIENCE = 2, 6, 30  # trips without it: for leniency, a search, and the end
_WANDER = 60  # trips for which the merit's fall alone counts as progress
_SHRINK = 0.5  # the least share of the sizes that a trip keeps
_MOST_DOUBTS, _MOST_SEARCHES = 3, 4
_JOLT = 0.1  # beside its size, of an x at which the violation may be at a peak
_PRODUCTS = 32, 1000  # the least and the most for a refutation without a factor


class _Phase(NamedTuple):
    """The progress in one mode."""

    trips: Array
    record: Array  # the smallest error
    since: Array  # trips since then
    idle: Array  # or since the merit fell
    lowest: Array  # objective since the record
    doubts: Array  # points that passed, but were not settled
    doubted: Array  # the last one was


class Trip(NamedTuple):
    """Where the loop stands."""

    x: Array
    y: Array
    state: PyTree
    sizes: Array  # of the entries of x; 0 if they are not known
    phase: _Phase
    mode: Array
    searches: Array  # for a feasible point
    refuge: Refuge
    origin: Array  # the first size of x and of the objective
    fled: Array  # both have left it far behind
    end: End  # what is to be reported, but for x


class Run:
    """One solve. Nothing here has a derivative."""

    def __init__(self, problem: Problem, method: TermMethod, settings: Settings) -> None:
        self.model = Model.of(problem, method._forms_matrices(problem))
        self.method, self.settings = method, settings
        self.tol = jnp.where(settings.tol > 0, settings.tol, problem._default_tol)
        self.owes = any(term._restricts and not term.elastic for term in self.model.terms.others)

    def __call__(self, x0: Array, y0: Array | None) -> End:
        """Solve from x0, and from a guess at the multipliers."""
        return self.finish(self.begin(x0, y0))

    def begin(self, x0: Array, y0: Array | None) -> Trip:
        """Before the first trip."""
        problem, terms, settings = self.model.problem, self.model.terms, self.settings
        x = terms.first_prox(x0, jnp.zeros_like(x0))
        y = jnp.zeros(terms.count, x.dtype) if y0 is None else y0
        zero, none = jnp.zeros((), x.dtype), jnp.int32(0)
        cases: dict[int, Array] = {
            Status.INVALID: ~problem._operator._valid() | ~(settings.tol >= 0),
            Status.NONFINITE: ~all_finite(x),
        }
        status, history = first_of(cases, _GOING), blank_history(x, settings)
        return Trip(
            x,
            y,
            self.method._blank(x, y),
            jnp.zeros_like(x),
            _begun(zero),
            jnp.where(status == _GOING, none + SOLVING, DONE),
            none,
            Refuge(x, jnp.array(False), none),
            jnp.zeros(2, x.dtype),
            jnp.array(False),
            End(y, (), zero, none, none, status, zero + jnp.inf, zero, history, none - 1),
        )

    def finish(self, start: Trip) -> End:
        """Trips, until the solve is over."""
        last = while_loop(lambda trip: trip.mode != DONE, self.trip, start)
        end = last.end._replace(x=jnp.concatenate([last.x, last.end.x]))
        return end.run_out(self.settings.tol, self.settings.max_steps)

    def trip(self, old: Trip) -> Trip:
        """A test, and a trial."""
        solving, phase = old.mode == SOLVING, old.phase
        model = self.model._replace(solving=solving, lax=old.mode == PROJECTING)
        local = model.near(old.x, old.y)
        sizes, unbalanced = self._sized(model, local, old)
        scales = Scales.of(model, local, sizes)
        lenient = phase.since >= _PAUSE
        found = measure(model, local, scales, self.tol, lenient)
        on_trial = solving & found.finite & (found.residual <= self.tol) & ~phase.doubted
        on_trial &= ~unbalanced
        budget = jnp.clip(old.end.evaluations // 8, *_PRODUCTS)
        at = Standing(model, local, scales, found, phase.trips == 0, old.searches, on_trial, budget)
        move, state = self.method._step(at, old.state)
        solved, doubted = self._judged(at, move, lenient)

        improved = found.error < _PROGRESS * phase.record
        # The merit also falls after each update of multipliers that grow without end.
        fell = move.gain > model.eps**0.5 * jnp.minimum(scales.energy, jnp.abs(found.objective))
        fell &= solving & ((phase.since < _WANDER) | (found.objective < phase.lowest))
        phase = _Phase(
            phase.trips + 1,
            jnp.where(improved, found.error, phase.record),
            jnp.where(improved, 0, phase.since + 1),
            jnp.where(improved | fell, 0, phase.idle + 1),
            jnp.where(improved, found.objective, jnp.minimum(found.objective, phase.lowest)),
            phase.doubts + doubted,
            doubted,
        )
        first = stack([peak(scales.sizes), jnp.abs(found.objective) + scales.energy])
        origin = jnp.where(old.refuge.known, old.origin, first)
        moves = found.finite & ~solved & ~doubted
        x, y = select(moves, (move.x, move.y), (old.x, old.y))
        # A size that x never had leaves no rounding behind, and is not worth remembering.
        kept = jnp.where(
            old.sizes[0] == 0, peak(old.x / scales.sizes), jnp.where(lenient, 1, _SHRINK)
        )
        sizes = jnp.where(found.finite, following(model, scales.sizes, x, kept), 0)
        new = old._replace(x=x, y=y, state=state, sizes=sizes, phase=phase, origin=origin)
        return self._next(
            old, new, at, move._replace(share=jnp.where(moves, move.share, 0)), solved
        )

    def _sized(self, model: Model, local: Local, old: Trip) -> tuple[Array, Array]:
        """The size of each entry, and whether they are still far from balanced."""
        unknown = old.sizes[0] == 0
        sizes = jnp.where(unknown, first_sizes(model, old.x), old.sizes)
        # Where influences are no constants, a tiny one may be the rounding error of a zero.
        constant = model.terms.affine and model.problem._quadratic
        sweeps = jnp.where(unknown, MOST_SWEEPS, int(model.dense)) if constant else 1
        sizes, unbalanced = balanced(model, local, sizes, sweeps)
        return run_if(unknown, lambda sizes: fitted(model, local, sizes), sizes), unbalanced

    def _judged(self, at: Standing, move: Move, lenient: Array) -> tuple[Array, Array]:
        """Whether the point has survived its trial, and whether rounding leaves that in doubt."""
        eps, sizes = at.model.eps, at.scales.sizes
        limits = Thresholds.of(at.model.problem._eps, self.tol)
        extent, length = peak(at.local.x / sizes), peak((move.x - at.local.x) / sizes)
        noise = jnp.where(lenient, eps**1.5 * at.scales.energy, 0)
        gaining = move.gain > self.tol * jnp.abs(at.found.objective) + noise
        gaining &= length > limits.small * (extent + eps)
        short = length <= limits.tolerable * (extent + jnp.where(lenient, eps**0.25, eps))
        stands = at.on_trial & ~gaining
        return stands & (short | move.flat), stands & ~(short | move.flat)

    def _next(self, old: Trip, new: Trip, at: Standing, move: Move, solved: Array) -> Trip:
        """The trip after this one, which may be in another mode."""
        found, phase, mode, x = at.found, new.phase, old.mode, old.x
        solving, restoring, projecting = (mode == m for m in (SOLVING, RESTORING, PROJECTING))
        # Without a factor, the error can pause for a good part of a solve.
        patience = jnp.maximum(_PATIENCE, phase.trips // 8) * (1 if at.model.dense else 4)
        stuck = (phase.idle >= patience) | (phase.doubts > _MOST_DOUBTS)
        paused, violated = phase.since >= _STRAIN, found.finite & ~found.feasible
        # By Farkas's lemma, the rows as linearised hold no nearer than gap / pull times x.
        remoteness = jnp.where(stuck & at.model.dense, 2, far(x.dtype))
        empty = ~solving & violated & paused & (found.gap > remoteness * found.pull)
        strained = paused & (found.gap > far(x.dtype) ** 0.5 * len(x) * at.scales.energy)
        may_search = new.searches < _MOST_SEARCHES
        searches = solving & violated & may_search & (strained | (stuck & (new.searches == 0)))
        # f may be defined inside the set alone.
        searches |= solving & ~found.finite & (old.refuge.retreats == 0) & (new.searches == 0)
        jolts = restoring & empty & may_search & (not at.model.terms.affine)

        reach = stack([peak(x), -found.objective])
        fled = jnp.all(reach > far(x.dtype) * new.origin) & (found.violation < at.model.eps**0.15)
        fled = solving & jnp.where(found.finite, fled, old.fled)
        # Until it is out of range, or its slope or its scales are lost in rounding.
        lost = run_if(fled & stuck, lambda _: _has_room(at), jnp.array(False)) | ~found.finite
        unbounded = fled & (jnp.any(reach > infinity_from(new.origin)) | lost)
        verdicts: dict[int, Array] = {
            Status.CONVERGED: solved,
            Status.UNBOUNDED: unbounded,
            _GOING: searches | jolts,
            Status.INVALID: empty,
            Status.NONFINITE: (~found.finite & (old.refuge.retreats >= MOST_RETREATS))
            | (stuck & projecting),
            Status.MAX_STEPS: ~projecting & (old.end.steps >= self.settings.max_steps),
            Status.STALLED: stuck | (found.finite & (reach[0] > infinity_from(new.origin)[0])),
        }
        verdict = first_of(verdicts, _GOING)
        ends, arrived = verdict != _GOING, ~solving & found.finite & found.feasible
        cut_short = (verdict == Status.MAX_STEPS) | (verdict == Status.STALLED)
        modes = {
            PROJECTING: cut_short & ~found.feasible & self.owes,
            DONE: ends | (projecting & arrived),
            RESTORING: searches,
            SOLVING: solving | (restoring & arrived),
        }
        upcoming = first_of(modes, RESTORING)
        upcoming = jnp.where(projecting & (upcoming == RESTORING), PROJECTING, upcoming)

        refuge = old.refuge
        retreats = ~found.finite & ~searches
        x, y = select(ends | arrived, (x, old.y), (new.x, new.y))
        x = run_if((retreats | jolts) & ~ends, lambda x: self._displaced(x, at, new, jolts), x)
        refuge = refuge._replace(
            known=refuge.known | (found.finite & solving), retreats=refuge.retreats + retreats
        )
        anew = (upcoming != mode) | jolts | retreats
        status = jnp.where(ends, verdict, old.end.status)
        end = self._tallied(old.end, at, move._replace(share=jnp.where(ends, 0, move.share)), mode)
        return new._replace(
            x=x,
            y=jnp.where(anew, 0, y),
            sizes=jnp.where(anew, 0, new.sizes),
            phase=select(anew, _begun(found.error), phase),
            mode=upcoming,
            searches=new.searches + (searches | jolts),
            refuge=refuge,
            fled=fled,
            end=end._replace(status=status, culprit=self._culprit(at, status)),
        )

    def _displaced(self, x: Array, at: Standing, trip: Trip, jolts: Array) -> Array:
        """x after a jolt, or else moved inside from where a function is not finite."""
        # The objective may have drawn x to where the rows are flat, so the start comes first.
        jolt = jnp.where(trip.searches > 1, _JOLT * trip.origin[0], 0)
        jolt *= at.scales.sizes / peak(at.scales.sizes)
        jolted = trip.refuge.x + jolt * probe_row(trip.searches, len(x), x.dtype)
        target = jnp.where(jolts, jolted, trip.refuge.scattered())
        landing = at.model.terms.first_prox(target, jnp.zeros_like(x))
        inside = x + (landing - x) / (trip.refuge.retreats + 2).astype(x.dtype)
        return jnp.where(jolts | (not at.model.terms.first._convex), landing, inside)

    def _tallied(self, end: End, at: Standing, move: Move, mode: Array) -> End:
        """The report after a trip. The last projection is no step of the solve."""
        accepted, history = (mode != PROJECTING) & (move.share > 0), end.history
        steps, size = end.steps + accepted, len(move.x)
        if self.settings.observer is not None:
            self.settings.observer.note(
                self.model.problem, accepted & (mode != DONE), steps, move.x
            )
        if history is not None:
            problem = self.model.problem
            row = problem.value(move.x) + problem.penalty(move.x), at.found.residual, move.share
            history = with_row(history, jnp.where(accepted, steps, 0), *row, move.x)
        products = move.evaluations + 1 + (size if self.model.dense else 0)
        y, residual = select(
            mode == SOLVING, (at.found.y, at.found.residual), (end.x, end.residual)
        )
        return end._replace(
            x=y,
            steps=steps,
            evaluations=end.evaluations + products,
            residual=residual,
            history=history,
        )

    def _culprit(self, at: Standing, status: Array) -> Array:
        """The place of the function that is not finite, or of that which is violated most."""
        terms, local = at.model.terms, at.local
        broken = ~jnp.isfinite(local.image)
        gaps = at.found.y * (local.image - at.found.point)
        blame = jnp.where(status == Status.INVALID, gaps, broken.astype(gaps.dtype))
        places = terms.marked(lambda term: jnp.int32(term.place))
        return jnp.max(jnp.where((blame > 0) & (blame == jnp.max(blame)), places, -1))


def _has_room(at: Standing) -> Array:
    """Whether x could go as far again, by the tangents. A solution may be far beyond the start."""
    local, model, x = at.local, at.model, at.local.x
    image = local.image + local.push(x)
    of_entries = 2 * x - model.terms.first_prox(2 * x, jnp.zeros_like(x))
    of_rows = image - model.image_prox(image, jnp.zeros_like(image))
    blocked = jnp.append(of_entries, divide(of_rows, local.push.terms(jnp.ones_like(x))))
    return peak(blocked) < peak(x) / far(x.dtype) ** 0.5


def _begun(like: Array) -> _Phase:
    none = jnp.int32(0)
    never = jnp.full_like(like, jnp.inf)
    return _Phase(none, never, none, none, never, none, jnp.array(False))
