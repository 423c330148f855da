"""A preconditioned Krylov method for a system that is indefinite, and may be singular."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpgd._linalg.conjugate_gradients import Product
from jaxpgd._linalg.reductions import gauged
from jaxpgd._linalg.vectors import join, matmul
from jaxpgd._tracing.control_flow import zero_beside
from jaxpgd._tracing.packing import while_loop
from jaxpgd._tracing.primitives import anywhere

_MEMORY = 12  # directions
_LEAST_GAIN = 1e-6  # a step that removes less of the squared residual may be all rounding


class _GcrState(NamedTuple):
    solution: Array  # followed by minus its residual, in units of the tolerances
    pairs: Array  # each row is a direction, and then its image, which has length 1
    budget: Array  # of products
    goal: Array  # for the squared residual; relative until that has been measured
    record: Array  # that, when the residual last halved
    deadline: Array  # for the next time
    trips: Array


def minimise_residual(
    product: Product,
    precondition: Product,
    b: Array,
    tolerances: Array,
    depth: ArrayLike,
    most: ArrayLike,
) -> tuple[Array, Array]:
    """x and b - M x, by generalised conjugate residuals. There is no derivative.

    It ends once the residual is about within the entries' `tolerances`, and within `depth` times
    the first; or once it gets no nearer. The first step is the preconditioner's
    own, so that a part of b which nothing can balance shows as a large x.
    """
    size, eps, weights = b.size, float(jnp.finfo(b.dtype).eps), 1 / tolerances
    memory = min(_MEMORY, max(size // 4, 4))

    def step(s: _GcrState) -> _GcrState:
        residual, first, trips = -s.solution[size:], s.trips == 0, s.trips + 1
        direction = precondition(residual * tolerances)
        image = product(direction) * weights
        overlaps = matmul(join([jnp.zeros_like(image), image])[None], s.pairs.T)
        pair = join([direction, image]) - matmul(overlaps, s.pairs)[0]
        image = pair[size:]
        terms = [image**2, image * residual, residual**2, (residual - image) ** 2]
        square, along, length, plain = gauged([], terms)[1]
        inverse = lax.rsqrt(square)
        share = along * inverse
        gains = (share**2 > _LEAST_GAIN * length) & (square > eps**1.5 * length)
        useful = (s.budget > 0) & (first | gains)
        left = jnp.where(first, plain, jnp.clip(length - share**2, 4 * eps * length, plain))
        goal = jnp.where(first, jnp.fmin(s.goal * length, size**0.5), s.goal)
        halved = left < s.record / 4
        deadline = jnp.where(halved, trips + memory + 2, s.deadline)
        going = useful & (left > goal) & (trips < deadline)
        place = (
            np.arange(memory, dtype=b.dtype)
            == s.trips - memory * jnp.floor((s.trips + 0.5) * (1 / memory))
        )[:, None]
        return _GcrState(
            s.solution + jnp.where(useful, jnp.where(first, 1, share * inverse) * pair, 0),
            jnp.where(place & useful & ~first, (pair * inverse)[None], s.pairs),
            jnp.where(going, s.budget - 1, 0),
            goal,
            jnp.where(halved, left, s.record),
            deadline,
            trips,
        )

    zero = zero_beside(b[0] * weights[0])
    solution = join([jnp.zeros_like(b), -b * weights])
    numbers = (
        zero + jnp.asarray(most, b.dtype),
        zero + jnp.square(depth),
        zero + jnp.inf,
        zero,
        zero,
    )
    start = _GcrState(solution, jnp.full((memory, 2 * size), zero), *numbers)
    solution = while_loop(lambda s: anywhere(s.budget > 0), step, start).solution
    return solution[:size], -solution[size:] * tolerances
