"""What the ways of differentiating a solution share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpgd._core.loops import varying_axes
from jaxpgd._core.module import Module, PyTree
from jaxpgd._core.problem import Problem
from jaxpgd.methods.automatic import automatic
from jaxpgd.methods.base import Iterate, Method


class Solved(NamedTuple):
    """Where a solve ended, without derivatives."""

    x: Array
    warm: PyTree
    step_size: Array
    usable: Array  # false if the status calls for NaN


class Path(NamedTuple):
    """How a solve came to its end."""

    x0: Array  # with its derivatives
    steps: Array
    first: Callable[[], Iterate]  # computes the iterate before the first step, without derivatives


class Derivative(Module):
    """A way to differentiate a solution."""

    def _default_method(self, problem: Problem) -> Method:
        """The method for `method=None`."""
        return automatic(problem)

    def _bind(self, method: Method, max_steps: int) -> "Derivative":
        """This way fitted to a solve. It runs in Python: the place for errors."""
        return self

    def _attach_along(
        self, problem: Problem, method: Method, solved: Solved, path: Path
    ) -> tuple[Array, Array, PyTree]:
        """`_attach`, for the ways that depend on more than the end point."""
        return self._attach(problem, method, solved)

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
        # What the devices of a `shard_map` share cannot follow the fate of one of them.
        own = varying_axes(keep) <= varying_axes(leaf)
        return jnp.where(keep, leaf, otherwise) if own and is_float(leaf) else leaf

    return jax.tree.map(mask, tree)


def is_float(leaf: Any) -> bool:
    """Whether `leaf` can have a derivative."""
    return jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact)
