"""The cone |c| <= g = a^p b^q, for q = 1 - p, with F = -log(g^2 - c^2) - q log a - p log b."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpgd._engine.primal_dual.barriers.nonsymmetric import Nonsymmetric, columns
from jaxpgd._linalg.vectors import stack

_NEWTON_STEPS = 4


class Power(Nonsymmetric):
    """The power cone. Its dual holds the (u, v, w) with |w| <= (u / p)^p (v / q)^q."""

    @property
    def _exponents(self) -> tuple[Array, Array]:
        return self.gap_set.exponent, 1 - self.gap_set.exponent

    def _mean(self, a: Array, b: Array) -> Array:
        p, q = self._exponents
        return a**p * b**q

    def unit(self) -> ArrayLike:
        p, q = self._exponents
        return jnp.stack([jnp.sqrt(1 + p), jnp.sqrt(1 + q), 0 * p], -1)

    def shortfall(self, v: Array) -> Array:
        (a, b, c), (p, q) = jnp.unstack(v, axis=-1), self._exponents
        return jnp.maximum(jnp.maximum(-a, -b), jnp.abs(c) - p * a - q * b)

    def balanced(self, lengths: Array) -> Array:
        a, b, c = jnp.unstack(lengths, axis=-1)
        own = jnp.stack([a, b, mean := self._mean(a, b)], -1) * jnp.maximum(c / mean, 1)[..., None]
        return jnp.where(mean[..., None] > 0, own, super().balanced(lengths))

    def holds(self, s: Array, y: Array) -> Array:
        (a, b, c), (p, q) = jnp.unstack(stack([s, y]), axis=-1), self._exponents
        return jnp.abs(c) < self._mean(stack([a[0], a[1] / p]), stack([b[0], b[1] / q]))

    def root(self, s: Array) -> Array:
        (a, b, c), (p, q) = jnp.unstack(s, axis=-1), self._exponents
        g, zero = self._mean(a, b), jnp.zeros_like(a)
        above, below = (g / jnp.maximum(g + v, jnp.finfo(s.dtype).eps * g) for v in (c, -c))
        weight = jnp.sqrt(p * q * (above + below))
        return columns(
            (p * above / a, q * above / b, above / g),
            (p * below / a, q * below / b, -below / g),
            (weight / a, -weight / b, zero),
            (jnp.sqrt(q) / a, zero, zero),
            (zero, jnp.sqrt(p) / b, zero),
        )

    def shadow(self, y: Array) -> Array:
        """The s with y = -grad F(s), by Newton's method on one number.

        With t = 1 - c^2 / g^2, 1 - t = (w / mean(u / (p + q t / 2), v / (q + p t / 2)))^2.
        """
        (u, v, w), (p, q) = jnp.unstack(y, axis=-1), self._exponents
        depth = jnp.minimum((w / self._mean(u / p, v / q)) ** 2, 1 - jnp.finfo(y.dtype).eps)
        t = (1 - depth) / (1 + depth)
        for _ in range(_NEWTON_STEPS):
            first, second = 1 + q * t / (2 * p), 1 + p * t / (2 * q)
            square = depth * self._mean(first, second) ** 2
            t += (1 - t - square) / (1 + square * (q / first + p / second))
        a, b = (2 * p / t + q) / u, (2 * q / t + p) / v
        return jnp.stack([a, b, -(w * self._mean(a, b) * t) * self._mean(a, b) / 2], -1)
