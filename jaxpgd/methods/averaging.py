"""Methods that may return a mean of their iterates."""

from typing import Literal, TypeAlias

import jax.numpy as jnp
from jax import Array

from jaxpgd._contracts.method import Iterate
from jaxpgd._contracts.problem import Problem

Average: TypeAlias = bool | Literal["weighted"]


def check_average(average: Average, owner: str, problem: Problem | None = None) -> None:
    """Raise unless `average` is a known kind whose result is feasible for the problem."""
    if not (isinstance(average, bool) or (isinstance(average, str) and average == "weighted")):
        raise ValueError(f'{owner}\'s average must be True, False or "weighted", not {average!r}.')
    if average and problem is not None and problem._has_set and not problem._operator._convex:
        raise ValueError(
            f"{owner}: the constraint or penalty is not convex, so a mean of the iterates need not "
            "be feasible. Pass average=False."
        )


def mean_with(point: Array, iterate: Iterate, average: Average) -> Array:
    """The mean of x_0 ... x_k, from `point` = x_k and the earlier mean that `iterate` holds.

    The weights are equal, or for "weighted" in the ratio 1 : 2 : ... : k + 1.
    """
    k = jnp.asarray(iterate.steps, point.dtype)
    share = 2 / (k + 2) if average == "weighted" else 1 / (k + 1)
    return iterate.x + share * (point - iterate.x)
