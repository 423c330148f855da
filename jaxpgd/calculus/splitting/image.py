"""A penalty on a linear image of x."""

from collections.abc import Callable
from typing import Any, TypeAlias, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxpgd._base.layout import Layout, real
from jaxpgd._base.module import Module, PyTree
from jaxpgd._contracts.operator import Penalty, Set
from jaxpgd._contracts.plain_functions import as_penalty
from jaxpgd._linalg.vectors import matmul
from jaxpgd._tracing.closures import hoist
from jaxpgd._tracing.tracers import is_concrete
from jaxpgd.calculus.splitting.assembly import Composite, assemble
from jaxpgd.calculus.splitting.terms import MappedTerm

Map: TypeAlias = ArrayLike | Callable[[PyTree], PyTree]


@overload
def precompose(op: Set, K: Map) -> Set: ...
@overload
def precompose(op: Penalty, K: Map) -> Penalty: ...
def precompose(op: Any, K: Any) -> Penalty:
    """The penalty x -> op(K x) for a convex `op`. A set C gives the set {x : K x in C}.

    `K` is a matrix with one column per entry of x, or a linear function of x. The function may
    return any pytree of arrays, and close over traced values.

    >>> variation = precompose(penalties.L1(0.5), jnp.diff)
    >>> variation.prox(jnp.array([0.0, 0.5, 3.0])).round(4)
    Array([0.5, 0.5, 2.5], dtype=float32)
    """
    op = as_penalty(op, "precompose's op")
    return (SetPrecomposed if isinstance(op, Set) else Precomposed)(op, K)


class Precomposed(Composite):
    """A penalty on K x. Make one with `precompose`."""

    K: Any

    def __post_init__(self) -> None:
        K = self.K
        if callable(K):
            # A plain function is no leaf; a callable pytree keeps its own.
            self._assign(K=Partial(K) if jax.tree_util.all_leaves([K]) else K)
            return
        if hasattr(K, "todense"):
            raise TypeError(
                "precompose's K is a sparse matrix. Pass the function `lambda x: K @ x`, with K a "
                "jax.experimental.sparse.BCOO."
            )
        K = real(jnp.asarray(K) if isinstance(K, list | tuple) else K, "precompose's K")
        if np.ndim(K) != 2:
            raise ValueError(
                f"precompose's K must be a matrix or a function, but has shape {np.shape(K)}."
            )
        if is_concrete(K) and not np.isfinite(np.asarray(K)).all():
            raise ValueError("precompose's K must be finite.")
        self._assign(K=K if jnp.issubdtype(K.dtype, jnp.floating) else K.astype(float))

    def _bind(self, layout: Layout) -> Penalty:
        return assemble([], [self], layout)

    def _as_term(self, layout: Layout) -> MappedTerm:
        if callable(self.K):
            K, image = _trace(self.K, layout)
            return MappedTerm(self.op._bind(image), K, jnp.ones((), layout.dtype))
        rows, columns = np.shape(self.K)
        if columns != layout.size:
            raise ValueError(
                f"precompose's K must have shape (rows, {layout.size}), one column per entry of x, "
                f"but has shape {np.shape(self.K)}."
            )
        matrix = jnp.asarray(self.K, layout.dtype)
        op = self.op._bind(Layout.of_array((rows,), layout.dtype))
        # Rows of one size converge faster, and a separable penalty lets each have its own scale.
        sizes = jnp.max(jnp.abs(matrix), axis=1 if op._separable else None, initial=0)
        return MappedTerm(op, _Matrix(matrix), lax.stop_gradient(jnp.where(sizes > 0, sizes, 1)))


class SetPrecomposed(Precomposed, Set):
    """The points that K maps into a set. Make one with `precompose`."""


class _Matrix(Module):
    matrix: Array

    def __call__(self, x: Array) -> Array:
        return matmul(self.matrix, x.ravel())


def _trace(K: Callable[[PyTree], PyTree], layout: Layout) -> tuple[Callable[..., Array], Layout]:
    """K on packed arrays, and the layout of what it returns."""
    images = []

    def packed(x: Array) -> Array:
        with jax.default_matmul_precision("highest"):
            result = K(layout.widened().unpack(x))
        found = Layout.of(result, "The result of precompose's K")
        images.append(Layout(found.treedef, found.shapes, (layout.dtype,) * len(found.shapes)))
        return images[0].pack(result)

    x = jax.ShapeDtypeStruct(layout.shape, layout.dtype)
    closure = hoist(packed, x)
    try:
        jax.eval_shape(lambda K, x: jax.linear_transpose(K, x)(K(x)), closure, x)
    except (NotImplementedError, AssertionError, TypeError, ValueError) as error:
        raise ValueError(
            "precompose's K must be a linear function that jax.linear_transpose accepts. Put a "
            "constant offset in the operator instead, and any other function of x in `fun`."
        ) from error
    return closure, images[0]
