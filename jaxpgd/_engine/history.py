"""The rows of a history."""

import jax.numpy as jnp
from jax import Array

from jaxpgd._engine.settings import Settings
from jaxpgd._engine.solution import History


def blank_history(x: Array, settings: Settings) -> History | None:
    """A history of NaN, if one is asked for."""
    if settings.rows is None:
        return None
    column = jnp.full(settings.rows, jnp.nan, x.dtype)
    if not settings.iterates:
        return History(column, column, column, None, None)
    return History(column, column, column, jnp.full((settings.rows, x.size), jnp.nan, x.dtype), x)


def with_row(
    history: History, step: Array, value: Array, residual: Array, step_size: Array, x: Array
) -> History:
    """The history with the row of this step, unless that is 0."""
    row = {"value": value, "residual": residual, "step_size": step_size}
    row |= {} if history.x is None else {"x": x}
    return history._replace(**{k: with_entry(getattr(history, k), step, v) for k, v in row.items()})


def with_entry(column: Array, step: Array, entry: Array) -> Array:
    """One column of the history, with the entry of this step."""
    index = jnp.where(step > 0, step - 1, len(column))
    return column.at[index].set(entry, mode="drop") if len(column) else column
