"""One Newton step on the augmented Lagrangian, with a line search.

    merit(x) = f(x) + g(x) + min over p of h(p) + r |c(x) + anchor / r - p|^2 / 2

It is the step of `AugmentedLagrangian`, and for every method the estimate of a solution's error.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpgd._engine.primal_dual.proxes.merit import MeritModel
from jaxpgd._engine.primal_dual.proxes.rule import Merit, Move, TestedPoint
from jaxpgd._engine.primal_dual.proxes.search import Arc
from jaxpgd._engine.settings import ROUNDING
from jaxpgd._linalg.conjugate_gradients import FIRST_MOVE
from jaxpgd._linalg.vectors import dot

_DEPTH = 1e-4  # to which the step is solved for, to test a point
_FORCING = 0.1  # and for a step without a factor
_STIFFER = 40  # times the damping, after a direction without curvature; a full step takes back 10
_REFINEMENTS, _MOST_PRODUCTS = 30, 500  # with a factor, and without


class Outcome(NamedTuple):
    """What a method may learn from a step."""

    estimate: Array  # of the multipliers, at the new point
    decrement: Array  # the merit's fall, had it been its model
    damping: Array  # that was needed


def merit_newton_step(at: TestedPoint, merit: Merit) -> tuple[Move, Outcome]:
    """The step. If the point is `testing`, it is solved for to the last digit."""
    model, local, scaling, eps = at.model, at.local, at.scaling, at.model.eps
    near = MeritModel(at, merit)
    slope = near.slope

    # Products can tell a curvature far below the damping that the factor needs.
    unshifted = at.testing & (near.damping < eps**0.25) & model.dense
    damping = jnp.where(unshifted, eps**1.5, near.damping)
    depth: ArrayLike
    if model.dense:
        depth, most = _DEPTH, jnp.where(at.testing, _REFINEMENTS, FIRST_MOVE)
    else:
        depth = jnp.where(at.testing, _DEPTH, _FORCING).astype(slope.dtype)
        most = jnp.where(at.testing, at.budget, _MOST_PRODUCTS)
    w, d, solved = near.newton(depth, jnp.where(at.wanted, most, 0), damping)
    decrement = -dot(slope, d) / 2

    arc = Arc(at, merit, near, w, d)
    end, trials = arc.search()
    share, rise, _ = end.sample
    # The linearised estimate is free of the second-order error, which large weights magnify.
    predicted = near.estimate + near.penalised(local.push(d))
    y = model.subgradient(
        end.point, local.y + share * (predicted - local.y), scaling.penalty_parameter
    )[1]
    gain = jnp.maximum(-rise - arc.noise, 0)
    decrease_noise = eps * (ROUNDING * dot(at.found.terms, jnp.abs(d)) + scaling.energy)
    energies = 2 * share * decrement, share * decrease_noise
    y = jnp.where(end.good, y, local.y)
    move = Move(end.x, y, share, gain, solved.products + trials, *energies)
    needed = jnp.where(solved.flat, _STIFFER * jnp.maximum(near.damping, eps**0.25), near.damping)
    return move, Outcome(end.estimate, decrement, needed)
