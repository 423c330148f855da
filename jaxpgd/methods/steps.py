"""Step sizes given by the user: a number, or a schedule k -> step."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpgd._core.closure import Closure, hoist
from jaxpgd._core.layout import is_concrete, real
from jaxpgd._core.loops import vary
from jaxpgd._core.module import Module
from jaxpgd._core.problem import Problem
from jaxpgd.methods.base import Iterate, Method


class Stepped(Method):
    """A method whose first argument is a step: a number, a schedule, or None for adaptive."""

    step: Any = None

    def __post_init__(self) -> None:
        name = type(self).__name__
        if isinstance(self.step, type):
            raise TypeError(f"{name}'s step is the class {self.step.__name__}, not an instance.")
        if callable(self.step):
            self._assign(step=jax.tree_util.Partial(self.step))
        elif isinstance(self.step, Module):
            raise TypeError(
                f"{name}'s step must be a number, a schedule or None, but is a "
                f"{type(self.step).__name__}. Backtracking is a rule for ProximalGradient."
            )
        elif self.step is not None:
            check_positive(self.step, f"{name}'s step")

    def _bind(self, problem: Problem) -> Method:
        if not isinstance(self.step, jax.tree_util.Partial):
            return self
        first = self.step(0)
        # A warm-up schedule starts at zero.
        if not (is_concrete(first) and np.ndim(first) == 0 and first == 0):
            check_positive(first, f"{type(self).__name__}'s schedule at k = 0")
        return self._replace(step=hoist(self.step, _count(0, input_axes(problem._objective))))

    def _valid(self, problem: Problem, x: Array) -> Array:
        if self.step is None:
            return jnp.array(True)
        if callable(self.step):
            return jnp.asarray(self._scheduled(0) >= 0)
        return jnp.asarray((self.step > 0) & (self.step < math.inf))

    def _step_at(self, iterate: Iterate) -> Array:
        """The given step for this iterate. A schedule that turns negative gives NaN."""
        step = self._scheduled(iterate.steps) if callable(self.step) else self.step
        return jnp.where(step >= 0, jnp.asarray(step, iterate.x.dtype), jnp.nan)

    def _scheduled(self, k: ArrayLike) -> Array:
        return self.step(_count(k, input_axes(self.step)))


def check_positive(value: Any, name: str, below: float = math.inf) -> None:
    """Raise unless `value` is one number, which is traced or lies in (0, below)."""
    if np.ndim(real(value, name)) != 0:
        raise ValueError(f"{name} must be one number, but has shape {np.shape(value)}.")
    if is_concrete(value) and not 0 < float(value) < below:
        wanted = "positive and finite" if below == math.inf else f"in (0, {below})"
        raise ValueError(f"{name} must be {wanted}, but is {value}.")


def input_axes(closure: Closure) -> frozenset[str]:
    """The axes of an enclosing `shard_map` along which the last argument was traced to vary."""
    return closure.program.jaxpr.invars[-1].aval.manual_axis_type.varying


def _count(k: ArrayLike, axes: frozenset[str]) -> Array:
    # The default integer: in 64-bit mode, the square root of an int32 would be a float32.
    return vary(jnp.asarray(k, jnp.result_type(int)), axes)
