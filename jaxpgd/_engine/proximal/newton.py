"""The Newton step: the minimiser of the model, by semismooth Newton on one face after another.

The steps are Newton's on the model's forward-backward envelope. Full steps change many active
constraints at once and usually end in a few faces, but they can cycle. When they stop lowering the
envelope, the iteration returns to its best point and goes on with line searches. Where the model
has no minimum on a face, it is damped, as by Levenberg and Marquardt.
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
from jaxpgd._linalg.reductions import peak, totals
from jaxpgd._linalg.vectors import divide, select, stack
from jaxpgd._tracing.packing import run_if, while_loop

_PATIENCE = 5  # full steps in a row that may fail to lower the envelope
_MOST_TRIPS = 100, 40  # with a factor, and without
_FINE_TRIPS = 30  # after which a residual within the rounding of the gradient has to do
_RADIUS = 8  # times x: how far a step goes along a direction with no curvature


class Request(NamedTuple):
    """What the step is for."""

    wanted: Array
    testing: Array  # the step is to estimate the error, and so is solved for however small it is
    damping: Array  # relative to the largest curvature
    forcing: Array  # the factor by which to cut the model's residual
    momentum: ArrayLike  # the most steps that a guess may take
    goal: Goal  # for each linear solve


class Guess(NamedTuple):
    """A move to start from."""

    point: Array  # the move, stacked with H times it
    suffices: Array  # it has cut the residual as far as was asked
    products: Array


class NewtonStep(NamedTuple):
    """The step, and what was learned on the way."""

    move: Array
    bent: Array  # H move
    landing: Array  # of a proximal-gradient step on the model from there, which is feasible
    length: Array  # relative to x
    promised: Array  # the model's fall, or a little less
    warm: PyTree
    damping: Array
    solved: Array  # it is the model's minimum
    softest: Array  # curvature on the last face, beside the largest; 0 along a flat direction
    products: Array


class _Line(NamedTuple):
    """What one solve of the Newton system leaves. A vector is stacked with H times it."""

    direction: Array
    slope: Array  # of the envelope along it
    damping: Array
    softest: Array
    unsolved: Array
    products: Array


class _State(NamedTuple):
    origin: Array
    line: _Line
    length: Array  # of the step along the line
    best: Array  # stacked with its landing too
    lowest: Array  # envelope, and infinite before the first
    failures: Array
    warm: PyTree
    trips: Array
    solved: Array
    going: Array


def newton_step(
    model: Model, found: Stationarity, request: Request, guess: Guess | None
) -> NewtonStep:
    """The step from the model's centre, starting on the face of a `guess`."""
    problem, x, root = model.problem, model.x, model.root
    eps, limit = problem._eps, _MOST_TRIPS[model.matrix is None]
    (initial,) = totals(jnp.abs(found.move) / root)

    def trip(s: _State) -> _State:
        line, careful = s.line, s.failures > _PATIENCE
        point = s.origin + s.length * line.direction
        (d, bent), share = point, 1 / (1 + line.damping)
        slopes = model.gradient + bent + line.damping * d / model.step
        pull = share * model.step * slopes
        forward = x + (d - pull)
        if problem._entrywise:  # A pull that is lost in rounding still frees an entry.
            forward -= jnp.where(forward == x + d, jnp.sign(pull) * 2 * eps * jnp.abs(forward), 0)
        prox = lambda z: model.prox(z, share, s.warm)
        landing, jacobian, warm = jax.linearize(prox, forward, has_aux=True)
        residual, exact = proximal_move(model, d, share * model.step, pull, forward, landing)
        system = model.system(jacobian, share, line.damping)

        weights = lambda direction: direction[1] - direction[0] / model.step
        along = weights(line.direction)
        rounding = found.move_rounding + 2 * eps * jnp.abs(d)
        # The gradient's rounding errors are data to the model, which can be solved beyond them.
        exact |= False if system.slopes is None else system.slopes == 0
        fine = 2 * eps * (jnp.abs(d) + jnp.abs(pull) + jnp.abs(model.step * model.gradient))
        size, noise, fine_noise, envelope, slope, bend = totals(
            jnp.abs(residual) / root,
            rounding / root,
            jnp.where(exact, fine, rounding) / root,
            d * (model.gradient + slopes) / 2
            + residual * (slopes + residual / (2 * share * model.step)),
            residual * along,
            -(jacobian(share * model.step * along) + line.direction[0]) * along,
        )
        envelope += problem.penalty(landing)

        # The slope along the line is piecewise linear, so Newton's method finds where it vanishes.
        overshot = careful & (slope > -0.1 * line.slope) & (line.slope < 0) & (s.length > 0)
        overshot &= size > fine_noise
        shorter = s.length - slope / bend
        shorter = jnp.where((shorter > 0) & (shorter < s.length), shorter, s.length / 4)

        noise = jnp.where((line.softest > 0) & (s.trips < _FINE_TRIPS), fine_noise, noise)
        small = size <= jnp.maximum(noise, request.forcing * initial)
        fresh = s.lowest == jnp.inf
        if guess is not None:
            small |= guess.suffices
        solved = small & ~(request.testing & fresh)
        lower = ~overshot & jnp.isfinite(size) & (fresh | careful | small | (envelope < s.lowest))
        failures = jnp.where(careful, s.failures, jnp.where(lower, 0, s.failures + 1))
        going = ~solved & (s.trips < limit) & jnp.isfinite(size)
        going &= line.products < request.goal.max_steps
        returns = ~careful & (failures > _PATIENCE)

        def solve(old: _Line) -> _Line:
            answer = system.solve(residual, rounding, request.goal)
            direction = stack([answer.x, model.product(answer.x)])
            slope, length = totals(residual * weights(direction), jnp.abs(answer.x) / root)
            no_minimum = (answer.flat & ~answer.consistent) | ~(answer.definite | request.testing)
            no_minimum |= eps**0.5 * length > x.size * found.scale + size  # x would be lost in it.
            no_minimum &= jnp.isfinite(slope)
            least = size / (_RADIUS * (found.scale + size))
            least = jnp.where(answer.definite, least, jnp.maximum(least, eps**0.5))
            damping = jnp.where(no_minimum, jnp.maximum(10 * old.damping, least), old.damping)
            unsolved = ~answer.met & ~answer.flat
            products = old.products + answer.products + 1
            softest = jnp.where(answer.flat, 0, answer.softest)
            return _Line(direction, slope, damping, softest, unsolved, products)

        new = run_if(going & ~overshot & ~returns, solve, line)
        # A damped model is a new one, which starts from the best point of the old.
        anew = new.damping > line.damping
        best = jnp.where(lower, stack([d, bent, landing]), s.best)
        return _State(
            jnp.where(overshot, s.origin, jnp.where(returns | anew, best[:2], point)),
            new,
            jnp.where(overshot, shorter, jnp.where(returns | anew, 0, 1)),
            best,
            jnp.where(anew, jnp.inf, jnp.where(lower, jnp.fmin(envelope, huge), s.lowest)),
            failures,
            select(jnp.isfinite(size), warm, s.warm),
            s.trips + 1,
            solved,
            going,
        )

    huge = float(jnp.finfo(x.dtype).max)
    zero, none, no = jnp.zeros((), x.dtype), jnp.int32(0), jnp.array(False)
    still = jnp.zeros((2, x.size), x.dtype)
    first = still if guess is None else guess.point
    line = _Line(still, zero, request.damping, zero + 1, no, none)
    best = jnp.zeros((3, x.size), x.dtype)
    start = _State(
        first, line, zero, best, zero + jnp.inf, none, found.warm, none, no, request.wanted
    )
    end = while_loop(lambda s: s.going, trip, start)
    line = end.line
    products = line.products + (0 if guess is None else guess.products)
    solved = end.solved & ~(line.unsolved & (model.matrix is not None))
    move, bent, landing = end.best
    length = peak(move / root)
    # Each bounds the fall: the first misses the curvature of h, and the second a change of face.
    falls = totals(
        move * (bent / 2 + line.damping * move / model.step), move * found.move / model.step / 2
    )
    sizes = divide(length, found.scale, length > 0), jnp.maximum(jnp.maximum(*falls), 0)
    return NewtonStep(
        move, bent, landing, *sizes, end.warm, line.damping, solved, line.softest, products
    )
