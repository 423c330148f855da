"""A penalty on a linear image of x."""

from collections.abc import Callable
from typing import Any, TypeAlias, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpgd._base.layout import Layout, real
from jaxpgd._base.module import PyTree
from jaxpgd._base.sparse import as_bcoo, is_sparse
from jaxpgd._contracts.operator import Penalty, Set
from jaxpgd._contracts.plain_functions import as_penalty
from jaxpgd._contracts.terms import Composite, Term, as_pytree, matrix_map, trace_map
from jaxpgd._tracing.tracers import is_concrete

Map: TypeAlias = ArrayLike | Callable[[PyTree], PyTree]


@overload
def precompose(op: Set, K: Map) -> Set: ...
@overload
def precompose(op: Penalty, K: Map) -> Penalty: ...
def precompose(op: Any, K: Any) -> Penalty:
    """The penalty x -> op(K x) for a convex `op`. A set C gives the set {x : K x in C}.

    `K` is a dense or sparse matrix with one column per entry of x, or a linear function of x. The
    function may return any pytree of arrays, and close over traced values.

    >>> variation = precompose(penalties.L1(0.5), jnp.diff)
    >>> variation.prox(jnp.array([0.0, 0.5, 3.0])).round(4)
    Array([0.5, 0.5, 2.5], dtype=float32)
    """
    op = as_penalty(op, "precompose's op")
    return (SetPrecomposed if isinstance(op, Set) else Precomposed)(op, K)


class Precomposed(Composite):
    """A penalty on K x. Make one with `precompose`."""

    op: Penalty
    K: Any

    def __post_init__(self) -> None:
        K = self.K
        if callable(K):
            self._assign(K=as_pytree(K))
            return
        if is_sparse(K):
            self._assign(K=as_bcoo(K, "precompose's K"))
            return
        K = real(jnp.asarray(K) if isinstance(K, list | tuple) else K, "precompose's K")
        if np.ndim(K) != 2:
            raise ValueError(
                f"precompose's K must be a matrix or a function, but has shape {np.shape(K)}."
            )
        if is_concrete(K) and not np.isfinite(np.asarray(K)).all():
            raise ValueError("precompose's K must be finite.")
        self._assign(K=K if jnp.issubdtype(K.dtype, jnp.floating) else K.astype(float))

    def _as_term(self, layout: Layout, place: int) -> Term:
        if callable(self.K):
            K, image = _traced_map(self.K, layout)
            return Term(self.op._bind(image), image, K)
        rows, columns = np.shape(self.K)
        if columns != layout.size:
            raise ValueError(
                f"precompose's K must have shape (rows, {layout.size}), one column per entry of x, "
                f"but has shape {np.shape(self.K)}."
            )
        image = Layout.of_array((rows,), layout.dtype)
        return Term(self.op._bind(image), image, matrix_map(self.K, layout))


class SetPrecomposed(Precomposed, Set):
    """The points that K maps into a set. Make one with `precompose`."""


def _traced_map(
    K: Callable[[PyTree], PyTree], layout: Layout
) -> tuple[Callable[..., Array], Layout]:
    """K on packed arrays, and the layout of what it returns."""
    closure, image = trace_map(K, layout, "precompose's K")
    x = jax.ShapeDtypeStruct(layout.shape, layout.dtype)
    try:
        jax.eval_shape(lambda K, x: jax.linear_transpose(K, x)(K(x)), closure, x)
    except (NotImplementedError, AssertionError, TypeError, ValueError) as error:
        raise ValueError(
            "precompose's K must be a linear function that jax.linear_transpose accepts. For "
            "any other smooth function, use calculus.compose."
        ) from error
    return closure, image
