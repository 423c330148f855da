"""Penalties on positive entries. At a step or weight of 0 their prox is max(x, 0)."""

import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._base.module import PyTree
from jaxpgd._contracts.traits import Trait
from jaxpgd._linalg.vectors import divide
from jaxpgd._tracing.derivative_rules import custom_jvp
from jaxpgd.penalties.norms import Separable


class _OnPositives(Separable):
    def _contains(self, x: Array, tol: Array) -> Array:
        return jnp.all(x >= -tol)


class LogBarrier(_OnPositives):
    """-sum(weight * log x), for x > 0.

    >>> LogBarrier(2.0).prox(jnp.array([1.0, -1.0]), 1.0).round(5)
    Array([2., 1.], dtype=float32)
    """

    _traits = Trait.SYMMETRIC

    def _prox(self, x: Array, step: Array) -> Array:
        return _barrier_prox(x, step * self.weight)

    def _value(self, x: Array) -> Array:
        at_zero = jnp.where(self.weight > 0, jnp.inf, 0)
        return jnp.sum(jnp.where(x <= 0, at_zero, -self.weight * _log(x)))


class NegativeEntropy(_OnPositives):
    """sum(weight * x log x), for x >= 0.

    >>> NegativeEntropy(1.0).prox(jnp.array([2.0]), 1.0).round(5)
    Array([1.], dtype=float32)
    """

    _traits = Trait.SYMMETRIC

    def _prox(self, x: Array, step: Array) -> Array:
        return _entropy_prox(x, step * self.weight)

    def _value(self, x: Array) -> Array:
        return jnp.sum(self.weight * x * _log(x))


def _log(x: Array) -> Array:
    """log x, or 0 where there is none."""
    return jnp.log(jnp.where(x <= 0, 1, x))


@custom_jvp
def _barrier_prox(x: Array, strength: Array) -> Array:
    """The positive root of z^2 - x z = strength, in a form that does not cancel."""
    larger = jnp.hypot(x / 2, jnp.sqrt(strength)) + jnp.abs(x) / 2
    return jnp.where(x < 0, divide(strength, larger), larger)


@_barrier_prox.defjvp
def _barrier_prox_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    (x, _), (dx, dstrength) = primals, tangents
    z = _barrier_prox(*primals)
    spread = z + (z - x)
    return z, divide(z, spread) * dx + divide(1, spread) * dstrength


@custom_jvp
def _entropy_prox(x: Array, strength: Array) -> Array:
    """The root of z + strength * (log z + 1) = x, by Newton's method on log(z / strength)."""
    huge = jnp.finfo(x.dtype).max / 16
    exponent = jnp.clip(divide(x, strength), -huge, huge) - 1
    target = exponent - _log(strength)
    log_ratio = jnp.where(target > 1, _log(target), target)
    for _ in range(4 if x.dtype == jnp.float32 else 5):
        ratio = lax.exp(log_ratio)
        log_ratio -= (ratio + log_ratio - target) / (ratio + 1)
    small = jnp.exp(exponent - jnp.exp(log_ratio))
    z = jnp.where(target < 1, small, x - strength * (1 + _log(strength) + log_ratio))
    return jnp.where(strength == 0, jnp.maximum(x, 0), z)


@_entropy_prox.defjvp
def _entropy_prox_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    (_, strength), (dx, dstrength) = primals, tangents
    z = _entropy_prox(*primals)
    return z, divide(z, z + strength) * (dx - (_log(z) + 1) * dstrength)
