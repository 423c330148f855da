"""The cone |s[1:]| <= s[0], with F = -log(s[0]^2 - |s[1:]|^2) and Nesterov and Todd's scaling."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpgd._contracts.cones import Cone, Frame, spectral_give
from jaxpgd._linalg.vectors import join, signs, stack

_HALF = 0.5**0.5


class SecondOrder(Cone):
    """Its size is at least 2."""

    degree = 2

    def unit(self) -> ArrayLike:
        return 2**0.5 * (np.arange(self.size) == 0)

    def shortfall(self, v: Array) -> Array:
        return (_length(v[..., 1:]) - v[..., :1])[..., 0]

    def shadow(self, y: Array) -> Array:
        return 2 * _reflected(y) / _inner(y, _reflected(y))

    def frame(self, s: Array, y: Array, v: Array, on_face: Array) -> Frame:
        return _Frame(s, y, v, on_face)


class _Frame(Frame):
    """The two rays (1, axis) and (1, -axis), and the rest of a reflection that takes in the axis."""

    def __init__(self, s: Array, y: Array, v: Array, on_face: Array) -> None:
        pair = stack([s, y])
        height, width = pair[..., :1], _length(pair[..., 1:])
        margin = jnp.maximum(height - width, jnp.finfo(s.dtype).eps * height)
        roots = jnp.sqrt(margin) * jnp.sqrt(height + width)  # of the determinants
        unit_s, unit_y = pair / roots
        w = (unit_s + _reflected(unit_y)) / jnp.sqrt(2 + 2 * jnp.abs(_inner(unit_s, unit_y)))
        w = jnp.where(on_face, v, w)

        width, place = _length(w[..., 1:]), np.arange(s.shape[-1])
        self.axis = jnp.where(width > 0, w[..., 1:] / width, place[1:] == 1)
        upper, lower = w[..., :1] + width, w[..., :1] - width
        by_place = lambda *each: jnp.where(place == 0, each[0], jnp.where(place == 1, *each[1:]))
        face = spectral_give(by_place(upper, lower, upper), by_place(upper, lower, lower))
        self.give = jnp.where(
            on_face, face, roots[0] / roots[1] * by_place(upper, 1 / upper, 1) ** 2
        )

        # Scaled by the root of `give`, s and y are one point, which is far from the boundary.
        self.root, self.determinant = jnp.sqrt(self.give), roots[0] * roots[1]
        self.point = _mixed(self.into(s) / self.root)

    def into(self, v: Array) -> Array:
        along, (first, rest) = _inner(self.axis, v[..., 1:]), self._halves()
        turned = (along + signs(first) * v[..., 1:2]) / (1 + jnp.abs(first))
        rays = _HALF * (v[..., :1] + along), _HALF * (v[..., :1] - along)
        return join([*rays, v[..., 2:] - turned * rest], -1)

    def back(self, coordinates: Array) -> Array:
        (first, rest), v = self._halves(), _mixed(coordinates)
        along, across = v[..., 1:2], _inner(rest, v[..., 2:])
        others = v[..., 2:] + rest * (along - across / (1 + jnp.abs(first)))
        return join([v[..., :1], along * first - signs(first) * across, others], -1)

    def centre(self) -> Array:
        return self.root * _mixed(2 * _reflected(self.point) / self.determinant)

    def second_order(self, ds: Array, dy: Array) -> Array:
        """The Jordan product of the two, divided by the point."""
        (a, b), point = self._scaled(ds, dy), self.point
        rest = a[..., :1] * b[..., 1:] + b[..., :1] * a[..., 1:]
        first = (point[..., :1] * _inner(a, b) - _inner(point[..., 1:], rest)) / self.determinant
        return self.root * _mixed(
            join([first, (rest - first * point[..., 1:]) / point[..., :1]], -1)
        )

    def reaches(self, ds: Array, dy: Array) -> Array:
        """The larger root r of det(r point + step)."""
        steps = self._scaled(ds, dy)
        mixed, own = (_inner(v, _reflected(steps)) / self.determinant for v in (self.point, steps))
        return (jnp.sqrt(jnp.maximum(mixed**2 - own, 0)) - mixed)[..., 0]

    def _scaled(self, ds: Array, dy: Array) -> Array:
        return _mixed(stack([ds / self.root, dy * self.root]))

    def _halves(self) -> tuple[Array, Array]:
        return self.axis[..., :1], self.axis[..., 1:]


def _mixed(v: Array) -> Array:
    """From coordinates on the two rays to those on the height and the axis, or back."""
    a, b, place = v[..., :1], v[..., 1:2], np.arange(v.shape[-1])
    return jnp.where(place > 1, v, _HALF * jnp.where(place == 0, a + b, a - b))


def _reflected(v: Array) -> Array:
    return jnp.where(np.arange(v.shape[-1]) == 0, v, -v)


def _inner(a: Array, b: Array) -> Array:
    return jnp.sum(a * b, axis=-1, keepdims=True)


def _length(v: Array) -> Array:
    return jnp.sqrt(_inner(v, v))
