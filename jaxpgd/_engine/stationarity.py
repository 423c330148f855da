"""The test behind `success`. It depends on the point alone, not on the steps that led there.

Let a = |H| |x| be how much the gradient changes when every entry of x changes by its own size.
A point passes if its gradient, less what the constraints absorb, is below `tol * a` in every
entry: it solves a problem whose data differ by `tol`, whatever the units of f and of each entry.

The Hessian at one point can flatter it, as on a smoothed kink or in a long valley. So a point also
fails if the objective is still falling a relative distance sqrt(tol) down the gradient.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpgd._base.module import PyTree
from jaxpgd._contracts.method import Iterate
from jaxpgd._contracts.operator import Set
from jaxpgd._contracts.problem import Problem
from jaxpgd._linalg.conjugate_gradients import Product
from jaxpgd._linalg.probes import probe_row
from jaxpgd._linalg.reductions import peaks, totals
from jaxpgd._linalg.vectors import divide
from jaxpgd._tracing.control_flow import anywhere, run_if, while_loop


class Stationarity(NamedTuple):
    """What the test found at a point."""

    residual: Array
    lenient: Array  # the residual, allowing for cancellation inside f
    value: Array  # f
    size: Array  # the largest entry of x
    doubt: Array  # how much the gradient that is left could gain over a move as large as x
    rounding: Array  # the same for the gradient's rounding error
    slope: Array  # the largest entry of the gradient
    finite: Array
    step: Array  # near 1/L
    warm: PyTree


class Reference(NamedTuple):
    """The sizes of x and of the gradient at the start, beside which either can be called zero."""

    size: Array
    slope: Array


PROBES = 4


def measure(problem: Problem, iterate: Iterate, start: Reference, tol: Array) -> Stationarity:
    """The relative residual at the iterate."""
    x, warm, step_size = iterate.x, iterate.warm, iterate.step_size
    eps = problem._eps
    radius = jnp.sqrt(tol)
    tol = jnp.clip(jnp.where(tol > 0, tol, 1), 16 * eps, problem._default_tol)
    # The gradient's share of `a`, which gives a linear f a step that rounding can still resolve.
    share = jnp.sqrt(16 * eps / tol)
    value, gradient, hessian = problem._second_order(x)
    size, slope = peaks(x, gradient)
    origin = (size == 0) & (start.size == 0)
    floor = jnp.where(origin, 1, tol * jnp.maximum(size, start.size))
    scale = jnp.abs(x) + floor

    # An entry near zero has no size of its own, so the last probe lends it one. But not against
    # a barrier, where its gradient has not vanished, or where it would shorten a shared step.
    zero = (jnp.abs(x) <= tol * floor) & (jnp.abs(gradient) <= tol * start.slope)
    zero = origin | (zero & (problem._entrywise | (size <= floor)))
    response = _response(hessian, x, size, zero, floor)
    response = jnp.where(jnp.isfinite(response), response, 0) + share * jnp.abs(gradient)

    # Where f is flat, only h can say how long a step is.
    top, (stiffest,), h = size + floor, peaks(response), jnp.abs(problem.penalty(x))
    flat = jnp.where((h > 0) & (h < jnp.inf), top * (top / h), 1)
    longest = jnp.finfo(x.dtype).max / 8
    common = jnp.minimum(divide(top, stiffest, flat), longest)
    reach = lambda scale, a: jnp.where(a > 0, jnp.minimum(scale, longest * a), scale)
    if problem._entrywise:
        step = jnp.minimum(divide(scale, response, common), longest)
        allowed = jnp.where(origin, 0, reach(scale, response))
    else:
        # A fixed point of a non-convex prox is one for shorter steps only.
        step = common if problem._operator._convex else jnp.clip(step_size, common / 8, common)
        allowed = jnp.maximum(common * response, share * reach(top, stiffest))
        allowed = jnp.where(origin, share * share * step * slope, allowed)
    forward = x - step * gradient
    landing, new_warm = problem.prox_from(forward, step, warm)
    # At the longest step, the move of a free entry can be lost in the rounding of x.
    lost = (step == longest) & (landing == forward)
    gap = jnp.abs(jnp.where(lost, step * gradient, landing - x))
    relative = lambda allowed: jnp.where(gap < allowed, gap / allowed, gap != 0)

    noise = 32 * eps / tol
    shrunk = jnp.maximum(noise * start.size / top, 1)
    lenient = 4 * allowed * shrunk + noise * jnp.sqrt(jnp.abs(value)) * jnp.sqrt(step)
    residual, lenient = peaks(relative(allowed), relative(lenient))
    if problem._operator._convex and not problem._operator._iterative:
        # Stretched to twice the radius, unless the rounding of the longer step would reach that.
        # A residual below eps is rounded, perhaps to zero, and would stretch it without limit.
        most = top / (1e3 * eps * common * slope)
        stretch = radius * jnp.minimum(2 / jnp.maximum(residual, eps), most)
        check = lambda _: (
            _descends(problem, x, gradient, stretch * step, new_warm, radius * allowed)
            | _shrinks(problem, x, step, new_warm, radius)
        )
        far = run_if(jnp.minimum(residual, lenient) < radius, check, jnp.array(False))
        residual, lenient = (jnp.maximum(r, jnp.where(far, radius, 0)) for r in (residual, lenient))
    finite = jnp.isfinite(value) & jnp.isfinite(slope) & jnp.isfinite(size)
    extent = jnp.where(zero, 0, jnp.abs(x))
    doubt, rounding = totals(divide(gap, step) * extent, 2 * eps * response * extent)
    return Stationarity(
        residual, lenient, value, size, doubt, rounding, slope, finite, common, new_warm
    )


def _response(hessian: Product, x: Array, size: Array, zero: Array, floor: Array) -> Array:
    """An estimate of |H| |x| from `PROBES` products, and one more for the entries that are `zero`.

    They run in turn, so that those of a zero vector are skipped.
    """

    def probe(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        k, total = carry
        last = k == PROBES
        shift = probe_row(k, x.size, x.dtype) * jnp.where(last, zero * floor, jnp.abs(x))
        image = jnp.abs(hessian(shift))
        return k + 1, total + jnp.where(last, jnp.where(zero, image, 0), image / PROBES)

    first, stop = jnp.where(anywhere(size != 0), 0, PROBES), PROBES + anywhere(jnp.any(zero))
    return while_loop(lambda carry: carry[0] < stop, probe, (first, jnp.zeros_like(x)))[1]


def _descends(
    problem: Problem, x: Array, gradient: Array, step: Array, warm: PyTree, radius: Array
) -> Array:
    """Whether a long step leaves `radius` behind with the objective still falling steeply."""
    step = jnp.where(step < jnp.finfo(x.dtype).max / 8, step, 0)
    move = problem.prox_from(x - step * gradient, step, warm)[0] - x
    bend, pull, outside = totals(
        (problem.grad(x + move) - gradient) * move,
        move * divide(move, step),
        (jnp.abs(move) > radius).astype(x.dtype),
    )
    return (outside > 0) & (bend < pull / 2)


def _shrinks(problem: Problem, x: Array, step: Array, warm: PyTree, radius: Array) -> Array:
    """Whether x is so far out along a flat direction of f that the penalty's pull went unseen."""
    if isinstance(problem._operator, Set):
        return jnp.array(False)
    nearer = problem.prox_from((1 - radius) * x, step, warm)[0]
    before = problem.penalty(x)
    saved = before - problem.penalty(nearer)
    (lost,) = totals(problem.grad(nearer) * (nearer - x))
    return (saved > (radius / 4 + 64 * problem._eps) * jnp.abs(before)) & (lost < saved / 2)
