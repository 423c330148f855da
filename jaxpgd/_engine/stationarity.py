"""The first half of the test behind `success`: a small residual, which is a backward error.

Let a = |H| |x| be how much the gradient changes when every entry of x changes by its own size.
A point passes if its gradient, less what the constraints absorb, is below `tol * a` in every
entry: it solves a problem whose data differ by `tol`, whatever the units of f and of each entry.
The test depends on the point alone, not on the steps that led there.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpgd._base.module import PyTree
from jaxpgd._contracts.method import Iterate
from jaxpgd._contracts.problem import Problem
from jaxpgd._linalg.conjugate_gradients import Product
from jaxpgd._linalg.probes import probe_row
from jaxpgd._linalg.reductions import peaks, totals
from jaxpgd._linalg.vectors import divide
from jaxpgd._tracing.control_flow import anywhere, while_loop

PROBES = 4  # Hessian products that estimate a
# The rounding of one quantity, and of a sum whose terms may cancel, in units of eps.
ROUNDING, CANCELLATION = 16, 32
_LENIENCY = 4  # how far the probes may be off, and the residual with them
_SHORTEST = 1 / 8  # of 1/L: a non-convex prox is tested at the method's own step, down to this


class Reference(NamedTuple):
    """The sizes of x and of the gradient at the start, beside which either can be called zero."""

    size: Array
    slope: Array


class Scales(NamedTuple):
    """What counts as small at a point."""

    size: Array  # the largest entry of x
    floor: Array  # what an entry near zero counts as
    origin: Array  # whether x is zero and always was, so that it has no size at all
    response: Array  # a
    blur: Array  # how far cancellation inside f may misplace each entry

    @property
    def vanished(self) -> Array:
        """The size that x is lent if all of it is near zero, and else nothing."""
        return jnp.where(self.size <= self.floor, self.floor, 0)


class Stationarity(NamedTuple):
    """What the test found at a point."""

    residual: Array
    lenient: Array  # the residual, allowing for cancellation inside f
    sensitivity: Array  # of the residual, to each entry of the gradient
    value: Array  # f
    slope: Array  # the largest entry of the gradient
    finite: Array
    step: Array  # near 1/L
    first_step: Array  # no longer than changes any entry by its own size
    scales: Scales
    rounding: Array  # of f, if its terms are as large as a suggests
    landing: Array  # of the prox
    held: Array  # the entries that it brought back to where they were
    warm: PyTree


def measure(
    problem: Problem, iterate: Iterate, start: Reference, tol: Array, spare: Array | None = None
) -> Stationarity:
    """The relative residual at the iterate. If f is not finite there, the prox projects `spare`."""
    x, eps = iterate.x, problem._eps
    tol = jnp.clip(jnp.where(tol > 0, tol, 1), ROUNDING * eps, problem._default_tol)
    # The gradient's share of a, which gives a linear f a step that rounding can still resolve.
    share = jnp.sqrt(ROUNDING * eps / tol)
    value, gradient, hessian = problem._second_order(x)
    size, slope = peaks(x, gradient)
    finite = jnp.isfinite(value) & jnp.isfinite(slope) & jnp.isfinite(size)
    origin = (size == 0) & (start.size == 0)
    floor = jnp.where(origin, 1, tol * jnp.maximum(size, start.size))

    # An entry near zero has no size of its own, so the last probe lends it one. But not against
    # a barrier, where its gradient has not vanished, or where it would shorten a shared step.
    zero = (jnp.abs(x) <= tol * floor) & (jnp.abs(gradient) <= tol * start.slope)
    zero = origin | (zero & (problem._entrywise | (size <= floor)))
    response = _response(hessian, x, size, zero, floor) + share * jnp.abs(gradient)
    scales = Scales(size, floor, origin, response, jnp.zeros_like(x))

    common = _common_step(problem, x, scales)
    if problem._entrywise:
        step, allowed = _own_steps(x, scales, common)
    elif problem._scaled:
        step, allowed = _fitted_steps(problem, x, gradient, scales, common, share)
    else:
        step, allowed = _shared_step(problem, iterate, scales, common, share, slope)
    forward = x - step * gradient
    if spare is not None:
        forward, step = jnp.where(finite, forward, spare), jnp.where(finite, step, 0)
    landing, warm = problem.prox_from(forward, step, iterate.warm)
    # At the longest step, the move of a free entry can be lost in the rounding of x.
    lost = (step == _longest(x)) & (landing == forward)
    gap = jnp.abs(jnp.where(lost, step * gradient, landing - x))

    # Terms may cancel that are as large as the start's, or as the square root of f suggests.
    unseen = CANCELLATION * eps * jnp.sqrt(jnp.abs(value)) * jnp.sqrt(step)
    shrunk = jnp.maximum(CANCELLATION * eps / tol * start.size / (size + floor), 1)
    relative = lambda allowed: jnp.where(gap < allowed, divide(gap, allowed), gap != 0)
    residual, lenient = peaks(
        relative(allowed), relative(_LENIENCY * allowed * shrunk + unseen / tol)
    )
    (haste,) = peaks(jnp.where(jnp.abs(x) > eps * floor, divide(divide(gap, step), jnp.abs(x)), 0))
    first_step = jnp.where(problem._entrywise & (haste * common > 1), divide(1.0, haste), common)
    held = (landing == x) & (forward != x)
    scales = scales._replace(blur=scales.blur + unseen + scales.vanished)
    (rounding,) = totals(2 * eps * response * jnp.where(zero, 0, jnp.abs(x)))
    return Stationarity(
        residual,
        lenient,
        divide(step, allowed),
        value,
        slope,
        finite,
        common,
        first_step,
        scales,
        rounding,
        landing,
        held,
        warm,
    )


def _response(hessian: Product, x: Array, size: Array, zero: Array, floor: Array) -> Array:
    """An estimate of |H| |x| from `PROBES` products, and one more for the entries that are `zero`.

    They run in turn, so that those of a zero vector are skipped.
    """

    def probe(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        k, total = carry
        last = k == PROBES
        sizes = jnp.where(last, jnp.where(zero, floor, 0), jnp.abs(x))
        image = jnp.abs(hessian(probe_row(k, x.size, x.dtype) * sizes))
        return k + 1, total + jnp.where(last, jnp.where(zero, image, 0), image / PROBES)

    first = jnp.where(anywhere(size != 0), 0, PROBES)
    stop = jnp.where(anywhere(jnp.any(zero)), PROBES + 1, PROBES)
    total = while_loop(lambda carry: carry[0] < stop, probe, (first, jnp.zeros_like(x)))[1]
    return jnp.where(jnp.isfinite(total), total, 0)


def _common_step(problem: Problem, x: Array, scales: Scales) -> Array:
    """max |x| / max a. Where f is flat, only h can say how long a step is."""
    top, h = scales.size + scales.floor, jnp.abs(problem.penalty(x))
    flat = jnp.where((h > 0) & (h < jnp.inf), top * divide(top, h), 1)
    return jnp.minimum(divide(top, peaks(scales.response)[0], flat), _longest(x))


def _own_steps(x: Array, scales: Scales, common: Array) -> tuple[Array, Array]:
    """The step |x| / a for each entry, and the move that a gradient of a would make with it."""
    scale = jnp.abs(x) + scales.floor
    step = jnp.minimum(divide(scale, scales.response, common), _longest(x))
    return step, jnp.where(scales.origin, 0, _reach(scale, scales.response))


def _shared_step(
    problem: Problem, iterate: Iterate, scales: Scales, common: Array, share: Array, slope: Array
) -> tuple[Array, Array]:
    """The same with one step for all entries. The prox's rounding hides moves below a `share`."""
    step = common
    if not problem._operator._convex:  # A fixed point of its prox is one for shorter steps only.
        step = jnp.clip(iterate.step_size, _SHORTEST * common, common)
    widest = _reach(scales.size + scales.floor, peaks(scales.response)[0])
    allowed = jnp.maximum(common * scales.response, share * widest)
    return step, jnp.where(scales.origin, share * share * step * slope, allowed)


def _fitted_steps(
    problem: Problem, x: Array, gradient: Array, scales: Scales, common: Array, share: Array
) -> tuple[Array, Array]:
    """The same with the nearest steps that the operator takes, in whose units its rounding is."""
    step = problem._fit_steps(_own_steps(x, scales, common)[0])
    root = jnp.sqrt(step)
    widest, steepest = peaks((jnp.abs(x) + scales.vanished) / root, root * gradient)
    allowed = jnp.maximum(step * scales.response, share * root * widest)
    return step, jnp.where(scales.origin, share * share * root * steepest, allowed)


def _reach(scale: Array, response: Array) -> Array:
    """step * a, which is `scale` unless the step was cut to stay finite."""
    return jnp.where(response > 0, jnp.minimum(scale, _longest(scale) * response), scale)


def _longest(like: Array) -> float:
    return float(jnp.finfo(like.dtype).max) / 8
