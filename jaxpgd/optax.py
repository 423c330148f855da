"""Projections and proximal steps for the end of an `optax.chain`."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxpgd._base.layout import real
from jaxpgd._base.module import PyTree
from jaxpgd._contracts.plain_functions import as_penalty, as_set
from jaxpgd._tracing.tracers import is_concrete

__all__ = ["project", "prox"]


def project(constraint: Any) -> optax.GradientTransformation:
    """Change the updates u so that the parameters x move to P(x + u).

    Args:
        constraint: A set, or a function `x -> x` that projects. It takes all the parameters as
            one vector; `jaxpgd.per_leaf` gives each its own set.

    Examples:
        >>> optimizer = optax.chain(optax.sgd(0.5), project(sets.NonNegative()))
        >>> x = jnp.array([1.0, 1.0])
        >>> updates, _ = optimizer.update(jnp.array([1.0, 4.0]), optimizer.init(x), x)
        >>> optax.apply_updates(x, updates)
        Array([0.5, 0. ], dtype=float32)
    """
    constraint = as_set(constraint, "constraint")
    return optax.stateless(lambda updates, params: _redirect(constraint.project, updates, params))


def prox(penalty: Any, learning_rate: optax.ScalarOrSchedule) -> optax.GradientTransformation:
    """Change the updates u so that the parameters x move to prox(x + u, learning_rate).

    Args:
        penalty: A penalty, or a function `(x, step) -> x`.
        learning_rate: The number or schedule that the optimiser before it in the chain has.

    Examples:
        >>> optimizer = optax.chain(optax.sgd(0.5), prox(penalties.L1(1.0), 0.5))
        >>> x = jnp.array([2.0, 1.0])
        >>> updates, _ = optimizer.update(jnp.array([1.0, 1.5]), optimizer.init(x), x)
        >>> optax.apply_updates(x, updates)
        Array([1., 0.], dtype=float32)
    """
    penalty = as_penalty(penalty, "penalty")
    if not callable(learning_rate):
        rate = real(learning_rate, "learning_rate")
        if np.ndim(rate) != 0 or (is_concrete(rate) and not 0 <= float(rate) < math.inf):
            raise ValueError(f"learning_rate must be a number >= 0 or a schedule, but is {rate}.")

    def init(params: PyTree) -> optax.ScaleByScheduleState:
        return optax.ScaleByScheduleState(count=jnp.zeros((), jnp.int32))

    def update(updates: PyTree, state: Any, params: PyTree = None) -> tuple[PyTree, Any]:
        step: Any = learning_rate(state.count) if callable(learning_rate) else learning_rate
        updates = _redirect(lambda x: penalty.prox(x, step), updates, params)
        return updates, optax.ScaleByScheduleState(count=optax.safe_increment(state.count))

    return optax.GradientTransformation(init, update)


def _redirect(land: Callable[[PyTree], PyTree], updates: PyTree, params: PyTree) -> PyTree:
    """The updates that take `params` to `land(params + updates)`."""
    if params is None:
        raise ValueError("jaxpgd.optax needs the parameters: call update(grads, state, params).")
    if not jax.tree.leaves(params):
        return updates
    return jax.tree.map(jnp.subtract, land(optax.apply_updates(params, updates)), params)
