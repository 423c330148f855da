"""Cheap ways to find the face of the model's minimum, from which the Newton step then starts."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpgd._base.module import PyTree
from jaxpgd._contracts.everywhere import Everywhere
from jaxpgd._contracts.problem import Problem
from jaxpgd._contracts.traits import Trait
from jaxpgd._engine.proximal.model import Model
from jaxpgd._engine.proximal.newton import Guess, Request
from jaxpgd._linalg.conjugate_gradients import Product
from jaxpgd._linalg.reductions import peak, total, totals
from jaxpgd._linalg.sweeps import Elimination, best, labelled_row, sweep
from jaxpgd._linalg.vectors import divide, matmul, stack
from jaxpgd._tracing import packing
from jaxpgd._tracing.control_flow import anywhere, run_if, while_loop

TINY_SIZE = 32  # up to which a Newton step costs no more than a few first-order ones
# With fewer variables the Newton step is as quick alone. With more, so are LAPACK's factors.
_PIVOT_SIZES = range(8, TINY_SIZE + 1)
_GROWTH, _FIRST_GROWTH = 1.2, 4  # of their length, which begins at that for the worst direction


def guess_face(model: Model, request: Request) -> Guess | None:
    """A guess, if the problem has a way to one. A step that is testing x starts from x itself."""
    wanted, part = request.wanted & ~request.testing, model.working_set
    if model.matrix is not None and _is_small_box(model.problem):
        move = _by_pivots(model, wanted)
        return Guess(stack([move, model.product(move)]), jnp.array(False), jnp.int32(1))
    operator = model.problem._operator
    if model.x.size <= TINY_SIZE or isinstance(operator, Everywhere) or operator._iterative:
        return None
    whole = model.x, model.gradient, model.step
    dense = model.matrix is not None
    product = (lambda v: matmul(v, model.matrix)) if dense else model.product
    on_all = functools.partial(_by_momentum, product, model.prox, model.warm, request)
    if part is None or model.problem._entrywise:
        return on_all(*whole, wanted)
    # A projection on one row takes several passes, which pay to make on the set's entries alone.
    few, prox = [v[part.entries] for v in whole], lambda z, t, w: part.prox(z, t * few[2], w)
    guess = _by_momentum(part.product, prox, model.warm, request, *few, wanted & part.has_room)
    guess = guess._replace(
        point=stack([part.placed(v, jnp.zeros_like(model.x)) for v in guess.point])
    )
    needed = wanted & ~part.has_room
    return run_if(needed, lambda _: on_all(*whole, needed), guess)


class _Momentum(NamedTuple):
    point: Array  # the move, stacked with H times it
    velocity: Array  # likewise
    warm: PyTree
    t: Array
    share: Array  # of the step
    goal: Array
    excess: Array  # of the last step over that
    steps: Array
    going: Array


def _by_momentum(
    product: Product,
    prox: Callable[[Array, Array, PyTree], tuple[Array, PyTree]],
    warm: PyTree,
    request: Request,
    x: Array,
    gradient: Array,
    step: Array,
    needed: Array,
) -> Guess:
    """FISTA on the model, with restarts and a step that follows the curvature."""

    def trip(s: _Momentum) -> _Momentum:
        base = s.point + (s.t - 1) / (s.t + 2) * s.velocity
        slopes = gradient + base[1] + request.damping * base[0] / step
        landing, warm = prox(x + (base[0] - s.share * step * slopes), s.share, s.warm)
        move = landing - x
        new = stack([move, product(move)])
        change, bent = new - base
        length, bend, turn, onward, size = totals(
            change * change / step,
            change * bent,
            jnp.where(change == 0, 0, bent * bent * step),
            change * (move - s.point[0]) / step,
            jnp.abs(change) / jnp.sqrt(step),
        )
        accept, size = ~(s.share * (bend + request.damping * length) > 2 * length), size / s.share
        fit = s.share * (turn / bend + request.damping)
        goal = jnp.where(s.steps == 0, request.forcing * size / 2, s.goal)
        return _Momentum(
            jnp.where(accept, new, s.point),
            jnp.where(accept, new - s.point, s.velocity),
            warm,
            jnp.where(accept, jnp.where(onward >= 0, s.t + 1, 1), s.t),
            s.share * jnp.clip(1 / fit, 0.25, jnp.where(s.steps < 3, _FIRST_GROWTH, _GROWTH)),
            goal,
            jnp.where(accept, size - goal, jnp.inf),
            s.steps + 1,
            (~accept | (size > goal)) & (fit > 0) & (s.steps < request.momentum),
        )

    still, one = jnp.zeros((2, x.size), x.dtype), jnp.ones((), x.dtype)
    start = _Momentum(still, still, warm, one, one, one, one, jnp.int32(0), needed)
    end = packing.while_loop(lambda s: s.going, trip, start)
    return Guess(end.point, needed & (end.excess <= 0), end.steps)


def _is_small_box(problem: Problem) -> bool:
    is_box = problem._has_set and Trait.BOX in problem._operator._traits
    return is_box and problem._quadratic and problem._layout.size in _PIVOT_SIZES


class _Tableau(NamedTuple):
    matrix: Array  # the Hessian with a unit diagonal, swept on the free entries
    pending: Elimination
    x: Array
    slopes: Array  # zero in the free entries
    free: Array
    going: Array
    pivots: Array


def _by_pivots(model: Model, wanted: Array) -> Array:
    """The primal active-set method, for as long as its pivots keep some digits.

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

    def pivot(old: _Tableau) -> _Tableau:
        x, matrix = old.x, old.pending(old.matrix)
        pulls = jnp.where(jnp.where(old.slopes < 0, x < upper, x > lower), jnp.abs(old.slopes), 0)
        slope, label = best(pulls, jnp.where(old.slopes < 0, labels, -labels))
        enters, rates = labels == jnp.abs(label), jnp.sign(label) * labelled_row(matrix, label)
        bend = total(jnp.where(enters, jnp.sign(label) * rates, 0))
        going = old.going & (slope > slight) & (bend > problem._eps**0.6)

        speeds = units * jnp.where(enters, jnp.sign(label), jnp.where(old.free, -rates, 0))
        wall = jnp.where(speeds > 0, upper, lower)
        room, blocker = best(-divide(wall - x, speeds, jnp.inf), labels)
        arrives, length = slope / bend < -room, jnp.minimum(slope / bend, -room)
        label = jnp.where(arrives, jnp.abs(label), blocker)
        moved = jnp.where((labels == label) & ~arrives, wall, x + length * speeds)

        # An entry that meets its own bound before it is free needs no pivot.
        here = (labels == label) & (arrives | old.free)
        return _Tableau(
            matrix,
            sweep(labelled_row(matrix, label), here, arrives),
            jnp.where(going, jnp.clip(moved, lower, upper), x),
            jnp.where(old.free | here, 0, old.slopes + length * rates),
            old.free ^ here,
            going,
            old.pivots + 1,
        )

    nothing, matrix = Elimination.nothing(start), units[:, None] * hessian * units
    first = _Tableau(
        matrix, nothing, start, units * model.gradient, nothing.here, wanted, jnp.int32(0)
    )
    # With one condition for a whole batch, `vmap` does not copy the tableau on every trip.
    going = lambda tableau: anywhere(tableau.going) & (tableau.pivots < 3 * start.size)
    return while_loop(going, pivot, first).x - start
