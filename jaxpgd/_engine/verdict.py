"""When a solve is over, and with which status. Each rule is a named test of its `Record`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpgd._contracts.method import Iterate, Nature
from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.noise import noise_near
from jaxpgd._engine.refutation import Evidence, Thresholds, refute
from jaxpgd._engine.settings import Settings
from jaxpgd._engine.stationarity import ROUNDING, Reference, Stationarity
from jaxpgd._engine.status import Status
from jaxpgd._linalg.reductions import first_of, first_true
from jaxpgd._linalg.vectors import divide, select
from jaxpgd._tracing.compaction import run_where

# A solve that is not over goes on by its method, from a better point, or from nearer the inside.
STEPPING, MOVING, RETREATING = -1, -2, -3
MAX_REJECTIONS = 100  # trials in a row
_PATIENCE = 3  # rounds in a row without progress
_PROGRESS = 0.9  # the factor by which the residual must beat its record
_AT_REST = 100  # a method's estimate below this many eps is rounding error
_SAFETY = 10  # the factor on a rounding error that was measured, and on one that may drown a gain
_NOISE = 3  # standard deviations
_NEAR_FLOOR = 30  # times the noise: where adaptive steps, which take it for curvature, collapse
_STAGE = 0.03  # the factor by which a loose target falls after a move
_GROWN = 4  # the factor by which x outgrows its start on a run along a flat direction


class Record(NamedTuple):
    """What the tests so far have found."""

    start: Reference
    first: Array  # objective
    lowest: Array  # objective
    residual: Array  # the smallest
    error: Array  # the smallest that a refutation estimated
    scatter: Array  # that the last one found
    estimate: Array  # the method's, at the last test
    idle: Array  # rounds in a row that improved neither the objective nor the residual
    futile: Array  # refutations in a row that improved neither the objective nor the error
    steps: Array  # at the last test, and -1 before the first
    noise: Array  # the residual that the gradient's noise leaves, if that ended the solve
    dim: Array  # whether the last refutation met a direction of unknown curvature

    @classmethod
    def blank(cls, size: Array) -> "Record":
        """The record before the first test, from a start of this size."""
        zero, none = jnp.zeros_like(size), jnp.int32(0)
        worst = zero + jnp.inf
        counts = none, none, none - 1
        return cls(Reference(size, zero), zero, *(worst,) * 3, zero, worst, *counts, zero, none > 0)


class Verdict(NamedTuple):
    """The result of one test."""

    status: Array
    residual: Array
    record: Record
    evidence: Evidence
    target: Array  # for the method's estimate, at which to test again


class Hearing:
    """Both halves of the test at one iterate, in the light of the record."""

    def __init__(
        self,
        problem: Problem,
        iterate: Iterate,
        found: Stationarity,
        old: Record,
        settings: Settings,
    ) -> None:
        self.problem, self.iterate, self.found, self.old = problem, iterate, found, old
        self.settings, self.tol, self.eps = settings, settings.tol, problem._eps
        self.limits = Thresholds.of(problem, self.tol)
        self.first, self.spent = old.steps < 0, iterate.steps >= settings.max_steps
        self.objective = problem._plus_penalty(iterate.x, found.value)
        self.fell = self.objective < old.lowest - ROUNDING * self.eps * jnp.abs(self.objective)
        self.record = old._replace(
            start=Reference(old.start.size, jnp.where(self.first, found.slope, old.start.slope)),
            first=jnp.where(self.first, self.objective, old.first),
            lowest=jnp.minimum(self.objective, old.lowest),
            residual=jnp.minimum(found.residual, old.residual),
            estimate=jnp.where(self.first, jnp.inf, iterate._estimate),
            idle=jnp.where(
                self.fell | (found.residual < _PROGRESS * old.residual), 0, old.idle + 1
            ),
            steps=iterate.steps,
        )
        self.refused = (iterate.steps == old.steps) | (iterate._rejections >= MAX_REJECTIONS)
        self.stuck = (self.record.idle > 0) | self.refused
        self.estimated = iterate._estimate <= jnp.maximum(iterate._target, 0)
        # Once progress has stopped, rounding is allowed for.
        excused = self.stuck & (found.residual > self.tol) & (self.tol > 0)
        self.residual = jnp.where(excused, found.lenient, found.residual)

    def verdict(self, nature: Nature, valid: Array, may_retreat: Array) -> Verdict:
        """What to do, for a method of this nature and parameters that are `valid` or not."""
        found, iterate, operator = self.found, self.iterate, self.problem._operator
        stationary = (
            found.finite & (self.residual <= self.tol) & (self.tol > 0) & self._finished(nature)
        )
        doubted = first_true([~stationary | self._certified()]).astype(bool) & self.settings.refutes
        evidence = self._evidence(doubted)
        record = select(doubted, self._noting(evidence), self.record)
        movable = evidence.moved & (self.settings.moves and nature.movable)
        upheld = ~doubted | self._upheld(evidence, record, movable)
        rounding = jnp.minimum(
            found.rounding, jnp.where(doubted, _SAFETY * evidence.noise, jnp.inf)
        )
        drowned = self._drowned(rounding)
        record = record._replace(noise=self._noise_floor(nature))

        verdicts = {
            Status.INVALID: ~valid | operator._empty(iterate.warm) | operator._empty(found.warm),
            Status.CONVERGED: stationary & upheld & ~drowned,
            Status.UNBOUNDED: self._unbounded(drowned, rounding),
            RETREATING: ~found.finite & may_retreat,
            Status.NONFINITE: ~found.finite | jnp.isnan(iterate._estimate),
            Status.MAX_STEPS: self.spent,
            Status.STALLED: self._stalled(record, evidence, movable) | (drowned & self.stuck),
            MOVING: movable,
        }
        status = first_of(verdicts, STEPPING)
        return Verdict(status, self.residual, record, evidence, self._target())

    def _finished(self, nature: Nature) -> Array:
        """A method that knows the distance left is heard out, as long as that distance halves.

        Tiny entries can be on their way when neither the objective nor the residual shows it.
        """
        estimate = self.iterate._estimate
        settling = (_AT_REST * self.eps < estimate) & (estimate < self.old.estimate / 2)
        over = self.first | self.estimated | self.spent | self.refused | (self.stuck & ~settling)
        return over | (estimate <= ROUNDING * self.eps) | (not nature.estimates_error)

    def _certified(self) -> Array:
        """residual * condition number bounds the error, so there is nothing to refute."""
        bound = jnp.maximum(self.found.residual, self.eps) * self.iterate._condition
        return bound <= self.limits.tolerable

    def _evidence(self, doubted: Array) -> Evidence:
        none = Evidence.none(self.iterate)
        if not (self.settings.refutes and self.iterate.x.size):
            return none
        sample = self._drowned(self.found.rounding)
        given = self.problem, self.iterate, self.found, self.tol, sample, self.old.dim
        attempt = lambda _: refute(*given)
        return run_where(doubted, attempt, none)

    def _noting(self, evidence: Evidence) -> Record:
        """The record after a refutation."""
        progress = (evidence.error < self.old.error / 2) | evidence.lower
        return self.record._replace(
            error=jnp.minimum(evidence.error, self.old.error),
            scatter=evidence.scatter,
            dim=evidence.dim,
            futile=jnp.where(progress, 0, self.old.futile + 1),
        )

    def _upheld(self, evidence: Evidence, record: Record, movable: Array) -> Array:
        """Nothing is lower, and the error is small, or tolerable and as small as it will get."""
        final = self.first | self.spent | (record.futile > 1) | _is_noise(evidence)
        error = jnp.where(final, evidence.lenient, evidence.error)
        # A step on a quadratic that is not noise and yet comes back has missed a dim direction.
        misses = evidence.dim & (record.futile > 0) & ~_is_noise(evidence) & self.problem._quadratic
        limit = jnp.where((final | ~movable) & ~misses, self.limits.tolerable, self.limits.small)
        # One sample of noise can be lucky, so the last refutation must not have found much.
        sure = ~evidence.murky & (self.old.scatter <= self.limits.tolerable)
        return (error <= limit) & sure & ~(evidence.lower & movable)

    def _drowned(self, rounding: Array) -> Array:
        """x has grown until the rounding of f rivals all that was gained, so any slope is lost."""
        first = self.record.first
        gain = jnp.abs(first - self.objective) + 4 * ROUNDING * self.eps * jnp.abs(first)
        grown = self.found.scales.size > _GROWN * self.old.start.size
        return grown & (self.tol > 0) & (_SAFETY * rounding > gain)

    def _unbounded(self, drowned: Array, rounding: Array) -> Array:
        """The objective fell until it or x was out of range, or it drowned far below its start."""
        first = self.record.first
        escaped = jnp.isnan(self.iterate._estimate) & (self.objective < first)
        sunk = drowned & (rounding > _SAFETY**2 * jnp.abs(first)) & (self.record.lowest < 0)
        return escaped | sunk | (-self.objective > infinity_from(jnp.abs(first)))

    def _stalled(self, record: Record, evidence: Evidence, movable: Array) -> Array:
        """The steps, or the refutations, lead nowhere; or rounding leaves too large an error."""
        at_rest = (self.iterate._estimate <= _AT_REST * self.eps) & (self.tol > 0)
        idle = (self.iterate.steps == self.old.steps) | ((record.idle >= _PATIENCE) & at_rest)
        futile = (record.futile > _PATIENCE) & ~self.fell
        unsettled = (evidence.scatter > self.limits.tolerable) & ~evidence.lower
        unsettled |= evidence.murky & _is_noise(evidence)
        return (idle & ~movable) | futile | unsettled | (record.noise > 0)

    def _noise_floor(self, nature: Nature) -> Array:
        """The gradient's noise, if progress has stopped at a residual that it explains, or 0."""
        if not (self.settings.refutes and nature.smooth):
            return self.record.noise
        found, old = self.found, self.old
        slow = (found.lenient > self.tol) & (self.tol > 0) & (found.residual > old.residual / 2)
        of_f, floor = noise_near(self.problem, self.iterate.x, found, slow)
        gained = self.objective < old.lowest - _NOISE * of_f
        reached = ~gained & (floor > self.tol) & (found.residual <= _NEAR_FLOOR * floor)
        return jnp.where(reached, floor, 0)

    def _target(self) -> Array:
        """An estimate that promised too much has to fall further before the next test.

        One of zero, as after a move, does not say how far. A loose target then falls by a stage,
        and a tight one gives way to whole turns.
        """
        tighter = self.iterate._estimate * jnp.clip(
            divide(self.tol, 2 * self.residual, 1.0), 1e-4, 0.5
        )
        misled = self.estimated & ~self.first & (self.tol > 0)
        stage = _STAGE * self.iterate._target
        blind = jnp.where(stage > self.problem._default_tol, stage, -1)
        return jnp.where(misled, jnp.where(tighter > 0, tighter, blind), self.iterate._target)


def _is_noise(evidence: Evidence) -> Array:
    """Whether the gradient's rounding accounts for the step that was found."""
    return ~evidence.lower & (evidence.lenient <= _NOISE * evidence.scatter)


def infinity_from(start: Array) -> Array:
    """The size beyond which a quantity that began at `start` has run to infinity."""
    info = jnp.finfo(start.dtype)
    most = float(info.max)
    return jnp.clip(1e6 * jnp.minimum(start, most / 1e6), min(most * float(info.eps), 1e60), most)
