"""The convex conjugate."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._base.module import PyTree
from jaxpgd._contracts.operator import Penalty, cold_prox
from jaxpgd._contracts.plain_functions import Projection, Prox, as_penalty
from jaxpgd._linalg.vectors import dot, largest, unit
from jaxpgd._tracing.control_flow import while_loop
from jaxpgd._tracing.derivative_rules import with_value
from jaxpgd.calculus.rule import Rule, optimum
from jaxpgd.penalties.norms import L1, L2Norm, LinfNorm
from jaxpgd.penalties.nuclear import Nuclear
from jaxpgd.sets.balls import L1Ball, L2Ball, LinfBall
from jaxpgd.sets.matrices import SpectralBall

_DUAL_BALLS: dict[type, Any] = {
    L1: LinfBall,
    L2Norm: L2Ball,
    LinfNorm: L1Ball,
    Nuclear: SpectralBall,
}


def conjugate(op: Any) -> Any:
    """h*(y) = the supremum over z of <y, z> - h(z), for a convex h.

    The conjugate of a set is its support function. That of `L1`, `L2Norm`, `LinfNorm` or `Nuclear`
    is a set, the ball of the dual norm.

    >>> largest_entry = calculus.conjugate(sets.Simplex())
    >>> largest_entry.value(jnp.array([1.0, 3.0])), largest_entry.prox(jnp.array([1.0, 3.0]))
    (Array(3., dtype=float32), Array([1., 2.], dtype=float32))
    """
    op = as_penalty(op, "op")
    if isinstance(op, Conjugate):
        return op.op
    if type(op) in _DUAL_BALLS:
        return _DUAL_BALLS[type(op)](op.weight)
    if not (op._convex or isinstance(op, Prox | Projection)):
        raise ValueError(f"conjugate needs a convex operator, and {type(op).__name__} is not.")
    return Conjugate(op)


class Conjugate(Rule):
    """Make one with `conjugate`."""

    _convex = True

    def _prox_from(self, x: Array, step: Array, warm: PyTree) -> tuple[Array, PyTree]:
        """Moreau's identity. A step of 0 is taken as its limit, the projection on the domain."""
        info, size = jnp.finfo(x.dtype), unit(x)
        least = jnp.maximum(size, 1) * (info.tiny * 2.0**20)
        step = jnp.where(step == 0, size * info.eps**2, step)
        step = jnp.where(step < least, least, step)
        z, warm = self.op._prox_from(x / step, 1 / step, warm)
        result = x - step * z
        return with_value(result, jnp.where(z == x / step, 0, result)), warm

    def _reach(self, y: Array) -> tuple[Array, Array]:
        """A t for which z = prox(t y, t) attains the supremum, and how far y is from the domain.

        That z maximises <y, z> - h(z) - |z|^2 / 2t, and is exact for y - z / t. The search
        ends as soon as that is y, because rounding errors grow with t.
        """
        op, y = lax.stop_gradient((self.op, y))
        info, size = jnp.finfo(y.dtype), unit(y)
        growth = 2.0 ** (info.nmant // 2)

        def keep_going(carry: PyTree) -> Array:
            _, miss, t, trips = carry
            room = t * growth * jnp.maximum(size, 1) < info.max * info.eps
            return (trips == 0) | ((largest(miss) > 8 * info.eps * size) & (trips < 7) & room)

        def grow(carry: PyTree) -> PyTree:
            best, miss, t, trips = carry
            t *= growth
            new = jnp.abs(cold_prox(op, t * y, t)) / t
            # A small miss that has stopped falling is the rounding in y, at the domain's edge.
            edge = (largest(miss) <= size / growth) & (largest(new) > largest(miss) / 2)
            return jnp.where(edge, best, t), new, t, trips + 1

        t = 1 / growth / jnp.maximum(size, info.tiny / info.eps)
        return while_loop(keep_going, grow, (t, jnp.full_like(y, jnp.inf), t, jnp.int32(0)))[:2]

    def _value(self, x: Array) -> Array:
        return optimum(_gain, _maximiser, self.op, x, self._reach(x)[0])

    def _contains(self, x: Array, tol: Array) -> Array:
        slack = jnp.maximum(tol, 8 * jnp.finfo(x.dtype).eps * unit(x))
        return ~jnp.any(self._reach(x)[1] > slack)

    def _magnitude(self) -> Any:
        return 0.0


def _maximiser(op: Penalty, y: Array, t: Array) -> Array:
    return cold_prox(op, t * y, t)


def _gain(op: Penalty, z: Array, y: Array, t: Array) -> Array:
    gain = dot(y, z) - op._value(z)
    return with_value(gain - dot(z / t / 2, z), gain)
