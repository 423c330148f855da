"""Linear equations, and bounds on one linear function."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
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
from jaxpgd._tracing.control_flow import anywhere, run_if
from jaxpgd._tracing.derivative_rules import custom_jvp, with_value
from jaxpgd._tracing.tracers import is_concrete
from jaxpgd.sets.box import bound_requirements


class Hyperplane(Set):
    """The set {x : <normal, x> = offset}.

    >>> Hyperplane([0.0, 2.0], 1.0).project(jnp.array([3.0, 4.0]))
    Array([3. , 0.5], dtype=float32)
    """

    normal: PyTree = entrywise()
    offset: PyTree = scalar()

    _traits = Trait.SYMMETRIC | Trait.LINEAR

    def _requirements(self) -> Requirements:
        finite, nonzero = _finite_and_nonzero(self.normal)
        yield finite, "normal must be finite"
        yield abs(self.offset) < math.inf, "offset must be finite"
        yield nonzero | (self.offset == 0), "a zero normal makes the set empty"

    def _project(self, x: Array) -> Array:
        return _project_between(x, self.normal, self.offset, self.offset)

    def _linear(self, layout: Layout) -> LinearForm:
        return LinearForm([RowBlock.one(self.normal, self.offset, True, layout)])


class Halfspace(Set):
    """The set {x : <normal, x> <= offset}.

    >>> Halfspace([0.0, 2.0], 1.0).project(jnp.array([3.0, 4.0]))
    Array([3. , 0.5], dtype=float32)
    """

    normal: PyTree = entrywise()
    offset: PyTree = scalar()

    _traits = Trait.SYMMETRIC | Trait.LINEAR

    def _requirements(self) -> Requirements:
        finite, nonzero = _finite_and_nonzero(self.normal)
        yield finite, "normal must be finite"
        yield self.offset > -math.inf, "offset must be above -inf"
        yield nonzero | (self.offset >= 0), "a zero normal makes the set empty"

    def _project(self, x: Array) -> Array:
        return _project_between(x, self.normal, -math.inf, self.offset)

    def _linear(self, layout: Layout) -> LinearForm:
        return LinearForm([RowBlock.one(self.normal, self.offset, False, layout)])


class Slab(Set):
    """The set {x : lower <= <normal, x> <= upper}. Either bound may be infinite.

    >>> Slab([0.0, 2.0], -1.0, 1.0).project(jnp.array([3.0, -4.0]))
    Array([ 3. , -0.5], dtype=float32)
    """

    normal: PyTree = entrywise()
    lower: PyTree = scalar()
    upper: PyTree = scalar()

    _traits = Trait.SYMMETRIC | Trait.LINEAR

    def _requirements(self) -> Requirements:
        finite, nonzero = _finite_and_nonzero(self.normal)
        yield finite, "normal must be finite"
        yield from bound_requirements(self.lower, self.upper)
        holds_zero = (self.lower <= 0) & (self.upper >= 0)
        yield nonzero | holds_zero, "a zero normal makes the set empty"

    def _project(self, x: Array) -> Array:
        return _project_between(x, self.normal, self.lower, self.upper)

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


def _finite_and_nonzero(normal: Any) -> tuple[Array, Array]:
    """Whether all entries are finite, and whether any is not zero."""
    by_entries = lambda _=None: (jnp.all(abs(normal) < math.inf), jnp.any(normal != 0))
    if is_concrete(normal) or normal.size < LONG:
        return by_entries()
    plain = is_moderate(dot(*lax.stop_gradient((normal, normal))))
    return run_if(~plain, by_entries, (plain, plain))


def _project_between(x: Array, normal: Array, lower: ArrayLike, upper: ArrayLike) -> Array:
    """The projection on {x : lower <= <normal, x> <= upper}."""
    if x.size < LONG or normal.shape != x.shape:
        return _carefully(x, normal, lower, upper)
    return _plainly_if_safe(x, normal, *(jnp.asarray(end, x.dtype) for end in (lower, upper)))


@custom_jvp
def _plainly_if_safe(x: Array, normal: Array, lower: Array, upper: Array) -> Array:
    """The textbook formula, unless a square is out of range or most of x cancels."""
    height, square, size = dot(normal, x), dot(normal, normal), dot(x, x)
    share = (height - jnp.clip(height, lower, upper)) / square
    safe = is_moderate(square) & is_moderate(size) & jnp.isfinite(share * 2.0**20)
    safe &= (share == 0) | (height * (height / square) <= 0.75 * size)
    plain = lambda: x - share * normal
    mixed = lambda: jnp.where(safe, plain(), _carefully(x, normal, lower, upper))
    return lax.cond(anywhere(~safe), mixed, plain)


@_plainly_if_safe.defjvp
def _between_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    return _plainly_if_safe(*primals), jax.jvp(_carefully, primals, tangents)[1]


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
