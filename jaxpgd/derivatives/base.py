"""What the ways of differentiating a solution share."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpgd._core.module import Module, PyTree
from jaxpgd._core.problem import Problem
from jaxpgd.methods.base import Method


class Solved(NamedTuple):
    """Where a solve ended, without derivatives."""

    x: Array
    warm: PyTree
    step_size: Array
    usable: Array  # false if the status calls for NaN


class Derivative(Module):
    """A way to differentiate a solution."""

    def _attach(
        self, problem: Problem, method: Method, solved: Solved
    ) -> tuple[Array, Array, PyTree]:
        """x, the objective and aux, with derivatives in the leaves of the unprepared problem."""
        raise NotImplementedError


def outputs(problem: Problem, x: Array) -> tuple[Array, Array, PyTree]:
    """x, the objective and aux, for a prepared problem."""
    value, aux = problem._objective(x)
    return x, value + problem.penalty(x), aux


def masked(keep: Array, tree: PyTree, otherwise: float) -> PyTree:
    """`tree`, with its float leaves set to `otherwise` unless `keep` holds."""

    def mask(leaf: Any) -> Any:
        return jnp.where(keep, leaf, otherwise) if is_float(leaf) else leaf

    return jax.tree.map(mask, tree)


def is_float(leaf: Any) -> bool:
    """Whether `leaf` can have a derivative."""
    return jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact)
