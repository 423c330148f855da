"""Changes of variable: a shift, a stretch and an orthogonal map. Each keeps a set a set."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxpgd._base.layout import Layout
from jaxpgd._base.module import PyTree, static
from jaxpgd._base.parameters import entrywise
from jaxpgd._contracts.operator import Penalty, Requirements, Set
from jaxpgd._linalg.probes import probes
from jaxpgd._linalg.vectors import largest, matmul, norm
from jaxpgd._tracing.closures import hoist
from jaxpgd._tracing.derivative_rules import with_value
from jaxpgd._tracing.tracers import is_concrete
from jaxpgd.calculus.rule import Rule, check_uniform, keep_kind


def translate(op: Any, shift: PyTree) -> Any:
    """h(x - shift). A set moves by `shift`.

    >>> calculus.translate(penalties.L1(1.0), 2.0).prox(jnp.array([2.5, 5.0]))
    Array([2., 4.], dtype=float32)
    """
    return keep_kind(Translated, TranslatedSet, op, shift)


def dilate(op: Any, factor: PyTree) -> Any:
    """h(x / factor). A set is stretched by `factor`, and reflected by a negative one.

    The factor may differ by entry if `op` acts entry by entry.

    >>> calculus.dilate(sets.Simplex(), -2.0).project(jnp.zeros(2))
    Array([-1., -1.], dtype=float32)
    """
    return keep_kind(Dilated, DilatedSet, op, factor)


def orthogonal(op: Any, Q: ArrayLike | Callable[[PyTree], PyTree]) -> Any:
    """h(Q x), where Q Q' = I.

    Q is a matrix with orthonormal rows, which acts on x flattened, or a linear function of x such
    as an orthonormal cosine or wavelet transform.

    >>> calculus.orthogonal(sets.NonNegative(), [[0.0, -1.0]]).project(jnp.array([1.0, 2.0]))
    Array([1., 0.], dtype=float32)
    """
    if callable(Q):
        return keep_kind(Transformed, TransformedSet, op, Q)
    return keep_kind(Rotated, RotatedSet, op, Q)


class _Aligned(Rule):
    """A change of variables that keeps the axes, and so the units that a cone may take."""

    @property
    def _rescalable(self) -> bool:
        return self.op._rescalable

    _scalable = _rescalable

    def _fit_steps(self, steps: Array) -> Array:
        return self.op._fit_steps(steps)


class Translated(_Aligned):
    """Make one with `translate`."""

    shift: PyTree = entrywise()

    def _requirements(self) -> Requirements:
        yield abs(self.shift) < math.inf, "shift must be finite"

    def _magnitude(self) -> ArrayLike:
        return jnp.maximum(largest(self.shift), self.op._magnitude())

    def _inner(self, x: Array) -> Array:
        return x - self.shift

    def _prox_from(self, x: Array, step: Array, warm: PyTree) -> tuple[Array, PyTree]:
        z, warm = self.op._prox_from(self._inner(x), step, warm)
        return _keep_unmoved(self.shift + z, x, z == self._inner(x)), warm


class Dilated(_Aligned):
    """Make one with `dilate`."""

    factor: PyTree = entrywise()

    def _requirements(self) -> Requirements:
        yield (self.factor != 0) & (abs(self.factor) < math.inf), "factor must be finite and not 0"

    def _bind(self, layout: Layout) -> Penalty:
        bound: Any = super()._bind(layout)
        check_uniform(bound, bound.factor, "dilate's factor")
        return bound

    def _magnitude(self) -> ArrayLike:
        return largest(self.factor) * self.op._magnitude()

    def _inner(self, x: Array) -> Array:
        return x / self.factor

    def _prox_from(self, x: Array, step: Array, warm: PyTree) -> tuple[Array, PyTree]:
        z, warm = self.op._prox_from(self._inner(x), step / self.factor / self.factor, warm)
        return _keep_unmoved(self.factor * z, x, z == self._inner(x)), warm

    def _contains(self, x: Array, tol: Array) -> Array:
        return super()._contains(x, tol / jnp.abs(self.factor))


class Rotated(Penalty):
    """Make one with `orthogonal` and a matrix."""

    op: Penalty
    Q: PyTree

    def _requirements(self) -> Requirements:
        yield np.ndim(self.Q) == 2, "Q must be a matrix or a function"
        if is_concrete(self.Q):
            Q = jnp.asarray(self.Q)
            undone = _undoes(lambda v: matmul(Q, matmul(v, Q)), len(Q), Q.dtype)
            yield undone, "the rows of Q must be orthonormal"

    def _bind(self, layout: Layout) -> Penalty:
        rows, columns = np.shape(self.Q)
        if columns != layout.size:
            raise ValueError(
                f"orthogonal's Q must have {layout.size} columns, one per entry of x, but has "
                f"shape {(rows, columns)}."
            )
        inner = self.op._bind(Layout.of_array((rows,), layout.dtype))
        return _Mapped(inner, Partial(_times_raveled, jnp.asarray(self.Q, layout.dtype)))


class Transformed(Penalty):
    """Make one with `orthogonal` and a function."""

    op: Penalty
    Q: Callable[[PyTree], PyTree] = static()

    def _bind(self, layout: Layout) -> Penalty:
        spec = jax.ShapeDtypeStruct(layout.shape, layout.dtype)
        apply = lambda x: self.Q(layout.widened().unpack(x))
        image = jax.tree.map(lambda a: np.empty(a.shape, layout.dtype), jax.eval_shape(apply, spec))
        inner = Layout.of(image, "The result of orthogonal's Q")
        return _Mapped(self.op._bind(inner), hoist(lambda x: inner.pack(apply(x)), spec))


class TranslatedSet(Translated, Set):
    """Make one with `translate`."""


class DilatedSet(Dilated, Set):
    """Make one with `dilate`."""


class RotatedSet(Rotated, Set):
    """Make one with `orthogonal` and a matrix."""


class TransformedSet(Transformed, Set):
    """Make one with `orthogonal` and a function."""


class _Mapped(Rule):
    map: Callable[[Array], Array]
    orthonormal: Any = None  # known once prepared

    _separable, _evened = False, Penalty._evened

    def __post_init__(self) -> None:
        """The map's leaves keep their own dtypes."""

    def _requirements(self) -> Requirements:
        yield self.orthonormal is None or self.orthonormal, "the rows of Q must be orthonormal"

    def _inner(self, x: Array) -> Array:
        return self.map(x)

    def _prepare(self, x: Array) -> Penalty:
        y, transpose = jax.vjp(self.map, jnp.zeros_like(x))
        there_and_back = lambda v: self.map(*transpose(v.reshape(y.shape) + y)).ravel()
        orthonormal = _undoes(there_and_back, y.size, y.dtype)
        return self._replace(op=self.op._prepare(y), orthonormal=orthonormal)

    def _prox_from(self, x: Array, step: Array, warm: PyTree) -> tuple[Array, PyTree]:
        y, transpose = jax.vjp(self.map, x)
        z, warm = self.op._prox_from(y, step, warm)
        result = transpose(z)[0] if y.size == x.size else x + transpose(z - y)[0]
        return _keep_unmoved(result, x, jnp.all(z == y)), warm

    def _magnitude(self) -> ArrayLike:
        return self.op._magnitude()

    def _contains(self, x: Array, tol: Array) -> Array:
        # Moving each entry of x by tol moves one of Q x by up to tol * sqrt(size).
        return super()._contains(x, largest(tol) * math.sqrt(x.size))


def _times_raveled(Q: Array, x: Array) -> Array:
    return matmul(Q, x.ravel())


def _undoes(product: Callable[[Array], Array], size: int, dtype: np.dtype) -> Array:
    """Whether `product` is the identity, to the precision of a map made in float32."""
    probe = probes(1, size, dtype)[0]
    return norm(product(probe) - probe) <= 2e-5 * norm(probe)


def _keep_unmoved(result: Array, x: Array, unmoved: Array) -> Array:
    """`result`, without the rounding of the change of variable where the prox did nothing."""
    return with_value(result, jnp.where(unmoved, x, result))
