"""One Newton step on the augmented Lagrangian, with a line search.

    merit(x) = f(x) + g(x) + min over p of h(p) + r |c(x) + anchor / r - p|^2 / 2

It is the step of `AugmentedLagrangian`, and for every method the attempt to refute a solution.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpgd._engine.stationarity import ROUNDING
from jaxpgd._engine.terms.step import Move, Standing
from jaxpgd._engine.terms.system import System, least_damping
from jaxpgd._linalg.reductions import peak
from jaxpgd._linalg.vectors import all_finite, divide, dot, select
from jaxpgd._tracing.control_flow import while_loop

_LONGEST = 4  # step, beside the size of x
_SUFFICIENT = 1e-4  # Armijo's share of the forecast
_SWAMPED = 100  # times the merit's rounding, which cancellation inside f may reach
_TO_THE_EDGE, _NEAR = 0.9, 1e-3  # the share of the way after a setback, above this error
_MOST_TRIALS = 30
_DEPTH = 1e-4  # to which the step is solved for, to refute a point
_FORCING = 0.1  # and for a step without a factor
_REFINEMENTS, _MOST_PRODUCTS = 30, 500  # with a factor, and without
_AGREEMENT = 0.2  # between what a step finds and its forecast
_LEVEL = 64  # a curvature below this many eps is no evidence


class Aim(NamedTuple):
    """Which augmented Lagrangian a step is on."""

    anchor: Array
    weights: Array
    damping: Array

    @classmethod
    def refuting(cls, at: Standing) -> "Aim":
        """The one whose step is nearest to Newton's on the optimality conditions."""
        eps = at.model.eps
        boost = eps ** (-1 / 3) if at.model.dense else 1
        least = jnp.full_like(at.scales.energy, least_damping(eps))
        return cls(at.found.y, boost * at.scales.firmness, least)


class Outcome(NamedTuple):
    """What a method may learn from a step."""

    estimate: Array  # of the multipliers, at the new point
    decrement: Array  # the merit's fall, had it been its model
    damping: Array  # that was needed


class _Trial(NamedTuple):
    x: Array
    point: Array
    estimate: Array
    rise: Array
    slope: Array  # at the end of the move, times its length
    share: Array  # of this trial if it is good, and else of the next
    turn: Array  # a term in the square of the share, which follows the curvature of c
    good: Array
    trials: Array


def newton_step(at: Standing, aim: Aim) -> tuple[Move, Outcome]:
    """The step. If the point is `on_trial`, it is solved for to the last digit."""
    model, local, scales, eps = at.model, at.local, at.scales, at.model.eps
    rows = local.image, aim.anchor, (at.found.point, at.found.y)
    sharpness = jnp.minimum(divide(_SWAMPED * eps, at.found.error, 1), 1)
    system = System(model, local, scales, *rows, aim.weights, aim.damping, sharpness)
    slope = system.gradient + system.normal

    # Products can tell a curvature far below the damping that the factor needs.
    unshifted = at.on_trial & (system.damping < eps**0.25) & model.dense
    damping = jnp.where(unshifted, eps**1.5, system.damping)
    depth: ArrayLike
    if model.dense:
        depth, most = _DEPTH, jnp.where(at.on_trial, _REFINEMENTS, 1)
    else:
        depth = jnp.where(at.on_trial, _DEPTH, _FORCING).astype(slope.dtype)
        most = jnp.where(at.on_trial, at.budget, _MOST_PRODUCTS)
    solved = system.iterate(system.reduced(-slope), depth, most, damping)
    w = jnp.where(jnp.isfinite(solved.x), solved.x, 0)
    d = system.J(w) - system.steps * slope
    decrement = -dot(slope, d) / 2

    end, noise = _search(at, aim, system, w, d)
    share = jnp.where(end.good, end.share, 0)
    # The linearised estimate is free of the second-order error, which large weights magnify.
    predicted = system.estimate + system.penalised(local.push(d))
    y = model.subgradient(end.point, local.y + share * (predicted - local.y), scales.firmness)[1]
    x, y, estimate = select(end.good, (end.x, y, end.estimate), (local.x, local.y, system.estimate))
    # Noise would seldom bear out a forecast, of the merit or of its slope.
    forecast = decrement * share * (2 - share)
    agrees = jnp.abs(end.rise + forecast) < _AGREEMENT * forecast
    gain = jnp.where(end.good, jnp.maximum(-end.rise - jnp.where(agrees, 0, noise), 0), 0)
    curved = (share == 1) & (jnp.abs(end.slope) < _AGREEMENT * decrement)
    flat = (decrement <= _LEVEL * eps * dot(scales.stiffness * d, d)) & ~curved
    move = Move(x, y, share, gain, flat, solved.steps + end.trials)
    needed = jnp.where(solved.broken, 8 * jnp.maximum(system.damping, eps**0.25), system.damping)
    return move, Outcome(estimate, decrement, needed)


def _search(at: Standing, aim: Aim, system: System, w: Array, d: Array) -> tuple[_Trial, Array]:
    """The end of a search along an arc of proxes, and the rounding error of the merit."""
    model, local, x, eps = at.model, at.local, at.local.x, at.model.eps

    def parts(value: Array, x: Array, point: Array, estimate: Array) -> Array:
        envelope = dot(estimate, estimate / aim.weights) / 2
        return jnp.concatenate([value[None], envelope[None], model.penalties(x, point)])

    first = parts(local.value, x, system.point, system.estimate)
    rows = jnp.abs(local.image) + local.push.terms(x) + jnp.abs(aim.anchor) / aim.weights
    sizes = dot(jnp.abs(local.gradient), jnp.abs(x)) + dot(jnp.abs(system.estimate), rows)
    noise = ROUNDING * eps * (jnp.sum(jnp.abs(first)) + sizes)
    length = peak(d / at.scales.sizes)
    # On an edge of g, such as a bound of 0, the rows may lose all their slope.
    wary = (at.setbacks > 0) & (at.found.error > _NEAR) & model.solving & model.terms.first._convex
    follows = model.dense and not model.terms.affine

    def attempt(old: _Trial) -> _Trial:
        t = old.share
        v = x + t * (w - system.steps * system.gradient + t * old.turn)
        new = model.terms.first_prox(v, t * system.steps)
        new = jnp.where(wary, x + _TO_THE_EDGE * (new - x), new)
        value, gradient, image, pull = model.first_order(new)
        point, estimate = model.subgradient(image, aim.anchor, aim.weights)
        gradient += pull(estimate)
        rise, move = jnp.sum(parts(value, new, point, estimate) - first), new - x
        before, after = (dot(g + system.normal, move) for g in (system.gradient, gradient))
        blur = dot(system.blur, jnp.abs(image - local.image)) / 4
        # Where rounding swamps the difference of the values, the slopes decide.
        level = (
            (rise <= _SWAMPED * noise)
            & (after <= blur - 0.9 * before)
            & (-before < _SWAMPED * noise)
        )
        good = (rise < jnp.minimum(_SUFFICIENT * before, 0) - noise) | level
        good |= (t * length <= ROUNDING * eps) & (rise <= _SWAMPED * noise)
        good &= jnp.isfinite(rise) & all_finite(gradient)
        shorter, turn = (
            t * jnp.minimum(_cut(rise, before, after, noise), jnp.where(old.trials < 2, 0.9, 0.5)),
            old.turn,
        )
        if follows:
            unforeseen = system.penalised(image - local.image - local.push(move))
            found = system.approximate(system.J(-local.pull(unforeseen)))
            turns = (old.trials == 0) & (peak(found / at.scales.sizes) < t * length)
            turn = jnp.where(turns, found / (t * t), turn)
            shorter = jnp.where(turns, t, shorter)
        share = jnp.where(good, t, shorter)
        return _Trial(new, point, estimate, rise, after, share, turn, good, old.trials + 1)

    share, no = _LONGEST / jnp.maximum(length, _LONGEST), jnp.array(False)
    start = _Trial(x, system.point, system.estimate, noise, noise, share, 0 * w, no, jnp.int32(0))
    going = lambda trial: ~trial.good & (trial.trials < _MOST_TRIALS) & at.found.finite
    return while_loop(going, attempt, start), noise


def _cut(rise: Array, before: Array, after: Array, noise: Array) -> Array:
    """The share of a failed trial to try next, given the slopes at its ends.

    The merit is taken to be linear up to a kink, where a row comes into play, and quadratic beyond.
    To stop short of the kink would leave the next step as blind to that row as this one.
    """
    width = jnp.clip(divide(2 * (rise - before), after - before), 0, 1)
    least = 1 - width * divide(after, after - before)
    known = (after > 0) & (before < 0) & (rise > noise) & jnp.isfinite(rise + after)
    return jnp.where(known, jnp.maximum(least, 1e-3), 0.3)
