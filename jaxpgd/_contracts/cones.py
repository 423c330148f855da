"""What the primal-dual loop asks of a cone K, for slacks s in K and multipliers y in its dual.

Like cones are taken together, so the last two axes of every array are `count` and `size`. Each has
a barrier F, and on the central path y = -mu grad F(s).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpgd._base.module import Module, static


class Frame:
    """An orthonormal basis for each cone, in which a Newton step has ds + G dy = target - s.

    G is the `dual_diagonal`: 0 for a direction that is tight, and infinite for an idle one. Inside,
    it holds the eigenvalues of a scaling that maps y to s, and the target is near the central path.
    On a face it is b / (1 - b) for the eigenvalues b of the projection's Jacobian. The last three
    methods are for the inside, and work in this basis.
    """

    dual_diagonal: Array

    def into(self, v: Array) -> Array:
        """The coordinates of v, which may have more leading axes."""
        raise NotImplementedError

    def back(self, coordinates: Array) -> Array:
        """The inverse of `into`."""
        raise NotImplementedError

    def centre(self) -> Array:
        """`Cone.shadow` of the multipliers."""
        raise NotImplementedError

    def second_order(self, ds: Array, dy: Array) -> Array:
        """What a step adds to the slacks' distance from the central path, to second order."""
        raise NotImplementedError

    def reaches(self, ds: Array, dy: Array) -> Array:
        """The inverses of the shares at which s and y leave each cone, shaped (2, count)."""
        raise NotImplementedError


class Cone(Module):
    """`count` cones of one kind and size."""

    # The bound set that the gaps lie in, with parameters for each cone. Derivatives use its
    # projection, so a set that is a linear image of a cone returns `ThatCone()._conic(image)`.
    gap_set: Any
    size: int = static()
    count: int = static(default=1)

    @property
    def degree(self) -> int:
        """The degree of the barrier: s'y / mu on the central path."""
        raise NotImplementedError

    def unit(self) -> ArrayLike:
        """The point e = -grad F(e)."""
        raise NotImplementedError

    def shortfall(self, v: Array) -> Array:
        """A cheap and rough distance from each cone, which is not positive inside."""
        raise NotImplementedError

    def balanced(self, lengths: Array) -> Array:
        """Positive lengths near those of its rows. Dividing by them maps the cone onto itself.

        By default they are all one number. A cone that allows others equilibrates better with them.
        """
        longest = jnp.max(lengths, axis=-1, keepdims=True)
        return jnp.where(longest > 0, longest, 1)

    def shadow(self, y: Array) -> Array:
        """The s with y = -grad F(s). It has derivatives."""
        raise NotImplementedError

    def frame(self, s: Array, y: Array, v: Array, on_face: Array) -> Frame:
        """The frame for a pair inside, or that of the projection at v = gaps - t y, for a t > 0.

        `on_face` says which, and is traced.
        """
        raise NotImplementedError

    def project(self, v: Array) -> Array:
        """The nearest points, with derivatives."""
        nearest = lambda op, v: op._prox(v.reshape(self._shape), jnp.ones((), v.dtype)).ravel()
        return jax.vmap(nearest)(self.gap_set, v)

    @property
    def _shape(self) -> tuple[int, ...]:
        return (self.size,)


class Soft(Module):
    """Gaps that cost a weight times the amount by which they are negative."""

    weights: Array  # shaped like them

    @classmethod
    def gaps(cls, values: Array, weights: ArrayLike) -> "Gaps":
        """Soft gaps with these values, and with weights that broadcast to them."""
        return Gaps(values, cls(jnp.broadcast_to(jnp.asarray(weights, values.dtype), values.shape)))


class Gaps(NamedTuple):
    """Numbers that are to be zero ("="), not negative (">"), `Soft`, or in a `Cone` by rows."""

    values: Array
    kind: Any


def spectral_diagonal(larger: Array, smaller: Array) -> Array:
    """G on a symmetric cone's face, for the direction that turns two eigenvectors of v."""
    return jnp.where(larger <= 0, 0, jnp.where(smaller >= 0, jnp.inf, larger / -smaller))
