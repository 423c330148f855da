"""The convergence test, and the statuses of a solve that ends otherwise.

x is a solution if its residual is small, the Newton step from it is short, nothing along that step
is lower, and rounding hides no fall of the objective. The constants are in `_engine/settings.py`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpgd._contracts.method import Iterate, Nature
from jaxpgd._engine.proximal.model import Model
from jaxpgd._engine.proximal.residual import StartSizes, Stationarity
from jaxpgd._engine.proximal.search import Trial
from jaxpgd._engine.settings import (
    EDGE_GROWTH,
    FAINT,
    HIDDEN_SHARE,
    MAX_REJECTIONS,
    NEWTON_PATIENCE,
    PATIENCE,
    PROGRESS,
    ROUNDING,
    SAFETY,
    SLIDE,
    Settings,
    Thresholds,
    infinity_from,
)
from jaxpgd._engine.status import RUNNING, Status
from jaxpgd._linalg.reductions import first_of
from jaxpgd._linalg.vectors import divide


class Record(NamedTuple):
    """What the tests so far have found."""

    start: StartSizes
    first: Array  # objective
    last: Array  # objective
    lowest: Array  # objective
    residual: Array  # the smallest
    error: Array  # the length of the last Newton step, if that tested x
    estimate: Array  # the method's own, at the last test
    flat: Array  # whether one of the tests since x became stationary met a flat direction
    sliding: Array  # or gained by a long step, as on the way to an asymptote
    multiplied: Array  # the last Newton step more than doubled an entry
    idle: Array  # tests in a row without progress
    steps: Array  # at the last test, and -1 before the first

    @classmethod
    def blank(cls, size: Array) -> "Record":
        """The record before the first test, from a start of this size."""
        zero, none = jnp.zeros_like(size), jnp.int32(0)
        unknown, no = (zero + jnp.inf,) * 5, none > 0
        return cls(StartSizes(size, zero), zero, *unknown, no, no, no, none, none - 1)


class NewtonEstimate(NamedTuple):
    """What the Newton step and the search along it found. Lengths are relative to x."""

    trial: Trial
    error: Array  # the step's length, less what it owes to directions along which f is flat
    lenient: Array  # the same, allowing for cancellation inside f
    conclusive: Array  # the step is the minimum of the model, undamped
    softest: Array  # curvature that it met, beside the largest; 0 along a flat direction
    solved: Array  # it is the minimum of the model with this damping
    damping: Array
    evaluations: Array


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
        leaves_an_edge: Array | bool,
    ) -> None:
        self.problem, self.found, self.iterate, self.old = model.problem, found, iterate, old
        self.nature, self.tol, self.eps = nature, settings.tol, model.problem._eps
        self.limits, self.objective = Thresholds.of(self.problem._eps, self.tol), model.objective
        self.verifies, self.leaves_an_edge = settings.verifies, leaves_an_edge
        self.refines = nature.newton and not self.problem._quadratic
        self.movable = settings.moves and nature.movable
        self.is_first, self.is_last = old.steps < 0, iterate.steps >= settings.max_steps
        self.first = jnp.where(self.is_first, self.objective, old.first)

        self.fell = self.objective < old.lowest - ROUNDING * self.eps * jnp.abs(self.objective)
        self.progressed = self.fell | (found.residual < PROGRESS * old.residual) | leaves_an_edge
        self.refused = (iterate.steps == old.steps) | (iterate._rejections >= MAX_REJECTIONS)
        self.stuck = ~self.progressed | self.refused
        # Once progress has stopped, rounding is allowed for.
        excused = self.stuck & (found.residual > self.tol) & (self.tol > 0)
        self.residual = jnp.where(excused, found.lenient, found.residual)
        self.stationary = found.finite & (self.residual <= self.tol) & (self.tol > 0)
        if nature.always_steps:
            self.stationary &= ~self.is_first | self.is_last
        if nature.estimates_error:
            self.stationary &= self._method_is_through()

    def status(
        self,
        newton: NewtonEstimate | None,
        valid: Array,
        retreats: Array,
        noisy: Array,
        idle: Array,
    ) -> Array:
        """The status, or `RUNNING`. The solve `retreats` if it has a way back to a finite f."""
        found, is_empty = self.found, self.problem._operator._empty
        converged, unbounded = self.stationary, self._ran_to_infinity()
        if newton is not None and self.verifies:
            converged &= self._step_is_short(newton) & ~self._found_a_lower_point(newton)
            converged &= ~self._may_hide_a_fall(newton) & ~self._outgrew_its_precision(newton)
            if self.movable and not self.problem._quadratic:
                converged &= ~self._outruns_the_model(newton)
            unbounded |= self._fell_along_a_ray(newton)
        statuses: dict[int, Array] = {
            Status.INVALID: ~valid | is_empty(self.iterate.warm) | is_empty(found.warm),
            Status.CONVERGED: converged,
            Status.UNBOUNDED: unbounded,
            Status.NONFINITE: (~found.finite & ~retreats) | jnp.isnan(self.iterate._estimate),
            Status.MAX_STEPS: self.is_last & found.finite,
            Status.STALLED: (self._stalled(idle) | noisy) & found.finite,
        }
        return first_of(statuses, RUNNING)

    def record(self, newton: NewtonEstimate | None) -> Record:
        """The record after this test."""
        old, found, progressed = self.old, self.found, self.progressed
        error, flat, sliding, multiplied = old.error, old.flat, old.sliding, old.multiplied
        if newton is not None:
            error = jnp.where(self.stationary, newton.error, jnp.inf)
            flat = self.stationary & self._may_be_flat(newton)
            if not self.problem._quadratic:
                gains = (newton.error > SLIDE) & (newton.trial.gain > 0)
                sliding = self.stationary & (sliding | gains)
                multiplied = self._multiplies(newton) & newton.trial.accepted
            progressed |= (error < old.error / 4) & (old.error < jnp.inf)
        return Record(
            StartSizes(old.start.size, jnp.where(self.is_first, found.slope, old.start.slope)),
            self.first,
            self.objective,
            jnp.minimum(self.objective, old.lowest),
            jnp.minimum(found.residual, old.residual),
            error,
            self.iterate._estimate if self.nature.estimates_error else old.estimate,
            flat,
            sliding,
            multiplied,
            jnp.where(progressed, 0, old.idle + 1),
            self.iterate.steps,
        )

    def target(self) -> Array:
        """The method's estimate at which to test again: a lower one, if this promised too much."""
        estimate, target = self.iterate._estimate, self.iterate._target
        misled = (estimate <= jnp.maximum(target, 0)) & ~self.is_first & (self.tol > 0)
        tighter = estimate * jnp.clip(divide(self.tol, 2 * self.residual, 1.0), 1e-4, 0.5)
        return jnp.where(misled, jnp.where(tighter > 0, tighter, -1), target)

    def _step_is_short(self, newton: NewtonEstimate) -> Array:
        """Whether the Newton step, which estimates the error in x, is short.

        It must be small, or else tolerable and as small as it will get. One sample of rounding can
        be lucky, so then the last one has to agree.
        """
        limits, last = self.limits, self.old.error
        levelled = (newton.error > last / 2) & (last < jnp.inf) & ~self.fell
        agrees = last - (newton.error - newton.lenient) <= limits.tolerable
        at_the_floor = levelled & (newton.lenient <= limits.tolerable)
        at_the_floor &= agrees | (newton.lenient == 0)
        final = self.is_first | self.is_last | (not self.movable)
        # Newton steps double the digits, so for them the last ones are cheap.
        small = jnp.minimum(limits.small, self.tol) if self.refines else limits.small
        limit = jnp.where(final, limits.tolerable, small)
        conclusive = newton.conclusive
        if self.nature.estimates_error:  # It vouches for entries whose curvature is out of range.
            conclusive |= newton.damping == 0
        return conclusive & ((newton.error <= limit) | at_the_floor)

    def _found_a_lower_point(self, newton: NewtonEstimate) -> Array:
        """The search lowered the objective by more than `tol` and rounding explain."""
        trial = newton.trial
        rounding = ROUNDING * self.eps * self.found.value_rounding + 2 * trial.noise
        far = trial.length * newton.error > self.limits.negligible
        return far & (trial.gain > self.tol * jnp.abs(self.objective) + rounding) & self.movable

    def _outruns_the_model(self, newton: NewtonEstimate) -> Array:
        """The step multiplies an entry, so it may be short only for the curvature of an edge.

        It is then taken, and the next test shows whether that curvature has stayed.
        """
        unproved = self.leaves_an_edge | ~self.old.multiplied
        return self._multiplies(newton) & unproved & ~self.is_last

    def _multiplies(self, newton: NewtonEstimate) -> Array:
        size = jnp.abs(self.iterate.x)
        return jnp.any((size > 0) & (jnp.abs(newton.trial.x) > EDGE_GROWTH * size))

    def _may_hide_a_fall(self, newton: NewtonEstimate) -> Array:
        """Along a flat direction, a slope that is lost in rounding could gain as much as f is.

        Nothing is left to gain if f is itself rounding error. A quadratic's direction stays flat,
        so there it is enough to have gained far more already. Any other f can have a faint
        curvature from the last digits of x alone, which then bounds nothing. And it is flat
        without having a minimum where x has slid towards an asymptote.
        """
        size, rounding = jnp.abs(self.objective), self.found.value_rounding
        noise = self._objective_noise(newton)
        if self.problem._quadratic:
            objective_scale = HIDDEN_SHARE * jnp.maximum(size, self.first - self.objective)
            noise = jnp.where(self.old.error <= self.limits.small, noise, 0)
        else:
            objective_scale = jnp.where(self._is_flat(newton), HIDDEN_SHARE, 1) * size
            size -= newton.trial.gain.clip(0)
        return (
            self._may_be_flat(newton)
            & ((rounding > objective_scale) | self.old.sliding)
            & (size > SAFETY * noise + self.eps * rounding)
        )

    def _outgrew_its_precision(self, newton: NewtonEstimate) -> Array:
        """x has grown until the rounding of f rivals all that was gained, so any slope is lost."""
        rounding, first = self.found.value_rounding, self.first
        measured = jnp.minimum(rounding, SAFETY * self._objective_noise(newton))
        rounding = jnp.where(self._is_flat(newton) & (self.old.lowest < 0), rounding, measured)
        gain = jnp.abs(first - self.objective) + 4 * ROUNDING * self.eps * jnp.abs(first)
        grown = self.found.size > self.old.start.size
        return grown & (self.tol > 0) & (SAFETY * rounding > gain)

    def _fell_along_a_ray(self, newton: NewtonEstimate) -> Array:
        """x outgrew its precision along a flat direction, and f fell below zero beyond noise."""
        rounding, lowest = self.found.value_rounding, self.old.lowest
        below = (lowest < -rounding) | (lowest < -SAFETY * jnp.abs(self.first))
        # Only a flat direction gets a quadratic's steps damped.
        flat = self._is_flat(newton) | ((newton.damping > 0) & self.problem._quadratic)
        return self._outgrew_its_precision(newton) & flat & below

    def _ran_to_infinity(self) -> Array:
        """The objective fell until it was out of range, or until x was.

        The method's estimate is NaN then. Newton steps go on while f is not far below zero, since
        a solution in raw units can be of any size.
        """
        first, objective = self.first, self.objective
        escaped = jnp.isnan(self.iterate._estimate) & (objective < first)
        escaped |= (self.found.size > self.iterate._limit) & (objective < -jnp.abs(first))
        return escaped | (-objective > infinity_from(jnp.abs(first)))

    def _is_flat(self, newton: NewtonEstimate) -> Array:
        """Whether the Hessian has a direction of no curvature."""
        return self._may_be_flat(newton) if self.problem._quadratic else newton.softest == 0

    def _may_be_flat(self, newton: NewtonEstimate) -> Array:
        """Whether a direction has no curvature, or one that the last digits of x may cause.

        It is remembered while x stays stationary, since a step that is all noise may not show it.
        """
        if self.problem._quadratic:
            return self.old.flat | (newton.softest == 0)
        return self.old.flat | (newton.softest < FAINT * self.eps)

    def _objective_noise(self, newton: NewtonEstimate) -> Array:
        """A sample of the noise in f. For a quadratic, it is the change since the last test."""
        if self.problem._quadratic:
            return jnp.abs(self.objective - self.old.last)
        return newton.trial.noise

    def _method_is_through(self) -> Array:
        """Whether a method that knows the distance left has stopped halving it.

        Tiny entries can be on their way when neither the objective nor the residual shows it.
        """
        estimate, target = self.iterate._estimate, self.iterate._target
        settling = (ROUNDING * self.eps < estimate) & (estimate < self.old.estimate / 2)
        over = self.is_first | self.is_last | self.refused | (self.stuck & ~settling)
        return over | (estimate <= jnp.maximum(target, ROUNDING * self.eps))

    def _stalled(self, idle: Array) -> Array:
        """Newton steps lead nowhere, or the method's own are refused or have come to rest."""
        futile = (idle >= NEWTON_PATIENCE) & (self.tol > 0)
        if self.nature.newton:
            return futile | ((self.iterate.steps == self.old.steps) & (self.tol == 0))
        at_rest = (self.iterate._estimate <= ROUNDING * self.eps) & (self.tol > 0)
        halted = (self.iterate.steps == self.old.steps) | (at_rest & (idle >= PATIENCE))
        return jnp.where(self.stationary & self.movable, futile, halted)
