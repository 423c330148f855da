"""A preconditioned Krylov method for a system that is indefinite, and may be singular."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpgd._linalg.conjugate_gradients import Product
from jaxpgd._linalg.reductions import totals
from jaxpgd._linalg.vectors import divide, matmul
from jaxpgd._tracing.control_flow import anywhere, while_loop

_MEMORY = 12  # directions


class _State(NamedTuple):
    x: Array
    residual: Array
    pairs: Array  # each row is a direction, and then its image, which has length 1
    record: Array  # the residual's squared length when it last halved
    deadline: Array  # for the next time
    going: Array
    trips: Array  # the same for a whole batch


def minimise_residual(
    product: Product, precondition: Product, b: Array, goal: Array, max_steps: ArrayLike
) -> Array:
    """The x with |M x - b| <= goal, or as near as it gets, by generalised conjugate residuals.

    Each step removes one eigenvalue that the preconditioner has missed. It has no derivative.
    """
    (scale,) = totals(jnp.abs(b))
    b, enough = divide(b, scale), jnp.square(divide(goal, scale))
    eps, memory = float(jnp.finfo(b.dtype).eps), min(_MEMORY, b.size // 4 + 1)

    def step(s: _State) -> _State:
        direction = precondition(s.residual)
        image = product(direction)
        pair = jnp.concatenate([direction, image])
        pair -= matmul(matmul(image, s.pairs[:, b.size :].T), s.pairs)
        direction, image = jnp.split(pair, 2)
        length, square, along = totals(direction**2, image**2, image * s.residual)
        useful = s.going & (square > (4 * eps) ** 2 * length)
        inverse = lax.rsqrt(jnp.where(useful, square, 1))
        pair = jnp.where(useful, pair * inverse, 0)
        direction, image = jnp.split(jnp.where(useful, along * inverse, 0) * pair, 2)
        residual, trips = s.residual - image, s.trips + 1
        (left,) = totals(residual**2)
        halved = left < s.record / 4
        deadline = jnp.where(halved, trips + 2 * memory + 4, s.deadline)
        going = useful & (left > enough) & (trips < deadline) & (trips < max_steps)
        pairs = lax.dynamic_update_index_in_dim(s.pairs, pair, s.trips % memory, 0)
        record = jnp.where(halved, left, s.record)
        return _State(s.x + direction, residual, pairs, record, deadline, going, trips)

    (first,), none = totals(b * b), jnp.int32(0)
    going = (first > enough) & jnp.greater(max_steps, 0)
    pairs = jnp.zeros((memory, 2 * b.size), b.dtype)
    start = _State(jnp.zeros_like(b), b, pairs, first, none + 2 * memory + 4, going, none)
    return scale * while_loop(lambda s: anywhere(s.going), step, start).x
