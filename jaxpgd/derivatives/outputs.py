"""What carries derivatives in a solution, and how a failed problem is kept out of them."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpgd._base.module import PyTree
from jaxpgd._contracts.problem import Problem
from jaxpgd._tracing.tracers import is_float, varying_axes


def outputs(problem: Problem, x: Array) -> tuple[Array, Array, PyTree]:
    """x, the objective, and aux with the multipliers, for a prepared problem."""
    value, aux = problem._objective(x)
    multipliers = problem._multipliers and problem._multipliers(x, problem.grad(x))
    return x, value + problem.penalty(x), (aux, multipliers)


def masked(keep: Array, tree: PyTree, otherwise: float) -> PyTree:
    """`tree`, with its float leaves set to `otherwise` unless `keep` holds."""

    def mask(leaf: Any) -> Any:
        # What the devices of a `shard_map` share cannot follow the fate of one of them.
        own = varying_axes(keep) <= varying_axes(leaf)
        return jnp.where(keep, leaf, otherwise) if own and is_float(leaf) else leaf

    return jax.tree.map(mask, tree)
