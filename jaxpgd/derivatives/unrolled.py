"""The derivative of the steps that a method took."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._base.module import PyTree, static
from jaxpgd._contracts.derivative import Derivative, Path, Solved
from jaxpgd._contracts.method import Iterate, Method
from jaxpgd._contracts.problem import Problem
from jaxpgd._linalg.vectors import all_finite, select
from jaxpgd._tracing.control_flow import settled
from jaxpgd._tracing.primitives import anywhere
from jaxpgd._tracing.tracers import varying_axes
from jaxpgd.derivatives.retrace import retrace

_LEVELS = 3  # of checkpoints
_TRIALS = 32  # per step on average, rejected ones included, that there is room for


class Unrolled(Derivative):
    """Differentiate the steps that were taken: also in `x0` and in the method's own numbers.

    The steps are replayed with checkpoints, in memory that grows as the cube root of `max_steps`.
    Step sizes that follow the curvature count as constants. The default method is `FISTA()`.

    >>> def two_steps(x0, step):
    ...     method = methods.FISTA(step)
    ...     options = dict(method=method, tol=0, max_steps=2, derivative=Unrolled())
    ...     return jaxpgd.minimize(lambda x: x**2 / 2, x0, **options).x  # (1 - step)^2 x0
    >>> print(*jax.grad(two_steps, (0, 1))(3.0, 0.5))
    0.25 -3.0
    """

    _replays = True

    def _bind(self, max_steps: int) -> Derivative:
        # A multiple of 4, so that near values of `max_steps` share a compilation.
        return _Replay(4 * math.ceil((_TRIALS * (max_steps + 4)) ** (1 / _LEVELS) / 4))


class _Replay(Derivative):
    """`Unrolled`, with room for `radix ** _LEVELS` trials. If they run out, derivatives are NaN."""

    radix: int = static()

    def _attach(
        self, problem: Problem, method: Method, solved: Solved, path: Path
    ) -> tuple[Array, Array, PyTree]:
        assert path.first is not None
        return retrace(self._reach, problem, solved, (method, path.x0, path.first(), path.steps))

    def _reach(self, problem: Problem, solved: Solved, inputs: PyTree) -> Array:
        method, x0, first, steps = inputs
        steps = jnp.where(solved.usable, steps, 0)
        problem = _Guarded(**vars(problem), _safe=solved.x)
        x, warm, _ = method._begin(problem, x0)
        first = first._replace(x=x, warm=warm)
        going = lambda carry: carry[0].steps < steps

        def trial(carry: tuple[Iterate, PyTree]) -> tuple[Iterate, PyTree]:
            return select(going(carry), _held(*method.update(problem, *carry)), carry)

        start = _held(first, method.init(problem, first))
        end = _bounded_while(going, *settled(trial, start), self.radix, _LEVELS)
        return end[0].x * jnp.where(going(end), jnp.nan, 1).astype(x.dtype)


class _Guarded(Problem, kw_only=True):
    """A problem whose f has no derivative where it is not finite.

    A method rejects such a trial, but the zero cotangent that results would be multiplied by NaN.
    """

    _safe: Array  # a point where f is finite

    def value_and_grad(self, x: Array) -> tuple[Array, Array]:
        plain = Problem.value_and_grad(*lax.stop_gradient((self, x)))
        finite = all_finite(plain[0]) & all_finite(plain[1])
        return select(finite, Problem.value_and_grad(self, jnp.where(finite, x, self._safe)), plain)


def _held(iterate: Iterate, state: PyTree) -> tuple[Iterate, PyTree]:
    """The carry with the loop's bookkeeping as constants: it is ratios of rounding noise."""
    return lax.stop_gradient(iterate)._replace(x=iterate.x, step_size=iterate.step_size), state


def _bounded_while(
    going: Callable[[Any], Array], body: Callable[[Any], Any], start: Any, radix: int, levels: int
) -> Any:
    """A while loop with a reverse mode: nested scans, each of which skips what is not needed."""
    if levels == 0:
        return body(start)
    inner = lambda carry: _bounded_while(going, body, carry, radix, levels - 1)

    def part(carry: Any, _: None) -> tuple[Any, None]:
        needed = anywhere(going(carry))
        # Devices must branch alike: on the way back they sum the cotangents of what they share.
        axes = tuple(sorted(varying_axes(needed)))
        needed = lax.psum(needed.astype(jnp.int32), axes) > 0 if axes else needed
        return lax.cond(needed, inner, lambda carry: carry, carry), None

    return lax.scan(jax.checkpoint(part, prevent_cse=False), start, length=radix)[0]
