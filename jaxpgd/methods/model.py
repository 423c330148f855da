"""A quadratic model of f plus h, minimised by semismooth Newton steps.

The steps are Newton's on the model's forward-backward envelope. Full steps change many active
constraints at once and usually end in a few iterations, but they can cycle. When they stop
lowering the envelope, the iteration returns to its best point and goes on with line searches.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpgd._base.module import PyTree
from jaxpgd._contracts.fixed_point import Curvature
from jaxpgd._contracts.method import Iterate
from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.linearization import Linearization
from jaxpgd._linalg.reductions import totals
from jaxpgd._linalg.vectors import divide, select
from jaxpgd._tracing.control_flow import run_if, while_loop

_PATIENCE = 5  # full steps in a row that may fail to lower the envelope


class Found(NamedTuple):
    """A feasible point near the model's minimum."""

    x: Array
    subgradient: Array  # of h at x
    residual: Array
    warm: PyTree
    products: Array
    converged: Array
    indefinite: Array
    at_rest: Array  # the model's centre was its minimum, to rounding


class _Move(NamedTuple):
    """A vector, and the model's Hessian times it."""

    d: Array
    bent: Array


class _Point(NamedTuple):
    """An offset from the model's centre, which need not be feasible, and its prox-gradient step."""

    offset: _Move
    landing: Array
    warm: PyTree


class _Progress(NamedTuple):
    point: _Point
    direction: _Move
    best: _Move
    lowest: Array
    failures: Array
    size: Array  # of the residual
    goal: Array
    iterations: Array
    products: Array
    indefinite: Array
    done: Array


class Model:
    """<gradient, d> + <d, H d> / 2 + h(x + d), with H damped by `damping` / step."""

    def __init__(
        self, problem: Problem, x: Array, gradient: Array, curvature: Curvature, damping: Array
    ) -> None:
        self.problem, self.x, self.gradient = problem, x, gradient
        self.step = curvature.step / (1 + damping)
        self.root = jnp.sqrt(self.step)
        damped = curvature.damped(damping / curvature.step)
        self.curvature = dataclasses.replace(damped, step=self.step)
        self.dense = curvature.matrix is not None

    def minimize(self, iterate: Iterate, forcing: Array) -> Found:
        """Cut the residual by the factor `forcing`, or to well below the loop's target."""
        scale, pushed = totals(jnp.abs(self.x / self.root), jnp.abs(self.root * self.gradient))
        pushed = 0 * pushed if self.problem._entrywise else pushed
        noise = 2 * self.problem._eps * (scale + pushed)
        limit = 50 if self.dense else 20
        # One linear solve may not cost much more than all the work before it.
        most = jnp.minimum(min(4 * self.x.size + 10, 5000), 50 + iterate.evaluations // 2)

        def iteration(p: _Progress) -> _Progress:
            first, careful = p.iterations == 0, p.failures > _PATIENCE
            point = self._search(p.point, p.direction, careful)
            size, envelope = self._measure(point)
            enough = jnp.maximum(
                forcing * size, jnp.minimum(0.01 * size, 0.02 * iterate._target * scale)
            )
            goal = jnp.where(first, jnp.maximum(noise, enough), p.goal)
            lower = first | careful | (envelope < p.lowest) | (size <= goal)
            failures = jnp.where(careful, p.failures, jnp.where(lower, 0, p.failures + 1))
            last = p.iterations >= limit
            give_up = ~lower & ((failures > _PATIENCE) | last | ~jnp.isfinite(size))
            done = ~give_up & (~(size > goal) | last)
            # After a step that did as it promised, the active set has settled: aim higher.
            tol = jnp.where(first, 0.1, jnp.clip(jnp.square(divide(size, p.size)), 0, 0.1))
            tol = jnp.maximum(1e-4 if self.dense else tol, 0.5 * divide(goal, size))
            best = select(lower, point.offset, p.best)
            p = p._replace(
                point=point._replace(offset=select(give_up, best, point.offset)),
                direction=jax.tree.map(jnp.zeros_like, p.direction),
                best=best,
                lowest=jnp.where(lower, envelope, p.lowest),
                failures=jnp.where(give_up, _PATIENCE + 1, failures),
                size=size,
                goal=goal,
                iterations=p.iterations + 1,
                done=done,
            )
            direction, products, indefinite = run_if(
                ~done & ~give_up,
                lambda _: self._newton(p.point, tol, most),
                (p.direction, jnp.int32(0), jnp.array(False)),
            )
            # A model that is not convex here gets one last step, with a line search.
            return p._replace(
                direction=direction,
                failures=jnp.where(indefinite, _PATIENCE + 1, p.failures),
                iterations=jnp.where(indefinite, limit, p.iterations),
                products=p.products + products,
                indefinite=p.indefinite | indefinite,
            )

        zero, count, no = jnp.zeros((), self.x.dtype), jnp.int32(0), jnp.array(False)
        still = _Move(jnp.zeros_like(self.x), jnp.zeros_like(self.x))
        start = _Point(still, self.x, iterate.warm)
        end = while_loop(
            lambda p: ~p.done,
            iteration,
            _Progress(start, still, still, zero, count, zero, zero, count, count, no, no),
        )
        point, converged = end.point, end.size <= end.goal
        residual = self._residual(point)
        subgradient = -(residual / self.step + self.gradient + point.offset.bent)
        at_rest = converged & (end.iterations == 1)
        return Found(
            point.landing,
            subgradient,
            residual,
            point.warm,
            end.products,
            converged,
            end.indefinite,
            at_rest,
        )

    def _forward(self, offset: _Move) -> Array:
        return self.x + (offset.d - self.step * (self.gradient + offset.bent))

    def _residual(self, point: _Point) -> Array:
        return (point.landing - self.x) - point.offset.d

    def _measure(self, point: _Point) -> tuple[Array, Array]:
        """The size of the residual, and the envelope."""
        (d, bent), r = point.offset, self._residual(point)
        terms = d * (self.gradient + bent / 2) + r * (self.gradient + bent + r / self.step / 2)
        size, smooth = totals(jnp.abs(r) / self.root, terms)
        return size, smooth + self.problem.penalty(point.landing)

    def _newton(self, point: _Point, tol: Array, most: Array) -> tuple[_Move, Array, Array]:
        prox = lambda z: self.problem.prox_from(z, self.step, point.warm)[0]
        jacobian = jax.linearize(prox, self._forward(point.offset))[1]
        system = Linearization(jacobian, self.curvature, self.x, self.problem._operator)
        solved = system.solve(self._residual(point), tol, most)
        direction = _Move(solved.x, self.curvature.product(solved.x))
        return direction, solved.products + 1, solved.indefinite

    def _search(self, start: _Point, direction: _Move, careful: Array) -> _Point:
        """The full step or, if `careful`, one near where the envelope's slope vanishes.

        Slopes keep their digits where values do not, and cost no Hessian product.
        """
        weights = direction.bent - direction.d / self.step
        slope = lambda point: totals(self._residual(point) * weights)[0]
        initial = slope(start)

        def trial(carry: tuple) -> tuple:
            point, t, low, (high, high_slope), k, _ = carry
            offset = jax.tree.map(lambda a, b: a + t * b, start.offset, direction)
            new = _Point(
                offset, *self.problem.prox_from(self._forward(offset), self.step, point.warm)
            )
            new = new._replace(warm=select(jnp.isfinite(slope(new)), new.warm, point.warm))
            here = divide(slope(new), -initial)
            short = here < -0.3
            done = ~careful | ~(initial < 0) | ((here <= 0.1) & (~short | (k == 0))) | (k >= 30)
            # The slope is piecewise linear and steepens: the secant of two long trials is sharp.
            secant = t - here * divide(high - t, high_slope - here, jnp.nan)
            low, high = jnp.where(short, t, low), jnp.where(short, high, t)
            middle = jnp.where(low > 0, jnp.sqrt(low * high), high / 4)
            t = jnp.where(~short & (secant > low) & (secant < high), secant, middle)
            return new, t, low, (high, jnp.where(short, high_slope, here)), k + 1, done

        one = jnp.ones((), self.x.dtype)
        carry = (start, one, 0 * one, (one, jnp.nan * one), jnp.int32(0), jnp.array(False))
        return while_loop(lambda carry: ~carry[-1], trial, carry)[0]
