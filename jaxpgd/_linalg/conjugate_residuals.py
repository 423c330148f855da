"""Linear systems that are not symmetric, and whose products are costly."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpgd._linalg.conjugate_gradients import Product
from jaxpgd._linalg.vectors import divide, dot, matmul, norm, unit
from jaxpgd._tracing.control_flow import while_loop

MEMORY = 16


class _State(NamedTuple):
    x: Array
    residual: Array
    directions: Array
    images: Array  # of the directions; they are orthonormal
    record: Array  # the last residual that halved the record
    idle: Array  # steps since then
    steps: Array


def reduce_residual(
    product: Product, b: Array, goal: ArrayLike, max_steps: ArrayLike
) -> tuple[Array, Array]:
    """A flat x with T x near b, and the products it took, by truncated conjugate residuals.

    It stops at a residual of `goal`, or as soon as progress is slow, so the caller must check x.
    The symmetric part of T must be positive semidefinite. There is no derivative.
    """
    scale = unit(b)

    def keep_going(s: _State) -> Array:
        return (norm(s.residual) > goal / scale) & (s.idle < MEMORY) & (s.steps < max_steps)

    def step(s: _State) -> _State:
        image = product(s.residual)
        overlap = matmul(s.images, image)
        direction = s.residual - matmul(overlap, s.directions)
        image -= matmul(overlap, s.images)
        length = norm(image)
        direction, image = divide(direction, length), divide(image, length)
        share = dot(s.residual, image)
        residual = s.residual - share * image
        better = norm(residual) < s.record / 2
        return _State(
            s.x + share * direction,
            residual,
            s.directions.at[s.steps % MEMORY].set(direction),
            s.images.at[s.steps % MEMORY].set(image),
            jnp.where(better, norm(residual), s.record),
            jnp.where(better, 0, s.idle + 1),
            s.steps + 1,
        )

    rows, none = jnp.zeros((MEMORY, b.size), b.dtype), jnp.int32(0)
    start = _State(jnp.zeros_like(b), b / scale, rows, rows, norm(b / scale), none, none)
    end = while_loop(keep_going, step, start)
    return scale * end.x, end.steps
