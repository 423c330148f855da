"""Symmetric linear systems given as products."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpgd._core.loops import while_loop
from jaxpgd._core.vector import divide, dot, unit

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
    tol: ArrayLike,
    max_steps: ArrayLike,
    precondition: Product = lambda r: r,
) -> Krylov:
    """Solve M x = b from zero, until the residual is `tol` times b. It has no derivative.

    M must be positive semidefinite with b in its range. Unlike `jax.scipy.sparse.linalg.cg`, this
    stops where that fails, counts its steps, and squares nothing that could under- or overflow.
    The residual is the recurrence's: a caller that must be sure computes the true one.
    """
    scale = unit(b)
    b = b / scale
    target = jnp.square(tol) * dot(b, b)

    def keep_going(k: Krylov) -> Array:
        return (dot(k.residual, k.residual) > target) & (k.steps < max_steps) & ~k.broken

    def step(k: Krylov) -> Krylov:
        z = precondition(k.residual)
        alignment = dot(k.residual, z)
        direction = z + divide(alignment, k.alignment) * k.direction
        image = product(direction)
        curvature = dot(direction, image)
        length = jnp.where(curvature > 0, divide(alignment, curvature), 0)
        x, residual = k.x + length * direction, k.residual - length * image
        return Krylov(x, residual, direction, alignment, k.steps + 1, ~(curvature > 0))

    zero = jnp.zeros_like(b)
    start = Krylov(zero, b, zero, jnp.zeros((), b.dtype), jnp.int32(0), jnp.array(False))
    end = while_loop(keep_going, step, start)
    return end._replace(x=scale * end.x, residual=scale * end.residual)
