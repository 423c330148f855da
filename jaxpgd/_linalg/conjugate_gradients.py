"""Symmetric linear systems given as products."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpgd._linalg.reductions import totals
from jaxpgd._linalg.vectors import divide, select
from jaxpgd._tracing.control_flow import while_loop

Product: TypeAlias = Callable[[Array], Array]


_PATIENCE = 10  # In exact arithmetic 1 is enough. Rounding delays convergence.


class Krylov(NamedTuple):
    """Where conjugate gradients stand."""

    x: Array
    residual: Array
    direction: Array
    alignment: Array  # of the residual with its preconditioned self
    steps: Array
    broken: Array  # a direction had no positive curvature
    met: Array  # the goal


def conjugate_gradient(
    product: Product,
    b: Array,
    goal: ArrayLike,
    max_steps: ArrayLike,
    precondition: Product = lambda r: r,
) -> Krylov:
    """Solve M x = b from zero, until the residual is no longer than `goal`. It has no derivative.

    M must be positive semidefinite with b in its range. Unlike `jax.scipy.sparse.linalg.cg`, this
    stops where that fails, counts its steps, and squares nothing that could under- or overflow.
    The residual is the recurrence's: a caller that must be sure computes the true one. If that has
    not halved in `_PATIENCE` steps per variable, the iteration gives up.
    """
    (scale,) = totals(jnp.abs(b))
    scale = jnp.where(scale > 0, scale, 1)
    b, enough = b / scale, jnp.square(goal / scale)

    patience = _PATIENCE * (b.size + 10)

    def step(carry: tuple[Krylov, Array, Array]) -> tuple[Krylov, Array, Array]:
        k, record, deadline = carry
        z = precondition(k.residual)
        (alignment,) = totals(k.residual * z)
        direction = z + divide(alignment, k.alignment) * k.direction
        image = product(direction)
        (curvature,) = totals(direction * image)
        share = jnp.where(curvature > 0, divide(alignment, curvature), 0)
        x, residual = k.x + share * direction, k.residual - share * image
        (square,) = totals(residual**2)
        k = Krylov(
            x, residual, direction, alignment, k.steps + 1, ~(curvature > 0), square <= enough
        )
        record, deadline = select(
            square < record / 4, (square, k.steps + patience), (record, deadline)
        )
        return k, record, deadline

    def going(carry: tuple[Krylov, Array, Array]) -> Array:
        k, _, deadline = carry
        return ~k.met & ~k.broken & (k.steps < deadline) & (k.steps < max_steps)

    zero, (square,), no = jnp.zeros_like(b), totals(b * b), jnp.array(False)
    start = Krylov(zero, b, zero, jnp.zeros((), b.dtype), jnp.int32(0), no, ~(square > enough))
    end = while_loop(going, step, (start, square, jnp.int32(patience)))[0]
    return end._replace(x=scale * end.x, residual=scale * end.residual)
