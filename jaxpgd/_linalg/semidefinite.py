"""Conjugate gradients on M w = b, where M may be singular, indefinite, or nearly so.

The iterates are averaged with the weights 1 / |residual|^2, which gives those of MINRES (minimal
residual smoothing). So the result stays short where M is singular and b nearly fits. The iteration
keeps the digits that the products have: for A'A, applied as two products, those reach eigenvalues
near eps^2, where the formed matrix has none below eps.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpgd._linalg.conjugate_gradients import Product
from jaxpgd._linalg.reductions import total, totals
from jaxpgd._linalg.vectors import divide
from jaxpgd._tracing.packing import while_loop

_FAINTEST = 1.65  # the power of eps below which not even A'A has a curvature, with a margin
_SUSPECT = 1e3  # a curvature below this many eps is measured again, with other rounding errors
_REPEATS = 3  # times, since two measurements can agree by luck
_RESOLVED = 16  # the factor by which it must exceed their differences
_OTHER_SCALE = 0.87  # of the direction, which gives those other errors
_MET, _FLAT = -1, -2


class Krylov(NamedTuple):
    """What was found of M w = b."""

    x: Array
    products: Array
    softest: Array  # of the curvatures that were met
    met: Array  # the goal
    flat: Array  # the iteration ended on a direction with no curvature that rounding would spare
    direction: Array  # that direction
    residual: Array  # whose part along it no w can balance


class _State(NamedTuple):
    x: Array
    smoothed: Array
    residual: Array
    direction: Array
    least: Array  # the square of the preconditioned residual of `smoothed`
    first: Array  # and that of b
    radius: Array  # 1 / the curvature along the direction, as last measured
    largest_radius: Array
    repeats: Array  # of that measurement, or else `_MET` or `_FLAT`
    trips: Array


def solve_semidefinite(
    product: Product,
    b: Array,
    precondition: Product,
    reduction: ArrayLike,
    max_steps: ArrayLike,
    soft: ArrayLike | None = None,
) -> Krylov:
    """Reduce the preconditioned residual by the factor `reduction`, for an M of norm near 1.

    A residual bounds the error only in proportion to the least curvature. So after a curvature
    below `soft`, the goal shrinks in that proportion. There is no derivative.
    """
    scale, eps = total(jnp.abs(b)), float(jnp.finfo(b.dtype).eps)

    def step(s: _State) -> _State:
        # The first trip has no direction, and only preconditions b.
        image, starts = product(s.direction), s.trips == 0
        energy, length, slope = totals(
            s.direction * image, s.direction**2, s.direction * s.residual
        )
        inverse = divide(1.0, energy)
        radius = length * inverse
        scatters = (s.repeats > 0) & (_RESOLVED * jnp.abs(radius - s.radius) > radius)
        curved = (radius > 0) & (radius < eps**-_FAINTEST) & ~scatters
        moves = curved & ((radius < 1 / (_SUSPECT * eps)) | (s.repeats == _REPEATS))

        share = jnp.where(moves, slope * inverse, 0)
        x, residual = s.x + share * s.direction, s.residual - share * image
        z = precondition(residual)
        square, overlap = totals(residual * z, image * z)
        weight = jnp.where(moves, s.least / (s.least + square), starts)
        least, first = jnp.where(weight > 0, weight * square, s.least), s.first + starts * square
        largest = jnp.fmax(s.largest_radius, radius)
        excess = 1 if soft is None else jnp.maximum(soft * largest, 1)
        met = ~(least * excess * excess > jnp.square(reduction) * first)
        goes_on = moves | starts
        repeats = jnp.where(met, _MET, jnp.where(goes_on, 0, s.repeats + 1))
        return _State(
            x,
            s.smoothed + weight * (x - s.smoothed),
            residual,
            jnp.where(goes_on, z - overlap * inverse * s.direction, _OTHER_SCALE * s.direction),
            least,
            first,
            radius,
            largest,
            jnp.where(curved | starts, repeats, _FLAT),
            s.trips + 1,
        )

    zero, none = jnp.zeros_like(b), jnp.zeros((), b.dtype)  # The counts share the others' vector.
    start = _State(zero, zero, divide(b, scale), zero, none, none, none, none + 1, none, none)
    end = while_loop(lambda s: (s.repeats >= 0) & (s.trips <= max_steps), step, start)
    ending = end.repeats == _MET, end.repeats == _FLAT, end.direction, scale * end.residual
    return Krylov(
        scale * end.smoothed, end.trips.astype(jnp.int32), 1 / end.largest_radius, *ending
    )
