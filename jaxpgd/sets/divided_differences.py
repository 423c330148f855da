"""Quotients (f[i] ± f[j]) / (s[i] ± s[j]) of a vector map f, accurate enough to differentiate.

f is the gradient of a function that ignores the order of s (and its signs, for the sums), so a
quotient is the mean of w'Jw / 2, with w = e[i] ± e[j], on the segment from s to its mirror image.
Where rounding spoils the quotient, that mean comes from the derivatives of f at s.

f may couple its entries, so those derivatives are matrices: n products of O(n) work each.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpgd._linalg.vectors import divide, largest, stack, unit

VectorMap = Callable[[Array], Array]

_ROUNDING = 16  # the error of a computed value, in units of eps times the largest


class Quotients(NamedTuple):
    """Each field has a matrix for the differences and, for singular values, one for the sums."""

    value: Array
    reciprocal: Array  # of the denominator, or 0 if tied
    tied: Array  # whether a further quotient by this denominator has to give way to its limit


def resolution(values: Array) -> Array:
    """The gap below which two values may count as tied.

    The floor keeps the error of dividing by a gap below sqrt(eps) when the whole matrix is tiny.
    """
    eps = jnp.finfo(values.dtype).eps
    return jnp.maximum(eps ** (1 / 3) * largest(values), eps**0.5)


def pairs(v: Array, symmetric: bool) -> Array:
    """v[i] - v[j] and, unless `symmetric`, v[i] + v[j]."""
    return v[:, None] + _signs(v, symmetric) * v


def limits(f: VectorMap, values: Array, symmetric: bool) -> tuple[Array, Array]:
    """What each quotient would be at a tie, and the Jacobian that it comes from."""
    jacobian = jax.jacfwd(f)(values)
    own, cross = _diagonal_and_rest(jacobian)
    return (own + own.T) / 2 + _signs(values, symmetric) * cross, jacobian


def quotients(
    f: VectorMap, values: Array, limit: Array, jacobian: Array, symmetric: bool, is_prox: bool
) -> Quotients:
    """The quotients, given `limits`. They are NaN if a tie sits on a kink of f."""
    eps, sign = jnp.finfo(values.dtype).eps, _signs(values, symmetric)
    new, basis = f(values), jnp.eye(values.size, dtype=values.dtype)
    run, rise = pairs(values, symmetric), pairs(new, symmetric)
    slope = _diagonal_and_rest(jacobian)[0]
    own, cross = _diagonal_and_rest(jax.vmap(lambda e: _second(f, values, e, e))(basis))

    # The trapezoidal rule with its end correction, whose error is of fourth order in the gap.
    correction = run * (own + 3 * cross.T + sign * (3 * cross + own.T)) / 12
    mean = limit - correction
    turn = slope - slope.T
    unexplained = turn - run * (own - cross.T + sign * (cross - own.T)) / 2

    # Each power of eps is the size of a term at the gap where the two formulas are equally good.
    scale = jnp.abs(slope) + jnp.abs(slope.T) + is_prox
    small = lambda term, power: jnp.abs(term) <= eps**power * scale
    size, new_size = largest(values), largest(new)
    noise = _ROUNDING * eps * (size * scale + new_size)
    smooth = small(correction, 2 / 5) & small(unexplained, 3 / 5)
    smooth &= jnp.abs(rise - mean * run) <= noise
    near = smooth & (jnp.abs(run) <= eps ** (1 / 5) * (size + new_size) + resolution(values))
    tied = near & small(turn, 1 / 2) & small(correction, 1) & (jnp.abs(run) <= resolution(values))

    equal = (jnp.abs(run) <= _ROUNDING * eps * size) & ((sign > 0) | (basis == 0))
    kink = jnp.any(equal & (~smooth | _jumps(f, values, symmetric, is_prox)))
    value = jnp.where(near, mean, rise / jnp.where(near | (run == 0), 1, run))
    return Quotients(value * jnp.where(kink, jnp.nan, 1), divide(1, jnp.where(tied, 0, run)), tied)


def triple_limits(f: VectorMap, values: Array) -> Array:
    """For each entry, the second divided difference of f if it is tied with both its neighbours.

    Directions that sum to zero over the three cancel whatever couples them to the other entries.
    """
    basis = jnp.eye(values.size, dtype=values.dtype)
    one = lambda u, v: jnp.sum(u * _second(f, values, u, v)) / 2
    return jax.vmap(one)(basis - jnp.roll(basis, 1, 0), basis - jnp.roll(basis, -1, 0))


def _jumps(f: VectorMap, values: Array, symmetric: bool, is_prox: bool) -> Array:
    """Whether f or its slope jumps within rounding of each value, which no derivative shows."""
    eps, zigzag = jnp.finfo(values.dtype).eps, 1 + jnp.arange(values.size, dtype=values.dtype) % 2
    nudge = 4 * eps * unit(values)
    around = values + nudge * stack([zigzag, -zigzag, 0 * zigzag])
    around = around if symmetric else jnp.abs(around)
    new, slope = jax.vmap(lambda s: jax.jvp(f, (s,), (zigzag,)))(around)
    scale = largest(slope) + is_prox
    steady = jnp.ptp(slope, axis=0) <= eps**0.25 * scale
    return ~(steady & (jnp.ptp(new, axis=0) <= eps**0.25 * largest(new) + 8 * nudge * scale))


def _second(f: VectorMap, values: Array, u: Array, v: Array) -> Array:
    return jax.jvp(lambda s: jax.jvp(f, (s,), (u,))[1], (values,), (v,))[1]


def _signs(like: Array, symmetric: bool) -> Array:
    return jnp.array([-1] if symmetric else [-1, 1], like.dtype)[:, None, None]


def _diagonal_and_rest(matrix: Array) -> tuple[Array, Array]:
    """The diagonal as a column, and the rest."""
    diagonal = jnp.eye(len(matrix), dtype=bool)
    return jnp.diagonal(matrix)[:, None], jnp.where(diagonal, 0, matrix)
