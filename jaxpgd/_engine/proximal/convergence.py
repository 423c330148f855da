"""The convergence test, and the statuses of a solve that ends otherwise.

x is a solution if its residual is small, the Newton step from it is short, nothing along that step
is lower, and rounding hides no fall of the objective. The constants are in `_engine/settings.py`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpgd._contracts.method import Iterate, Nature
from jaxpgd._engine import settings as constants
from jaxpgd._engine.proximal.model import Model
from jaxpgd._engine.proximal.residual import Reference, Stationarity
from jaxpgd._engine.proximal.search import Trial
from jaxpgd._engine.settings import (
    HIDDEN_SHARE,
    PROGRESS,
    ROUNDING,
    SAFETY,
    Settings,
    Thresholds,
    infinity_from,
)
from jaxpgd._engine.status import Status
from jaxpgd._linalg.reductions import first_of
from jaxpgd._linalg.vectors import divide

RUNNING = -1


class Record(NamedTuple):
    """What the tests so far have found."""

    start: Reference
    first: Array  # objective
    last: Array  # objective
    lowest: Array  # objective
    residual: Array  # the smallest
    error: Array  # the length of the last Newton step, if that tested x
    estimate: Array  # the method's own, at the last test
    flat: Array  # whether one of the tests since x became stationary met a flat direction
    idle: Array  # tests in a row without progress
    steps: Array  # at the last test, and -1 before the first

    @classmethod
    def blank(cls, size: Array) -> "Record":
        """The record before the first test, from a start of this size."""
        zero, none = jnp.zeros_like(size), jnp.int32(0)
        return cls(Reference(size, zero), zero, *(zero + jnp.inf,) * 5, none > 0, none, none - 1)


class Evidence(NamedTuple):
    """What the Newton step and the search along it found. Lengths are relative to x."""

    trial: Trial
    error: Array  # the step's length, less what it owes to directions along which f is flat
    lenient: Array  # the same, allowing for cancellation inside f
    solved: Array  # the step is the minimum of the model, undamped
    softest: Array  # curvature that it met, beside the largest; 0 along a flat direction
    settled: Array  # it is the minimum of the model with this damping
    damping: Array
    products: Array


class ConvergenceTest:
    """The test at one iterate. Its first half, the residual, says whether the second is needed."""

    def __init__(
        self,
        model: Model,
        found: Stationarity,
        iterate: Iterate,
        old: Record,
        nature: Nature,
        settings: Settings,
    ) -> None:
        self.problem, self.found, self.iterate, self.old = model.problem, found, iterate, old
        self.nature, self.tol, self.eps = nature, settings.tol, model.problem._eps
        self.limits, self.objective = Thresholds.of(self.problem, self.tol), model.objective
        self.refines = nature.newton and not self.problem._quadratic
        self.movable = settings.moves and nature.movable
        self.is_first, self.is_last = old.steps < 0, iterate.steps >= settings.max_steps
        self.first = jnp.where(self.is_first, self.objective, old.first)

        self.fell = self.objective < old.lowest - ROUNDING * self.eps * jnp.abs(self.objective)
        self.progressed = self.fell | (found.residual < PROGRESS * old.residual)
        self.refused = (iterate.steps == old.steps) | (
            iterate._rejections >= constants.MAX_REJECTIONS
        )
        self.stuck = ~self.progressed | self.refused
        # Once progress has stopped, rounding is allowed for.
        excused = self.stuck & (found.residual > self.tol) & (self.tol > 0)
        self.residual = jnp.where(excused, found.lenient, found.residual)
        self.stationary = found.finite & (self.residual <= self.tol) & (self.tol > 0)
        if nature.estimates_error:
            self.stationary &= self._method_is_through()

    def status(
        self, evidence: Evidence | None, valid: Array, retreats: Array, noisy: Array, idle: Array
    ) -> Array:
        """The status, or `RUNNING`. The solve `retreats` if it has a way back to a finite f."""
        found, operator, converged = self.found, self.problem._operator, self.stationary
        drowned = unbounded = jnp.array(False)
        if evidence is not None:
            drowned, unbounded = self._drowned(evidence)
            converged &= self._step_is_short(evidence) & ~self._lower_point(evidence)
            converged &= ~drowned & ~self._may_hide_a_fall(evidence)
        runaway = jnp.isnan(self.iterate._estimate)
        unbounded |= runaway & (self.objective < self.first)
        unbounded |= (found.size > self.iterate._limit) & (self.objective < -jnp.abs(self.first))
        unbounded |= -self.objective > infinity_from(jnp.abs(self.first))
        statuses = {
            Status.INVALID: ~valid
            | operator._empty(self.iterate.warm)
            | operator._empty(found.warm),
            Status.CONVERGED: converged,
            Status.UNBOUNDED: unbounded,
            Status.NONFINITE: (~found.finite & ~retreats) | runaway,
            Status.MAX_STEPS: self.is_last & found.finite,
            Status.STALLED: (self._stalled(idle) | noisy) & found.finite,
        }
        return first_of(statuses, RUNNING)

    def record(self, evidence: Evidence | None) -> Record:
        """The record after this test."""
        old, found, progressed = self.old, self.found, self.progressed
        error, flat = old.error, old.flat
        if evidence is not None:
            error = jnp.where(self.stationary, evidence.error, jnp.inf)
            flat = self.stationary & self._is_flat(evidence)
            progressed |= (error < old.error / 4) & (old.error < jnp.inf)
            progressed |= ~self.stationary & (evidence.trial.length > constants.FAR)
        return Record(
            Reference(old.start.size, jnp.where(self.is_first, found.slope, old.start.slope)),
            self.first,
            self.objective,
            jnp.minimum(self.objective, old.lowest),
            jnp.minimum(found.residual, old.residual),
            error,
            self.iterate._estimate if self.nature.estimates_error else old.estimate,
            flat,
            jnp.where(progressed, 0, old.idle + 1),
            self.iterate.steps,
        )

    def target(self) -> Array:
        """The method's estimate at which to test again: a lower one, if this promised too much."""
        estimate, target = self.iterate._estimate, self.iterate._target
        misled = (estimate <= jnp.maximum(target, 0)) & ~self.is_first & (self.tol > 0)
        tighter = estimate * jnp.clip(divide(self.tol, 2 * self.residual, 1.0), 1e-4, 0.5)
        return jnp.where(misled, jnp.where(tighter > 0, tighter, -1), target)

    def _step_is_short(self, evidence: Evidence) -> Array:
        """A residual leaves an error as large as the condition number makes it. This is that error.

        It must be small, or else tolerable and as small as it will get. One sample of rounding can
        be lucky, so then the last one has to agree.
        """
        limits, last = self.limits, self.old.error
        levelled = (evidence.error > last / 2) & (last < jnp.inf) & ~self.fell
        agrees = last - (evidence.error - evidence.lenient) <= limits.tolerable
        at_the_floor = levelled & (evidence.lenient <= limits.tolerable)
        at_the_floor &= agrees | (evidence.lenient == 0)
        final = self.is_first | self.is_last | (not self.movable)
        # Newton steps double the digits, so for them the last ones are cheap.
        small = jnp.minimum(limits.small, self.tol) if self.refines else limits.small
        limit = jnp.where(final, limits.tolerable, small)
        return evidence.solved & ((evidence.error <= limit) | at_the_floor)

    def _lower_point(self, evidence: Evidence) -> Array:
        """The search lowered the objective by more than `tol` and rounding explain."""
        trial = evidence.trial
        explained = (
            self.tol * jnp.abs(self.objective)
            + ROUNDING * self.eps * self.found.value_rounding
            + 2 * trial.noise
        )
        far = trial.length * evidence.error > self.limits.negligible
        return far & (trial.gain > explained) & self.movable

    def _may_hide_a_fall(self, evidence: Evidence) -> Array:
        """Along a flat direction, a slope that is lost in rounding could gain as much as f is.

        Nothing is left to gain if f is itself rounding error. A quadratic's direction stays flat,
        so there it is enough to have gained far more already.
        """
        size, rounding, flat = (
            jnp.abs(self.objective),
            self.found.value_rounding,
            self._is_flat(evidence),
        )
        if self.problem._quadratic:
            hides = flat & (
                rounding > HIDDEN_SHARE * jnp.maximum(size, self.first - self.objective)
            )
        else:  # The last digits of x alone can give it a faint curvature, which then bounds nothing.
            faint = evidence.softest < constants.FAINT * self.eps
            hides = faint & (rounding > jnp.where(flat, HIDDEN_SHARE, 1) * size)
            size -= jnp.maximum(evidence.trial.gain, 0)
        return hides & (size > SAFETY * self._noise(evidence) + self.eps * rounding)

    def _is_flat(self, evidence: Evidence) -> Array:
        """A quadratic's direction stays flat, though a step that is all noise may not show it."""
        return (evidence.softest == 0) | (self.old.flat & self.problem._quadratic)

    def _noise(self, evidence: Evidence) -> Array:
        """A sample of the rounding of f. A quadratic has no search, but its last test may be near."""
        if not self.problem._quadratic:
            return evidence.trial.noise
        change = jnp.abs(self.objective - self.old.last)
        return jnp.where(self.old.error <= self.limits.small, change, 0)

    def _drowned(self, evidence: Evidence) -> tuple[Array, Array]:
        """Whether x grew until the rounding of f rivalled all that was gained, and far below 0."""
        noise = evidence.trial.noise
        if self.problem._quadratic:
            noise = jnp.abs(self.objective - self.old.last)
        rounding = jnp.minimum(self.found.value_rounding, SAFETY * noise)
        rounding = jnp.where(
            (evidence.softest == 0) & (self.old.lowest < 0), self.found.value_rounding, rounding
        )
        first = jnp.abs(self.first)
        gain = jnp.abs(self.first - self.objective) + 4 * ROUNDING * self.eps * first
        grown = self.found.size > constants.GROWN * self.old.start.size
        drowned = grown & (self.tol > 0) & (SAFETY * rounding > gain)
        far_below = (rounding > SAFETY**2 * first) & (self.old.lowest < 0)
        far_below |= self._is_flat(evidence) & (self.old.lowest < -rounding / constants.GROWN)
        return drowned, drowned & far_below

    def _method_is_through(self) -> Array:
        """A method that knows the distance left is heard out, as long as that distance halves.

        Tiny entries can be on their way when neither the objective nor the residual shows it.
        """
        estimate, target = self.iterate._estimate, self.iterate._target
        settling = (constants.AT_REST * self.eps < estimate) & (estimate < self.old.estimate / 2)
        over = self.is_first | self.is_last | self.refused | (self.stuck & ~settling)
        return over | (estimate <= jnp.maximum(target, ROUNDING * self.eps))

    def _stalled(self, idle: Array) -> Array:
        """Newton steps lead nowhere, or the method's own are refused or have come to rest."""
        futile = (idle >= constants.NEWTON_PATIENCE) & (self.tol > 0)
        if self.nature.newton:
            return futile
        at_rest = (self.iterate._estimate <= constants.AT_REST * self.eps) & (self.tol > 0)
        halted = (self.iterate.steps == self.old.steps) | (at_rest & (idle >= constants.PATIENCE))
        return jnp.where(self.stationary & self.movable, futile, halted)
