"""A guess at the face of the model's minimum, by accelerated proximal-gradient steps on it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpgd._base.module import PyTree
from jaxpgd._contracts.traits import Trait
from jaxpgd._engine.proximal.model import Model
from jaxpgd._engine.proximal.newton import Guess, Request
from jaxpgd._linalg.conjugate_gradients import Product
from jaxpgd._linalg.reductions import totals
from jaxpgd._linalg.vectors import matmul, stack
from jaxpgd._tracing import packing
from jaxpgd._tracing.control_flow import run_if

_GROWTH, _FIRST_GROWTH = 1.2, 4  # of the step, which begins at that for the worst direction
_FIRST_STEPS = 3
_BLOCK = 16  # steps between two predicates, on an accelerator


def by_momentum(model: Model, request: Request, wanted: Array, cold: Array) -> Guess:
    """FISTA's guess, on the working set if any. A `cold` start that overfills it gets a vertex."""
    part, matrix, whole = model.working_set, model.matrix, (model.x, model.gradient, model.step)
    product = model.product if matrix is None else lambda v: matmul(v, matrix)
    on_all = lambda needed: _fista(product, model.prox, model.warm, request, whole, needed)
    if part is None or model.problem._entrywise:
        return on_all(wanted)
    # A projection on one row takes several passes, which pay to make on the set's entries alone.
    few = [v[part.entries] for v in whole]
    prox = lambda z, share, warm: part.prox(z, share * few[2], warm)
    guess = _fista(part.product, prox, model.warm, request, few, wanted & part.has_room)
    pair = stack([part.placed(v, jnp.zeros_like(model.x)) for v in guess.pair])
    needed = wanted & ~part.has_room
    if Trait.FIXED_SUM in model.problem._operator._traits:
        guess = run_if(needed & cold, lambda _: _vertex(model), guess._replace(pair=pair))
        needed, pair = needed & ~cold, guess.pair
    return run_if(needed, lambda _: on_all(needed), guess._replace(pair=pair))


def _vertex(model: Model) -> Guess:
    """Where a very long step lands."""
    share = jnp.asarray(model.problem._eps**-0.5, model.x.dtype)
    move = model.prox(model.x - share * model.step * model.gradient, share, model.warm)[0] - model.x
    return Guess(stack([move, model.product(move)]), jnp.array(True), jnp.int32(1))


class _Momentum(NamedTuple):
    pair: Array  # the move, stacked with H times it
    velocity: Array  # likewise
    warm: PyTree
    t: Array
    share: Array  # of the step
    goal: Array
    excess: Array  # of the last step over that
    steps: Array
    going: Array


def _fista(
    product: Product,
    prox: Callable[[Array, Array, PyTree], tuple[Array, PyTree]],
    warm: PyTree,
    request: Request,
    centre: Sequence[Array],
    needed: Array,
) -> Guess:
    """FISTA on the model, with restarts and a step that follows the curvature.

    The `centre` is x, the gradient and the metric.
    """
    x, gradient, step = centre

    def trip(s: _Momentum) -> _Momentum:
        base = s.pair + (s.t - 1) / (s.t + 2) * s.velocity
        slopes = gradient + base[1] + request.damping * base[0] / step
        landing, warm = prox(x + (base[0] - s.share * step * slopes), s.share, s.warm)
        move = landing - x
        new = stack([move, product(move)])
        change, hvp = new - base
        length, curvature, turn, onward, size = totals(
            change * change / step,
            change * hvp,
            jnp.where(change == 0, 0, hvp * hvp * step),
            change * (move - s.pair[0]) / step,
            jnp.abs(change) / jnp.sqrt(step),
        )
        accept, size = (
            ~(s.share * (curvature + request.damping * length) > 2 * length),
            size / s.share,
        )
        fit = s.share * (turn / curvature + request.damping)
        goal = jnp.where(s.steps == 0, request.forcing * size / 2, s.goal)
        return _Momentum(
            jnp.where(accept, new, s.pair),
            jnp.where(accept, new - s.pair, s.velocity),
            warm,
            jnp.where(accept, jnp.where(onward >= 0, s.t + 1, 1), s.t),
            s.share
            * jnp.clip(1 / fit, 0.25, jnp.where(s.steps < _FIRST_STEPS, _FIRST_GROWTH, _GROWTH)),
            goal,
            jnp.where(accept, size - goal, jnp.inf),
            s.steps + 1,
            (~accept | (size > goal)) & (fit > 0) & (s.steps < request.momentum),
        )

    still, one = jnp.zeros((2, x.size), x.dtype), jnp.ones((), x.dtype)
    start = _Momentum(still, still, warm, one, one, one, one, jnp.int32(0), needed)
    end = packing.while_loop(lambda s: s.going, trip, start, _BLOCK)
    return Guess(end.pair, needed & (end.excess <= 0), end.steps)
