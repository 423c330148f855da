"""Sets that come from the order of the entries."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpgd._base.layout import Layout
from jaxpgd._base.module import PyTree
from jaxpgd._contracts.operator import Penalty, Requirements, Set
from jaxpgd._contracts.traits import Trait
from jaxpgd._linalg.scaling import headroom
from jaxpgd._linalg.vectors import largest
from jaxpgd.sets.isotonic import isotonic_runs, non_decreasing, run_means


class Monotone(Set):
    """The set {x : x[0] <= x[1] <= ...}, with x flattened. Projecting is isotonic regression.

    >>> Monotone().project(jnp.array([1.0, 4.0, 2.0, 5.0]))
    Array([1., 3., 3., 5.], dtype=float32)
    """

    _traits = Trait.HOMOGENEOUS | Trait.ORDER

    def _project(self, x: Array) -> Array:
        if x.size < 2:
            return x
        scale = headroom(x)
        y = x.ravel() / scale
        rough, correction = run_means(y, isotonic_runs(jnp.diff(y)))
        return non_decreasing(scale * (rough + correction)).reshape(x.shape)


class Permutahedron(Set):
    """The convex hull of all the orderings of `weights`, one per entry of x.

    With the weights 1 to n, the projection of x / temperature is a soft rank.

    >>> Permutahedron([1.0, 2.0, 3.0]).project(jnp.array([9.0, 0.0, 0.5]))
    Array([3.  , 1.25, 1.75], dtype=float32)
    """

    weights: PyTree

    _traits = Trait.SYMMETRIC

    def _requirements(self) -> Requirements:
        yield abs(self.weights) < math.inf, "weights must be finite"

    def _bind(self, layout: Layout) -> Penalty:
        check_ranked(self.weights, layout, "Permutahedron")
        return super()._bind(layout)

    def _prepare(self, x: Array) -> Penalty:
        return self._replace(weights=jnp.sort(self.weights))

    def _magnitude(self) -> ArrayLike:
        return largest(self.weights)

    def _project(self, x: Array) -> Array:
        if x.size == 0:
            return x
        scale = jnp.maximum(headroom(x), headroom(self.weights))
        order = jnp.argsort(lax.stop_gradient(x).ravel())
        y, weights = x.ravel()[order] / scale, self.weights / scale
        runs = isotonic_runs(jnp.diff(y) - jnp.diff(weights))
        rough, correction = run_means(y, runs)
        result = (y - rough) - correction + sum(run_means(weights, runs))
        return scale * unsort(result, order).reshape(x.shape)


def check_ranked(weights: PyTree, layout: Layout, name: str) -> None:
    """Raise unless there is one weight for each place in the order of the entries."""
    if np.shape(weights) != (layout.size,):
        raise ValueError(
            f"{name}'s weights must have shape {(layout.size,)}, one per entry of x, but have "
            f"shape {np.shape(weights)}."
        )


def unsort(values: Array, order: Array) -> Array:
    """The vector v with `v[order] == values`."""
    return jnp.zeros_like(values).at[order].set(values, unique_indices=True)
