"""The second half of the test behind `success`: an attempt to find a better point.

A small residual leaves an error as large as the condition number makes it. So this solves for the
Newton step, from Hessian products, and evaluates the objective along it. The step's length
estimates the error. Where rounding could matter, it is measured: f and its gradient are taken again
at points that differ from x in their last digits alone.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpgd._base.module import PyTree
from jaxpgd._contracts.method import Iterate
from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.curvature import DENSE_SIZE, among, rough_curvature
from jaxpgd._engine.linearization import Linearization
from jaxpgd._engine.stationarity import CANCELLATION, ROUNDING, Stationarity
from jaxpgd._linalg.probes import probe_row, probes
from jaxpgd._linalg.reductions import peaks, totals
from jaxpgd._linalg.vectors import divide, select
from jaxpgd._tracing.control_flow import run_if, while_loop

_JITTER = 4  # in units of eps
_SAMPLES = 4  # of the rounding errors
_FACES = 3  # that the Newton step may pass through
_SAME_FACE = 0.01  # the most that the prox's Jacobian changes on one face
_LEAST_PRODUCTS, _MOST_PRODUCTS = DENSE_SIZE, 1000  # between them, as many as the solve took
_TINY_SIZE = 16  # up to which it costs nothing to solve for the step to the last digit
_SURE = 8  # standard deviations
_LEVEL = 64  # a curvature below this many eps is no evidence
_ABOVE_NOISE = 8  # an objective that is not this many times its rounding error counts as zero
_FAINT = 1e5  # nor is one below this many eps^2, for least squares
_DEPTH = 3e-5  # to which a larger one is solved for, at the default `tol` of either dtype
_STRIDE = 4.0  # between the lengths that the search tries
_MOST_TRIALS = 12  # in either direction


class Thresholds(NamedTuple):
    """Errors, relative to x, that mean something at a given `tol`."""

    negligible: Array  # a move that `tol` explains, whatever it gains
    small: Array  # one that is worth taking only if it gains
    tolerable: Array  # the most that a success may be off

    @classmethod
    def of(cls, problem: Problem, tol: Array) -> "Thresholds":
        """The thresholds for this tolerance. None is below what the dtype can attain."""
        negligible = jnp.maximum(tol ** (4 / 3), 2 * _JITTER * problem._eps)
        tol = jnp.maximum(tol, problem._default_tol)
        return cls(negligible, tol**0.75, tol**0.5)


class Evidence(NamedTuple):
    """What the attempt found."""

    error: Array  # of x, relative
    lenient: Array  # the same, allowing for cancellation inside f
    scatter: Array  # the error that the gradient's rounding alone would leave, likewise
    noise: Array  # in f, counting a slope that may be noise
    x: Array  # the best point found
    warm: PyTree
    moved: Array  # whether that is another point, and no higher
    lower: Array  # whether it is lower by more than `tol` and rounding explain
    murky: Array  # whether rounding could hide a gain as large as the objective
    dim: Array  # whether there is a direction whose curvature is unknown

    @classmethod
    def none(cls, iterate: Iterate) -> "Evidence":
        """Nothing against the iterate."""
        zero, no = jnp.zeros((), iterate.x.dtype), jnp.array(False)
        return cls(zero, zero, zero, zero, iterate.x, iterate.warm, no, no, no, no)


class _Step(NamedTuple):
    """The Newton step."""

    move: Array
    bent: Array  # H move
    error: Array  # the move, less what it owes to directions along which f is flat
    energy: Array  # of the error: twice what the model gains by it
    onward: Array  # a direction in which the objective may go on falling
    slope: Array  # of the fall
    flat: Array  # whether that direction has no curvature
    softest: Array  # of the curvatures that were met, beside the largest
    doubt: Array  # the rounding error that the solve adds to the slope


class _Trial(NamedTuple):
    x: Array
    warm: PyTree
    gain: Array  # by the values
    foreseen: Array  # by the gradients at both ends
    falling: Array  # whether the objective still falls there


def refute(
    problem: Problem, iterate: Iterate, found: Stationarity, tol: Array, noisy: Array, dim: Array
) -> Evidence:
    """Look for a better point than the iterate. If f may be `noisy` there, measure that too.

    `dim` is what an earlier attempt found.
    """
    near = _Neighbourhood(problem, iterate, found, tol)
    step = near.newton_step()
    best, beyond = near.search(step)
    moved, move = best.gain > -jnp.inf, jnp.abs(best.x - iterate.x)
    counts = moved & (near.length(move) > near.limits.negligible)
    excess = jnp.where(counts, jnp.minimum(best.gain, best.foreseen) - near.explained, 0)
    dim = near.is_dim(step, dim)
    murky = dim & (found.rounding > jnp.abs(near.objective))
    noise, share, slides = near.rounding_errors(step, noisy | murky | (excess > 0))
    murky &= jnp.abs(near.objective) > _ABOVE_NOISE * noise

    # There is no step if f has no gradient just outside the set.
    known = lambda v: jnp.where(jnp.isnan(v), 0, jnp.abs(v))
    scatter = known(share * step.error)
    error = jnp.maximum(jnp.maximum(known(step.error), scatter), jnp.where(beyond, move, 0))
    lenient, scatter = (jnp.maximum(v - found.scales.blur, 0) for v in (error, scatter))
    error, lenient, scatter = map(near.length, (error, lenient, scatter))
    error, lenient = (jnp.where(slides, jnp.inf, v) for v in (error, lenient))
    lower, noise = excess > 2 * noise, jnp.maximum(noise, near.level_fall(step))
    return Evidence(error, lenient, scatter, noise, best.x, best.warm, moved, lower, murky, dim)


class _Neighbourhood:
    """The problem near the iterate, with one step S for each entry if the operator allows it."""

    def __init__(self, problem: Problem, iterate: Iterate, found: Stationarity, tol: Array) -> None:
        self.problem, self.iterate, self.found, self.x = problem, iterate, found, iterate.x
        self.limits, self.eps = Thresholds.of(problem, tol), problem._eps
        # At x itself, the method may have cancelled the gradient with its rounding errors.
        _, self.gradient, self.hessian = problem._second_order(self._jittered(jnp.int32(_SAMPLES)))
        self.curvature = rough_curvature(problem, iterate, self.gradient, self.hessian, found.step)
        self.step, self.penalty = self.curvature.step, problem.penalty(self.x)
        h = jnp.where(jnp.isnan(self.penalty), 0, self.penalty)
        self.rounding = ROUNDING * self.eps * (jnp.abs(found.value) + jnp.abs(h))
        self.objective = found.value + h
        self.explained = tol * jnp.abs(self.objective) + self.rounding
        self.weights = 1 / jnp.sqrt(self.step)
        (self.size,) = peaks(self.weights * (jnp.abs(self.x) + found.scales.vanished))

    def length(self, move: Array) -> Array:
        """The length of a move beside x, with each entry in the units of its own curvature."""
        return divide(peaks(self.weights * move)[0], self.size)

    def newton_step(self) -> _Step:
        """The minimiser of the quadratic model, found on one face after another."""
        problem, x = self.problem, self.x
        probe = probes(1, x.size, x.dtype)[0] + jnp.zeros_like(x)
        most = jnp.clip(self.iterate.evaluations, _LEAST_PRODUCTS, _MOST_PRODUCTS)

        def on_a_face(
            carry: tuple[_Step, Array, Array, Array],
        ) -> tuple[_Step, Array, Array, Array]:
            old, face, k, _ = carry
            pull = self.step * (self.gradient + old.bent)
            forward = x + (old.move - pull)
            prox = lambda z: problem.prox_from(z, self.step, self.iterate.warm)[0]
            landing, jacobian = jax.linearize(prox, forward)
            # A free entry keeps the digits of a step that is far smaller than itself.
            residual = jnp.where(landing == forward, -pull, (landing - x) - old.move)
            system = functools.partial(Linearization, jacobian, like=x, operator=problem._operator)
            image = system(self.curvature).jacobian(probe)
            changed = (k == 0) | (peaks(image - face)[0] > _SAME_FACE)

            def onwards(old: _Step) -> _Step:
                moving = (image != 0) | (residual != 0)
                linear = system(among(problem, self.curvature, self.hessian, moving))
                found, energy = linear.explore(residual, self._depth(), jnp.where(changed, most, 0))
                move, error = old.move + found.furthest, old.error + found.settled
                onward, force = jnp.where(found.flat, found.direction, move), residual / self.step
                slope, mass = totals(onward * force, residual * force)
                terms = jnp.where(landing == forward, 0, jnp.abs(x) + jnp.abs(pull))
                terms += jnp.sqrt(mass * self.step)
                (doubt,) = totals(_JITTER * self.eps * terms * jnp.abs(onward) / self.step)
                found_move = move, self.curvature.product(move), error, old.energy + energy
                return _Step(*found_move, onward, slope, found.flat, found.softest, doubt)

            new = run_if(changed, onwards, old)
            again = changed & ~new.flat & (self.length(new.error) <= self.limits.tolerable)
            return new, image, k + 1, again & (k + 1 < _FACES)

        zero, nothing = jnp.zeros_like(x), jnp.zeros((), x.dtype)
        none = _Step(
            zero, zero, zero, nothing, zero, nothing, jnp.array(False), nothing + 1, nothing
        )
        return while_loop(lambda c: c[3], on_a_face, (none, zero, jnp.int32(0), jnp.array(True)))[0]

    def search(self, step: _Step) -> tuple[_Trial, Array]:
        """The best point, and whether it lies beyond the step.

        Sharp curvature can flatter a point, as on a smoothed kink. So the first trial is a
        tolerable error further on, and the next ones further still while the objective falls. If
        it does not, the step is tried, and then shorter ones.
        """
        onward = step.onward * divide(self.limits.tolerable, self.length(step.onward))
        length, gains = (
            self.length(step.move),
            (step.energy / 2 > self.explained) | self._is_level(step),
        )
        worth = length > jnp.where(gains, self.limits.negligible, self.limits.small)

        def attempt(
            carry: tuple[_Trial, Array, Array, Array],
        ) -> tuple[_Trial, Array, Array, Array]:
            best, beyond, k, _ = carry  # k counts outwards from 1, and inwards from 0
            outwards, t = k > 0, _STRIDE ** k.astype(self.x.dtype)
            share, extra = jnp.minimum(t, 1), jnp.where(outwards, t / _STRIDE, 0)
            trial = self._try(share * step.move + extra * onward, share * step.bent)
            no_higher = trial.gain >= -(self.rounding + self.found.rounding)
            gains = (
                jnp.minimum(trial.gain, trial.foreseen) > jnp.maximum(best.gain, 0) + self.explained
            )
            good = no_higher & jnp.where(outwards, trial.falling | gains, trial.foreseen > 0)
            turn = (k == 1) & ~good & worth
            going = turn | ((good == outwards) & (jnp.abs(k) < _MOST_TRIALS))
            k = jnp.where(turn, 0, jnp.where(outwards, k + 1, k - 1))
            return select(good, trial, best), beyond | (outwards & good & trial.falling), k, going

        no, worst = jnp.array(False), jnp.full((), -jnp.inf, self.x.dtype)
        start = _Trial(self.x, self.iterate.warm, worst, worst, no), no, jnp.int32(1), length >= 0
        return while_loop(lambda carry: carry[3], attempt, start)[:2]

    def is_dim(self, step: _Step, before: Array) -> Array:
        """Whether a direction has no known curvature, so that it could hide a gain.

        It is taken for a line of minimisers if f is a quadratic that is otherwise well conditioned.
        One that was dim `before` still is, though a step that is all noise does not show it.
        """
        if not self.problem._quadratic:
            return step.softest < _LEVEL * self.eps
        faint = step.flat | (step.softest < _FAINT * self.eps**2)
        return before | (faint & self._is_softer(step, self.limits.tolerable / _LEVEL))

    def rounding_errors(self, step: _Step, needed: Array) -> tuple[Array, Array, Array]:
        """That of f, that of the step as a share of it, and whether x slides on a flat slope.

        Along the floor of a curved valley, a curvature near eps may come from the last digits of
        x alone. It then bounds nothing, so the slope itself must be lost in rounding.
        """
        x, scales = self.x, self.found.scales
        (unseen,) = totals(jnp.abs(step.onward) * scales.blur / (CANCELLATION * self.step))
        soft = self._is_softer(step, self.eps / self.limits.small)
        level = self._is_level(step)

        def sample(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            k, noise, of_error, of_slope = carry
            value, gradient = self.problem.value_and_grad(self._jittered(k))
            change = gradient - self.gradient
            along_error, onwards = totals(change * step.error, change * step.onward)
            return (
                k + 1,
                jnp.fmax(noise, jnp.abs(value - self.found.value)),
                of_error + jnp.square(divide(along_error, step.energy)) / (2 * _SAMPLES),
                of_slope + jnp.square(divide(onwards, step.slope)) / (2 * _SAMPLES),
            )

        zeros = (jnp.zeros((), x.dtype),) * 3
        start: tuple[Array, ...] = jnp.where(needed | soft | level, 0, _SAMPLES), *zeros
        _, noise, of_error, of_slope = while_loop(lambda carry: carry[0] < _SAMPLES, sample, start)
        # A direction that was chosen by one sample of noise fits it sqrt(n) better than others.
        doubt = (_SURE + 2 * x.size**0.5) * jnp.sqrt(of_slope) + divide(
            step.doubt + unseen, step.slope
        )
        return noise, jnp.sqrt(of_error), level & (doubt < 1)

    def level_fall(self, step: _Step) -> Array:
        """What a level direction would gain over the size of x."""
        return jnp.where(self._is_level(step), divide(step.slope, self.length(step.onward)), 0)

    def _is_level(self, step: _Step) -> Array:
        """Whether f has a slope that matters, along a direction with next to no curvature."""
        level = step.flat | self._is_softer(step, _LEVEL * self.eps)
        return level & (step.slope > self.explained * self.length(step.onward))

    def _is_softer(self, step: _Step, curvature: ArrayLike) -> Array:
        """Whether f bends less than this along the step, beside its largest curvature."""
        return step.energy < curvature * totals(step.error * (step.error / self.step))[0]

    def _depth(self) -> Array:
        """How far to reduce the step's error. A smaller part of the gradient stays unseen."""
        if self.x.size <= _TINY_SIZE:
            return jnp.zeros((), self.x.dtype)
        return _DEPTH * self.limits.tolerable / self.problem._default_tol**0.5

    def _try(self, move: Array, bent: Array) -> _Trial:
        """The feasible point for a move: a proximal step from it, with the model's gradient."""
        problem, x = self.problem, self.x
        forward = x + (move - self.step * (self.gradient + bent))
        new, warm = problem.prox_from(forward, self.step, self.iterate.warm)
        value, gradient = problem.value_and_grad(new)
        move, subgradient = new - x, (forward - new) / self.step
        slope, bend, of_penalty, doubt = totals(
            (gradient + subgradient) * move,
            (gradient - self.gradient) * move,
            subgradient * move,
            _JITTER * self.eps * (jnp.abs(x) / self.step + jnp.abs(gradient)) * jnp.abs(move),
        )
        rise = jnp.where(jnp.isnan(self.penalty), of_penalty, problem.penalty(new) - self.penalty)
        gain = self.found.value - value - rise
        gain = jnp.where(jnp.isfinite(gain + slope), gain, jnp.nan)
        far = self.length(move) > self.limits.tolerable / 2
        return _Trial(new, warm, gain, bend / 2 - slope, far & (-slope > doubt))

    def _jittered(self, k: Array) -> Array:
        """x with other last digits. An entry that the prox holds still may be at the edge of f."""
        x = self.x
        jitter = _JITTER * self.eps * probe_row(k, x.size, x.dtype) * x
        return jnp.where(self.found.held, x, x + jitter)
