"""How noisy f and its gradient are, for a solve that has stopped gaining.

Low-precision products, bfloat16 weights and adaptive integrators leave errors far above rounding,
below which no method can bring the residual. A high-order difference along a line
cancels the smooth part and keeps those errors.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxpgd._engine.proximal.convergence import Record
from jaxpgd._engine.proximal.model import Model
from jaxpgd._engine.proximal.residual import Stationarity
from jaxpgd._engine.settings import NEAR_NOISE, NOISE
from jaxpgd._linalg.probes import probe_row
from jaxpgd._linalg.reductions import peaks
from jaxpgd._tracing.control_flow import while_loop

_ORDER = 6
_WIDEST = 1 / 512  # relative spacing, at which the line crosses a step of bfloat16
# The weights are binomial. From this first one, independent errors give a result of their size.
_FIRST = math.comb(2 * _ORDER, _ORDER) ** -0.5


def noise_floor(model: Model, found: Stationarity, old: Record, tol: Array) -> Array:
    """The gradient's noise, if progress has stopped at a residual that it explains, or else 0."""
    slow = (found.lenient > tol) & (tol > 0) & (found.residual > old.residual / 2)
    of_f, floor = _measured(model, found, slow)
    gained = model.objective < old.lowest - NOISE * of_f
    return jnp.where(~gained & (floor > tol) & (found.residual <= NEAR_NOISE * floor), floor, 0)


def _measured(model: Model, found: Stationarity, needed: Array) -> tuple[Array, Array]:
    """The noise in f, and the residual that its gradient's would leave. Both are 0 unless `needed`.

    The points are closer together than the residual, on which scale a smooth f is near its model.
    """
    problem, x = model.problem, model.x
    held = (found.move == 0) & (model.gradient != 0)
    spacing = jnp.where(held, 0, jnp.minimum(found.residual / 2, _WIDEST) * x)
    spacing *= probe_row(jnp.int32(0), x.size, x.dtype)

    def add(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        k, weight, of_values, of_gradients = carry
        value, gradient = problem.value_and_grad(x + (k - _ORDER / 2) * spacing)
        sums = of_values + weight * (value - model.value), of_gradients + weight * gradient
        return k + 1, weight * (k - _ORDER) / (k + 1), *sums

    zero = jnp.zeros((), x.dtype)
    first = jnp.where(needed, zero, _ORDER + 1)
    start: tuple[Array, ...] = first, zero + _FIRST, zero, jnp.zeros_like(x)
    *_, of_values, of_gradients = while_loop(lambda carry: carry[0] <= _ORDER, add, start)
    (floor,) = peaks(jnp.where(held, 0, of_gradients * found.sensitivity))
    return jnp.abs(of_values), jnp.where(jnp.isfinite(floor), floor, 0)
