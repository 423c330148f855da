"""A step size that follows the curvature between consecutive gradients."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpgd._core.problem import Problem
from jaxpgd._core.vector import divide, dot, largest


class Sample(NamedTuple):
    """f and its gradient at a point."""

    x: Array
    value: Array
    gradient: Array


class Adaptive(NamedTuple):
    """The next step size, and the factor by which it may grow."""

    size: Array
    growth: Array

    @classmethod
    def start(cls, size: Array) -> "Adaptive":
        """From a guess, which may be off by orders: it grows fast until curvature first binds."""
        return cls(size, jnp.full_like(size, 4.0))

    def judge(self, problem: Problem, old: Sample, new: Sample) -> tuple[Array, "Adaptive"]:
        """Whether the move from `old` to `new` suits this step size, and the next one."""
        move = new.x - old.x
        # In units of the move, so that no square overflows. Entries held still don't limit it.
        scale = divide(1.0, largest(move))
        dx = move * scale
        dg = jnp.where(move == 0, 0, new.gradient - old.gradient) * self.size * scale
        xx, xg, gg = dot(dx, dx), dot(dx, dg), dot(dg, dg)

        # Gradients alone would miss a hill between the two points. Values alone drown in rounding.
        bend = (new.value - old.value - dot(old.gradient, move)) * self.size * scale * scale
        noise = value_noise(problem, old, self.size) * self.size * scale * scale
        accept = problem._usable(new.value, new.gradient) & (xg <= 2 * xx) & ~(bend > xx + noise)

        fit = divide(jnp.abs(xg), gg, jnp.inf)
        growth = jnp.where(xx == 0, 1, jnp.where(gg == 0, 4, self.growth))
        shrink = jnp.where(xg > 2 * xx, jnp.maximum(xx / xg, 1e-3), 0.125)
        factor = jnp.where(accept, jnp.clip(jnp.nan_to_num(fit), 0.5, growth), shrink)
        size = jnp.minimum(self.size * factor, jnp.finfo(self.size.dtype).max / 8)
        return accept, Adaptive(size, jnp.where(factor < 1, 1.2, self.growth))


def value_noise(problem: Problem, at: Sample, step: Array) -> Array:
    """The rounding error of f, counting terms as large as its slope and curvature suggest."""
    terms = jnp.sum(jnp.abs(at.x) * (jnp.abs(at.gradient) + jnp.abs(at.x) / step))
    return 16 * problem._eps * (jnp.abs(at.value) + terms)
