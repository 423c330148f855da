"""Cones in three dimensions that are not their own duals, with Dahl and Andersen's scaling.

Its inverse is mu F''(s) after the BFGS update that maps s to y, and the shadow of y to -grad F(s).
It is kept as a factor, since its eigenvalues span the square of mu.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpgd._contracts.cones import Cone, Frame
from jaxpgd._linalg.rotations import orthogonal_rows
from jaxpgd._linalg.vectors import join, stack
from jaxpgd._tracing.control_flow import for_all_if, repeat

_HALVINGS = 14  # in the search for the boundary


class Nonsymmetric(Cone):
    """A subclass writes `root`, `holds`, `unit`, `shortfall` and `shadow`."""

    degree = 3

    def root(self, s: Array) -> Array:
        """A matrix M of three rows and any width, with F''(s) = M M'. It must have a `jvp`."""
        raise NotImplementedError

    def holds(self, s: Array, y: Array) -> Array:
        """Whether s is strictly inside each cone, and y inside its dual. Shaped (2, count)."""
        raise NotImplementedError

    def frame(self, s: Array, y: Array, v: Array, on_face: Array) -> Frame:
        return _NonsymmetricFrame(self, s, y, v, on_face)


def columns(*given: tuple[Array, Array, Array]) -> Array:
    """The matrices with these columns."""
    return jnp.stack([jnp.stack(column, -1) for column in given], -1)


class _NonsymmetricFrame(Frame):
    def __init__(self, cone: Nonsymmetric, s: Array, y: Array, v: Array, on_face: Array) -> None:
        self.cone, self.s, self.y, self.shadow = cone, s, y, cone.shadow(y)
        root = cone.root(s)
        factor = self._factor(root)
        widened = lambda M: jnp.pad(M, [(0, 0), (0, 0), (0, factor.shape[-1] - M.shape[-1])])

        def jacobian(_: Array) -> Array:
            product = lambda unit: jax.jvp(cone.project, (v,), (unit + jnp.zeros_like(v),))[1]
            return widened(jax.vmap(product, out_axes=-1)(jnp.eye(3, dtype=v.dtype)))

        factor = jnp.where(on_face, for_all_if(on_face, jacobian, factor), factor)
        (self.basis, own), (sizes, lengths) = orthogonal_rows(stack([factor, widened(root)]))
        self.inverse_root = own / lengths[..., None]  # of F''
        slight = jnp.finfo(v.dtype).eps ** 0.75
        face = jnp.where(
            sizes < slight, 0, jnp.where(sizes > 1 - slight, jnp.inf, sizes / (1 - sizes))
        )
        self.dual_diagonal = jnp.where(on_face, face, sizes**-2)

    def _factor(self, root: Array) -> Array:
        s, y = self.s, self.y
        mu = _inner(s, y) / self.cone.degree
        ds, dy = s - mu * self.shadow, y - mu * _times(root, _times(root.mT, s))
        # On the central path the two conditions are one. Its distance is as rough as mu is.
        noise_level = jnp.finfo(s.dtype).eps * _inner(jnp.abs(s), jnp.abs(y))
        apart = _inner(ds, dy) > 16 * jnp.sqrt(noise_level) * jnp.sqrt(mu)
        for v, wanted in (s, True), (ds, apart):
            image = _times(root.mT, v)
            image = jnp.where(wanted, image / jnp.sqrt(_inner(image, image)), 0)
            root -= _times(root, image)[..., None] * image[..., None, :]
        secants = (
            y / jnp.sqrt(self.cone.degree * mu),
            jnp.where(apart, dy / jnp.sqrt(_inner(ds, dy)), 0),
        )
        return join([jnp.stack(secants, -1), jnp.sqrt(mu)[..., None] * root], -1)

    def into(self, v: Array) -> Array:
        return _times(self.basis, v)

    def back(self, coordinates: Array) -> Array:
        return _times(self.basis.mT, coordinates)

    def centre(self) -> Array:
        return self.into(self.shadow)

    def second_order(self, ds: Array, dy: Array) -> Array:
        """Mehrotra's correction: the scaling times -F'''[ds, inverse(F'') dy] / 2."""
        solved = _times(self.inverse_root.mT, _times(self.inverse_root, self.back(dy)))
        hvp = lambda s: _times(root := self.cone.root(s), _times(root.mT, solved))
        return -self.dual_diagonal * self.into(jax.jvp(hvp, (self.s,), (self.back(ds),))[1]) / 2

    def reaches(self, ds: Array, dy: Array) -> Array:
        """The inverse step lengths to the boundaries, by bisection on reach / (1 + reach)."""
        here, steps = stack([self.s, self.y]), self.back(stack([ds, dy]))

        def halve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            known, width = carry
            trial = (known - width)[..., None]
            inside = self.cone.holds(*(trial * here + (1 - trial) * steps))
            return jnp.where(inside, known - width, known), width / 2

        start = jnp.ones_like(steps[..., 0]), jnp.asarray(0.5, steps.dtype)
        known = repeat(_HALVINGS, halve, start)[0]
        return known / (1 - known)


def _inner(a: Array, b: Array) -> Array:
    return jnp.sum(a * b, axis=-1, keepdims=True)


def _times(matrices: Array, v: Array) -> Array:
    return jnp.sum(matrices * v[..., None, :], axis=-1)
