"""The entries of x that are free, or about to be."""

import jax.numpy as jnp
from jax import Array

from jaxpgd._contracts.method import Iterate
from jaxpgd._contracts.problem import Problem
from jaxpgd._linalg.vectors import divide, largest, top_places


def free_entries(problem: Problem, at: Iterate) -> Array:
    """Those that are off their kinks and bounds."""
    x, info = at.x, jnp.finfo(at.x.dtype)
    if not problem._entrywise:
        lower, upper, _ = _bounds_and_row(problem, x)
        return (lower < x) & (x < upper)
    nudge = 4 * info.eps * jnp.abs(x) + info.tiny / info.eps
    moves = lambda nudge: problem.prox_from(x + nudge, at.step_size, at.warm)[0] != x
    return moves(nudge) & moves(-nudge)


def choose(problem: Problem, at: Iterate, gradient: Array, residual: Array, count: int) -> Array:
    """So many indices, in order: the free entries, then those that are pulled hardest."""
    if problem._entrywise:
        scores = _by_moves(problem, at, gradient, residual)
    else:
        scores = _by_trades(problem, at.x, gradient, count)
    return jnp.sort(top_places(jnp.where(free_entries(problem, at), jnp.inf, scores), count))


def _by_moves(problem: Problem, at: Iterate, gradient: Array, residual: Array) -> Array:
    """The entries that a step moves come before those that a doubled gradient would."""
    doubled = problem.prox_from(at.x - 2 * at.step_size * gradient, at.step_size, at.warm)[0]
    return jnp.where(residual == 0, _relative(doubled - at.x), 1 + _relative(residual))


def _by_trades(problem: Problem, x: Array, gradient: Array, count: int) -> Array:
    """An entry can add to the row only if another takes from it, so each kind gets half the places.

    Those that add score within [-1, 1]. Above them come the entries that are not in the row, and
    then the best of those that take.
    """
    lower, upper, normal = _bounds_and_row(problem, x)
    prices = divide(gradient, normal)
    prices = divide(prices, largest(prices))
    can_move = lambda direction: jnp.where(direction > 0, x < upper, (direction < 0) & (x > lower))
    taking = jnp.where(can_move(-normal), prices, -jnp.inf)
    adding = jnp.where(can_move(normal), -prices, -jnp.inf)
    adding = jnp.where((normal == 0) & can_move(-gradient), 1 + _relative(gradient), adding)
    takers = top_places(taking, count // 2)
    return adding.at[takers].max(
        jnp.where(taking[takers] > -jnp.inf, 3, -jnp.inf), unique_indices=True
    )


def _bounds_and_row(problem: Problem, x: Array) -> tuple[Array, Array, Array]:
    (row,), *bounds = problem._operator._linear(problem._layout)
    lower, upper = (jnp.broadcast_to(jnp.ravel(bound), x.shape) for bound in bounds)
    return lower, upper, row.matrix[0]


def _relative(v: Array) -> Array:
    return divide(jnp.abs(v), largest(v))
