"""Step sizes given by the user: a number, or a schedule k -> step."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpgd._base.layout import real
from jaxpgd._base.module import Module, PyTree
from jaxpgd._contracts.method import Iterate, Method, Nature, Start
from jaxpgd._contracts.problem import Problem
from jaxpgd._tracing.closures import hoist
from jaxpgd._tracing.tracers import is_concrete, vary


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

    def _bind(self, problem: Problem, x0: PyTree) -> Method:
        if not isinstance(self.step, jax.tree_util.Partial):
            return self
        first = self.step(0)
        # A warm-up schedule starts at zero.
        if not (is_concrete(first) and np.ndim(first) == 0 and first == 0):
            check_positive(first, f"{type(self).__name__}'s schedule at k = 0")
        return self._replace(step=hoist(self.step, _count(0, problem._objective.axes)))

    def _begin(self, problem: Problem, x0: Array) -> Start:
        return Start.projected(problem, x0).requiring(self._possible(x0))

    @property
    def _nature(self) -> Nature:
        return Nature(fixed_step=not isinstance(self.step, Module | None))

    def _possible(self, x: Array) -> Array:
        """Whether the step, which may be traced, is one."""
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
        return self.step(_count(k, self.step.axes))


def check_positive(value: Any, name: str, below: float = math.inf) -> None:
    """Raise unless `value` is one number, which is traced or lies in (0, below)."""
    if np.ndim(real(value, name)) != 0:
        raise ValueError(f"{name} must be one number, but has shape {np.shape(value)}.")
    if is_concrete(value) and not 0 < float(value) < below:
        wanted = "positive and finite" if below == math.inf else f"in (0, {below})"
        raise ValueError(f"{name} must be {wanted}, but is {value}.")


def _count(k: ArrayLike, axes: frozenset[str]) -> Array:
    # The default integer: in 64-bit mode, the square root of an int32 would be a float32.
    return vary(jnp.asarray(k, jnp.result_type(int)), axes)
