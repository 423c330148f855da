"""The solution of a barrier problem: interior-point steps that stop lowering the barrier."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpgd._contracts.barrier import Barrier
from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.rows.model import Model
from jaxpgd._engine.rows.point import Aim
from jaxpgd._engine.rows.start import first_point
from jaxpgd._tracing.control_flow import while_loop
from jaxpgd.derivatives.central_path import curved
from jaxpgd.methods.interior_point import InteriorPoint

_MOST_TRIALS = 200
_MARGIN = 0.1  # by which the exact solution is moved inside, beside its size


def central_point(problem: Problem, exact: Array, needed: Array) -> Array:
    """x and the rows' multipliers, or NaN. Each step takes the functions by their tangents."""
    barrier, method, eps = Barrier.of(problem._operator), InteriorPoint(), problem._eps
    rows_at = lambda x: barrier.rows_at(x, problem._layout.shape)
    model = Model.of(
        problem._replace(_quadratic=problem._quadratic and not barrier.functions), rows_at(exact)
    )
    start, reference = first_point(model, exact, None)
    close = 10 * eps**0.5  # Newton's next step then reaches rounding

    def trial(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        old, state, k, _ = carry
        local = (
            Model.of(curved(problem, old.x, old.y), rows_at(old.x)) if barrier.functions else model
        )
        aim = Aim(k == 0, jnp.full_like(old.error, _MARGIN), jnp.array(False), barrier.weight)
        new, state = method._step(local._replace(reference=reference), aim, old, state)
        settled = (new.error < eps**0.75) | ((new.error < close) & (new.error > old.error / 2))
        return new, state, k + 1, ~settled & ~jnp.isnan(new.error) & (k < _MOST_TRIALS)

    carry = start, method._blank(model), jnp.int32(0), needed & barrier.is_possible()
    end = while_loop(lambda carry: carry[3], trial, carry)[0]
    return jnp.where(end.error < close, jnp.concatenate([end.x, end.y]), jnp.nan)
