"""Linear equations, and bounds on one linear function."""

import dataclasses
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpgd._base.layout import Layout
from jaxpgd._base.module import PyTree
from jaxpgd._base.parameters import entrywise, matrix, scalar
from jaxpgd._base.sparse import entries, is_sparse
from jaxpgd._contracts.operator import Penalty, Requirements, Set, sum_of
from jaxpgd._contracts.traits import LinearForm, RowBlock, Trait
from jaxpgd._linalg.factors import pseudo_inverse
from jaxpgd._linalg.scaling import LONG, headroom, is_moderate, rescaled
from jaxpgd._linalg.vectors import divide, dot, largest, matmul
from jaxpgd._tracing.control_flow import Shortcut
from jaxpgd._tracing.derivative_rules import with_value
from jaxpgd.sets.box import bound_requirements

_MOST_ENTRIES = 4 * 10**8  # of a matrix, whose decomposition takes several times its memory
_SAMPLE = 32  # entries, whose squares XLA sums in one kernel


class _Between(Set):
    """A set {x : lower <= <normal, x> <= upper}."""

    normal: PyTree = entrywise()

    def _ends(self) -> tuple[PyTree, PyTree]:
        raise NotImplementedError

    def _requirements(self) -> Requirements:
        lower, upper = self._ends()
        holds_zero = (lower <= 0) & (upper >= 0)
        yield abs(self.normal) < math.inf, "normal must be finite"
        yield jnp.any(self.normal != 0) | holds_zero, "a zero normal makes the set empty"

    def _project(self, x: Array) -> Array:
        carefully = lambda: _carefully(x, self.normal, *self._ends())
        if x.size < LONG or self.normal.shape != x.shape:
            return carefully()
        return _textbook(x, self.normal, *self._ends(), x).or_else(carefully)

    def _shortcut(self, x: Array) -> Shortcut | None:
        if self.normal.shape != x.shape:
            return None
        return _textbook(x, self.normal, *self._ends(), x.ravel()[:_SAMPLE])


class Hyperplane(_Between):
    """The set {x : <normal, x> = offset}.

    >>> Hyperplane([0.0, 2.0], 1.0).project(jnp.array([3.0, 4.0]))
    Array([3. , 0.5], dtype=float32)
    """

    offset: PyTree = scalar()

    _traits = Trait.SYMMETRIC | Trait.LINEAR | Trait.SHORTCUT

    def _requirements(self) -> Requirements:
        yield abs(self.offset) < math.inf, "offset must be finite"
        yield from super()._requirements()

    def _ends(self) -> tuple[ArrayLike, ArrayLike]:
        return self.offset, self.offset

    def _linear(self, layout: Layout) -> LinearForm:
        return LinearForm([RowBlock.one(self.normal, self.offset, True, layout)])


class Halfspace(_Between):
    """The set {x : <normal, x> <= offset}.

    >>> Halfspace([0.0, 2.0], 1.0).project(jnp.array([3.0, 4.0]))
    Array([3. , 0.5], dtype=float32)
    """

    offset: PyTree = scalar()

    _traits = Trait.SYMMETRIC | Trait.LINEAR | Trait.SHORTCUT

    def _requirements(self) -> Requirements:
        yield self.offset > -math.inf, "offset must be above -inf"
        yield from super()._requirements()

    def _ends(self) -> tuple[ArrayLike, ArrayLike]:
        return -math.inf, self.offset

    def _linear(self, layout: Layout) -> LinearForm:
        return LinearForm([RowBlock.one(self.normal, self.offset, False, layout)])


class Slab(_Between):
    """The set {x : lower <= <normal, x> <= upper}. Either bound may be infinite.

    >>> Slab([0.0, 2.0], -1.0, 1.0).project(jnp.array([3.0, -4.0]))
    Array([ 3. , -0.5], dtype=float32)
    """

    lower: PyTree = scalar()
    upper: PyTree = scalar()

    _traits = Trait.SYMMETRIC | Trait.LINEAR | Trait.SHORTCUT

    def _requirements(self) -> Requirements:
        yield from bound_requirements(self.lower, self.upper)
        yield from super()._requirements()

    def _ends(self) -> tuple[ArrayLike, ArrayLike]:
        return self.lower, self.upper

    def _linear(self, layout: Layout) -> LinearForm:
        return LinearForm(
            [
                RowBlock.one(s * self.normal, s * end, False, layout)
                for s, end in ((1, self.upper), (-1, self.lower))
            ]
        )


class Affine(Set):
    """The set {x : A x = b}, with x flattened. Rows may be dependent if `b` agrees.

    `A` may be a SciPy sparse matrix, a `BCOO` or a `BCSR`.

    >>> Affine([[1.0, 0.0], [2.0, 0.0]], [1.0, 2.0]).project(jnp.array([3.0, 4.0])).round(5)
    Array([1., 4.], dtype=float32)
    """

    A: PyTree = matrix()
    b: PyTree = dataclasses.field()

    _traits = Trait.LINEAR

    def _requirements(self) -> Requirements:
        yield abs(entries(self.A)) < math.inf, "A must be finite"
        yield abs(self.b) < math.inf, "b must be finite"

    def _bind(self, layout: Layout) -> Penalty:
        if is_sparse(self.A):
            return sum_of(self)._bind(layout)
        check_rows("Affine", "Ab", self.A, self.b, layout)
        if np.size(self.A) > _MOST_ENTRIES:
            raise ValueError(
                f"Affine is dense, and factorising a matrix of shape {np.shape(self.A)} would "
                f"exhaust memory: the limit is {_MOST_ENTRIES:.0e} entries. Give a sparse matrix, "
                "or write sets.Equality(lambda x: A @ x - b), which needs products alone."
            )
        return super()._bind(layout)

    def _prepare(self, x: Array) -> Penalty:
        # Rows of one size, so that a small row is not mistaken for a dependent one.
        sizes = lax.stop_gradient(jnp.max(jnp.abs(self.A), axis=1, initial=0))
        sizes = jnp.where(sizes > 0, sizes, 1)
        valid = self._valid()
        A, b = jnp.where(valid, self.A / sizes[:, None], 0), self.b / sizes
        noise = 4 * math.sqrt(max(*A.shape, 1)) * float(jnp.finfo(x.dtype).eps)
        inverse = pseudo_inverse(A, noise)
        nearest = matmul(inverse, b)
        nearest += matmul(inverse, b - matmul(A, nearest))
        slack = 16 * noise * largest(matmul(jnp.abs(A), jnp.abs(nearest)) + jnp.abs(b))
        consistent = jnp.all(jnp.abs(matmul(A, nearest) - b) <= slack)
        return _FactoredAffine(A, inverse, nearest, valid & consistent)

    def _linear(self, layout: Layout) -> LinearForm:
        return LinearForm([RowBlock.many(self.A, self.b, True)])


class _FactoredAffine(Set):
    A: Array
    inverse: Array
    nearest: Array  # to the origin
    consistent: Array

    def _requirements(self) -> Requirements:
        yield self.consistent > 0, "the equations contradict each other"

    def _magnitude(self) -> ArrayLike:
        return largest(self.nearest)

    def _project(self, x: Array) -> Array:
        row_component = lambda v: matmul(self.inverse, matmul(self.A, v))
        return (self.nearest + _null_component(x.ravel(), row_component)).reshape(x.shape)


def check_rows(owner: str, names: str, matrix: Array, vector: Array, layout: Layout) -> None:
    """Raise unless the matrix has a column per entry of x, and the vector an entry per row."""
    if np.ndim(matrix) != 2 or np.shape(matrix)[1] != layout.size:
        raise ValueError(
            f"{owner}'s {names[0]} must have shape (rows, {layout.size}), one column per entry "
            f"of x, but has shape {np.shape(matrix)}."
        )
    if np.shape(vector) not in ((), np.shape(matrix)[:1]):
        raise ValueError(
            f"{owner}'s {names[1]} must have shape {np.shape(matrix)[:1]}, one entry per row of "
            f"{names[0]}, but has shape {np.shape(vector)}."
        )


def _textbook(x: Array, normal: Array, lower: ArrayLike, upper: ArrayLike, some: Array) -> Shortcut:
    """The plain formula, which is safe unless a square is out of range or most of x cancels.

    `some` entries of x bound its length from below. A few cost no pass, and usually suffice.
    """
    height, square, size = dot(normal, x), dot(normal, normal), dot(some, some)
    # An equation has no kink, and at that of an inequality x counts as inside.
    outside = (height < lower) | (height > upper) | (lower == upper)
    level = jnp.where(outside, jnp.where(height < lower, lower, upper), height)
    safe = is_moderate(square) & is_moderate(size) & jnp.less_equal(lower, upper)
    safe &= jnp.isfinite((height - level) / square * 2.0**20)
    safe &= ~outside | (height * (height / square) <= 0.75 * size)
    return Shortcut(safe, lambda: x - (height - level) / square * normal)


def _carefully(x: Array, normal: Array, lower: ArrayLike, upper: ArrayLike) -> Array:
    normal, length, scale = rescaled(jnp.broadcast_to(normal, x.shape))
    normal *= divide(1, length)
    level = lambda bound: divide(bound * (1 / scale), length)
    room = headroom(x)
    height = dot(normal, x * (1 / room))
    below, above = height < level(lower) / room, height > level(upper) / room
    outside = below | above | (lower == upper) | jnp.isnan(height)
    target = level(jnp.where(outside, jnp.where(below, lower, upper), 0))
    # The short formula has the derivatives, and the long one the accuracy.
    short = x + jnp.where(outside, target / room - height, 0) * normal * room
    long = target * normal + _null_component(x, lambda v: dot(normal, v) * normal)
    return with_value(short, jnp.where(outside, long, x))


def _null_component(x: Array, row_component: Callable[[Array], Array]) -> Array:
    """x less its component in a subspace, accurate relative to the result's own size.

    The first pass leaves an error in proportion to x and the second removes it. If that takes most
    of what was left, all of it was rounding error (Kahan's "twice is enough").
    """
    scale = headroom(x)
    once = x / scale - row_component(x / scale)
    twice = once - row_component(once)
    return scale * with_value(twice, jnp.where(largest(twice) <= largest(once) / 4, 0, twice))
