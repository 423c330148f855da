"""A matrix as a chain of sparse steps, whose product has no size known beforehand."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpgd._base.module import Module, static
from jaxpgd._linalg.sparse.matrix import SparseMatrix
from jaxpgd._tracing.rewrites.sparsity import links_of


class Chain(Module):
    """Numbers that each are a weighted sum of earlier ones: first the input, and last the output.

    No path from the input to the output has more than `depth` links.
    """

    links: SparseMatrix
    shape: tuple[int, int] = static()
    depth: int = static()
    backwards: bool = static(default=False)  # It is a transpose, whose input is last.

    @classmethod
    def of(cls, product: Callable[[Array], Array], like: Array, *, varies: bool = False) -> "Chain":
        """The chain of a linear function. A weight that is not finite counts as zero.

        If the function `varies` from step to step, a weight that is zero just now becomes tiny. It
        so stays in the pattern, which the host then orders once.
        """
        found = links_of(product, like, varies * least_weight(like.dtype))
        weights = jnp.where(jnp.isfinite(found.weights), found.weights, 0)
        links = SparseMatrix(weights, found.targets, found.sources, (found.numbers,) * 2)
        return cls(links, (found.outputs, len(like)), found.depth)

    @classmethod
    def zero(cls, like: Array) -> "Chain":
        """The chain of a matrix of zeros."""
        first = jnp.zeros(1, jnp.int32)
        links = SparseMatrix(jnp.zeros(1, like.dtype), first, first, (2 * len(like),) * 2)
        return cls(links, (len(like),) * 2, 1)

    def __call__(self, v: Array) -> Array:
        """The product with v."""
        numbers, (outputs, inputs) = len(self.links), self.shape
        given = jnp.pad(v, (numbers - inputs, 0) if self.backwards else (0, numbers - inputs))
        step = lambda _, known: given + self.links(known)
        known = self.links(given) if self.depth == 1 else lax.fori_loop(0, self.depth, step, given)
        return known[:outputs] if self.backwards else known[numbers - outputs :]

    def __len__(self) -> int:
        return self.shape[0]

    def __abs__(self) -> "Chain":
        """A bound on the magnitudes of the matrix's entries, and on the rounding of a product."""
        return self.holding(jnp.abs(self.links.data))

    @property
    def dtype(self) -> np.dtype:
        """The dtype of the weights."""
        return self.links.dtype

    @property
    def T(self) -> "Chain":
        """The transpose, which serves for products alone."""
        return Chain(self.links.T, self.shape[::-1], self.depth, not self.backwards)

    def holding(self, weights: Array) -> "Chain":
        """This chain's links, with other weights."""
        return self._replace(links=self.links.holding(weights))

    def scaled(self, columns: Array, rows: Array) -> "Chain":
        """The matrix with each column and each row multiplied by its unit."""
        links, ones = self.links, lambda units: jnp.ones(len(self.links) - len(units), units.dtype)
        of_inputs = links.of_columns(jnp.concatenate([columns, ones(columns)]))
        of_outputs = links.T.of_columns(jnp.concatenate([ones(rows), rows]))
        return self.holding(links.data * of_inputs * of_outputs)

    def beside(self, other: SparseMatrix) -> "Chain":
        """The matrix with these further columns."""
        a, (outputs, inputs), more = self.links, self.shape, other.shape[1]
        moved, numbers = lambda at: jnp.where(at < inputs, at, at + more), len(a) + more
        rows = jnp.concatenate([moved(a.rows), other.rows + (numbers - outputs)])
        columns = jnp.concatenate([moved(a.columns), other.columns + inputs])
        links = SparseMatrix(jnp.concatenate([a.data, other.data]), rows, columns, (numbers,) * 2)
        return Chain(links, (outputs, inputs + more), self.depth)

    def then(self, other: "Chain") -> "Chain":
        """The chain of other @ self."""
        a, b, shift = self.links, other.links, len(self.links) - len(self)
        pairs = (a.data, b.data), (a.rows, b.rows + shift), (a.columns, b.columns + shift)
        data, rows, columns = map(jnp.concatenate, pairs)
        links = SparseMatrix(data, rows, columns, (len(b) + shift,) * 2)
        return Chain(links, (len(other), self.shape[1]), self.depth + other.depth)


def least_weight(dtype: np.dtype) -> float:
    """The weight that stands for zero in a chain that varies."""
    return max(float(jnp.finfo(dtype).tiny) * 1e8, 1e-60)
