"""Conjugate gradients on a matrix that may be singular, indefinite, or nearly so.

They keep the digits that the matrix's products have. For A'A, applied as two products, those reach
eigenvalues down to eps^2, where the formed matrix has none below eps.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._linalg.conjugate_gradients import Product
from jaxpgd._linalg.reductions import totals
from jaxpgd._linalg.vectors import divide, matmul, select
from jaxpgd._tracing.control_flow import anywhere, while_loop

_ORTHOGONAL_SIZE = 128  # up to which all residuals are kept orthogonal, so that n steps are enough
_SOFT = 0.03  # a curvature that counts as small
_FAINTEST = 1.65  # the power of eps below which not even A'A has a curvature, with a margin
_SUSPECT = 1e3  # a curvature below this many eps is measured again, with other rounding errors
_REMEASURED = 3  # times
_RESOLVED = 16  # the factor by which it must exceed those errors


class Exploration(NamedTuple):
    """What was found of M w = b."""

    furthest: Array  # the minimiser of the energy, over the directions that have curvature
    settled: Array  # that of the residual, which stays short if M is singular and b nearly fits
    direction: Array  # the last one
    flat: Array  # whether that has no positive curvature that rounding would not explain
    softest: Array  # the least curvature that was met
    steps: Array


class _State(NamedTuple):
    found: Exploration
    residual: Array
    square: Array  # of its length
    least: Array  # the same for `settled`
    basis: Array  # the earlier residuals, normalised
    going: Array
    trips: Array  # the same for a whole batch


def explore(product: Product, b: Array, reduction: Array, max_steps: Array) -> Exploration:
    """Solve M w = b until the error has fallen by `reduction`. M has a norm near 1.

    That is judged by the residual, and once a small curvature has been met, in proportion to it.
    """
    (scale,) = totals(jnp.abs(b))
    b, remembers = divide(b, scale), b.size <= _ORTHOGONAL_SIZE
    (first,), eps = totals(b * b), float(jnp.finfo(b.dtype).eps)
    max_steps = jnp.minimum(max_steps, b.size) if remembers else max_steps

    def step(s: _State) -> _State:
        old, basis = s.found, s.basis
        image = product(old.direction)
        curvature, length = totals(old.direction * image, old.direction**2)
        flat = s.going & ~_resolved(product, old.direction, curvature, length, s.going)
        flat |= s.going & (curvature < eps**_FAINTEST * length)
        share = jnp.where(flat, 0, divide(s.square, curvature))
        furthest, residual = old.furthest + share * old.direction, s.residual - share * image
        softest = jnp.minimum(old.softest, divide(curvature, length))
        if remembers:
            row = s.residual * divide(1.0, jnp.sqrt(s.square))
            basis = lax.dynamic_update_index_in_dim(basis, row, s.trips, 0)
            residual -= matmul(matmul(basis, residual), basis)
        (square,) = totals(residual**2)
        # The mean of the iterates, weighted by their inverse squared residuals, is MINRES's.
        weight = jnp.where(flat, 0, divide(s.least, s.least + square))
        direction = residual + divide(square, s.square) * old.direction
        new = Exploration(
            furthest,
            old.settled + weight * (furthest - old.settled),
            jnp.where(flat, old.direction, direction),
            flat,
            softest,
            old.steps + 1,
        )
        least = weight * square
        goal = reduction * jnp.minimum(softest / _SOFT, 1)
        going = s.going & (least > goal**2 * first) & (new.steps < max_steps)
        return _State(select(s.going, new, old), residual, square, least, basis, going, s.trips + 1)

    zero, none = jnp.zeros_like(b), jnp.int32(0)
    basis = jnp.zeros((max(remembers * b.size, 1), remembers * b.size), b.dtype)
    found = Exploration(zero, zero, b, jnp.array(False), jnp.ones_like(first), none)
    start = _State(found, b, first, first, basis, (first > 0) & (max_steps > 0), none)
    # With one condition for a whole batch, `vmap` does not copy the basis on every trip.
    end = while_loop(lambda s: anywhere(s.going), step, start).found
    return end._replace(furthest=scale * end.furthest, settled=scale * end.settled)


def _resolved(product: Product, v: Array, curvature: Array, length: Array, needed: Array) -> Array:
    """Whether v'Mv is positive, and comes out nearly the same for other multiples of v."""

    def again(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        k, error = carry
        factor = 0.87 - 0.09 * k.astype(v.dtype)
        (other,) = totals(v * product(factor * v))
        return k + 1, jnp.maximum(error, jnp.abs(other / factor - curvature))

    suspect = needed & (curvature > 0) & (curvature < _SUSPECT * jnp.finfo(v.dtype).eps * length)
    start = jnp.where(suspect, 0, _REMEASURED), jnp.zeros_like(curvature)
    return curvature > _RESOLVED * while_loop(lambda c: c[0] < _REMEASURED, again, start)[1]
