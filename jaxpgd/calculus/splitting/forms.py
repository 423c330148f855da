"""Sums of two terms whose prox is a formula in the proxes of the terms."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpgd._base.module import PyTree
from jaxpgd._contracts.operator import Penalty, Requirements, cold_prox
from jaxpgd._contracts.terms import Parts
from jaxpgd.penalties.norms import L1, soft_threshold


class Succession(Parts):
    """Two terms for which the prox of the sum is that of `first`, and then that of `second`."""

    first: Penalty
    second: Penalty

    @property
    def _separable(self) -> bool:
        return self.first._separable and self.second._separable

    def _start(self, x: Array) -> PyTree:
        return self.first._start(x), self.second._start(x)

    def _prox_from(self, x: Array, step: Array, warm: PyTree) -> tuple[Array, PyTree]:
        x, first = self.first._prox_from(x, step, warm[0])
        x, second = self.second._prox_from(x, step, warm[1])
        return x, (first, second)

    def _empty(self, warm: PyTree) -> Array:
        return self.first._empty(warm[0]) | self.second._empty(warm[1])


class Clipped(Succession):
    """A convex separable term and a box. In one dimension, clipping the prox is exact."""

    overlap: Array | None = None  # whether the box meets the term's domain

    def _prepare(self, x: Array) -> Penalty:
        prepared = self._map_parts(lambda part: part._prepare(x))
        if not self.first._restricts:
            return prepared
        zero = jnp.zeros((), x.dtype)
        point = cold_prox(prepared, jnp.zeros_like(x), zero)
        back = cold_prox(prepared._parts()[0], point, zero)
        slack = 2 * jnp.finfo(x.dtype).eps * jnp.abs(point)
        return prepared._replace(overlap=jnp.all(jnp.abs(back - point) <= slack))

    def _requirements(self) -> Requirements:
        if self.overlap is not None:
            yield self.overlap, "the terms have no point in common"


class Boxed(Parts):
    """`L0`, `MCP` or `SCAD` on a box: the best of each entry's local minimisers, clipped."""

    penalty: Penalty
    box: Penalty

    _separable = True

    def _prox(self, x: Array, step: Array) -> Array:
        free = cold_prox(self.penalty, x, step)
        shrunk = soft_threshold(x, step * vars(self.penalty)["weight"])
        clip = lambda z: cold_prox(self.box, z, step)
        flat = lambda a: jnp.broadcast_to(a, x.shape).ravel()
        entries = jax.tree.map(flat, self.penalty)

        def cost(z: Array) -> Array:
            value = jax.vmap(lambda op, entry: op._value(entry))(entries, z.ravel())
            return step * value.reshape(x.shape) + (z - x) ** 2 / 2

        best = clip(free)
        outside = best != free
        for candidate in map(clip, (x, shrunk, jnp.zeros_like(x))):
            best = jnp.where(outside & (cost(candidate) < cost(best)), candidate, best)
        return best


class Tilted(Parts):
    """An `L1` on a set whose entries are non-negative, where it is linear, and have a fixed sum."""

    region: Penalty
    l1: L1

    def _start(self, x: Array) -> PyTree:
        return self.region._start(x)

    def _prox_from(self, x: Array, step: Array, warm: PyTree) -> tuple[Array, PyTree]:
        # What the weights share has no effect, and at a long step it would swamp x.
        slope = self.l1.weight - jnp.min(self.l1.weight, initial=jnp.inf)
        return self.region._prox_from(x - step * slope, step, warm)

    def _empty(self, warm: PyTree) -> Array:
        return self.region._empty(warm)
