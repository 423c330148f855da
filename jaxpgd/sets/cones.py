"""The second-order and exponential cones."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpgd._base.layout import Layout
from jaxpgd._contracts.cones import Gaps
from jaxpgd._contracts.operator import Penalty, Set
from jaxpgd._contracts.traits import Trait
from jaxpgd._engine.primal_dual.barriers.exponential import Exponential
from jaxpgd._engine.primal_dual.barriers.second_order import SecondOrder
from jaxpgd._linalg.vectors import divide, dot, join, square_root, stack, unit
from jaxpgd.sets.roots import bisected, implicit_root


class SecondOrderCone(Set):
    """The set {x : |x[1:]| <= x[0]}, with x flattened.

    >>> SecondOrderCone().project(jnp.array([1.0, 0.0, 3.0]))
    Array([2., 0., 2.], dtype=float32)
    """

    _traits = Trait.HOMOGENEOUS | Trait.CONIC

    def _conic(self, x: Array) -> list[Gaps]:
        return [Gaps(x.ravel(), SecondOrder(self, x.size) if x.size > 1 else ">")]

    def _project(self, x: Array) -> Array:
        if x.size == 0:
            return x
        scale = unit(x)
        first = (jnp.arange(x.size) == 0).reshape(x.shape)
        height, rest = x.ravel()[0] / scale, jnp.where(first, 0, x / scale)
        length = square_root(dot(rest, rest))
        edge = (height + length) / 2 * jnp.where(first, 1, divide(rest, length)) * scale
        return jnp.where(length <= -height, 0, jnp.where(length <= height, x, edge))


class ExponentialCone(Set):
    """The closure of {(a, b, c) : b exp(a / b) <= c, b > 0}. For many, use `along_axis`.

    >>> ExponentialCone().project(jnp.array([-2.0, -1.0, 3.0]))
    Array([-2.,  0.,  3.], dtype=float32)
    """

    _traits = Trait.HOMOGENEOUS | Trait.CONIC

    def _bind(self, layout: Layout) -> Penalty:
        require_a_triple(self, layout)
        return self

    def _conic(self, x: Array) -> list[Gaps]:
        return [Gaps(x.ravel(), Exponential(self, 3))]

    def _project(self, x: Array) -> Array:
        scale = unit(x)
        v = x.ravel() / scale
        a, b, c = lax.stop_gradient(v)
        inside = (b > 0) & (c > 0) & (a <= b * (jnp.log(c) - jnp.log(b)))
        polar = (a > 0) & (c < 0) & (b <= a * (1 + jnp.log(-c) - jnp.log(a)))

        # Beyond this ratio a / b the boundary is, to rounding, one of the cone's two flat limits.
        limit = 12 - math.log(jnp.finfo(x.dtype).eps)
        ratio = _bisect_ratio(lax.stop_gradient(v), limit)
        flat = ((a <= 0) & (b <= 0)) | (jnp.abs(ratio) > limit - 1)
        on_face = jnp.where(v * jnp.array([-1, 1, 1], x.dtype) <= 0, 0, x.ravel())

        # Where the curved part is not used, a point with a known ratio keeps derivatives finite.
        unused = inside | polar | flat
        v = jnp.where(unused, jnp.array([1, 2, 0], x.dtype), v)
        ratio = implicit_root(_mismatch, jnp.where(unused, 0, ratio), v)
        damping = jnp.where(ratio > 0, ratio, 0)
        ray = stack([ratio * jnp.exp(-damping), jnp.exp(-damping), jnp.exp(ratio - damping)])
        on_ray = jnp.maximum(dot(v, ray), 0) / dot(ray, ray) * ray * scale

        result = jnp.where(inside, x.ravel(), jnp.where(polar, 0, jnp.where(flat, on_face, on_ray)))
        return jnp.where(jnp.isnan(a + b + c), jnp.nan, result).reshape(x.shape)


def require_a_triple(cone: Penalty, layout: Layout) -> None:
    """Raise unless x has three entries."""
    if layout.size != 3:
        raise ValueError(
            f"{type(cone).__name__} needs x to have 3 entries, but it has {layout.size}. "
            "For one cone per row use jaxpgd.along_axis."
        )


def ball_gaps(radius: Array, offset: Array) -> list[Gaps]:
    """The gaps of |offset| <= radius. For an infinite radius, a point inside the cone."""
    gaps = join([radius[None], offset.ravel()])
    inside = np.eye(1, len(gaps), dtype=gaps.dtype)[0]
    return SecondOrderCone()._conic(jnp.where(radius == jnp.inf, inside, gaps))


def _mismatch(ratio: Array, v: Array) -> Array:
    """Zero where v is in the plane of the ray (r, 1, e^r) and its normal (1, 1 - r, -e^-r).

    This is Friberg's equation for r, divided by e^|r|.
    """
    a, b, c = v
    size = jnp.abs(lax.stop_gradient(ratio))
    along, across = (ratio - 1) * a + b, a - ratio * b
    height = along * jnp.exp(ratio - size) - across * jnp.exp(-ratio - size)
    return height - (ratio * (ratio - 1) + 1) * c * jnp.exp(-size)


def _bisect_ratio(v: Array, limit: float) -> Array:
    """The root of `_mismatch` at which the ray and the normal both have positive weights."""
    a, b, _ = v
    lower = jnp.clip(jnp.where(a > 0, 1 - b / a, -limit), -limit, limit)
    upper = jnp.clip(jnp.where(b > 0, a / b, limit), -limit, limit)
    return bisected(lambda ratio: _mismatch(ratio, v), lower, upper)
