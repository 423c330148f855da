"""Balls of the l1, l2 and l-infinity norms, and spheres of the first two."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpgd._base.module import PyTree
from jaxpgd._base.parameters import entrywise, scalar
from jaxpgd._contracts.cones import Gaps
from jaxpgd._contracts.operator import Requirements, Set, cold_prox
from jaxpgd._contracts.traits import Trait
from jaxpgd._linalg.reductions import highest, totals
from jaxpgd._linalg.scaling import MODERATE, is_moderate, rescaled
from jaxpgd._linalg.vectors import clip, divide, dot, largest, norm, signs
from jaxpgd._tracing.control_flow import Shortcut, while_loop
from jaxpgd.sets.cones import ball_gaps
from jaxpgd.sets.roots import implicit_root
from jaxpgd.sets.simplex import project_simplex_by


class _Ball(Set):
    radius: PyTree = scalar(default=1.0)
    center: PyTree = entrywise(default=0.0)

    def _requirements(self) -> Requirements:
        return ball_requirements(self.radius, self.center)

    def _magnitude(self) -> ArrayLike:
        return largest(self.center)


class L1Ball(_Ball):
    """The set {x : sum |x - center| <= radius}.

    >>> L1Ball().project(jnp.array([1.0, -0.5]))
    Array([ 0.75, -0.25], dtype=float32)
    """

    _scalable = True
    _traits = Trait.ABSOLUTE | Trait.SYMMETRIC

    def _project(self, x: Array) -> Array:
        return cold_prox(self, x, jnp.ones((), x.dtype))

    def _start(self, x: Array) -> PyTree:
        return jnp.zeros((), x.dtype)

    def _prox_from(self, x: Array, step: Array, warm: PyTree) -> tuple[Array, PyTree]:
        offset = x - self.center
        inside = (jnp.sum(jnp.abs(offset)) <= self.radius) & (self.radius > 0)
        edge, warm = _project_l1_sphere(offset, jnp.where(inside, 0, self.radius), warm, step)
        return jnp.where(inside, x, self.center + edge), warm


class L2Ball(_Ball):
    """The set {x : |x - center| <= radius}.

    >>> L2Ball(5.0).project(jnp.array([0.0, 8.0]))
    Array([0., 5.], dtype=float32)
    """

    _scalable = True
    _traits = Trait.ABSOLUTE | Trait.SYMMETRIC | Trait.RADIAL | Trait.SHORTCUT | Trait.CONIC

    def _conic(self, x: Array) -> list[Gaps]:
        return ball_gaps(self.radius, x - self.center)

    def _project(self, x: Array) -> Array:
        offset, length, scale = rescaled(x, self.center)
        inside = (length <= self.radius / scale) & (self.radius > 0)
        edge = offset * divide(1, length) * jnp.where(inside, 0, self.radius)
        return jnp.where(inside, x, self.center + edge)

    def _prox(self, x: Array, step: Array) -> Array:
        if not (jnp.ndim(step) and x.size):
            return self._project(x)
        offset, length, scale = rescaled(x, self.center)
        inside = (length <= self.radius / scale) & (self.radius > 0)
        step = lax.stop_gradient(jnp.where(step > 0, step / largest(step), 1))
        # Where the ball is idle or a point, any problem with a root will do.
        rootless = inside | (self.radius == 0)
        target = jnp.where(rootless, 0.5, self.radius / scale)
        edge = _shrunk_to(target, jnp.where(rootless & (length == 0), 1, offset), step, rootless)
        edge *= divide(1, norm(edge)) * jnp.where(inside, 0, self.radius)
        return jnp.where(inside, x, self.center + edge)

    def _shortcut(self, x: Array) -> Shortcut:
        square = dot(x - self.center, x - self.center)

        def result() -> Array:
            inside = jnp.sqrt(square) <= self.radius
            share = jnp.where(inside, 0, self.radius) / jnp.sqrt(square)
            return jnp.where(inside, x, self.center + share * (x - self.center))

        return Shortcut(is_moderate(square) & (self.radius > MODERATE), result)


class LinfBall(_Ball):
    """The set {x : |x - center| <= radius in every entry}. The radius may differ by entry.

    >>> LinfBall(0.5, center=1.0).project(jnp.array([0.0, 1.25]))
    Array([0.5 , 1.25], dtype=float32)
    """

    radius: PyTree = entrywise(default=1.0)

    _separable = True
    _traits = Trait.ABSOLUTE | Trait.SYMMETRIC | Trait.BOX

    def _project(self, x: Array) -> Array:
        return clip(x, self.center - self.radius, self.center + self.radius)


class _Sphere(_Ball):
    _convex = False

    def _requirements(self) -> Requirements:
        yield from super()._requirements()
        yield self.radius < math.inf, "radius must be finite"


class L1Sphere(_Sphere):
    """The set {x : sum |x - center| = radius}. It is not convex.

    An entry at the center, which could move either way, moves up.

    >>> L1Sphere().project(jnp.array([0.0, -0.5]))
    Array([ 0.25, -0.75], dtype=float32)
    """

    def _project(self, x: Array) -> Array:
        return self.center + _project_l1_sphere(x - self.center, self.radius, 0.0)[0]


class L2Sphere(_Sphere):
    """The set {x : |x - center| = radius}. It is not convex. The center moves along the first axis.

    >>> L2Sphere(5.0).project(jnp.array([0.0, -2.0]))
    Array([ 0., -5.], dtype=float32)
    """

    def _project(self, x: Array) -> Array:
        offset, length, _ = rescaled(x, self.center)
        first_axis = (jnp.arange(x.size) == 0).reshape(x.shape)
        return self.center + self.radius * jnp.where(
            length == 0, first_axis, offset * divide(1, length)
        )


def ball_requirements(radius: Array, center: PyTree = 0.0) -> Requirements:
    """What a ball's parameters must satisfy. Its radius may be infinite."""
    yield radius >= 0, "radius must not be negative or NaN"
    yield abs(center) < math.inf, "center must be finite"


def _shrunk_to(radius: Array, x: Array, step: Array, idle: Array) -> Array:
    """x / (1 + t step), for the t at which that has the length `radius`. It is x if `idle`.

    1 / length is concave in t, so Newton's method rises to the root (Moré and Sorensen, 1983).
    """
    fixed, target = lax.stop_gradient((x, radius))

    def newton(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        t = carry[0]
        shrunk = jnp.square(fixed / target / (1 + t * step))
        square, slope = totals(shrunk, shrunk * step / (1 + t * step))
        rise = (jnp.sqrt(square) - 1) * square / slope
        return t + rise, (jnp.sqrt(square) > 1 + 4 * jnp.finfo(x.dtype).eps) & (t + rise > t)

    start = jnp.where(idle, 0, jnp.maximum(highest((jnp.abs(fixed) / target - 1) / step), 0))
    t = while_loop(lambda carry: carry[1], newton, (start, ~idle))[0]
    excess = lambda t, x, radius, step: norm(x / (1 + t * step)) - radius
    return x / (1 + jnp.where(idle, 0, implicit_root(excess, t, x, radius, step)) * step)


def _project_l1_sphere(
    x: Array, radius: Array, warm: PyTree, step: Any = 1
) -> tuple[Array, PyTree]:
    if x.size == 0:
        return x, warm
    sizes, warm = project_simplex_by(step, signs(x) * x, radius, warm)
    return signs(x) * sizes, warm
