"""A square matrix as a chain of sparse steps, whose product has no size known beforehand."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._base.module import Module, static
from jaxpgd._linalg.sparse.matrix import SparseMatrix
from jaxpgd._tracing.rewrites.sparsity import links_of


class Chain(Module):
    """Numbers that each are a weighted sum of earlier ones: first the input, and last the output.

    No path from the input to the output has more than `depth` links.
    """

    links: SparseMatrix
    size: int = static()
    depth: int = static()

    @classmethod
    def of(cls, product: Callable[[Array], Array], like: Array, *, varies: bool = False) -> "Chain":
        """That of a linear function. A weight that is not finite counts as zero.

        If the function `varies` from step to step, a weight that is zero just now becomes tiny. It
        so stays in the pattern, which the host then orders once.
        """
        found = links_of(
            product, like, varies * max(float(jnp.finfo(like.dtype).tiny) * 1e8, 1e-60)
        )
        weights = jnp.where(jnp.isfinite(found.weights), found.weights, 0)
        links = SparseMatrix(weights, found.targets, found.sources, (found.numbers,) * 2)
        return cls(links, len(like), found.depth)

    @classmethod
    def zero(cls, like: Array) -> "Chain":
        """That of a matrix of zeros."""
        first = jnp.zeros(1, jnp.int32)
        links = SparseMatrix(jnp.zeros(1, like.dtype), first, first, (2 * len(like),) * 2)
        return cls(links, len(like), 1)

    def __call__(self, v: Array) -> Array:
        """The product with v."""
        given = jnp.pad(v, (0, len(self.links) - self.size))
        step = lambda _, known: given + self.links(known)
        known = self.links(given) if self.depth == 1 else lax.fori_loop(0, self.depth, step, given)
        return known[-self.size :]

    def scaled(self, units: Array) -> "Chain":
        """That of the matrix with each row and each column multiplied by its unit."""
        links, ones = self.links, jnp.ones(len(self.links) - 2 * self.size, units.dtype)
        of_inputs = links.of_columns(jnp.concatenate([units, ones, jnp.ones_like(units)]))
        of_outputs = links.T.of_columns(jnp.concatenate([jnp.ones_like(units), ones, units]))
        return self._replace(links=links.holding(links.data * of_inputs * of_outputs))

    def __abs__(self) -> "Chain":
        """A bound on the magnitudes of the matrix's entries, and on the rounding of a product."""
        return self._replace(links=abs(self.links))
