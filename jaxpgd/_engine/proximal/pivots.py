"""A guess at the face of a small quadratic in a box, by the primal active-set method."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpgd._contracts.problem import Problem
from jaxpgd._contracts.traits import Trait
from jaxpgd._engine.proximal.model import Model
from jaxpgd._engine.proximal.newton import Guess
from jaxpgd._linalg.reductions import peak, total
from jaxpgd._linalg.sweeps import Elimination, best, labelled_row, sweep
from jaxpgd._linalg.vectors import divide, stack
from jaxpgd._tracing.control_flow import while_loop
from jaxpgd._tracing.primitives import anywhere

# With fewer variables the Newton step is as quick alone. With more, so are LAPACK's factors.
_SIZES = range(8, 33)
_LEAST_PIVOT = 0.6  # a power of eps. The tableau is never refreshed, so it needs digits to spare.


def is_small_box(problem: Problem) -> bool:
    """Whether the problem is one that pivots suit."""
    is_box = problem._has_set and Trait.BOX in problem._operator._traits
    return is_box and problem._quadratic and problem._layout.size in _SIZES


class _BoxTableau(NamedTuple):
    matrix: Array  # the Hessian with a unit diagonal, swept on the free entries
    pending: Elimination
    x: Array
    slopes: Array  # zero in the free entries
    free: Array
    going: Array
    pivots: Array


def by_pivots(model: Model, wanted: Array) -> Guess:
    """Pivot for as long as that keeps some digits.

    The steepest entry that can move does so, and the free ones follow it, until it is at its best
    or one of them meets a bound. Either costs one pivot.
    """
    problem, start, hessian = model.problem, model.x, model.matrix
    assert hessian is not None
    lower, upper = (problem.prox(jnp.full_like(start, end), 0.0) for end in (-np.inf, np.inf))
    labels = np.arange(1, start.size + 1, dtype=start.dtype)
    units = divide(1.0, jnp.sqrt(jnp.maximum(jnp.diagonal(hessian), 0)))
    slight = (
        4 * problem._eps * peak(jnp.abs(units * model.gradient) + divide(jnp.abs(start), units))
    )

    def pivot(old: _BoxTableau) -> _BoxTableau:
        x, matrix = old.x, old.pending(old.matrix)
        pulls = jnp.where(jnp.where(old.slopes < 0, x < upper, x > lower), jnp.abs(old.slopes), 0)
        slope, label = best(pulls, jnp.where(old.slopes < 0, labels, -labels))
        enters, rates = labels == jnp.abs(label), jnp.sign(label) * labelled_row(matrix, label)
        curvature = total(jnp.where(enters, jnp.sign(label) * rates, 0))
        going = old.going & (slope > slight) & (curvature > problem._eps**_LEAST_PIVOT)

        speeds = units * jnp.where(enters, jnp.sign(label), jnp.where(old.free, -rates, 0))
        bound = jnp.where(speeds > 0, upper, lower)
        room, blocker = best(-divide(bound - x, speeds, jnp.inf), labels)
        arrives, length = slope / curvature < -room, jnp.minimum(slope / curvature, -room)
        label = jnp.where(arrives, jnp.abs(label), blocker)
        moved = jnp.where((labels == label) & ~arrives, bound, x + length * speeds)

        # An entry that meets its own bound before it is free needs no pivot.
        here = (labels == label) & (arrives | old.free)
        return _BoxTableau(
            matrix,
            sweep(labelled_row(matrix, label), here, arrives),
            jnp.where(going, jnp.clip(moved, lower, upper), x),
            jnp.where(old.free | here, 0, old.slopes + length * rates),
            old.free ^ here,
            going,
            old.pivots + 1,
        )

    nothing, matrix = Elimination.nothing(start), units[:, None] * hessian * units
    first = _BoxTableau(
        matrix, nothing, start, units * model.gradient, nothing.here, wanted, jnp.int32(0)
    )
    # With one condition for a whole batch, `vmap` does not copy the tableau on every trip.
    going = lambda tableau: anywhere(tableau.going) & (tableau.pivots < 3 * start.size)
    move = while_loop(going, pivot, first).x - start
    return Guess(stack([move, model.product(move)]), jnp.array(False), jnp.int32(1))
