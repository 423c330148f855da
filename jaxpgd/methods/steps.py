"""Step sizes given by the user: a number, or a schedule k -> step."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpgd._core.closure import hoist
from jaxpgd._core.layout import is_concrete, real
from jaxpgd._core.module import Module
from jaxpgd._core.problem import Problem
from jaxpgd.methods.base import Iterate, Method


class Stepped(Method):
    """A method whose first argument is a step: a number, a schedule, or None for adaptive."""

    step: Any = None

    def __post_init__(self) -> None:
        if self.step is None or isinstance(self.step, Module):
            return
        if callable(self.step):
            self._assign(step=jax.tree_util.Partial(self.step))
        else:
            self._check(self.step, "step")

    def _check(self, step: Any, name: str) -> None:
        name = f"{type(self).__name__}'s {name}"
        if np.ndim(real(step, name)) != 0:
            raise ValueError(f"{name} must be one number, but has shape {np.shape(step)}.")
        if is_concrete(step) and not 0 < float(step) < math.inf:
            raise ValueError(f"{name} must be positive and finite, but is {step}.")

    def _bind(self, problem: Problem) -> Method:
        if not isinstance(self.step, jax.tree_util.Partial):
            return self
        first = self.step(0)
        # A warm-up schedule starts at zero.
        if not (is_concrete(first) and np.ndim(first) == 0 and first == 0):
            self._check(first, "schedule at k = 0")
        return self._replace(step=hoist(self.step, jax.ShapeDtypeStruct((), jnp.int32)))

    def _valid(self, problem: Problem, x: Array) -> Array:
        if callable(self.step):
            return jnp.asarray(self.step(jnp.int32(0)) >= 0)
        if self.step is None or isinstance(self.step, Module):
            return jnp.array(True)
        return jnp.asarray((self.step > 0) & (self.step < math.inf))

    def _step_at(self, iterate: Iterate) -> Array:
        """The given step for this iterate. A schedule that turns negative gives NaN."""
        step = self.step(iterate.steps) if callable(self.step) else self.step
        return jnp.where(step >= 0, jnp.asarray(step, iterate.x.dtype), jnp.nan)
