"""Whether sparse rows can have a factor on the host, and the solve that serves both platforms."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpgd._contracts.problem import Problem
from jaxpgd._linalg.sparse.calls import can_factorise
from jaxpgd._linalg.sparse.chain import Chain
from jaxpgd._tracing.closures import Closure
from jaxpgd._tracing.platforms import by_platform, on_a_cpu
from jaxpgd._tracing.rewrites.sparsity import is_readable
from jaxpgd._tracing.tracers import is_concrete
from jaxpgd.calculus.splitting.sparse_rows import stored_matrices


def obstacle(problem: Problem, constraints: list[Any]) -> str | None:
    """What stands in the way of a sparse factor, as far as that is known before the solve runs."""
    if jax.sharding.get_abstract_mesh().explicit_axes:
        return "A sparse factor cannot be spread over a mesh with explicit axes."

    def read(objective: Closure, x: Array) -> Chain:
        return Chain.of(problem._replace(_objective=objective)._second_order(x)[2], x)

    if not is_readable(problem._objective, read):
        return (
            "The Hessian of fun has no sparse form that jaxpgd can read. The usual causes are a "
            "large dense matrix, and a loop, an FFT or a cumsum over much of x."
        )
    if not can_factorise(stored_matrices(constraints)):
        return "The sparse factor of these rows would fill in, and exhaust memory."
    return None


def on_either_platform(cpu: Callable[[], Any], accelerator: Callable[[], Any]) -> Any:
    """One of two solves. Multipliers that only the first one knows are NaN from the second."""
    if is_concrete(known := on_a_cpu()):
        return cpu() if known else accelerator()

    def filled() -> Any:
        solution, ending = accelerator()
        nan = lambda like: jax.tree.map(lambda a: jnp.full(a.shape, jnp.nan, a.dtype), like)
        multipliers = jax.tree.map(
            lambda own, like: nan(like) if own is None else own,
            solution.multipliers,
            jax.eval_shape(cpu)[0].multipliers,
            is_leaf=lambda node: node is None,
        )
        return solution._replace(multipliers=multipliers), ending

    return by_platform(cpu, filled)
