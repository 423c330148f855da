"""What an operator may declare of itself, so that sums of operators can have exact proxes."""

import enum
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpgd._base.layout import Layout


class Trait(enum.Flag):
    """A property of an operator's class. A subclass may have undone it, so it is not inherited."""

    # A sum has these if all its terms do.
    ABSOLUTE = enum.auto()  # depends on |x| alone, and does not fall as an entry of it grows
    SYMMETRIC = enum.auto()  # is convex, and ignores the order of the entries
    HOMOGENEOUS = enum.auto()  # h(c x) = c h(x) for c > 0: norms and cones
    RADIAL = enum.auto()  # is convex, and depends on the Euclidean norm alone
    SIGNS = enum.auto()  # its subdifferential depends on the signs of the entries alone
    ORDER = enum.auto()  # its subdifferential depends on the order of the entries alone

    BOX = enum.auto()  # is a set of bounds on the entries
    LINEAR = enum.auto()  # is a polyhedron, which `_linear` describes
    CONIC = enum.auto()  # is made of cones with barriers and soft rows, which `_conic` describes
    ONE_ROW = enum.auto()  # is one of bounds and a single equation, and has `_among`
    FIXED_SUM = enum.auto()  # is a set whose entries are not negative and have one sum
    FOLDED = enum.auto()  # in each entry, a local minimiser of the prox is 0, x or x shrunk
    SHORTCUT = enum.auto()  # has `_shortcut`
    OPAQUE = enum.auto()  # is a user's plain function, of which nothing is known
    VALUELESS = enum.auto()  # not even its value


class RowBlock(NamedTuple):
    """matrix @ x = right, or <= right, for a flat x."""

    matrix: Any  # dense, unless the set is one that only the loop for linear rows takes
    right: Array
    equal: bool

    @classmethod
    def one(cls, normal: ArrayLike, right: Array, equal: bool, layout: Layout) -> "RowBlock":
        """A single row, whose normal broadcasts to x."""
        normal = jnp.broadcast_to(jnp.asarray(normal, layout.dtype), layout.shape)
        return cls(normal.reshape(1, layout.size), right[None], equal)

    @classmethod
    def many(cls, matrix: Any, right: Array, equal: bool) -> "RowBlock":
        """Several rows, which may share one right-hand side."""
        return cls(matrix, jnp.broadcast_to(right, len(matrix)), equal)


class LinearForm(NamedTuple):
    """A polyhedron, as blocks of rows and bounds that broadcast to x."""

    rows: Sequence[RowBlock] = ()
    lower: ArrayLike = -math.inf
    upper: ArrayLike = math.inf
