"""The Newton step: the minimiser of the model, by semismooth Newton on one face after another.

The steps are Newton's on the model's forward-backward envelope. Full steps change many active
constraints at once and usually end in a few faces, but they can cycle. When they stop lowering the
envelope, the iteration returns to its best point and goes on with line searches. Where the model
has no minimum on a face, it is damped, as by Levenberg and Marquardt.

A move d is kept as a `pair`: stacked with H d, so that a point on a line costs no product.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpgd._base.module import PyTree
from jaxpgd._engine.proximal.model import Model
from jaxpgd._engine.proximal.residual import Stationarity, proximal_move
from jaxpgd._engine.proximal.system import Goal
from jaxpgd._linalg.reductions import peak, total, totals
from jaxpgd._linalg.vectors import divide, select, stack
from jaxpgd._tracing.packing import run_if, while_loop

_WATCHDOG = 5  # full steps in a row that may fail to lower the envelope
_MOST_TRIPS = 100, 40  # with a factor, and without
_OVERSHOOT = 0.1  # of the envelope's first slope along a line, which a point may have upwards
_RADIUS = 8  # times x: how far a step goes along a direction with no curvature


class Request(NamedTuple):
    """What the step is for."""

    wanted: Array
    testing: Array  # the step is to estimate the error, and so is solved for however small it is
    damping: Array  # relative to the largest curvature
    forcing: ArrayLike  # the factor by which to cut the model's residual
    momentum: ArrayLike  # the most steps that a guess may take
    goal: Goal  # for each linear solve; its `max_steps` bounds them all together too


class Guess(NamedTuple):
    """A move to start from."""

    pair: Array
    suffices: Array  # it has cut the residual as far as was asked
    products: Array


class NewtonStep(NamedTuple):
    """The step, and what was learned on the way."""

    move: Array
    hvp: Array  # H move
    landing: Array  # of a proximal-gradient step on the model from there, which is feasible
    warm: PyTree
    length: Array  # relative to x
    promised: Array  # the model's fall, or a little less
    damping: Array
    solved: Array  # it is the minimum of the model with that damping
    softest: Array  # curvature on the last face, beside the largest; 0 along a flat direction
    products: Array


class _NewtonDirection(NamedTuple):
    """What one solve of the Newton system leaves."""

    pair: Array  # the direction
    slope: Array  # of the envelope along it
    damping: Array
    softest: Array
    unsolved: Array
    products: Array


class _FaceIteration(NamedTuple):
    origin: Array  # a pair
    line: _NewtonDirection
    length: Array  # of the step along the line
    best: Array  # a pair, stacked with its landing
    lowest: Array  # envelope, and infinite before the first
    failures: Array
    warm: PyTree
    trips: Array
    solved: Array
    going: Array


class _ModelPoint:
    """The damped model at a move that need not be feasible, reached along a `line`."""

    def __init__(
        self, model: Model, found: Stationarity, pair: Array, line: _NewtonDirection, warm: PyTree
    ) -> None:
        self.model, self.found, self.pair, self.line = model, found, pair, line
        (d, hvp), x, root, eps = pair, model.x, model.root, model.problem._eps
        share = 1 / (1 + line.damping)
        step, gradient = share * model.step, model.gradient + hvp + line.damping * d / model.step
        pull = step * gradient
        forward = x + (d - pull)
        if model.problem._entrywise:  # A pull that is lost in rounding still frees an entry.
            forward -= jnp.where(forward == x + d, jnp.sign(pull) * 2 * eps * jnp.abs(forward), 0)
        prox = lambda z: model.prox(z, share, warm)
        self.landing, jacobian, self.warm = jax.linearize(prox, forward, has_aux=True)
        self.residual, exact = proximal_move(model, d, step, gradient, forward, self.landing)
        self.system = model.system(jacobian, share, line.damping)

        # The gradient's rounding errors are data to the model, which can be solved beyond them.
        exact |= False if self.system.slopes is None else self.system.slopes == 0
        self.rounding = found.move_rounding + 2 * eps * jnp.abs(d)
        own = 2 * eps * (jnp.abs(d) + jnp.abs(pull) + jnp.abs(model.step * model.gradient))
        weights, r = self._slope_weights(line.pair), self.residual
        self.size, self.noise, self.own_noise, smooth, self.slope, self.curvature = totals(
            jnp.abs(r) / root,
            self.rounding / root,
            jnp.where(exact, own, self.rounding) / root,
            d * (model.gradient + gradient) / 2 + r * (gradient + r / (2 * step)),
            r * weights,
            -(jacobian(step * weights) + line.pair[0]) * weights,
        )
        self.envelope = smooth + model.problem.penalty(self.landing)

    def is_past_the_minimum(self) -> Array:
        """Whether the envelope rises along the line. Its slope keeps digits that values lose."""
        rises = self.slope > -_OVERSHOOT * self.line.slope
        return rises & (self.line.slope < 0) & (self.size > self.own_noise)

    def shortened(self, length: Array) -> Array:
        """The envelope's slope is piecewise linear, so Newton's method finds its zero."""
        shorter = length - self.slope / self.curvature
        return jnp.where((shorter > 0) & (shorter < length), shorter, length / 4)

    def next_line(self, request: Request) -> _NewtonDirection:
        """The Newton direction on this face. If the model has no minimum there, more damping."""
        model, scale, old, eps = self.model, self.found.scale, self.line, self.model.problem._eps
        answer = self.system.solve(self.residual, self.rounding, request.goal)
        pair = stack([answer.x, model.product(answer.x)])
        slope, length = totals(
            self.residual * self._slope_weights(pair), jnp.abs(answer.x) / model.root
        )
        falls_on = answer.flat & ~answer.consistent
        indefinite = ~answer.definite & ~request.testing  # A test leaves that to the true products.
        swamps_x = eps**0.5 * length > model.x.size * scale + self.size
        least = self.size / (_RADIUS * (scale + self.size))
        least = jnp.where(answer.definite, least, jnp.maximum(least, eps**0.5))
        damps = (falls_on | indefinite | swamps_x) & jnp.isfinite(slope)
        return _NewtonDirection(
            pair,
            slope,
            jnp.where(damps, jnp.maximum(10 * old.damping, least), old.damping),
            jnp.where(answer.flat, 0, answer.softest),
            ~answer.met & ~answer.flat,
            old.products + answer.products + 1,
        )

    def _slope_weights(self, pair: Array) -> Array:
        """The envelope's slope along a direction is the residual times these."""
        return pair[1] - pair[0] / self.model.step


def newton_step(
    model: Model, found: Stationarity, request: Request, guess: Guess | None
) -> NewtonStep:
    """The step from the model's centre, starting on the face of a `guess`."""
    x, zero = model.x, jnp.zeros((), model.x.dtype)
    none, no, still = jnp.int32(0), jnp.array(False), jnp.zeros((2, x.size), x.dtype)
    first, suffices, guessed = guess or Guess(still, no, none)
    enough = request.forcing * total(jnp.abs(found.move) / model.root)

    def trip(s: _FaceIteration) -> _FaceIteration:
        line, searches, is_first = s.line, s.failures > _WATCHDOG, s.lowest == jnp.inf
        at = _ModelPoint(model, found, s.origin + s.length * line.pair, line, s.warm)
        finite, overshot = (
            jnp.isfinite(at.size),
            searches & (s.length > 0) & at.is_past_the_minimum(),
        )
        noise = jnp.where(line.softest > 0, at.own_noise, at.noise)
        small = (at.size <= jnp.maximum(noise, enough)) | suffices
        solved = small & ~(request.testing & is_first)
        lower = finite & ~overshot & (is_first | searches | small | (at.envelope < s.lowest))
        failures = jnp.where(searches, s.failures, jnp.where(lower, 0, s.failures + 1))
        cycles = ~searches & (failures > _WATCHDOG)
        going = finite & ~solved & (s.trips < _MOST_TRIPS[model.matrix is None])
        going &= line.products < request.goal.max_steps

        new = run_if(going & ~overshot & ~cycles, lambda _: at.next_line(request), line)
        damped = new.damping > line.damping  # That is another model, with an envelope of its own.
        best = jnp.where(lower, stack([*at.pair, at.landing]), s.best)
        lowest = jnp.where(lower, jnp.fmin(at.envelope, jnp.finfo(x.dtype).max), s.lowest)
        return _FaceIteration(
            jnp.where(overshot, s.origin, jnp.where(cycles | damped, best[:2], at.pair)),
            new,
            jnp.where(overshot, at.shortened(s.length), jnp.where(cycles | damped, 0, 1)),
            best,
            jnp.where(damped, jnp.inf, lowest),
            failures,
            select(finite, at.warm, s.warm),
            s.trips + 1,
            solved,
            going,
        )

    line, best = (
        _NewtonDirection(still, zero, request.damping, zero + 1, no, none),
        stack([*still, x]),
    )
    start = _FaceIteration(
        first, line, zero, best, zero + jnp.inf, none, found.warm, none, no, request.wanted
    )
    end = while_loop(lambda s: s.going, trip, start)
    (move, hvp, landing), line = end.best, end.line
    # A step that was cut short counts as long as the last one that it tried, if that was longer.
    length = peak(jnp.fmax(jnp.abs(move), jnp.abs(end.origin[0])) / model.root)
    # Each bounds the fall: the first misses the curvature of h, and the second a change of face.
    falls = totals(
        move * (hvp / 2 + line.damping * move / model.step), move * found.move / model.step / 2
    )
    return NewtonStep(
        move,
        hvp,
        landing,
        end.warm,
        divide(length, found.scale, length > 0),
        jnp.maximum(jnp.maximum(*falls), 0),
        line.damping,
        end.solved & ~(line.unsolved & (model.matrix is not None)),
        line.softest,
        line.products + guessed,
    )
