"""The cone b exp(a / b) <= c, with F = -log(b log(c / b) - a) - log b - log c."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpgd._engine.primal_dual.barriers.nonsymmetric import Nonsymmetric, columns
from jaxpgd._linalg.vectors import stack

_NEWTON_STEPS = 5


class Exponential(Nonsymmetric):
    """The exponential cone. Its dual: u < 0 < w and 1 - v / u + log(-w / u) >= 0."""

    def unit(self) -> ArrayLike:
        return np.array([-0.8278383990656786, 0.8051020015847954, 1.290927709856958])

    def shortfall(self, v: Array) -> Array:
        a, b, c = jnp.unstack(v, axis=-1)
        return jnp.maximum(jnp.maximum(-b, -c), a + b - c)

    def holds(self, s: Array, y: Array) -> Array:
        (a, b, c), (u, _, w) = jnp.unstack(s, axis=-1), jnp.unstack(y, axis=-1)
        return stack(
            [(b > 0) & (a < b * jnp.log(c / b)), (u < 0) & (w > 0) & (_dual_margin(y) > 0)]
        )

    def root(self, s: Array) -> Array:
        a, b, c = jnp.unstack(s, axis=-1)
        ratio, zero = jnp.log(c / b), jnp.zeros_like(a)
        inverse = 1 / jnp.maximum(b * ratio - a, jnp.finfo(s.dtype).eps * (jnp.abs(a) + b))
        weight = jnp.sqrt(inverse) * jnp.sqrt(b)
        return columns(
            (-inverse, (ratio - 1) * inverse, b / c * inverse),
            (zero, weight / b, -weight / c),
            (zero, 1 / b, zero),
            (zero, zero, 1 / c),
        )

    def shadow(self, y: Array) -> Array:
        """The s with y = -grad F(s), by Newton's method on one number.

        With t the barrier's first argument over b, t + log(1 + t) is the dual's margin.
        """
        u, v, w = jnp.unstack(y, axis=-1)
        margin = jnp.maximum(_dual_margin(y), jnp.finfo(y.dtype).eps)
        t = margin / 2
        for _ in range(_NEWTON_STEPS):
            t += (margin - t - jnp.log1p(t)) * (1 + t) / (2 + t)
        b = -1 / (u * t)
        return jnp.stack([b * (1 - v / u - 2 * t), b, (1 + 1 / t) / w], -1)


def _dual_margin(y: Array) -> Array:
    u, v, w = jnp.unstack(y, axis=-1)
    return 1 - v / u + jnp.log(-w / u)
