"""The exact finish: Newton steps on the active constraints, and the test behind `success`.

A point passes if each entry of the Lagrangian's gradient is below `tol` times the terms that make
it up, if the rows hold to rounding, and if a Newton step from it is short or gains nothing.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpgd._contracts.rows import Rows
from jaxpgd._engine.rows.face import Face
from jaxpgd._engine.rows.model import Local, Model
from jaxpgd._engine.settings import CANCELLATION, ROUNDING, Thresholds
from jaxpgd._linalg.equilibration import Metric
from jaxpgd._linalg.reductions import peak, total, totals
from jaxpgd._linalg.small import applied, times
from jaxpgd._linalg.vectors import all_finite, divide, select

_MOST_PRODUCTS = 40  # for one step
_UNMET = 1e-3  # the share of the rows' violation that a step leaves only if they are at odds
_SPREAD = 256  # times the rounding of x, which a solve may spread over all the rows
_LONG = 0.01  # a step, beside x
_TWICE_SEEN = 3  # times the tolerable error, for a step that may be noise and is short twice
_AGREEMENT = 0.1  # between a gain and its forecast, which noise would seldom reach


class Candidate(NamedTuple):
    """A point, the constraints that are to hold at the next one, and what the test found."""

    x: Array
    y: Array
    active: Array  # for each row
    side: Array  # for each entry: -1 at its lower bound, 1 at its upper one, or 0
    steep: Array  # f is not finite on its bounds, so that entries are held just short of them
    value: Array
    residual: Array
    stationary: Array
    calm: Array  # the attempt to refute the point found a short step, if perhaps by luck
    gaining: Array  # it found a lower point
    solved: Array

    @classmethod
    def guessed(cls, x: Array, y: Array, active: Array, side: Array) -> "Candidate":
        """One that has not been tested."""
        no, unknown = jnp.array(False), jnp.full((), jnp.inf, x.dtype)
        return cls(x, y, active, side.astype(x.dtype), no, unknown, unknown, no, no, no, no)


def allowance(rows: Rows, metric: Metric, x: Array, lenient: Array) -> Array:
    """The violation of each row that counts as none. `Polyhedron.contains` allows more.

    A row whose own terms vanish is left the rounding of all of x: the lesser of that in the
    metric's units and in the user's, so that a poor choice of either hides nothing.
    """
    eps, sizes = float(jnp.finfo(x.dtype).eps), abs(rows.matrix)
    plain = sizes.sum(1) * peak(x)
    whole = jnp.minimum(metric.of_point(x) * metric.lengths, jnp.where(plain > 0, plain, jnp.inf))
    own = applied(sizes, jnp.abs(x))
    if rows.is_sparse:  # Most of x has no bearing on such a row, and some of it may be huge.
        whole = jnp.where(lenient, min(_SPREAD * eps / _consistent(eps), 1), 1) * whole
    return jnp.where(lenient, _consistent(eps), ROUNDING * eps) * jnp.maximum(whole, own)


def far(dtype: jnp.dtype) -> float:
    """The factor on the data's size beyond which a set counts as out of reach."""
    return float(jnp.finfo(dtype).eps) ** (-1 / 3)


def _consistent(eps: float) -> float:
    """Rows that contradict each other by less than this, beside x, count as agreeing."""
    return eps**0.5 / 32


class Standard(NamedTuple):
    """What a test asks."""

    tol: Array
    again: Array  # the first tries have failed, so rounding is allowed for
    runaway: Array  # x has left the data's scale, where a slope can drown in rounding
    any_kind: Array  # a saddle will do


def improve(model: Model, old: Candidate, standard: Standard) -> Candidate:
    """One Newton step on the candidate's face, and the test."""
    tol, again, floor = standard.tol, standard.again, model.problem._default_tol * model.reference
    face, local, x, y, contradicted = _stepped(model, old, floor)
    rows, metric, (lower, upper) = model.rows, local.metric, model.rows.bounds
    value, gradient = model.first_order(x, metric)
    size = jnp.maximum(metric.of_point(x), jnp.min(floor / metric.units))
    y = jnp.where(jnp.any(gradient != 0), y, 0)
    slope, margin = gradient + rows.combine(y), jnp.where(old.steep, floor, 0)
    side = jnp.sign(slope) * jnp.where(jnp.where(slope > 0, x - lower, upper - x) <= margin, -1, 0)

    response = local.times(jnp.abs(x), magnitudes=True)
    terms = response + jnp.abs(gradient)
    rounding = _rounding(model, local, x, y, value, gradient, terms, size, again)
    unbalanced = jnp.where(side == 0, slope, 0)
    residual = peak(divide(unbalanced, terms + rounding / tol, unbalanced != 0))

    excess, allowed = rows.apply(x) - rows.right, allowance(rows, metric, x, again)
    binding = rows.is_equation | (y > 0)
    off = jnp.where(binding, jnp.abs(excess), excess) > allowed
    finite = jnp.isfinite(value) & all_finite(slope) & all_finite(x)
    stationary = finite & ~jnp.any(off) & (residual <= tol)
    stationary &= _is_honest(rows, metric, x, y, excess, terms, tol)

    no = jnp.array(False)
    new = Candidate(x, y, binding | off, side, old.steep, value, residual, stationary, no, no, no)
    contradicted &= ~stationary
    new = select(contradicted, _released(rows, metric, new, face.active, excess, slope), new)
    new = _refuted(model, local, face, new, old.calm, slope, response, size, standard)
    # The first time that f is not finite, the step is tried again short of the bounds.
    lost = old._replace(steep=~no, stationary=no, gaining=~old.steep & (model.fixed is None))
    return select(finite, new, lost._replace(residual=jnp.full_like(residual, jnp.nan)))


def _is_honest(
    rows: Rows, metric: Metric, x: Array, y: Array, excess: Array, terms: Array, tol: Array
) -> Array:
    """Whether f gains little by the rows' violation, which large multipliers can make dear."""
    strict = allowance(rows, metric, x, jnp.array(False))
    gain = total(jnp.where(y == 0, 0, jnp.abs(y) * jnp.maximum(jnp.abs(excess) - strict, 0)))
    return gain <= tol**0.75 * metric.of_force(terms) * jnp.sum(jnp.abs(x) / metric.units)


def _rounding(
    model: Model,
    local: Local,
    x: Array,
    y: Array,
    value: Array,
    gradient: Array,
    terms: Array,
    size: Array,
    lenient: Array,
) -> Array:
    """That of each entry of the Lagrangian's gradient, which matters where its own terms vanish."""
    metric, eps, bends = local.metric, model.problem._eps, jnp.abs(local.bend.diagonal)
    # The rounding of x reaches an entry by its curvature, or by multipliers that should be zero.
    reached = (bends > 0) | (gradient == 0) | model.distance
    whole = (metric.of_force(terms) + jnp.where(reached, metric.curvature * size, 0)) / metric.units
    floor = model.problem._default_tol * model.reference
    plain = peak(terms) + peak(bends) * peak(jnp.abs(x) + floor)
    noise = ROUNDING * jnp.where(model.distance, whole, jnp.minimum(whole, plain))
    noise += 4 * times(jnp.abs(y), abs(model.rows.matrix))
    # Terms may cancel inside f that are as large as its square root suggests.
    unseen = CANCELLATION * jnp.sqrt(jnp.abs(value)) * jnp.sqrt(bends)
    return eps * (noise + jnp.where(lenient & ~model.distance, unseen, 0))


def _stepped(model: Model, old: Candidate, floor: Array) -> tuple[Face, Local, Array, Array, Array]:
    """The face, the objective on it, the next x and y, and whether its rows are at odds."""
    rows, eps, (lower, upper) = model.rows, model.problem._eps, model.rows.bounds
    wall = jnp.where(old.side < 0, lower, upper)
    free = (lower < upper) & ((old.side == 0) | (old.steep & (jnp.abs(old.x - wall) > floor)))
    x = jnp.clip(jnp.where(free | old.steep, old.x, wall), lower, upper)
    active = (old.active | rows.is_equation) & jnp.isfinite(rows.right)
    y, local = jnp.where(active, old.y, 0), model.near(x)
    metric, lack = local.metric, jnp.where(active, rows.right - rows.apply(x), 0)

    length = metric.of_point(x)
    size = jnp.maximum(jnp.maximum(length, jnp.min(floor / metric.units)), metric.of_rows(lack))
    force = metric.of_force(local.gradient) + metric.curvature * size
    face = Face(rows, local, free, active, size, jnp.where(force > 0, force, size))
    b = jnp.concatenate([-local.gradient - rows.combine(y), lack])
    dx, dy = face.halves(face.solve(local.times, b, jnp.asarray(eps), _MOST_PRODUCTS))

    misfit = metric.of_rows(jnp.where(active, rows.apply(dx) - lack, 0))
    contradicted = misfit > jnp.maximum(_consistent(eps) * size, _UNMET * metric.of_rows(lack))

    # A long step stops just past the first constraint in its way, which then joins the face.
    past = jnp.maximum(
        1.01 * _clear(rows, active, x, dx), _LONG * divide(size, metric.of_point(dx), 1)
    )
    share = jnp.minimum(past, 1)
    dx, y = share * dx, jnp.where(contradicted, y, y + share * dy)
    # Rounding is relative, so it never reaches a solution of zero, which a cone's may well be.
    left = metric.of_point(x + dx)
    apex = (left <= eps**0.5 * length) | (left * metric.curvature < eps * force)
    apex &= jnp.all(jnp.concatenate([free | (x == 0), ~active | (rows.right == 0)]))
    short = lambda end: jnp.where(old.steep & jnp.isfinite(end), end + (x - end) / 100, end)
    x = jnp.clip(jnp.where(apex, 0, x + dx), short(lower), short(upper))
    return face, local, x, jnp.where(rows.is_equation, y, jnp.maximum(y, 0)), contradicted


def _clear(rows: Rows, active: Array, x: Array, step: Array, give: ArrayLike = 0) -> Array:
    """The share of a step, up to 1, that crosses no bound, and no row by more than `give`."""
    lower, upper = rows.bounds
    slack = jnp.maximum(rows.right - rows.apply(x), 0) + give
    room = jnp.concatenate([slack, jnp.where(step < 0, x - lower, upper - x)])
    speed = jnp.concatenate([jnp.where(active, 0, rows.apply(step)), jnp.abs(step)])
    return jnp.min(jnp.where(speed > room, divide(room, speed), 1))


def _released(
    rows: Rows, metric: Metric, found: Candidate, active: Array, excess: Array, slope: Array
) -> Candidate:
    """The candidate less one constraint, if its active ones contradict each other.

    Their misfit is a direction in which the multipliers can move freely, until one reaches zero.
    """
    dy = jnp.where(active, excess / metric.lengths**2, 0)
    movable = jnp.concatenate([~rows.is_equation, jnp.less(*rows.bounds)])
    rates = jnp.concatenate([dy, -found.side * rows.combine(dy)])
    prices = jnp.concatenate([found.y, jnp.abs(slope)])
    delays = jnp.where(movable & (rates < 0), divide(prices, -rates), jnp.inf)
    first = jnp.min(delays)
    of_rows, of_bounds = jnp.split((delays == first) & (first < jnp.inf), [len(dy)])
    y = jnp.where(of_rows, 0, found.y + jnp.where(first < jnp.inf, first, 0) * dy)
    return found._replace(y=y, active=found.active & ~of_rows, side=found.side * ~of_bounds)


def _refuted(
    model: Model,
    local: Local,
    face: Face,
    found: Candidate,
    calm: Array,
    slope: Array,
    response: Array,
    size: Array,
    standard: Standard,
) -> Candidate:
    """The candidate as solved, or else moved by the Newton step that speaks against it."""
    rows, metric, eps, x = model.rows, local.metric, model.problem._eps, found.x
    step = face.descent(local.product, jnp.where(found.side == 0, slope, 0), found.stationary)
    step = jnp.where(jnp.isfinite(step), step, 0)
    tol, tolerable = standard.tol, Thresholds.of(model.problem, standard.tol).tolerable
    error = metric.of_point(step) / size

    share = _clear(rows, face.active, x, step, ROUNDING * eps * size * metric.lengths)
    trial = jnp.clip(x + share * step, *rows.bounds)
    value, gradient = model.first_order(trial, metric)
    fall, left, square, worst = totals(
        -slope * step,
        -(gradient + rows.combine(found.y)) * step,
        jnp.square(step / metric.units),
        ROUNDING * eps * response * jnp.abs(trial),
    )
    gain, foreseen = found.value - value, share * (1 - share / 2) * fall
    curved = jnp.abs(left - (1 - share) * fall) < _AGREEMENT * share * fall
    agrees = curved & (jnp.abs(gain - foreseen) < _AGREEMENT * foreseen)
    certain = agrees | (gain > worst * jnp.maximum(1, share * error))
    gaining = (error > tolerable) & certain & (gain > (tol + ROUNDING * eps) * jnp.abs(found.value))

    # Rounding alone leaves an error of about `blur`. Near 1, f is flat along the step.
    blur = divide(eps * (face.curvature + metric.of_force(response) / size) * square, fall)
    near = error <= _TWICE_SEEN * tolerable
    # Newton's steps on a curved f may have more to give, so the first of them are held to less.
    small = Thresholds.of(model.problem, tol).small
    limit = jnp.where(standard.again | (model.fixed is not None), tolerable, small)
    settled = jnp.where(blur < tolerable, error <= limit, near & calm)
    runaway = standard.runaway | (size > far(x.dtype) * metric.of_point(model.reference))
    flat = (blur > 1 / 2) & ~curved & (near | ~runaway)
    settled = (settled | flat | (error <= eps**0.75)) & (~face.saddle | standard.any_kind)
    moves = found.stationary & (gaining | ~settled) & jnp.isfinite(value)
    return found._replace(
        x=jnp.where(moves, trial, x),
        calm=found.stationary & near,
        gaining=moves & gaining,
        solved=found.stationary & settled & ~gaining,
    )
