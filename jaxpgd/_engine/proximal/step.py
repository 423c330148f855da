"""One Newton step from start to end: a guess at the face, the model's minimum, and the search."""

import jax.numpy as jnp
from jax import Array

from jaxpgd._contracts.everywhere import Everywhere
from jaxpgd._contracts.method import Iterate
from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.proximal.convergence import NewtonEstimate
from jaxpgd._engine.proximal.model import Model
from jaxpgd._engine.proximal.momentum import by_momentum
from jaxpgd._engine.proximal.newton import Guess, Request, newton_step
from jaxpgd._engine.proximal.pivots import by_pivots, is_small_box
from jaxpgd._engine.proximal.residual import Stationarity
from jaxpgd._engine.proximal.search import Trial, search
from jaxpgd._engine.proximal.system import Goal
from jaxpgd._engine.settings import DEPTH, LEAST_PRODUCTS, MOST_PRODUCTS, Thresholds
from jaxpgd._linalg.reductions import peak
from jaxpgd._linalg.vectors import divide

TINY_SIZE = 32  # up to which a Newton step costs no more than a few first-order ones
_FORCING = 0.02  # the factor by which a step that has no factor cuts the residual
_DENSE_FORCING = 1e-6  # and one that has, which a single pass of refinement mostly reaches
_DENSE_MOMENTUM = 12  # steps, which cost about as much as the face that they spare
_LEAST_MOMENTUM = 100  # that a step with no factor may take
_UNSETTLED = 1e-3  # a residual from which the face is still changing, whatever `tol` allows
_LONGEST_SOLVE = 5000  # products


def try_newton(
    model: Model,
    found: Stationarity,
    iterate: Iterate,
    limits: Thresholds,
    damping: Array,
    wanted: Array,
    testing: Array,
) -> NewtonEstimate:
    """The Newton step, if it is `wanted`. One that is `testing` x starts with no damping."""
    request = _request(model, iterate.evaluations, limits, damping, wanted, testing)
    if model.matrix is None and model.problem._quadratic:
        # Where it would take two more rounds to reach the target, a longer step spares one.
        needed = iterate._target / found.residual
        forcing = jnp.where(needed > _FORCING**2, jnp.minimum(needed, _FORCING), _FORCING)
        request = request._replace(forcing=forcing)
    step = newton_step(model, found, request, _guess(model, request, found, iterate))
    trial = search(model, found, step, limits, request)

    beyond_noise = peak(jnp.maximum(jnp.abs(step.move) - found.x_noise, 0) / model.root)
    lenient = jnp.where(step.solved, divide(beyond_noise, found.scale), step.length)
    # What a step owes to a flat direction is rounding, and does not show in its energy.
    energy = divide(jnp.sqrt(2 * step.promised), found.scale)
    energy = jnp.where(step.solved & (step.softest == 0), energy, jnp.inf)
    errors = jnp.minimum(step.length, energy), jnp.minimum(lenient, energy)
    # Without a factor the budget may run out, and the test then rests on what was found.
    spent = (model.matrix is None) & (step.products >= request.goal.max_steps)
    conclusive = (step.solved | spent) & (step.damping == 0)
    work = _in_full_products(model, step.products) + trial.evaluations
    return NewtonEstimate(trial, *errors, conclusive, step.softest, step.solved, step.damping, work)


def no_estimate(iterate: Iterate) -> NewtonEstimate:
    """A stand-in for a Newton step that was not tried."""
    zero, no = jnp.zeros((), iterate.x.dtype), jnp.array(False)
    return NewtonEstimate(
        Trial.none(iterate.x, iterate.warm), zero, zero, no, zero + 1, no, zero, jnp.int32(0)
    )


def damping_after(newton: NewtonEstimate, problem: Problem) -> Array:
    """Less after a step that did as it promised, and more after one that had to be shortened."""
    trial, damping = newton.trial, newton.damping
    more = jnp.maximum(4 * damping, jnp.where(trial.accepted, 0, problem._eps**0.5))
    less = damping * (0.01 if problem._quadratic else 0.1)
    whole = trial.accepted & (trial.length >= 1)
    return jnp.where(trial.faithful, less, jnp.where(whole, damping, more))


def _guess(model: Model, request: Request, found: Stationarity, iterate: Iterate) -> Guess | None:
    """A guess at the face, if there is a way to one, and unless x is to be tested on its own."""
    wanted = request.wanted & (~request.testing | (found.residual > _UNSETTLED))
    operator = model.problem._operator
    if model.matrix is not None and is_small_box(model.problem):
        return by_pivots(model, wanted)
    if model.x.size <= TINY_SIZE or isinstance(operator, Everywhere) or operator._iterative:
        return None
    return by_momentum(model, request, wanted, iterate.steps == 0)


def _in_full_products(model: Model, products: Array) -> Array:
    """The work in full Hessian products, which counts forming a matrix and a working set."""
    if (part := model.working_set) is not None:
        fewer = 1 + products * len(part.entries) // model.x.size
        return jnp.where(part.has_room, fewer, products)
    return products + model.x.size * (model.matrix is not None and not model.problem._quadratic)


def _request(
    model: Model, work: Array, limits: Thresholds, damping: Array, wanted: Array, testing: Array
) -> Request:
    problem, size, eps = model.problem, model.x.size, model.problem._eps
    damping = jnp.where(testing, 0, damping)
    if model.matrix is not None:
        forcing = max(eps**0.5, _DENSE_FORCING)
        depth = jnp.minimum(eps**0.75 * limits.tolerable**2 / problem._default_tol, forcing / 2)
        reduction = jnp.where(testing, depth, forcing / 2)
        return Request(
            wanted, testing, damping, forcing, _DENSE_MOMENTUM, Goal(reduction, MOST_PRODUCTS)
        )
    # A step may not cost much more than all the work before it.
    momentum = jnp.clip(2 * work, _LEAST_MOMENTUM, _LONGEST_SOLVE)
    most = jnp.minimum(50 + work // 4, min(10 * size + 10, _LONGEST_SOLVE))
    most = jnp.where(testing, jnp.clip(work, LEAST_PRODUCTS, MOST_PRODUCTS), most)
    depth = DEPTH * limits.tolerable / problem._default_tol**0.5
    goal = Goal(jnp.where(testing, jnp.minimum(depth, _FORCING), _FORCING) / 2, most)
    return Request(wanted, testing, damping, _FORCING, momentum, goal)
