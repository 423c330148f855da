"""A preconditioned Krylov method for a system that is indefinite, and may be singular."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpgd._linalg.conjugate_gradients import Product
from jaxpgd._linalg.reductions import gauged
from jaxpgd._linalg.vectors import matmul
from jaxpgd._tracing.control_flow import anywhere, while_loop

_MEMORY = 12  # directions
_LEAST_GAIN = 1e-4  # a step that removes less of the squared residual may be all rounding


class _State(NamedTuple):
    solution: Array  # stacked with minus its residual, in units of the tolerances
    pairs: Array  # each row is a direction, and then its image, which has length 1
    numbers: Array  # whether to go on, the goal, a record of the residual, and when to beat it by
    trips: Array  # the same for a whole batch


def minimise_residual(
    product: Product,
    precondition: Product,
    b: Array,
    tolerances: Array,
    depth: ArrayLike,
    most: ArrayLike,
) -> tuple[Array, Array]:
    """x and b - M x, by generalised conjugate residuals. There is no derivative.

    It ends once each entry of the residual is within its tolerance, and within `depth` times the
    first residual unless that is 0; or once it gets no nearer. The first step is the
    preconditioner's own, so that a part of b which nothing can balance shows as a large x.
    """
    size, eps = b.size, float(jnp.finfo(b.dtype).eps)
    memory = min(_MEMORY, size // 2 + 1)

    def step(s: _State) -> _State:
        going, goal, record, deadline = s.numbers
        residual, first, trips = -s.solution[1], s.trips == 0, (s.trips + 1).astype(b.dtype)
        direction = precondition(residual * tolerances)
        image = product(direction) / tolerances
        pair = jnp.concatenate([direction, image]) - matmul(matmul(image, s.pairs[:, size:].T), s.pairs)
        image = pair[size:]
        (before,), (square, along, length) = gauged([jnp.abs(residual)], [image**2, image * residual, residual**2])
        useful = (going > 0) & (first | ((along**2 > _LEAST_GAIN * square * length) & (square > eps**1.5 * length)))
        solution = s.solution + jnp.where(useful, jnp.where(first, 1, along / square) * pair, 0).reshape(2, size)
        (worst,), (left,) = gauged([jnp.abs(solution[1])], [solution[1] ** 2])
        goal = jnp.where(first & (depth > 0), jnp.minimum(depth * before, 1), goal)
        halved = left < record / 4
        deadline = jnp.where(halved, trips + memory + 2, deadline)
        going = useful & (worst > goal) & (trips < deadline) & (s.trips + 1 < most)
        pair = jnp.where(useful & ~first, pair * lax.rsqrt(square), 0)
        return _State(
            solution,
            lax.dynamic_update_index_in_dim(s.pairs, pair, s.trips % memory, 0),
            jnp.stack([going.astype(b.dtype), goal, jnp.where(halved, left, record), deadline]),
            s.trips + 1,
        )

    one = jnp.ones((), b.dtype)
    numbers = jnp.stack([jnp.greater(most, 0).astype(b.dtype), one, jnp.inf * one, one])
    start = _State(jnp.stack([jnp.zeros_like(b), -b / tolerances]), jnp.zeros((memory, 2 * size), b.dtype), numbers, jnp.int32(0))
    x, excess = while_loop(lambda s: anywhere(s.numbers[0] > 0), step, start).solution
    return x, -excess * tolerances
