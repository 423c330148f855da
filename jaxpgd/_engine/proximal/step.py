"""One Newton step from start to end: a guess at the face, the model's minimum, and the search."""

import jax.numpy as jnp
from jax import Array

from jaxpgd._contracts.method import Iterate
from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.proximal.convergence import Evidence
from jaxpgd._engine.proximal.guesses import guess_face
from jaxpgd._engine.proximal.model import Model
from jaxpgd._engine.proximal.newton import Request, newton_step
from jaxpgd._engine.proximal.residual import Stationarity
from jaxpgd._engine.proximal.search import Trial, search
from jaxpgd._engine.proximal.system import Goal
from jaxpgd._engine.settings import DEPTH, LEAST_PRODUCTS, MOST_PRODUCTS, SOFT, Thresholds
from jaxpgd._linalg.reductions import peak
from jaxpgd._linalg.vectors import divide

_FORCING = 0.02  # the factor by which a step that has no factor cuts the residual
_DENSE_FORCING = 1e-6  # and one that has, which a single pass of refinement mostly reaches
_DENSE_MOMENTUM = 12  # steps, which cost about as much as the face that they spare
_LEAST_MOMENTUM = 100  # that a step with no factor may take
_LONGEST_SOLVE = 5000  # products


def try_newton(
    model: Model,
    found: Stationarity,
    iterate: Iterate,
    limits: Thresholds,
    damping: Array,
    wanted: Array,
    testing: Array,
) -> Evidence:
    """The Newton step, if it is `wanted`. One that is `testing` x starts with no damping."""
    request = _request(model, iterate.evaluations, limits, damping, wanted, testing)
    step = newton_step(model, found, request, guess_face(model, request))
    trial = search(model, found, step, limits, request)
    error = step.length
    lenient = divide(
        peak(jnp.maximum(jnp.abs(step.move) - found.blur, 0) / model.root), found.scale
    )
    # What a step owes to a flat direction is rounding, and does not show in its energy.
    energy = jnp.where(step.softest == 0, divide(jnp.sqrt(2 * step.promised), found.scale), jnp.inf)
    error, lenient = jnp.minimum(error, energy), jnp.minimum(lenient, energy)
    # Without a factor the budget may run out, and the test then rests on what was found.
    spent = (model.matrix is None) & (step.products >= request.goal.max_steps)
    solved = (step.solved | spent) & (step.damping == 0)
    forms = model.matrix is not None and not model.problem._quadratic
    products = step.products + model.x.size * forms
    if (part := model.working_set) is not None:  # Its products count by their share of x.
        products = jnp.where(
            part.has_room, 1 + products * len(part.entries) // model.x.size, products
        )
    return Evidence(
        trial, error, lenient, solved, step.softest, step.solved, step.damping, products
    )


def no_evidence(iterate: Iterate, damping: Array) -> Evidence:
    """In place of a step that was not tried."""
    zero, no = jnp.zeros_like(damping), jnp.array(False)
    return Evidence(
        Trial.none(iterate.x, iterate.warm), zero, zero, no, zero + 1, no, zero, jnp.int32(0)
    )


def damping_after(evidence: Evidence, problem: Problem) -> Array:
    """Less after a step that did as it promised, and more after one that had to be shortened."""
    trial, damping = evidence.trial, evidence.damping
    more = jnp.maximum(4 * damping, jnp.where(trial.accepted, 0, problem._eps**0.5))
    less = damping * (0.01 if problem._quadratic else 0.1)
    return jnp.where(
        trial.faithful, less, jnp.where(trial.accepted & (trial.length >= 1), damping, more)
    )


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
    soft = jnp.where(testing, SOFT, 0).astype(damping.dtype)
    goal = Goal(jnp.where(testing, jnp.minimum(depth, _FORCING), _FORCING) / 2, most, soft)
    return Request(wanted, testing, damping, _FORCING, momentum, goal)
