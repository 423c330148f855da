"""The cone |s[1:]| <= s[0], with F = -log(s[0]^2 - |s[1:]|^2) and Nesterov and Todd's scaling."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpgd._contracts.cones import Cone, Frame, spectral_diagonal
from jaxpgd._linalg.reductions import jointly
from jaxpgd._linalg.vectors import signs, stack

_HALF = 0.5**0.5


class SecondOrder(Cone):
    """The second-order cone, of at least 2 entries."""

    degree = 2

    def unit(self) -> ArrayLike:
        return 2**0.5 * (np.arange(self.size) == 0)

    def shortfall(self, v: Array) -> Array:
        return (_length(v[..., 1:]) - v[..., :1])[..., 0]

    def shadow(self, y: Array) -> Array:
        return 2 * _reflected(y) / _inner(y, _reflected(y))

    def frame(self, s: Array, y: Array, v: Array, on_face: Array) -> Frame:
        return _SecondOrderFrame(s, y, v, on_face)


class _SecondOrderFrame(Frame):
    """The two rays (1, axis) and (1, -axis), and the other columns of a reflection."""

    def __init__(self, s: Array, y: Array, v: Array, on_face: Array) -> None:
        pair, place = stack([s, y]), np.arange(s.shape[-1])
        height, width = pair[..., :1], _length(pair[..., 1:])
        margin = jnp.maximum(height - width, jnp.finfo(s.dtype).eps * height)
        per_root = lax.rsqrt(margin * (height + width))  # of the determinants
        # The scaling point, times the root of its determinant.
        w = jnp.where(on_face, v, s * per_root[0] + _reflected(y) * per_root[1])
        width = _length(w[..., 1:])
        self.axis = jnp.where(width > 0, jnp.where(place > 0, w, 0) / width, place == 1)
        self.first, self.rest = self.axis[..., 1:2], jnp.where(place > 1, self.axis, 0)
        self.shrink = 1 / (1 + jnp.abs(self.first))

        upper, lower = w[..., :1] + width, w[..., :1] - width
        by_place = functools.partial(_by_place, len(place))
        face = spectral_diagonal(by_place(upper, lower, upper), by_place(upper, lower, lower))
        square = 2 + 2 * jnp.abs(_inner(s, y)) * per_root[0] * per_root[1]  # upper * lower
        above = per_root[1] * by_place(upper**2, square, 1)
        below = per_root[0] * by_place(square, upper**2, 1)
        self.dual_diagonal = jnp.where(on_face, face, above / below)

        # Scaled by the root of `dual_diagonal`, s and y are one point, far from the boundary.
        self.per_root, self.per_determinant = (
            lax.rsqrt(self.dual_diagonal),
            per_root[0] * per_root[1],
        )
        self.root = self.dual_diagonal * self.per_root
        self.point = _mixed(self.into(s) * self.per_root)

    def into(self, v: Array) -> Array:
        along = _inner(self.axis, v)
        turned = (along + signs(self.first) * v[..., 1:2]) * self.shrink
        rays = _HALF * (v[..., :1] + along), _HALF * (v[..., :1] - along)
        return _by_place(v.shape[-1], *rays, v - turned * self.rest)

    def back(self, coordinates: Array) -> Array:
        v = _mixed(coordinates)
        along, across = v[..., 1:2], _inner(self.rest, coordinates)
        second = along * self.first - signs(self.first) * across
        return _by_place(
            v.shape[-1], v[..., :1], second, v + self.rest * (along - across * self.shrink)
        )

    def centre(self) -> Array:
        return self.root * _mixed(2 * _reflected(self.point) * self.per_determinant)

    def second_order(self, ds: Array, dy: Array) -> Array:
        """Mehrotra's correction: the Jordan product of ds and dy, divided by the point."""
        (a, b), point = self._scaled(ds, dy), self.point
        rest = a[..., :1] * b + b[..., :1] * a
        is_first = np.arange(a.shape[-1]) == 0
        first = _inner(1.0, point[..., :1] * a * b - jnp.where(is_first, 0, point * rest))
        first *= self.per_determinant
        return self.root * _mixed(
            jnp.where(is_first, first, (rest - first * point) / point[..., :1])
        )

    def reaches(self, ds: Array, dy: Array) -> Array:
        """The larger root r of det(r point + step)."""
        steps = self._scaled(ds, dy)
        products = [v * _reflected(steps) * self.per_determinant for v in (self.point, steps)]
        mixed, own = jointly(sums=products, axes=(2,))
        return jnp.sqrt(jnp.maximum(mixed**2 - own, 0)) - mixed

    def _scaled(self, ds: Array, dy: Array) -> Array:
        return _mixed(stack([ds * self.per_root, dy * self.root]))


def _by_place(size: int, first: ArrayLike, second: ArrayLike, rest: ArrayLike) -> Array:
    return jnp.where(np.arange(size) == 0, first, jnp.where(np.arange(size) == 1, second, rest))


def _mixed(v: Array) -> Array:
    """From coordinates on the two rays to those on the height and the axis, or back."""
    a, b = v[..., :1], v[..., 1:2]
    return _by_place(v.shape[-1], _HALF * (a + b), _HALF * (a - b), v)


def _reflected(v: Array) -> Array:
    return jnp.where(np.arange(v.shape[-1]) == 0, v, -v)


def _inner(a: ArrayLike, b: Array) -> Array:
    return jnp.sum(a * b, axis=-1, keepdims=True)


def _length(v: Array) -> Array:
    return jnp.sqrt(_inner(v, v))
