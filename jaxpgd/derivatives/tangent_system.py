"""The linear system that takes the change in the fixed-point map to the change in the solution."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpgd._base.module import PyTree
from jaxpgd._contracts.derivative import Solved
from jaxpgd._contracts.fixed_point import FixedPoint
from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.proximal.system import Answer, Goal, NewtonSystem
from jaxpgd._engine.settings import CANCELLATION, tangent_tol
from jaxpgd._linalg.conjugate_gradients import Product, most_steps
from jaxpgd._linalg.reductions import peak
from jaxpgd._tracing.control_flow import linear_solve, solve_unsymmetric
from jaxpgd._tracing.hessians import is_reverse_only
from jaxpgd.derivatives.kinks import on_kink


class TangentSystem:
    """dx - J (I - S H) dx = b at a solution. The other arguments are those of `Implicit`."""

    def __init__(
        self,
        problem: Problem,
        solved: Solved,
        fixed_point: FixedPoint,
        tol: ArrayLike | None,
        max_steps: ArrayLike | None,
        damping: ArrayLike,
        dense: bool | None,
    ) -> None:
        self.problem, self.solved, self.fixed_point = problem, solved, fixed_point
        x = solved.x
        self.tol = jnp.asarray(tangent_tol(tol, problem._eps), x.dtype)
        most = most_steps(x.size)
        self.max_steps = jnp.int32(most if max_steps is None else jnp.minimum(max_steps, 2**30))
        assert solved.metric is not None
        self.linear = fixed_point.linearize(problem, x, solved.warm, solved.metric, dense)
        self.step, self.possible = self.linear.curvature.step, jnp.greater_equal(damping, 0)
        self.damping = jnp.asarray(damping, x.dtype) * jnp.square(self.linear.scale)
        jacobian, fixed_damping, x = lax.stop_gradient((self.linear.jacobian, self.damping, x))
        curvature = self.linear.curvature
        self.system = NewtonSystem(jacobian, curvature, fixed_damping, x, problem._operator)

    def solve(self, b: Array) -> Array:
        """dx, as a linear function of b that has derivatives in the problem too."""
        products = self._product, self._transposed_product
        pairs = zip((self.system.solve, self.system.solve_transposed), products, strict=True)
        solvers = [functools.partial(self._checked, *pair) for pair in pairs]
        by_hand, b = is_reverse_only(self.problem._objective), self.linear.inverse * b
        return self.linear.scale * solve_unsymmetric(products, b, solvers, by_hand=by_hand)

    def nan_on_a_kink(self, tangents: PyTree) -> Array:
        """Zeros that depend on all the `tangents`, or NaN if x may lie on a kink of f."""
        problem, (x, warm, _, usable, _) = lax.stop_gradient((self.problem, self.solved))
        residual = self.fixed_point.apply(problem, x, self.step, warm) - x
        step = self._checked(self.system.solve, self._product, residual)
        kinked = usable & on_kink(problem, x, lax.stop_gradient(step))
        total = sum(
            (0 * jnp.sum(t).astype(x.dtype) for t in jax.tree.leaves(tangents)),
            jnp.zeros((), x.dtype),
        )
        # On the way back, a problem that is masked stays out of the gradient.
        forward = lambda _, v: jnp.where(kinked, jnp.nan, v)
        backward = lambda _, v: jnp.where(kinked & jnp.any(v != 0), jnp.nan, v)
        return linear_solve(lambda v: v, jnp.broadcast_to(total, x.shape), forward, backward)

    def _damped_hvp(self, u: Array) -> Array:
        return self.linear.hessian(u) + self.damping * u

    def _product(self, u: Array) -> Array:
        return u - self.linear.jacobian(u - self.step * self._damped_hvp(u))

    def _transposed_product(self, u: Array) -> Array:
        moved = self.linear.jacobian(self.step * u) / self.step
        return (u - moved) + self._damped_hvp(self.step * moved)

    def _checked(self, solve: Callable[..., Any], product: Product, b: Array) -> Array:
        """The solution, or NaN if it cannot be trusted. It is zero for a problem that failed."""
        usable, once = self.solved.usable, functools.partial(self._once, solve)
        answer, accurate = self.fixed_point.solve(once, product, jnp.where(usable, b, 0), self.tol)
        answer = jnp.where(accurate & self.possible, answer, jnp.nan)
        return jnp.where(usable & jnp.any(b != 0), answer, 0)

    def _once(self, solve: Callable[..., Answer], b: Array) -> tuple[Array, Array]:
        """A solution, and whether it can be trusted. A singular system needs a b in its range."""
        size, root = jnp.abs(b), jnp.sqrt(self.step)
        if not self.problem._entrywise:  # The prox spreads the rounding of each entry over all.
            units = root if solve == self.system.solve else 1 / root
            size = units * peak(b / units)
        answer = solve(b, CANCELLATION * self.problem._eps * size, Goal(self.tol, self.max_steps))
        return answer.x, answer.met | (answer.flat & answer.consistent)
