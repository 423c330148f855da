"""The search along the Newton step, which also tests the model against the objective.

A trial is a proximal-gradient step from x + t d with the model's gradient, so f is evaluated at
feasible points alone. A straight step along a curved valley ends up its wall, so a poor trial gets
a few gradient steps, as second-order corrections, before t is shortened.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpgd._base.module import PyTree
from jaxpgd._engine.proximal.model import Model
from jaxpgd._engine.proximal.newton import NewtonStep, Request
from jaxpgd._engine.proximal.residual import Stationarity
from jaxpgd._engine.settings import ROUNDING, Thresholds
from jaxpgd._linalg.reductions import totals
from jaxpgd._linalg.vectors import divide, select
from jaxpgd._tracing.packing import while_loop

_SUFFICIENT, _GOOD = 0.1, 0.75  # shares of the promised fall: to be accepted, and to be left alone
_EXACT = 1e-3  # the share of its promise by which a model may err, and still be followed far
_SHORT_STEP = 0.01  # a t at which no step is a leap, since an entry may be near zero by chance
_CORRECTIONS = 8
_STRIDE, _SMALLEST_T, _LARGEST_T = 4, 1e-5, 1e12


class Trial(NamedTuple):
    """A feasible point, and how it compares with the model's centre."""

    x: Array
    warm: PyTree
    length: Array  # t
    gain: Array  # the fall of the objective that values and slopes both confirm
    noise: Array  # in f: how far those two disagree, on a step too short for any other cause
    ratio: Array  # of the fall to what the model promised
    evaluations: Array

    @classmethod
    def none(cls, x: Array, warm: PyTree) -> "Trial":
        """A stand-in for a trial that was not made."""
        one = jnp.ones((), x.dtype)
        return cls(x, warm, one, -jnp.inf * one, 0 * one, -jnp.inf * one, jnp.int32(0))

    @property
    def accepted(self) -> Array:
        """Whether the trial passes Armijo's test of sufficient decrease."""
        return self.ratio >= _SUFFICIENT

    @property
    def exact(self) -> Array:
        """Whether the whole step, with no correction, did at least as the model promised."""
        return (self.ratio >= 1 - _SUFFICIENT) & (self.length == 1) & (self.evaluations <= 2)

    @property
    def faithful(self) -> Array:
        """Whether the whole step did about as the model promised."""
        return (self.ratio >= _GOOD) & (self.length >= 1)


class _LineSearch(NamedTuple):
    trial: Trial
    length: Array
    forward: Array
    corrections: Array
    going: Array


def search(
    model: Model, found: Stationarity, step: NewtonStep, limits: Thresholds, request: Request
) -> Trial:
    """The first trial that is low enough, or else the last.

    Sharp curvature can flatter a point, as on a smoothed kink. So if the step is to test x, the
    first trial is at least a tolerable error away. While the slope stays steep, t grows.
    """
    line, problem = _Trials(model, found, step, limits), model.problem
    one, none = jnp.ones((), model.x.dtype), jnp.int32(0)
    if problem._quadratic:  # The model is exact.
        gain = step.promised - found.value_rounding
        return Trial(step.landing, step.warm, one, gain, 0 * one, one, none)

    def trip(s: _LineSearch) -> _LineSearch:
        old, t = s.trial, s.length
        new, corrected, steep = line.trial(t, s.forward, old.warm)
        beyond, correcting, is_first = t > 1, s.corrections > 0, old.evaluations == 0
        falls_on = new.gain > limits.tolerable**2 * jnp.abs(model.objective)
        useful = jnp.where(
            beyond,
            jnp.where(is_first, falls_on, new.ratio > old.ratio),
            ~correcting | (1 - new.ratio < _GOOD * (1 - old.ratio)),
        )
        usable = useful & (new.ratio > -jnp.inf)
        trial = select(usable, new, old)._replace(evaluations=old.evaluations + 1)
        grows = usable & steep & ~correcting & (t >= 1) & (t < _LARGEST_T) & (new.ratio >= _GOOD)
        corrects = usable & ~beyond & (new.ratio < _GOOD) & (s.corrections < _CORRECTIONS)
        corrects &= problem._operator._convex
        shrinks = ~trial.accepted & (t > _SMALLEST_T)
        following = jnp.where(grows, _STRIDE * t, jnp.where(beyond, 1, t / _STRIDE))
        return _LineSearch(
            trial,
            jnp.where(corrects, t, following),
            jnp.where(corrects, corrected, line.forward(following)),
            jnp.where(corrects, s.corrections + 1, 0),
            grows | corrects | shrinks,
        )

    looks_beyond = request.testing & (step.length > 0)
    t = jnp.where(looks_beyond, jnp.maximum(limits.tolerable / step.length, 1), 1)
    start = _LineSearch(Trial.none(model.x, step.warm), t, line.forward(t), none, request.wanted)
    return while_loop(lambda s: s.going, trip, start).trial


class _Trials(NamedTuple):
    """The trials along one step."""

    model: Model
    found: Stationarity
    step: NewtonStep
    limits: Thresholds

    def forward(self, t: Array) -> Array:
        """What the prox takes to the trial at t."""
        model, share = self.model, jnp.minimum(t, 1)
        gradient = model.gradient + share * self.step.hvp
        return model.x + (t * self.step.move - share * model.step * gradient)

    def trial(self, t: Array, forward: Array, warm: PyTree) -> tuple[Trial, Array, Array]:
        """The trial, the `forward` of its correction, and whether its slope is still steep."""
        model, found, step, limits = self
        problem, x, eps, share = model.problem, model.x, model.problem._eps, jnp.minimum(t, 1)
        new, warm = model.prox(forward, share, warm)
        move, subgradient = new - x, (forward - new) / (share * model.step)
        value, gradient = problem.value_and_grad(new)
        of_f, of_h, first_slope, last_slope, steepness, surge, spread = totals(
            (model.gradient + gradient) * move / 2,
            subgradient * move,
            -found.move / model.step * move,
            (gradient + subgradient) * move,
            jnp.abs(gradient),
            model.root
            * (eps**0.5 * jnp.abs(gradient) - jnp.abs(model.gradient) - jnp.abs(t * step.hvp)),
            jnp.log1p(jnp.abs(divide(move, x))),
        )
        rise = jnp.where(jnp.isnan(model.penalty), of_h, problem.penalty(new) - model.penalty)
        by_values, by_slopes = model.value - value - rise, -(first_slope + last_slope) / 2

        # Slopes keep their digits where values do not, but would miss a hill on a long step.
        rounding = ROUNDING * eps * (jnp.abs(model.value) + jnp.nan_to_num(jnp.abs(model.penalty)))
        distance = t * step.length
        near = distance <= eps ** (1 / 3)
        resolved = jnp.abs(by_values) > rounding + jnp.where(near, found.value_rounding, 0)
        decrease = jnp.where(resolved, by_values, by_slopes)
        ratio = divide(decrease, share * (2 - share) * step.promised, jnp.sign(decrease))
        ratio = jnp.where(~resolved & (distance <= limits.small), jnp.fmax(ratio, 1), ratio)
        # An entry with little effect may be sent onto a plateau, as the others pay for it.
        leap = (spread > x.size * math.log(2)) & (jnp.abs(ratio - 1) > _EXACT)
        steep = (last_slope < _GOOD * first_slope) & (by_slopes > 0)
        ratio = jnp.where(leap & ~steep & (share > _SHORT_STEP), jnp.minimum(ratio, 0), ratio)
        # A gradient that underflowed would pass for a minimum on a run to infinity.
        underflows = (steepness > 0) & (steepness < jnp.finfo(x.dtype).tiny * 2.0**16)
        usable = jnp.isfinite(value) & jnp.isfinite(steepness) & ~underflows
        # Rounding can leave f finite right on a barrier, from which the way back is long.
        usable &= (surge <= 0) | (distance <= limits.small)
        gain = jnp.minimum(by_values, by_slopes) - rounding
        noise = jnp.where(distance <= eps**0.5, jnp.abs(value - model.value - of_f), 0)
        ratio = jnp.where(usable, ratio, -jnp.inf)
        trial = Trial(new, warm, t, gain, noise, ratio, jnp.int32(1))
        return trial, new - share * model.step * gradient, steep
