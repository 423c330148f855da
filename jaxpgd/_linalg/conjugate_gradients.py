"""Symmetric linear systems given as products."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpgd._linalg.reductions import totals
from jaxpgd._linalg.vectors import divide
from jaxpgd._tracing.control_flow import while_loop

Product: TypeAlias = Callable[[Array], Array]


class Krylov(NamedTuple):
    """Where conjugate gradients stand."""

    x: Array
    residual: Array
    direction: Array
    alignment: Array  # of the residual with its preconditioned self
    steps: Array
    broken: Array  # a direction had no positive curvature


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
    The residual is the recurrence's: a caller that must be sure computes the true one.
    """
    (scale,) = totals(jnp.abs(b))
    scale = jnp.where(scale > 0, scale, 1)
    b, enough = b / scale, jnp.square(goal / scale)

    def step(carry: tuple[Krylov, Array]) -> tuple[Krylov, Array]:
        k, _ = carry
        z = precondition(k.residual)
        (alignment,) = totals(k.residual * z)
        direction = z + divide(alignment, k.alignment) * k.direction
        image = product(direction)
        (curvature,) = totals(direction * image)
        share = jnp.where(curvature > 0, alignment / curvature, 0)
        x, residual = k.x + share * direction, k.residual - share * image
        going = (totals(residual**2)[0] > enough) & (k.steps + 1 < max_steps)
        k = Krylov(x, residual, direction, alignment, k.steps + 1, ~(curvature > 0))
        return k, going & ~k.broken

    zero = jnp.zeros_like(b)
    start = Krylov(zero, b, zero, jnp.zeros((), b.dtype), jnp.int32(0), jnp.array(False))
    going = (totals(b * b)[0] > enough) & jnp.greater(max_steps, 0)
    end = while_loop(lambda carry: carry[1], step, (start, going))[0]
    return end._replace(x=scale * end.x, residual=scale * end.residual)
