"""Whether a solution may lie on a kink of f, of which JAX's derivatives know nothing."""

import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.curvature import held_still
from jaxpgd._linalg.probes import probes
from jaxpgd._linalg.vectors import all_finite, largest, stack

_MISMATCH = 0.5  # the share of the change in the gradient that the Hessian may fail to foresee


def on_kink(problem: Problem, x: Array, newton_step: Array) -> Array:
    """Whether the gradient jumps between x and the model's minimum, or right beside x."""
    _, gradient, hessian = problem._second_order(x)
    size = jnp.where(x == 0, jnp.where(largest(x) > 0, largest(x), 1), x)
    nudge = problem._eps**0.5 * probes(1, x.size, x.dtype)[0] * size

    def jumps(move: Array) -> Array:
        move = problem.prox(x + move, 0.0) - x
        foreseen = held_still(hessian)(move)
        missed = problem.grad(x + move) - gradient - foreseen
        rounding = problem._eps**0.75 * largest(gradient) + problem._eps**0.25 * largest(
            hessian(nudge)
        )
        return ~(largest(missed) <= _MISMATCH * largest(foreseen) + rounding)

    return jnp.any(lax.map(jumps, stack([newton_step, nudge, -nudge]))) | ~all_finite(newton_step)
