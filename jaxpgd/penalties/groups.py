"""The group Lasso, for groups of any sizes."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpgd._base.layout import Layout
from jaxpgd._base.module import PyTree
from jaxpgd._base.parameters import integers
from jaxpgd._contracts.operator import Penalty, Requirements
from jaxpgd._contracts.traits import Trait
from jaxpgd._linalg.vectors import square_root
from jaxpgd._tracing.control_flow import run_if
from jaxpgd.penalties.norms import shrinkage, weight_requirements


class GroupL2(Penalty):
    """The sum over groups g of weight[g] * |x[groups == g]|.

    `groups` has an integer label for each entry of x. With one weight the labels are arbitrary;
    with a vector of weights they index it.

    >>> GroupL2(1.0, [0, 0, 1]).prox(jnp.array([0.0, 4.0, 0.5]), 1.0)
    Array([0., 3., 0.], dtype=float32)
    """

    weight: PyTree
    groups: PyTree = integers()

    _traits = Trait.ABSOLUTE | Trait.HOMOGENEOUS

    def __post_init__(self) -> None:
        is_labels = lambda v: isinstance(v, list | tuple) and all(map(np.isscalar, v))
        stack = lambda v: np.asarray(v, None if v else int) if is_labels(v) else v
        self._assign(groups=jax.tree.map(stack, self.groups, is_leaf=is_labels))
        super().__post_init__()

    def _requirements(self) -> Requirements:
        yield from weight_requirements(self.weight)
        yield np.ndim(self.weight) < 2, "weight must be one number, or a vector with one per group"
        for labels in jax.tree.leaves(self.groups):
            yield jnp.issubdtype(jnp.result_type(labels), jnp.integer), "groups must be integers"
            if np.ndim(self.weight) == 1:
                count = len(self.weight)
                message = f"with {count} weights, groups must be from 0 to {count - 1}"
                yield (labels >= 0) & (labels < count), message

    def _bind(self, layout: Layout) -> Penalty:
        dtypes = (np.dtype(jnp.result_type(int)),) * len(layout.shapes)
        labels = dataclasses.replace(layout, dtypes=dtypes).align(self.groups, "GroupL2's groups")
        return self._replace(
            weight=jnp.asarray(self.weight, layout.dtype),
            groups=jnp.broadcast_to(labels, layout.shape).ravel(),
        )

    def _prepare(self, x: Array) -> Penalty:
        if self.weight.ndim == 1 or x.size == 0:
            return self
        stray = jnp.any((self.groups < 0) | (self.groups >= x.size))
        renumber = lambda groups: jnp.searchsorted(jnp.sort(groups), groups).astype(groups.dtype)
        return self._replace(groups=run_if(stray, renumber, self.groups))

    def _norms(self, x: Array) -> tuple[Array, Array]:
        """Each group's norm, as a length and a constant scale that keeps its square in range."""
        count = x.size if self.weight.ndim == 0 else self.weight.size
        tiny = jnp.finfo(x.dtype).tiny
        sizes = jax.ops.segment_max(jnp.abs(lax.stop_gradient(x)), self.groups, count)
        scales = jnp.clip(jnp.where(sizes > 0, sizes, 1), tiny, 0.5 / tiny)
        squares = jax.ops.segment_sum((x / scales[self.groups]) ** 2, self.groups, count)
        return square_root(squares), scales

    def _prox(self, x: Array, step: Array) -> Array:
        factors = shrinkage(*self._norms(x.ravel()), step * self.weight)
        return x * factors[self.groups].reshape(x.shape)

    def _value(self, x: Array) -> Array:
        lengths, scales = self._norms(x.ravel())
        return jnp.sum(self.weight * lengths * scales)
