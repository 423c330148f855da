"""Conjugate gradients on M w = b, where M may be singular, indefinite, or nearly so.

Where M is singular and b nearly fits, the iterates run away. The result is then their mean with
the weights 1 / |residual|^2, which is MINRES's iterate (minimal residual smoothing). The iteration
keeps the digits that the products have: for A'A, applied as two products, those reach eigenvalues
near eps^2, where the formed matrix has none below eps.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpgd._linalg.reductions import total, totals
from jaxpgd._linalg.vectors import divide
from jaxpgd._tracing.packing import while_loop

Product: TypeAlias = Callable[[Array], Array]

_FAINTEST = 1.65  # the power of eps below which not even A'A has a curvature, with a margin
_SUSPECT = 1e3  # a curvature below this many eps is measured again, with other rounding errors
_REPEATS = 3  # times, since two measurements can agree by luck
_RESOLVED = 16  # the factor by which it must exceed their differences
_OTHER_SCALE = 0.09  # by which the direction is shortened each time, to give those other errors
FIRST_MOVE = 1 + _REPEATS  # products, within which it moves or finds a flat direction
_STEPS_PER_VARIABLE = 30  # In exact arithmetic 1 is enough. Rounding delays convergence.
_MET, _FLAT = -1, -2
_BLOCK = 16  # products between two predicates, on an accelerator
_SMALL_SYSTEM = 128  # A system up to this size has a factor, and takes one or two.


class KrylovResult(NamedTuple):
    """What was found of M w = b."""

    x: Array
    products: Array
    softest: Array  # of the curvatures that were met
    met: Array  # the goal
    flat: Array  # the iteration ended on a direction with no curvature that rounding would spare
    direction: Array  # that direction
    slope: Array  # b @ direction: the part of b that no w can balance


class _CgState(NamedTuple):
    x: Array
    smoothed: Array  # as of the trip before
    residual: Array
    direction: Array
    alignment: Array  # of the last residual with its preconditioned self
    least: Array  # the same for `smoothed`
    radius: Array  # 1 / the curvature along the direction, as last measured
    largest_radius: Array
    repeats: Array  # of that measurement, or else `_MET` or `_FLAT`
    products: Array


def most_steps(size: int) -> int:
    """The steps after which a system of this size is given up."""
    return min(_STEPS_PER_VARIABLE * (size + 10), 2**30)


def conjugate_gradients(
    product: Product,
    b: Array,
    precondition: Product,
    reduction: ArrayLike,
    max_steps: ArrayLike,
) -> KrylovResult:
    """Reduce the residual by the factor `reduction`, for an M whose norm is about 1 or more.

    There is no derivative.
    """
    scale, eps = total(jnp.abs(b)), float(jnp.finfo(b.dtype).eps)

    def step(s: _CgState) -> _CgState:
        z, again, starts = precondition(s.residual), s.repeats > 0, s.products == 0
        alignment = total(s.residual * z)
        weight = jnp.where(starts, 1, ~again * s.least / (s.least + alignment))
        direction = jnp.where(again, s.direction, z + alignment / s.alignment * s.direction)
        multiple = 1 - _OTHER_SCALE * s.repeats
        image = product(multiple * direction)
        energy, length = totals(direction * image, direction**2)
        inverse = 1 / energy
        radius = length * multiple * inverse
        scatters = again & (_RESOLVED * jnp.abs(radius - s.radius) > radius)
        curved = (radius > 0) & (radius < eps**-_FAINTEST) & ~scatters
        moves = curved & ((radius < 1 / (_SUSPECT * eps)) | (s.repeats == _REPEATS))

        share = jnp.where(moves, alignment * inverse, 0)
        residual, largest = s.residual - share * image, jnp.fmax(s.largest_radius, radius)
        met = ~(total(jnp.abs(residual)) > reduction)
        repeats = jnp.where(moves, jnp.where(met, _MET, 0), s.repeats + 1)
        return _CgState(
            s.x + share * multiple * direction,
            s.smoothed + weight * (s.x - s.smoothed),
            residual,
            direction,
            alignment,
            jnp.where(again, s.least, weight * alignment),
            radius,
            largest,
            jnp.where(curved, repeats, _FLAT),
            s.products + 1,
        )

    zero, none = jnp.zeros_like(b), jnp.zeros((), b.dtype)  # The counts share the others' vector.
    numbers = none + 1, none, none, none + 1, jnp.where(scale > 0, none, _MET), none
    start = _CgState(zero, zero, divide(b, scale), zero, *numbers)
    going = lambda s: (s.repeats >= 0) & (s.products < max_steps)
    end = while_loop(going, step, start, _BLOCK if b.size > _SMALL_SYSTEM else 1)
    met, flat = end.repeats == _MET, end.repeats == _FLAT
    x, products = scale * jnp.where(flat, end.smoothed, end.x), end.products.astype(jnp.int32)
    softest, slope = 1 / end.largest_radius, scale * end.alignment
    return KrylovResult(x, products, softest, met, flat, end.direction, slope)
