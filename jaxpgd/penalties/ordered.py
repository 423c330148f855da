"""Penalties that depend on the order of the entries."""

import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._base.layout import Layout
from jaxpgd._base.module import PyTree
from jaxpgd._contracts.operator import Penalty, Requirements
from jaxpgd._contracts.traits import Trait
from jaxpgd._linalg.scaling import headroom
from jaxpgd._linalg.vectors import signs
from jaxpgd.penalties.norms import Weighted, weight_requirements
from jaxpgd.penalties.variation import variation_jumps
from jaxpgd.sets.isotonic import isotonic_runs, run_means
from jaxpgd.sets.ordered import check_ranked, unsort


class SortedL1(Penalty):
    """sum(weights * |x| in decreasing order), known as SLOPE or OWL. The weights may not increase.

    >>> SortedL1([2.0, 1.0, 0.5]).prox(jnp.array([0.25, -4.0, 3.5]), 1.0)
    Array([ 0.  , -2.25,  2.25], dtype=float32)
    """

    weights: PyTree

    _traits = Trait.ABSOLUTE | Trait.SYMMETRIC | Trait.HOMOGENEOUS

    def _requirements(self) -> Requirements:
        yield from weight_requirements(self.weights, "weights")
        yield jnp.diff(jnp.ravel(self.weights)) <= 0, "weights must not increase"

    def _bind(self, layout: Layout) -> Penalty:
        check_ranked(self.weights, layout, "SortedL1")
        return super()._bind(layout)

    def _prox(self, x: Array, step: Array) -> Array:
        if x.size == 0:
            return x
        scale = headroom(x)
        sizes = (signs(x) * x).ravel() / scale
        order = jnp.argsort(lax.stop_gradient(sizes))
        # A threshold above the sum of all the sizes zeroes its run however large it is.
        thresholds = jnp.minimum(step * (self.weights[::-1] / scale), 2 * jnp.sum(sizes) + 1)
        y = sizes[order] - thresholds
        rough, correction = run_means(y, isotonic_runs(jnp.diff(y)))
        means = rough + correction
        shrunk = unsort(jnp.where(means < 0, 0, means), order)
        return signs(x) * scale * shrunk.reshape(x.shape)

    def _value(self, x: Array) -> Array:
        return jnp.sum(self.weights[::-1] * jnp.sort(jnp.abs(x).ravel()))


class TotalVariation(Weighted):
    """weight * sum |x[i + 1] - x[i]| for a vector x. For each row of an array use `along_axis`.

    >>> TotalVariation(1.0).prox(jnp.array([0.0, 1.0, 5.0]), 1.0)
    Array([1., 1., 4.], dtype=float32)
    """

    _traits = Trait.HOMOGENEOUS | Trait.ORDER

    def _bind(self, layout: Layout) -> Penalty:
        if sum(length > 1 for length in layout.shape) > 1:
            raise ValueError(
                f"TotalVariation is one-dimensional, but x has shape {layout.shape}. For each row "
                "or column use jaxpgd.along_axis, and for an image add one such term per axis."
            )
        return super()._bind(layout)

    def _prox(self, x: Array, step: Array) -> Array:
        if x.size < 2:
            return x
        scale = headroom(x)
        y = x.ravel() / scale
        # From this weight on the result is constant, and a larger one would only cost accuracy.
        enough = lax.stop_gradient(2 * jnp.sum(jnp.abs(y - y[0])))
        weight = step * (self.weight / scale)
        capped = jnp.where(weight > enough, enough, weight)
        jumps = jnp.where(weight > 0, variation_jumps(y, capped), jnp.sign(jnp.diff(y)))
        runs = jnp.cumsum(jnp.pad((jumps != 0) | (weight == 0), (1, 0)), dtype=jnp.int32)
        rough, correction = run_means(y + capped * jnp.diff(jnp.pad(jumps, 1)), runs)
        return (scale * (rough + correction)).reshape(x.shape)

    def _value(self, x: Array) -> Array:
        return self.weight * jnp.sum(jnp.abs(jnp.diff(x.ravel())))
