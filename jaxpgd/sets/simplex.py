"""The simplex, projected onto without sorting."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpgd._core.layout import Layout
from jaxpgd._core.loops import while_loop
from jaxpgd._core.module import PyTree
from jaxpgd._core.operator import Penalty, Requirements, Set
from jaxpgd._core.parameters import scalar


class Simplex(Set):
    """The set {x : x >= 0, sum(x) = radius}. An entry of -inf is masked: it projects to 0.

    >>> Simplex().project(jnp.array([0.75, 0.5, -1.0]))
    Array([0.625, 0.375, 0.   ], dtype=float32)
    """

    radius: PyTree = scalar(default=1.0)

    _geometry = "simplex"

    def _requirements(self) -> Requirements:
        return radius_requirements(self.radius)

    def _bind(self, layout: Layout) -> Penalty:
        return _NoEntries(self.radius)._bind(layout) if layout.size == 0 else super()._bind(layout)

    def _magnitude(self) -> ArrayLike:
        return self.radius

    def _project(self, x: Array) -> Array:
        return project_simplex(x, self.radius)

    def _entropic(self, log_x: Array) -> Array:
        return jax.nn.log_softmax(log_x, axis=None) + jnp.log(self.radius)


class _NoEntries(Set):
    """The simplex of an array of size 0, which has nothing to constrain."""

    radius: PyTree = scalar()

    _geometry = "orthant"

    def _project(self, x: Array) -> Array:
        return x

    def _entropic(self, log_x: Array) -> Array:
        return log_x


def radius_requirements(radius: Array, name: str = "radius") -> Requirements:
    """What the sum of a simplex must satisfy."""
    yield (radius >= 0) & (radius < math.inf), f"{name} must be finite and at least 0"


@jax.custom_jvp
def project_simplex(x: Array, radius: Array) -> Array:
    """max(x - threshold, 0), with the threshold at which that sums to `radius`."""
    top = jnp.max(x)
    # Only entries within `radius` of the top matter. Far from zero they subtract exactly, which
    # keeps the radius from vanishing in the rounding of a large threshold.
    shift = jnp.where(jnp.abs(top) > 2 * radius, top, 0)
    threshold = _threshold(x, shift, top - shift - radius, radius)
    return jnp.maximum(x - shift - threshold, 0)


@project_simplex.defjvp
def _project_simplex_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    (x, radius), (dx, dradius) = primals, tangents
    result = project_simplex(x, radius)
    # A simplex of radius 0 is one point, from which it grows along the largest entries.
    support = (result > 0) | (x == jnp.max(x))
    dx = jnp.where(support & (radius > 0), dx, 0)
    dthreshold = (jnp.sum(dx) - dradius) / jnp.maximum(jnp.sum(support, dtype=x.dtype), 1)
    return result, jnp.where(support, dx - dthreshold, 0)


def _threshold(x: Array, shift: Array, below: Array, radius: Array) -> Array:
    """Newton's method from the left on sum(max(x - t, 0)) = radius (Michelot's algorithm).

    The function is convex and piecewise linear, so a pass that drops no entry has the exact root.
    """

    def newton(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        threshold, previous, _ = carry
        excess = jnp.maximum(x - shift - threshold, 0)
        count = jnp.sum(excess > 0, dtype=x.dtype)
        threshold += (jnp.sum(excess) - radius) / jnp.maximum(count, 1)
        return threshold, count, count < previous

    start = (below, jnp.array(jnp.inf, x.dtype), jnp.array(True))
    return while_loop(lambda carry: carry[2], newton, start)[0]
