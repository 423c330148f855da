"""A step size that follows the curvature between consecutive gradients."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpgd._core.problem import Problem
from jaxpgd._core.totals import totals
from jaxpgd._core.vector import divide

GROWTH = 1.2  # per step, once curvature has bound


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
        # Entries held still don't limit the step. Each product has the units of f.
        change = jnp.where(move == 0, 0, new.gradient - old.gradient)
        xx, xg, gg, linear, noise, slope = totals(
            move * (move / self.size),
            move * change,
            change * (change * self.size),
            move * old.gradient,
            noise_terms(problem, old, self.size),
            jnp.abs(new.gradient),
        )
        # Gradients alone would miss a hill between the two points. Values alone drown in rounding.
        hill = new.value - old.value - linear > xx + noise
        accept = problem._usable(new.value, slope) & (xg <= 2 * xx) & ~hill

        fit = divide(jnp.abs(xg), gg, jnp.inf)
        growth = jnp.where(xx == 0, 1, jnp.where(gg == 0, 4, self.growth))
        shrink = jnp.where(xg > 2 * xx, jnp.maximum(xx / xg, 1e-3), 0.125)
        factor = jnp.where(accept, jnp.clip(jnp.nan_to_num(fit), 0.5, growth), shrink)
        size = jnp.minimum(self.size * factor, jnp.finfo(self.size.dtype).max / 8)
        return accept, Adaptive(size, jnp.where(factor < 1, GROWTH, self.growth))


def value_noise(problem: Problem, at: Sample, step: Array) -> Array:
    """The rounding error of f, counting terms as large as its slope and curvature suggest."""
    return jnp.sum(noise_terms(problem, at, step))


def noise_terms(problem: Problem, at: Sample, step: Array) -> Array:
    """`value_noise`, entry by entry."""
    terms = jnp.abs(at.x) * (jnp.abs(at.gradient) + jnp.abs(at.x) / step)
    return 16 * problem._eps * (jnp.abs(at.value) / max(at.x.size, 1) + terms)
