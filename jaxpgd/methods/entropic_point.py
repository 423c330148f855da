"""The fixed point of the entropic step, x = P(x exp(-t grad f(x))), for derivatives.

Near a small entry the Hessian of an entropy is 1 / x, so the Euclidean system is conditioned like
max x / min x. In u = x / sqrt(x*) that Hessian is the identity, and the Jacobian of P is symmetric:
an orthogonal projector, times exp(-t * multiplier) for each entry that is on its way to zero.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxpgd._base.module import PyTree
from jaxpgd._contracts.fixed_point import Curvature, FixedPoint, Linear, Solve
from jaxpgd._contracts.operator import LOG_ZERO
from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.proximal.metric import curvature_bound, curvature_for, step_for
from jaxpgd._linalg.conjugate_gradients import Product
from jaxpgd._linalg.probes import probes
from jaxpgd._linalg.vectors import divide, largest, stack, unit
from jaxpgd._tracing.control_flow import while_loop
from jaxpgd._tracing.derivative_rules import with_value

_MOST_SOLVES = 12


class EntropicPoint(FixedPoint):
    """The map of `MirrorDescent` with the `Entropy`."""

    def step(self, problem: Problem, x: Array, curvature: Curvature, last: Array) -> Array:
        return self.linearize(problem, x, (), last, False).curvature.step

    def apply(self, problem: Problem, x: Array, step: Array, warm: PyTree) -> Array:
        at = _RaisedPoint.of(x)
        return jnp.exp(log_projection(problem, at.target(step, at.gradient(problem))))

    def linearize(
        self, problem: Problem, x: Array, warm: PyTree, metric: Array, dense: bool | None
    ) -> Linear:
        at = _RaisedPoint.of(x)
        gradient, hessian = at.gradient(problem), at.hessian(problem)
        # The gradient limits the step only so that rounding spares the entries that matter.
        slope = gradient * jnp.maximum(divide(x, largest(x)), 1e-3)
        curvature = _hessian_in_u(*lax.stop_gradient((problem, hessian, slope)), dense)

        project = lambda y: log_projection(problem, y)
        landing, derivative = jax.linearize(project, at.target(curvature.step, gradient))
        # At a solution no entry grows. One that does, by the residual, must not make J exceed 1.
        half = jnp.where(landing > at.log, landing, at.log) / 2
        jacobian = Partial(_scaled_product, at.exp(landing - half), derivative, at.exp(-half), 0.0)
        return Linear(jacobian, hessian, curvature, at.exp(at.log / 2), at.exp(-at.log / 2))

    def solve(self, once: Solve, product: Product, b: Array, tol: Array) -> tuple[Array, Array]:
        """Solve until each equation holds relative to its own terms.

        One solve is accurate beside the largest entry only, and a loss such as log x reads the
        smallest. So each further solve takes the residuals that stand out from their rounding.
        """
        signs, size = probes(1, b.size, b.dtype)[0], unit(b)
        b = b / size
        margin = 100 * jnp.maximum(tol, jnp.finfo(b.dtype).eps)

        def again(carry: tuple) -> tuple:
            u, left, accurate, k = carry
            change, solved = once(left)
            u = u + jnp.where(solved, change, 0)
            image, spread = jax.vmap(product)(stack([u, signs * u]))
            terms = jnp.abs(b) + jnp.abs(u) + jnp.abs(spread)
            left = jnp.where(solved & (jnp.abs(b - image) > margin * terms), b - image, 0)
            return u, left, jnp.where(k == 0, solved, accurate), k + 1

        going = lambda carry: jnp.any(carry[1] != 0) & (carry[3] < _MOST_SOLVES)
        start = (jnp.zeros_like(b), b, jnp.array(True), jnp.int32(0))
        u, _, accurate, _ = while_loop(going, again, start)
        return size * u, accurate


def _hessian_in_u(
    problem: Problem, hessian: Product, slope: Array, dense: bool | None
) -> Curvature:
    """The Hessian in u, with a step that the entropic projection accepts."""
    ones = jnp.ones_like(slope)
    found = curvature_for(problem, hessian, ones, ones, dense)
    bound = curvature_bound(problem, found.product, found.matrix, ones)
    step = step_for(problem, bound, slope, ones, jnp.zeros((), ones.dtype))
    return dataclasses.replace(found, step=step if problem._entrywise else jnp.min(step))


def log_projection(problem: Problem, y: Array) -> Array:
    """The logarithm of the Kullback-Leibler projection of exp(y)."""
    y = problem._operator._entropic(problem._shaped(y)).ravel()
    return jnp.where(y < LOG_ZERO, LOG_ZERO, y)


class _RaisedPoint(NamedTuple):
    """x, and a copy whose tiny entries are multiplied by constants until 1 / x^3 is finite.

    JAX needs that power to differentiate a logarithm. The raised entries are still negligible,
    and the derivatives of an entropy's gradient in log x are the same at either size.
    """

    fixed: Array  # x without derivatives
    raised: Array
    factor: Array
    live: Array  # false for an exact zero, which stays one

    @classmethod
    def of(cls, x: Array) -> "_RaisedPoint":
        info, fixed = jnp.finfo(x.dtype), lax.stop_gradient(x)
        lowest, highest = (64 * float(info.tiny) ** power for power in (1 / 2, 1 / 3))
        least = jnp.clip(info.eps * largest(fixed), lowest, highest)
        factor, live = jnp.maximum(divide(least, fixed), 1), x != 0
        return cls(jnp.where(live, fixed, least), jnp.where(live, x * factor, least), factor, live)

    @property
    def log(self) -> Array:
        return with_value(jnp.log(self.raised), jnp.log(self.fixed))

    def exp(self, y: Array) -> Array:
        return jnp.where(self.live, jnp.exp(y), 0)

    def gradient(self, problem: Problem) -> Array:
        """The gradient at x, with the derivatives in x of that at the raised point."""
        moved = problem.grad(self.raised) - problem.grad(lax.stop_gradient(self.raised))
        return jnp.where(self.live, problem.grad(self.fixed) + moved, 0)

    def hessian(self, problem: Problem) -> Product:
        """sqrt(x) H sqrt(x), from H at the raised point and the diagonal that raising removed."""
        product, root = Partial(problem._second_order(self.raised)[2]), self.exp(self.log / 2)
        removed = product(jnp.where(self.factor > 1, self.raised, 0)) * (1 - 1 / self.factor)
        return Partial(_scaled_product, root, product, root, removed)

    def target(self, step: Array, gradient: Array) -> Array:
        return jnp.where(self.live, self.log - step * gradient, LOG_ZERO)


def _scaled_product(
    left: Array, product: Product, right: Array, diagonal: Array, v: Array
) -> Array:
    return left * product(right * v) + diagonal * v
