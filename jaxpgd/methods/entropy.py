"""The negative entropy as a mirror map."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import kl_div, xlogy

from jaxpgd._base.layout import Layout
from jaxpgd._base.module import PyTree
from jaxpgd._contracts.method import Iterate, Nature, Start
from jaxpgd._contracts.operator import LOG_ZERO
from jaxpgd._contracts.problem import Problem
from jaxpgd._linalg.vectors import divide, largest
from jaxpgd._tracing.tracers import is_concrete
from jaxpgd.methods.entropic_point import EntropicPoint, log_projection
from jaxpgd.methods.mirror_maps import MirrorMap


class Entropy(MirrorMap):
    """phi(x) = sum(x log x - x), whose divergence is Kullback and Leibler's.

    A step is x exp(-t g), renormalised. It fits a `Simplex`, `NonNegative`, products of these
    made by `along_axis` or `per_leaf`, and `Transport` and `Birkhoff`. Steps are taken on log x,
    so an entry that is too small to represent can grow back.

    >>> print(Entropy().project(jnp.array([1.0, 3.0]), sets.Simplex()))
    [0.25 0.75]
    """

    _nature = Nature(estimates_error=True, movable=False, fixed_point=EntropicPoint())

    def potential(self, x: PyTree) -> Array:
        packed = Layout.of(x).pack(x)
        return jnp.sum(xlogy(packed, packed) - packed)

    def from_dual(self, y: PyTree) -> PyTree:
        return jax.tree.map(jnp.exp, y)

    def _check(self, problem: Problem, x0: PyTree) -> None:
        if problem._operator._geometry is None:
            raise ValueError(
                "The entropy mirror map does not fit this constraint. It needs a Simplex, "
                "NonNegative, a product of these, Transport or Birkhoff, and no penalty. Use "
                "mirror=Euclidean() for any other."
            )
        if any(is_concrete(a) and np.any(np.asarray(a) < 0) for a in jax.tree.leaves(x0)):
            raise ValueError(
                "The entropy mirror map is not defined at a start with a negative entry. Start "
                "from positive numbers, such as all ones."
            )

    def _divergence(self, layout: Layout, x: Array, y: Array) -> Array:
        return jnp.sum(kl_div(x, y))

    def _to_dual(self, problem: Problem, x: Array) -> Array:
        return _log(x)

    def _land(
        self, problem: Problem, y: Array, step: Array, near: Array, warm: PyTree
    ) -> tuple[Array, Array, PyTree]:
        y = log_projection(problem, y)
        # What is positive stays so, because f may well take its logarithm.
        return jnp.where(y < LOG_ZERO / 2, 0, jnp.exp(self._recoverable(y))), y, warm

    def _begin(self, problem: Problem, x: Array) -> Start:
        warm, valid = problem._cold(x), ~jnp.any(x < 0)
        if problem._operator._geometry == "simplex":
            x = jnp.where(jnp.all(x == 0), 1, x)
        return Start(self._land(problem, _log(x), jnp.zeros((), x.dtype), x, warm)[0], warm, valid)

    def _revived(self, x: Array) -> Array:
        size = largest(x)
        return jnp.where(x == 0, jnp.where(size > 0, size * jnp.finfo(x.dtype).eps ** 2, 1), x)

    def _recoverable(self, y: Array) -> Array:
        return jnp.maximum(y, math.log(float(jnp.finfo(y.dtype).tiny) * 2**10))

    def _first_step(self, iterate: Iterate, gradient: Array) -> Array:
        return divide(jnp.ones((), gradient.dtype), largest(gradient), 1.0)

    def _unseen(self, x: Array, dual_move: Array, turn: Array) -> Array:
        # An entry that shrinks while its gradient stays put is as good as on the boundary.
        relative = jnp.where(dual_move > 0, dual_move, jnp.minimum(-dual_move, 30 * turn))
        return jnp.where(x > 0, jnp.minimum(relative, 1), 0) * jnp.mean(x)


def _log(x: Array) -> Array:
    return jnp.where(x == 0, LOG_ZERO, jnp.log(jnp.where(x == 0, 1, x)))
