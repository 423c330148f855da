"""The primal active-set method, for a small strictly convex quadratic in a box."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpgd._contracts.fixed_point import Curvature
from jaxpgd._contracts.method import Iterate, Method, Nature, Turn
from jaxpgd._contracts.problem import Problem
from jaxpgd._contracts.traits import Trait
from jaxpgd._engine.curvature import condition_number, hessian_matrix, row_bounds
from jaxpgd._linalg.reductions import peak, total
from jaxpgd._linalg.sweeps import Elimination, best, labelled_row, sweep
from jaxpgd._linalg.vectors import divide
from jaxpgd._tracing.rewrites.degree import is_quadratic

# With fewer variables the other turns are as quick. With more, so are LAPACK's factors.
_SIZES = range(8, 33)


class _State(NamedTuple):
    matrix: Array  # the Hessian with a unit diagonal, swept on the free entries
    pending: Elimination
    x: Array
    slopes: Array  # zero in the free entries
    free: Array
    going: Array
    units: Array
    slight: Array  # a slope that is rounding error
    condition: Array


class Pivoting(Method):
    """The steepest entry that can move does so, and the free ones follow it, until it is at its
    best or one of them meets a bound. Either costs one pivot. A step ends when the face changes.
    """

    _nature = Nature(unrolls=False, bulky=True)

    @staticmethod
    def suits(problem: Problem) -> bool:
        """Whether the problem is of this kind, if it turns out to be strictly convex."""
        is_box = problem._has_set and Trait.BOX in problem._operator._traits
        return is_box and problem._layout.size in _SIZES and is_quadratic(problem._objective)

    def init(self, problem: Problem, iterate: Iterate) -> _State:
        x = iterate.x
        _, gradient, product = problem._second_order(x)
        matrix = hessian_matrix(problem, product, x)
        condition = condition_number(Curvature(product, matrix, 1 / row_bounds(matrix)))
        units = 1 / jnp.sqrt(jnp.diagonal(matrix))
        slopes, nothing = units * gradient, Elimination.nothing(x)
        # The tableau is never refreshed, so it needs digits to spare.
        sound = condition < problem._eps**-0.6
        slight = 4 * problem._eps * peak(jnp.abs(slopes) + jnp.abs(x) / units)
        tableau = units[:, None] * matrix * units, nothing
        return _State(*tableau, x, slopes, nothing.here, sound, units, slight, condition)

    def _refreshed(self, problem: Problem, iterate: Iterate, state: Any) -> _State:
        return self.init(problem, iterate)

    def update(self, problem: Problem, iterate: Iterate, old: _State) -> tuple[Iterate, _State]:
        x, matrix = old.x, old.pending(old.matrix)
        lower, upper = (problem.prox(jnp.full_like(x, end), 0.0) for end in (-np.inf, np.inf))
        labels = np.arange(1, x.size + 1, dtype=x.dtype)
        pulls = jnp.where(jnp.where(old.slopes < 0, x < upper, x > lower), jnp.abs(old.slopes), 0)
        slope, label = best(pulls, jnp.where(old.slopes < 0, labels, -labels))
        going, enters = old.going & (slope > old.slight), labels == jnp.abs(label)

        rates = jnp.sign(label) * labelled_row(matrix, label)
        speeds = old.units * jnp.where(enters, jnp.sign(label), jnp.where(old.free, -rates, 0))
        wall = jnp.where(speeds > 0, upper, lower)
        room, blocker = best(-divide(wall - x, speeds, jnp.inf), labels)
        bend = total(jnp.where(enters, jnp.abs(rates), 0))
        arrives, length = slope / bend < -room, jnp.minimum(slope / bend, -room)
        label = jnp.where(arrives, jnp.abs(label), blocker)
        moved = jnp.where((labels == label) & ~arrives, wall, x + length * speeds)
        x = jnp.where(going, jnp.clip(moved, lower, upper), x)

        # An entry that meets its own bound before it is free needs no pivot.
        here = (labels == label) & (arrives | old.free)
        new = old._replace(
            matrix=matrix,
            pending=sweep(labelled_row(matrix, label), here, arrives),
            x=x,
            slopes=jnp.where(old.free | here, 0, old.slopes + length * rates),
            free=old.free ^ here,
            going=going,
        )
        held = lambda x: (x == lower) | (x == upper)
        changed = held(x) != held(iterate.x)
        accept = old.going & (~going | (total(changed.astype(x.dtype)) > 0))
        change = jnp.where(going, jnp.abs(x) + old.units * slope, 0)
        iterate = iterate.advance(x, change=change, accept=accept, evaluations=0)
        return iterate._replace(_condition=jnp.where(old.going, old.condition, jnp.inf)), new


class WhilePivoting(Turn):
    """The first turn of a solve, and of no later round."""

    opens = True

    def lasts(self, iterate: Iterate, start: Iterate, state: Any) -> Array:
        return state.going & (iterate.steps - start.steps < 3 * iterate.x.size)
