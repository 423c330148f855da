"""The rows of a history."""

import jax.numpy as jnp
from jax import Array

from jaxpgd._contracts.method import Iterate
from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.settings import Settings
from jaxpgd._engine.solution import History
from jaxpgd._engine.stationarity import Reference, measure


def blank_history(x: Array, settings: Settings) -> History | None:
    """A history of NaN, if one is asked for."""
    if settings.rows is None:
        return None
    column = jnp.full(settings.rows, jnp.nan, x.dtype)
    if not settings.iterates:
        return History(column, column, column, None, None)
    return History(column, column, column, jnp.full((settings.rows, x.size), jnp.nan, x.dtype), x)


def noted(
    problem: Problem, iterate: Iterate, history: History, start: Reference, settings: Settings
) -> History:
    """The history with the last accepted step written into it."""
    if settings.rows == 0:
        return history
    found = measure(problem, iterate, start, settings.tol)
    row = {"value": found.value + problem.penalty(iterate.x), "residual": found.residual}
    row |= {"step_size": iterate.step_size} | ({"x": iterate.x} if settings.iterates else {})
    index = jnp.where(iterate.steps > 0, iterate.steps - 1, settings.rows or 0)
    put = lambda name, value: getattr(history, name).at[index].set(value, mode="drop")
    return history._replace(**{name: put(name, value) for name, value in row.items()})
