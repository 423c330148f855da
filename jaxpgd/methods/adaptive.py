"""A step size that follows the curvature between consecutive gradients."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._contracts.problem import Problem
from jaxpgd._linalg.reductions import totals
from jaxpgd._linalg.vectors import divide

GROWTH = 1.2  # per step, once curvature has bound


class Sample(NamedTuple):
    """f and its gradient at a point."""

    x: Array
    value: Array
    gradient: Array

    @classmethod
    def at(cls, problem: Problem, x: Array) -> "Sample":
        """The problem's f and its gradient at x."""
        return cls(x, *problem.value_and_grad(x))


class Adaptive(NamedTuple):
    """The next step size, and the factor by which it may grow. Neither has a derivative."""

    size: Array
    growth: Array

    @classmethod
    def start(cls, size: Array) -> "Adaptive":
        """The rule for a first guess, which grows fast until curvature first binds."""
        return cls(lax.stop_gradient(size), jnp.full_like(size, 4.0))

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
        # Nor would they tell a leap onto a plateau, where f bends far more than a parabola does.
        allowed = jnp.where(xx > noise, jnp.minimum(xx, jnp.abs(xg) / 2 + xx / 3), xx + noise)
        hill = new.value - old.value - linear > allowed
        accept = is_usable(new.value, slope) & (xg <= 2 * xx) & ~hill

        fit = jnp.nan_to_num(divide(jnp.abs(xg), gg, jnp.inf))
        most = jnp.where(xx == 0, 1, jnp.where(gg == 0, 4, self.growth))
        overshoot = jnp.where(xg > 2 * xx, xg / xx, 0)
        return accept, self.resized(accept, fit, most, overshoot)

    def resized(
        self, accept: Array, fit: Array, most: Array, overshoot: Array, growth: float = GROWTH
    ) -> "Adaptive":
        """After a trial that passed, `fit` times the step, up to `most` times.

        After one that failed, the step over its `overshoot` of 1/L if that explains the failure.
        """
        shrink = jnp.where(overshoot > 2, jnp.maximum(1 / overshoot, 1e-3), 0.125)
        factor = jnp.where(accept, jnp.clip(fit, 0.5, most), shrink)
        size = jnp.minimum(self.size * factor, jnp.finfo(self.size.dtype).max / 8)
        return lax.stop_gradient(Adaptive(size, jnp.where(factor < 1, growth, self.growth)))


def value_noise(problem: Problem, at: Sample, step: Array) -> Array:
    """The rounding error of f, counting terms as large as its slope and curvature suggest."""
    return jnp.sum(noise_terms(problem, at, step))


def noise_terms(problem: Problem, at: Sample, step: Array) -> Array:
    """`value_noise`, entry by entry."""
    terms = jnp.abs(at.x) * (jnp.abs(at.gradient) + jnp.abs(at.x) / step)
    return 16 * problem._eps * (jnp.abs(at.value) / max(at.x.size, 1) + terms)


def is_usable(value: Array, gradient: Array) -> Array:
    """Whether f and its gradient are finite, and the gradient is not about to underflow.

    A gradient that underflowed to zero would pass for a minimum on a run to infinity.
    """
    size = jnp.sum(jnp.abs(gradient))
    underflows = (size > 0) & (size < jnp.finfo(size.dtype).tiny * 2.0**16)
    return jnp.isfinite(value) & jnp.isfinite(size) & ~underflows
