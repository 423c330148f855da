"""How nearly a point meets the optimality conditions, which are the first test behind `success`.

    x = prox_{s g}(x - s (grad f(x) + C' y)),      c(x) = prox_{h / r}(c(x) + y / r).

Each entry of either must hold to `tol` times the terms that make it up, or else to rounding.
What the rows' errors are worth must be below `tol` times the objective, likewise.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpgd._engine.settings import CANCELLATION, ROUNDING
from jaxpgd._engine.terms.model import Local, Model
from jaxpgd._engine.terms.scales import Scales
from jaxpgd._linalg.reductions import peak
from jaxpgd._linalg.vectors import all_finite, divide, dot, norm, signs, stack

_SHRUNK = 0.01  # x, beside the sizes that it came from
_FIRMER = 16  # times, that a constraint holds beyond `tol`, so that `contains` agrees


class Conditions(NamedTuple):
    """What the test found."""

    point: Array  # the image that is nearest to c(x), at which y is a subgradient of h
    y: Array
    objective: Array
    residual: Array  # which `tol` is compared with
    feasible: Array
    error: Array  # the same for all entries together, and so a fair measure of progress
    violation: Array  # the rows' part in it
    gap: Array  # how much y charges for the constraints' violation
    pull: Array  # how much of that a move of x by its own size could mend
    finite: Array
    terms: Array  # the size of those that make up each entry of the gradient


def measure(model: Model, local: Local, scales: Scales, tol: Array, lenient: Array) -> Conditions:
    """The conditions at a point. Once progress has paused, the test is `lenient` about rounding."""
    x, terms, eps = local.x, model.terms, model.eps
    point, y = model.subgradient(local.image, local.y, scales.firmness)
    y = jnp.where(model.solving, y, local.y)  # A search keeps its own weights on the violation.
    stiffness = scales.stiffness + scales.coupling
    steps, gradient = 1 / terms.evened(stiffness, jnp.mean), local.gradient + local.pull(y)
    v = x - steps * gradient
    dual, primal = gradient + (v - terms.first_prox(v, steps)) / steps, local.image - point

    forces, ranges = jnp.sqrt(stiffness) * jnp.sqrt(scales.energy), _ranges(scales)
    made_of = local.hessian.terms(x) + jnp.abs(local.gradient) + local.pull.terms(y)
    own = terms.evened(made_of / forces, jnp.max) * forces
    # An x that has shrunk to nothing keeps the rounding of the sizes that it came from.
    extent = jnp.where(lenient, 1, peak(x / scales.sizes))
    rounding = jnp.where(lenient, max(eps**-0.25, ROUNDING), ROUNDING).astype(x.dtype) * eps
    # Terms may cancel inside f that are as large as its square root suggests.
    unseen = CANCELLATION * eps * jnp.sqrt(jnp.abs(local.value)) * jnp.sqrt(scales.stiffness)
    noise = rounding * (extent + peak(own / forces)) * forces + jnp.where(lenient, unseen, 0)
    of_entries = divide(dual, own + noise / tol, dual != 0)

    fenced = terms.marked(lambda term: term._restricts)
    binding = terms.marked(lambda term: term._restricts and not term.elastic)
    allowed = jnp.where(binding, jnp.minimum(tol, model.problem._default_tol), tol)
    # With a factor, the last digits of the rows cost one step, so they are asked for first.
    allowed = jnp.where(
        model.dense & ~lenient,
        allowed**1.5,
        allowed / jnp.where(fenced, _FIRMER, 1).astype(x.dtype),
    )
    own = terms.evened_rows(local.push.terms(x), jnp.max)
    # A multiplier that has outgrown its weight excuses no violation that matters.
    shift = jnp.minimum(jnp.abs(y) / scales.firmness, eps**-0.5 * ranges)
    grain = eps * (own + jnp.abs(point) + shift)
    grain += jnp.where(peak(x / scales.sizes) < _SHRUNK, rounding / 4, eps / 2) * extent * ranges
    of_rows = divide(primal, (allowed * own + 4 * grain) / tol, primal != 0)
    objective = local.value + jnp.sum(model.penalties(x, point))
    of_value = tol * _worth(model, x, (point, y), primal, grain, tol * jnp.abs(objective))

    finite = jnp.isfinite(objective) & all_finite(dual + local.force) & all_finite(primal)
    violation = peak(primal / ranges)
    return Conditions(
        point,
        y,
        objective,
        jnp.maximum(jnp.maximum(peak(of_entries), peak(of_rows)), of_value),
        peak(jnp.where(fenced, of_rows, 0)) <= tol,
        jnp.maximum(peak(dual / forces), violation),
        violation,
        dot(y, jnp.where(fenced, primal, 0)),
        dot(jnp.abs(dual), scales.sizes),
        finite,
        made_of,
    )


def _worth(
    model: Model, x: Array, pair: tuple[Array, Array], errors: Array, grain: Array, allowed: Array
) -> Array:
    """What the rows' errors are worth in the objective, beside what is `allowed` and rounding.

    Where x has an offset, an error that is small beside a row's terms may still be worth much.
    Errors that rounding left would differ in sign, and so largely cancel in their sum with y.
    """
    point, y = pair

    def penalised(errors: Array) -> Array:
        changes = model.penalties(x, point + errors) - model.penalties(x, point)
        return jnp.sum(jnp.where(jnp.isfinite(changes), jnp.abs(changes), 0))

    worths = stack([penalised(errors), dot(y, errors)])
    rounded = stack([penalised(4 * signs(errors) * grain), norm(y * grain)])
    return peak(divide(worths, allowed + rounded, jnp.where(worths == 0, 0, 2)))


def _ranges(scales: Scales) -> Array:
    """How much each row changes when x does by its own size."""
    return jnp.sqrt(scales.energy) / jnp.sqrt(scales.firmness)
