"""Where the loop for linear rows begins, and the sizes that it expects."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpgd._engine.rows.model import Model
from jaxpgd._engine.rows.point import Point
from jaxpgd._linalg.equilibration import Metric, equilibrate
from jaxpgd._linalg.reductions import mean_among
from jaxpgd._linalg.vectors import divide


def first_point(model: Model, x0: Array, guess: tuple[Array, Array] | None) -> tuple[Point, Array]:
    """The start within its bounds, and a size for each entry. That is NaN if the data are.

    `guess` holds multipliers for the rows and for the bounds.
    """
    rows, (lower, upper) = model.rows, model.rows.bounds
    x = jnp.clip(model.lift(x0), lower, upper)
    y, side = jnp.zeros_like(rows.right), rows.touched(x)
    if guess is not None:
        y = guess[0]
        side = side if model.l1 is not None else jnp.where(side == 0, jnp.sign(guess[1]), side)
        side = jnp.where(jnp.isfinite(jnp.where(side < 0, lower, upper)), side, 0)
    metric, reference = _scales(model, x)
    return Point.at(x, y, side, metric), reference


def _scales(model: Model, x: Array) -> tuple[Metric, Array]:
    """The units at the start, and a size for each entry that the solution is likely to have."""
    rows = model.rows
    natural: ArrayLike = jnp.inf  # the size of the unconstrained minimiser
    if model.fixed is None:
        metric = equilibrate(jnp.zeros_like(x), rows.matrix)
    else:
        constant, slope, bend = model.fixed
        metric = bend.metric
        natural = divide(metric.of_force(slope), metric.curvature, jnp.inf)
        natural = jnp.where(jnp.any((bend.diagonal == 0) & (slope != 0)), jnp.inf, natural)
        natural += 0 * (constant + jnp.sum(slope))
    bounds = [bound / metric.units for bound in (rows.lower, rows.upper) if bound is not None]
    limits = jnp.abs(jnp.concatenate([rows.right / metric.lengths, *bounds]))
    known = (limits > 0) & (limits < jnp.inf)
    # The upper half of them, since too small a guess costs far more steps than too large a one.
    logarithms = jnp.log(jnp.where(known, limits, 1))
    upper = known & (logarithms >= mean_among(logarithms, known) - 1)
    typical = jnp.where(jnp.any(known), jnp.exp(mean_among(logarithms, upper)), jnp.inf)
    size = jnp.minimum(typical, natural)
    least = jnp.maximum(metric.of_point(x), metric.of_rows(rows.violation(x)))
    size = jnp.maximum(jnp.where(size == jnp.inf, 0, size), least)
    size = jnp.where(size == 0, jnp.where(typical < jnp.inf, typical, 1), size)
    return metric, size * metric.units
