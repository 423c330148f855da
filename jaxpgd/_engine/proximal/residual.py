"""The residual of x = prox(x - S grad f(x)), as a backward error.

a = |H| |x| is how much the gradient changes when every entry of x changes by its own size. If the
gradient, less what h absorbs, is below `tol * a` in every entry, then x solves a problem whose data
differ by `tol`, whatever the units of f and of each entry.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpgd._base.module import PyTree
from jaxpgd._contracts.operator import Set
from jaxpgd._engine.proximal.model import Model
from jaxpgd._engine.settings import CANCELLATION, JITTER, LENIENCY, ROUNDING, SLOPE_ROUNDING
from jaxpgd._linalg.reductions import peaks, totals
from jaxpgd._linalg.vectors import divide


class StartSizes(NamedTuple):
    """The sizes of x and of the gradient at the start, beside which either can be called zero."""

    size: Array
    slope: Array


class Stationarity(NamedTuple):
    """How nearly stationary a point is, and what counts as small there."""

    residual: Array
    lenient: Array  # the residual, allowing for cancellation inside f
    sensitivity: Array  # of the residual, to each entry of the gradient
    move: Array  # of the proximal-gradient step
    landing: Array  # of that step
    warm: PyTree
    finite: Array
    size: Array  # the largest entry of x
    slope: Array  # and of the gradient
    scale: Array  # the size of x in the metric, or the one that it is lent if it is near zero
    x_noise: Array  # how far cancellation inside f may misplace each entry
    move_rounding: Array  # of each entry of `move`
    value_rounding: Array  # what those errors are worth over the size of x, which bounds that of f


def proximal_move(
    model: Model, offset: Array, step: Array, gradient: Array, forward: Array, landing: Array
) -> tuple[Array, Array]:
    """landing - (x + offset), and the entries in which that is free of the rounding of x.

    Where h is smooth, its gradient gives the digits of a move that is far smaller than x.
    """
    problem, pull, plain = model.problem, step * gradient, (landing - model.x) - offset
    if isinstance(problem._operator, Set) or not problem._entrywise:
        return jnp.where(landing == forward, -pull, plain), landing == forward
    try:
        # The sum first: a fused multiply-add would leave a move where the two slopes cancel.
        fine = -step * (gradient + jax.grad(problem.penalty)(landing))
    except (ValueError, TypeError, NotImplementedError):  # A user's h need not have a reverse rule.
        fine = -pull
    agrees = jnp.abs(fine - plain) <= JITTER * problem._eps * (jnp.abs(forward) + jnp.abs(model.x))
    return jnp.where(agrees, fine, plain), agrees


def measure(
    model: Model, start: StartSizes, tol: Array, spare: Array | None = None
) -> Stationarity:
    """The residual at the model's centre. If f is not finite there, the prox projects `spare`."""
    problem, x, gradient, step, root = (
        model.problem,
        model.x,
        model.gradient,
        model.step,
        model.root,
    )
    eps = problem._eps
    tol = jnp.clip(jnp.where(tol > 0, tol, 1), ROUNDING * eps, problem._default_tol)
    # The gradient's share of a, and that of other entries: what rounding makes of them is `tol`.
    share = jnp.sqrt(ROUNDING * eps / tol)
    size, slope, widest, softest = peaks(x, gradient, x / root, jnp.broadcast_to(1 / root, x.shape))
    finite = jnp.isfinite(model.value) & jnp.isfinite(slope) & jnp.isfinite(size)

    pull = step * gradient
    forward = x - pull if spare is None else jnp.where(finite, x - pull, spare)
    steps = step if spare is None else jnp.where(finite, step, 0)
    landing, warm = problem.prox_from(forward, steps, model.warm)
    move, _ = proximal_move(model, jnp.zeros_like(x), step, gradient, forward, landing)

    # An entry near zero has no size of its own, and is lent one. But not against a barrier, where
    # its gradient has not vanished.
    floor = tol * jnp.maximum(size, start.size)
    zero = (jnp.abs(x) <= tol * floor) & (jnp.abs(gradient) <= tol * start.slope)
    vanished = jnp.where(size <= floor, floor, 0)
    own = step * model.response + jnp.where(zero, floor, 0)
    terms = own + jnp.abs(pull)
    allowed = own + share * jnp.abs(pull)
    if not problem._entrywise:  # The prox spreads the rounding of each entry over all.
        terms, allowed = terms + root * widest, jnp.maximum(allowed, share * root * widest)

    # Terms may cancel that are as large as the start's, or as the square root of f suggests.
    unseen = eps * jnp.sqrt(jnp.abs(model.value)) * root
    shrunk = jnp.maximum(CANCELLATION * eps / tol * divide(start.size, size + floor), 1)
    gap = jnp.abs(move)
    relative = lambda allowed: jnp.where(gap < allowed, divide(gap, allowed), gap != 0)
    generous = LENIENCY * allowed * shrunk + CANCELLATION * unseen / tol
    residual, lenient = peaks(relative(allowed), relative(generous))
    (value_rounding,) = totals(SLOPE_ROUNDING * eps * terms * (jnp.abs(x) / step))
    return Stationarity(
        residual,
        lenient,
        divide(step, allowed),
        move,
        landing,
        warm,
        finite,
        size,
        slope,
        widest + vanished * softest,
        CANCELLATION * unseen + vanished,
        SLOPE_ROUNDING * (eps * terms + unseen),
        value_rounding,
    )
