"""Mehrotra's predictor-corrector method, for any smooth f under linear constraints."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpgd._contracts.rows import Rows
from jaxpgd._engine.rows.bend import Augmented
from jaxpgd._engine.rows.model import Local, Model
from jaxpgd._engine.rows.point import Aim, Point, RowMethod
from jaxpgd._engine.settings import ROUNDING
from jaxpgd._linalg.reductions import mean_among, peak, total
from jaxpgd._linalg.vectors import all_finite, divide, dot, select
from jaxpgd._tracing.control_flow import while_loop

_TO_THE_EDGE = 0.99  # the share of the way that a step may go
_SMALLEST = 1e-3  # share of the data's size, below which the error is not relative to x
_OUTGROWN, _SHORT = 1000, 0.1  # the growth of x, and a step's share, at which slacks start anew
_DRIFT = 100  # times its first size, beyond which the barrier alone moves x only slowly
# What a step may miss: shares of the residuals and of the barrier, and units of rounding.
_INEXACT, _SLIGHT, _NOISE = 0.1, 1e-4, 500
_YIELDING, _FIRMNESS = 3, (1e-3, 1e6)  # times that, by which rows may give way; the factor's range
_SLACK_MARGINS, _FIRST_BARRIER = 3, 0.1  # a row's least slack at the start; and the products there
_LAG = 1e-2  # the weight of a residual that the last step should have removed, on the barrier's
_EXCESS = 0.4  # the share of a step's energy by which f may exceed its quadratic model
_SWAMPED = 1000  # times the rounding of f, which cancellation inside it may reach
_PAID = 1e-2  # the fall in f, beside the product of the sizes of its gradient and of x
_MOST_CUTS = 30  # of a step, each to a quarter


class _State(NamedTuple):
    slacks: Array
    prices: Array  # their multipliers
    damping: Array  # relative; it rises until the system is positive definite
    size: Array  # of x, when they were centred
    expected: Array  # the size of the Lagrangian's gradient, had f been its model
    firmness: Array  # the factor on the stiffness of sparse rows


class _Direction(NamedTuple):
    x: Array
    y: Array  # of the equations
    slacks: Array
    prices: Array
    energy: Array
    rough: Array  # the factor alone missed it by much

    def reach(self, state: _State) -> Array:
        """The inverse of the longest step that keeps slacks and prices positive."""
        rates = jnp.maximum(-self.slacks / state.slacks, -self.prices / state.prices)
        return peak(jnp.maximum(rates, 0))


class InteriorPoint(RowMethod):
    """Primal-dual interior-point steps, and an exact finish on the active set.

    It takes linear constraints: polyhedra, affine sets, halfspaces, slabs, boxes and simplices, in
    any number, with or without `L1`, `SquaredL2` or `ElasticNet`. f need not be convex. Each step
    factorises one matrix, and about ten end a small quadratic problem. If any rows are sparse,
    then so is the factor, which the host computes.

    >>> fun = lambda x: jnp.sum((x - jnp.array([1.0, 0.5])) ** 2)
    >>> triangle = sets.Polyhedron(G=[[1.0, 1.0]], h=[1.0], lower=0.0)
    >>> found = jaxpgd.minimize(fun, jnp.zeros(2), constraint=triangle, method=InteriorPoint())
    >>> print(found.x, found.multipliers.inequality)
    [0.75 0.25] [0.5]
    """

    def _blank(self, model: Model) -> _State:
        ones = jnp.ones_like(_Inequalities(model.rows).limits)
        return _State(ones, ones, *(jnp.zeros((), ones.dtype),) * 4)

    def _step(self, model: Model, aim: Aim, point: Point, state: _State) -> tuple[Point, _State]:
        at = _Linearized(model, aim, point, state)
        sides, state = at.sides, at.state
        slacks, prices = state.slacks, state.prices

        # Predict how far the products could fall, and aim for the cube of that share.
        bold = at.towards(slacks * prices, checked=False)
        share = 1 / jnp.maximum(bold.reach(state), 1)
        reached = sides.mean((slacks + share * bold.slacks) * (prices + share * bold.prices))
        barrier = jnp.clip(at.mean * divide(reached, at.mean) ** 3, at.lag, at.mean)
        second = share * bold.slacks * bold.prices
        if aim.barrier is not None:
            second = jnp.where(barrier > aim.barrier, second, 0)
            barrier = jnp.maximum(barrier, aim.barrier)
        step = at.towards(slacks * prices - jnp.where(aim.seeking, at.mean, barrier - second))

        reach = step.reach(state)
        share = _TO_THE_EDGE / jnp.maximum(reach, _TO_THE_EDGE)
        usable = jnp.isfinite(at.error + step.energy + reach)
        if model.fixed is None:
            share = _backtrack(model, at.local, at.x, step, share, usable)
        step = select(usable, step, _Direction(*map(jnp.zeros_like, step)))
        share = jnp.where(usable, share, 0)

        raised = jnp.maximum(8 * state.damping, 4 * model.problem._eps**0.4)
        state = _State(
            slacks + share * step.slacks,
            prices + share * step.prices,
            jnp.where(share > 0, state.damping / 3, raised),
            state.size,
            (1 - share) * at.dual,
            at.next_firmness(step, usable),
        )
        # A constraint is on its way to being active if its slack falls faster than its price.
        trend = select(step.rough, step, bold) if model.rows.is_sparse else bold
        closing = sides.real & (trend.slacks / slacks < trend.prices / prices)
        found = Point(
            jnp.clip(at.x + share * step.x, *model.rows.bounds),
            sides.of_all_rows(at.y + share * step.y, state.prices),
            sides.of_all_rows(jnp.ones(len(at.y), bool), closing),
            jnp.sign(sides.of_entries(jnp.where(closing, state.prices, 0))),
            step.x,
            sides.of_all_rows(step.y, step.prices),
            share,
            at.local.value,
            at.error,
            at.local.metric,
        )
        kept = {name: getattr(point, name) for name in ("active", "side", "dx", "dy")}
        return select(usable, found, found._replace(**kept)), state


class PivotsFirst(InteriorPoint):
    """The default for linear rows. Its steps are for the problems that pivots do not settle."""

    _pivots_first = True


class _Linearized:
    """The residuals at a point, and the factor of their Newton system."""

    def __init__(self, model: Model, aim: Aim, point: Point, state: _State) -> None:
        rows, eps, count = model.rows, model.problem._eps, model.rows.equations
        self.sides = sides = _Inequalities(rows)
        # Slacks that were meant for a far smaller x jam its steps.
        grown = point.metric.of_point(point.x) > _OUTGROWN * state.size
        fresh = aim.fresh | (grown & (point.share < _SHORT) & (model.fixed is not None))
        inside = _inside(rows, point.x, aim.margin * model.reference)
        self.x = x = jnp.where(fresh, inside, point.x)
        self.local = local = model.near(x, rough=True)
        metric, applied, lengths = local.metric, rows.apply(x), sides.lengths(local)
        least = jnp.where(aim.fresh, 1, _SMALLEST) * jnp.min(model.reference / metric.units)
        size = jnp.maximum(metric.of_point(x), least)
        force = metric.of_force(local.gradient) + metric.curvature * size
        force, gaps = jnp.where(force > 0, force, size), sides.limits - sides.of(applied, x)
        self.state = state = select(fresh, sides.centred(gaps, lengths, size, force, aim), state)
        y = jnp.where(fresh, 0, point.y)

        self.y, self.unmet = y[:count], (applied - rows.right)[:count]
        loose = state.slacks - gaps  # of which a far limit leaves only rounding
        self.loose = jnp.where(sides.real & (jnp.abs(loose) > 4 * eps * state.slacks), loose, 0)
        self.slope = jnp.where(sides.free, local.gradient + sides.force(self.y, state.prices), 0)
        self.mean, self.dual = sides.mean(state.slacks * state.prices), metric.of_force(self.slope)
        primal = peak(jnp.concatenate([self.unmet / metric.lengths[:count], self.loose / lengths]))
        error = jnp.where(aim.seeking, 0, jnp.maximum(self.dual, self.mean / size) / force)
        if aim.barrier is not None:
            astray = jnp.where(sides.real, state.slacks * state.prices / aim.barrier - 1, 0)
            error = jnp.maximum(peak(astray), self.dual / (force + aim.barrier / size))
        finite = jnp.isfinite(local.value + self.dual)
        self.error = jnp.where(finite, jnp.maximum(error, primal / size), jnp.nan)
        pressure = jnp.maximum(force, peak(y * metric.lengths))
        # The barrier waits for a gradient that is slow to fall, or x would jam against an edge.
        self.lag = _LAG * size * jnp.maximum(self.dual - state.expected - eps**0.6 * pressure, 0)

        # A row may give way a little, which keeps dependent ones and an empty interior harmless.
        stiffness = eps**-0.6 * (state.firmness * force if rows.is_sparse else pressure) / size
        give = jnp.where(sides.is_row, lengths**2 / stiffness, 0)
        self.weights = jnp.where(sides.real, 1 / (state.slacks / state.prices + give), 0)
        # The barrier pushes x off along any direction in which both the set and f are endless.
        # It is held back unless f has paid for the growth, as it does on the way to -inf.
        paid = -total(local.gradient * x) > _PAID * metric.of_force(local.gradient) * size
        paid &= size > _DRIFT * metric.of_point(model.reference)
        drift = jnp.where(paid, 0, self.mean / (_DRIFT * state.size) ** 2)
        damping = (state.damping * force / size + drift) / metric.units**2
        of_rows, *of_bounds = sides.split(self.weights)
        self.system = local.system(rows, sides.free if sides.has_both else None, stiffness, of_rows)
        damping += self.system.least_shift(force / size, 0.75)
        self.factor = self.system.factor(sum(of_bounds, damping))
        slight = _NOISE * eps + _SLIGHT * self.mean / (size * force)
        self.tolerable = (
            (_INEXACT * self.dual + _NOISE * eps * pressure + slight * force) / metric.units,
            (_INEXACT * primal + slight * size / 10) * metric.lengths,
        )

    def towards(self, products: Array, checked: bool = True) -> _Direction:
        """The Newton step that changes slacks * prices by minus these `products`."""
        sides, slacks, prices, count = self.sides, self.state.slacks, self.state.prices, len(self.y)
        lack = self.loose - products / prices
        top = jnp.where(sides.free, -self.slope - sides.of_entries(self.weights * lack), 0)
        b, rough = (top, -sides.of_all_rows(self.unmet, lack)), jnp.array(False)
        (dx, dy), bottom = self.system.solve(self.factor, *b), b[1]
        if checked and isinstance(self.system, Augmented):
            check = self.local.product, self.tolerable
            (dx, dy), rough = self.system.refined(self.factor, b, (dx, dy), *check)
        of_bounds = self.weights * (sides.of(bottom, dx) + lack)
        dprices = jnp.concatenate([dy[count:], of_bounds[sides.count :]])
        dslacks = jnp.where(sides.real, -(products + slacks * dprices) / prices, 0)
        pulls = jnp.concatenate([top * dx, bottom * (dy + self.system.weights * bottom)])
        return _Direction(dx, dy[:count], dslacks, dprices, total(pulls), rough)

    def next_firmness(self, step: _Direction, usable: Array) -> Array:
        """A sparse factor has no pivoting, so stiff rows can cost it all its digits.

        The rows soften when they have, and stiffen when they gave way in place of being met.
        """
        if not self.sides.rows.is_sparse:
            return self.state.firmness
        lengths, dy = self.local.metric.lengths, self.sides.of_all_rows(step.y, step.prices)
        soft = peak(dy * lengths**2 / self.tolerable[1]) > _YIELDING * self.system.stiffness
        change = jnp.where(step.rough | ~usable, 0.1, jnp.where(soft, 10, 1))
        return jnp.clip(change * self.state.firmness, *_FIRMNESS)


class _Inequalities:
    """The rows that are no equations, the lower bounds and the upper ones, as E x <= limits."""

    def __init__(self, rows: Rows) -> None:
        self.rows, self.count = rows, len(rows.right) - rows.equations
        bounds = {-1: rows.lower, 1: rows.upper}
        self.signs = [sign for sign, bound in bounds.items() if bound is not None]
        self.has_both, self.free = len(self.signs) == 2, jnp.less(*rows.bounds)
        of_entries = [jnp.where(self.free, s * rows.bounds[s > 0], jnp.inf) for s in self.signs]
        self.limits = jnp.concatenate([rows.right[rows.equations :], *of_entries])
        self.real, self.is_row = self.limits < jnp.inf, jnp.arange(len(self.limits)) < self.count

    def split(self, stacked: Array) -> list[Array]:
        starts = [self.count + k * len(self.free) for k in range(len(self.signs))]
        return jnp.split(stacked, starts) if starts else [stacked]

    def of(self, applied: Array, x: Array) -> Array:
        """E x, given C x."""
        return jnp.concatenate([applied[self.rows.equations :], *(s * x for s in self.signs)])

    def of_all_rows(self, of_equations: Array, stacked: Array) -> Array:
        stacked = jnp.where(self.real, stacked, jnp.zeros_like(stacked))
        return jnp.concatenate([of_equations, stacked[: self.count]])

    def of_entries(self, stacked: Array) -> Array:
        pairs = zip(self.signs, self.split(jnp.where(self.real, stacked, 0))[1:], strict=True)
        return sum((s * part for s, part in pairs), jnp.zeros(len(self.free), stacked.dtype))

    def force(self, of_equations: Array, stacked: Array) -> Array:
        """A' of_equations + E' stacked."""
        return self.rows.combine(self.of_all_rows(of_equations, stacked)) + self.of_entries(stacked)

    def mean(self, stacked: Array) -> Array:
        return mean_among(stacked, self.real)

    def lengths(self, local: Local) -> Array:
        return jnp.abs(self.of(local.metric.lengths, local.metric.units))

    def centred(self, gaps: Array, lengths: Array, size: Array, force: Array, aim: Aim) -> _State:
        """A start whose products are all equal. A row that is violated or tight gets some slack."""
        eps = float(jnp.finfo(gaps.dtype).eps)
        least = jnp.where(self.is_row, jnp.maximum(_SLACK_MARGINS * aim.margin, eps**0.5), eps)
        slacks = jnp.where(self.real, jnp.maximum(jnp.abs(gaps), least * lengths * size), 1)
        product = size * force * jnp.where(aim.seeking, aim.margin**2, _FIRST_BARRIER)
        zero, prices = jnp.zeros_like(size), jnp.where(self.real, product / slacks, 1)
        return _State(slacks, prices, zero, size, zero + jnp.inf, zero + 1)


def _inside(rows: Rows, x: Array, margin: Array) -> Array:
    lower, upper = rows.bounds
    margin = jnp.minimum(margin, (upper - lower) / 2)
    return jnp.clip(x, lower + margin, upper - margin)


def _backtrack(
    model: Model, local: Local, x: Array, step: _Direction, share: Array, needed: Array
) -> Array:
    """The share of the step over which f stays finite and near its model, or else 0."""
    slope, bend = total(local.gradient * step.x), dot(local.times(step.x), step.x)
    terms = jnp.abs(local.value) + dot(jnp.abs(local.gradient), jnp.abs(x))
    rounding = ROUNDING * model.problem._eps * terms

    def cut(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        t, k = carry
        value, gradient = model.first_order(
            jnp.clip(x + t * step.x, *model.rows.bounds), local.metric
        )
        allowed = _EXCESS * t * step.energy
        # Where rounding swamps the difference of the values, it is taken from the gradients.
        trapezoid = t * (total(gradient * step.x) - slope - t * bend) / 2
        excess = value - local.value - t * (slope + t * bend / 2)
        swamped = allowed < _SWAMPED * rounding
        good = (excess <= allowed + rounding) | (swamped & (trapezoid <= allowed))
        good &= jnp.isfinite(value) & all_finite(gradient)
        return jnp.where(good, t, t / 4), jnp.where(good, _MOST_CUTS + 1, k + 1)

    start = share, jnp.where(needed, jnp.int32(0), _MOST_CUTS)
    share, k = while_loop(lambda carry: carry[1] < _MOST_CUTS, cut, start)
    return jnp.where(k > _MOST_CUTS, share, 0)
