"""The power cone in three dimensions."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._base.layout import Layout
from jaxpgd._base.module import PyTree
from jaxpgd._base.parameters import scalar
from jaxpgd._contracts.cones import Gaps
from jaxpgd._contracts.operator import Penalty, Requirements, Set
from jaxpgd._contracts.traits import Trait
from jaxpgd._engine.primal_dual.barriers.power import Power
from jaxpgd._linalg.vectors import signs, stack, unit
from jaxpgd.sets.cones import require_a_triple
from jaxpgd.sets.roots import bisected, implicit_root


class PowerCone(Set):
    """The set {(a, b, c) : a^p b^(1 - p) >= |c|, a >= 0, b >= 0}, for an exponent 0 < p < 1.

    For many, use `along_axis`. Each may then have its own exponent.

    >>> PowerCone(0.5).project(jnp.array([1.0, 1.0, 4.0])).round(4)
    Array([2., 2., 2.], dtype=float32)
    """

    exponent: PyTree = scalar()

    _traits = Trait.HOMOGENEOUS | Trait.CONIC

    def _requirements(self) -> Requirements:
        yield (self.exponent > 0) & (self.exponent < 1), "exponent must be above 0 and below 1"

    def _bind(self, layout: Layout) -> Penalty:
        require_a_triple(self, layout)
        return super()._bind(layout)

    def _conic(self, x: Array) -> list[Gaps]:
        return [Gaps(x.ravel(), Power(self, 3))]

    def _project(self, x: Array) -> Array:
        """Hien's equation (2015), solved for the log-odds of the share of c that stays."""
        scale, eps, p = unit(x), jnp.finfo(x.dtype).eps, self.exponent
        v = x.ravel() / scale
        a, b, c = lax.stop_gradient(v)
        covers = lambda a, b: (a >= 0) & (b >= 0) & (jnp.abs(c) <= a**p * b ** (1 - p))
        inside, polar = covers(a, b), covers(-a / p, -b / (1 - p))

        # A c that is lost in rounding is solved for at that size, as are odds beyond the limit.
        size, limit = jnp.where(jnp.abs(c) < eps, eps, signs(c) * v[2]), -2 * math.log(eps)
        data = stack([v[0], v[1], size]), p
        ends = jnp.full_like(a, -limit), jnp.full_like(a, limit)
        odds = bisected(lambda odds: _shortage(odds, *lax.stop_gradient(data)), *ends)
        # Where the root is not used, a point with a known one keeps derivatives finite.
        unused = inside | polar | (jnp.abs(odds) > limit - 1)
        harmless = jnp.where(unused, jnp.array([0, 0, 1], x.dtype), data[0])
        root = implicit_root(_shortage, jnp.where(unused, 0, odds), harmless, p)
        odds = jnp.where(unused, odds, root)
        edge = stack([*_pair(odds, *data), v[2] * jax.nn.sigmoid(odds)]) * scale

        result = jnp.where(inside, x.ravel(), jnp.where(polar, 0, edge))
        return jnp.where(jnp.isnan(a + b + c), jnp.nan, result).reshape(x.shape)


def _roots(odds: Array, v: Array, p: Array) -> tuple[Array, Array]:
    """The sizes of the roots of t (t - start) = exponent * |c| * the multiplier, for a and b."""
    product = stack([p, 1 - p]) * (v[2] * jax.nn.sigmoid(odds)) * (v[2] * jax.nn.sigmoid(-odds))
    larger = (jnp.sqrt(v[:2] ** 2 + 4 * product) + signs(v[:2]) * v[:2]) / 2
    return product / larger, larger


def _pair(odds: Array, v: Array, p: Array) -> Array:
    """a and b on the boundary, which are the positive roots."""
    return jnp.where(v[:2] < 0, *_roots(odds, v, p))


def _shortage(odds: Array, v: Array, p: Array) -> Array:
    """log |c| / (a^p b^(1 - p)) on the boundary.

    The smaller root has |c| as a factor. It is cancelled by hand, or else the derivative would be
    lost in rounding beside the polar cone.
    """
    exponents, larger = stack([p, 1 - p]), jnp.log(_roots(odds, v, p)[1] / v[2])
    smaller = jnp.log(exponents) + jax.nn.log_sigmoid(-odds) - larger
    return -jnp.sum(exponents * jnp.where(v[:2] < 0, smaller, larger - jax.nn.log_sigmoid(odds)))
