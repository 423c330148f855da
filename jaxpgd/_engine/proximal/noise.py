"""How noisy the gradient is, for a solve that has stopped gaining.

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
from jaxpgd._linalg.probes import probe_row
from jaxpgd._linalg.reductions import peaks
from jaxpgd._tracing.control_flow import while_loop

_ORDER = 6
_WIDEST_SPACING = 1 / 512  # relative spacing, at which the line crosses a step of bfloat16
# The weights are binomial. From this first one, independent errors give a result of their size.
_FIRST = math.comb(2 * _ORDER, _ORDER) ** -0.5


def noise_floor(model: Model, found: Stationarity, old: Record, tol: Array) -> Array:
    """The gradient's noise, if progress has stopped and the noise is above `tol`, or else 0."""
    slow = (found.lenient > tol) & (tol > 0) & (found.residual > old.residual / 2)
    floor = _measured(model, found, slow & ~(model.objective < old.lowest))
    return jnp.where(floor > tol, floor, 0)


def _measured(model: Model, found: Stationarity, needed: Array) -> Array:
    """The residual that the gradient's noise would leave, or 0 unless that is `needed`.

    The points are closer together than the residual, on which scale a smooth f is near its model.
    """
    problem, x = model.problem, model.x
    held = (found.move == 0) & (model.gradient != 0)
    spacing = jnp.where(held, 0, jnp.minimum(found.residual / 2, _WIDEST_SPACING) * x)
    spacing *= probe_row(jnp.int32(0), x.size, x.dtype)

    def add(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        k, weight, difference = carry
        gradient = problem.value_and_grad(x + (k - _ORDER / 2) * spacing)[1]
        return k + 1, weight * (k - _ORDER) / (k + 1), difference + weight * gradient

    zero = jnp.zeros((), x.dtype)
    start: tuple[Array, ...] = jnp.where(needed, zero, _ORDER + 1), zero + _FIRST, jnp.zeros_like(x)
    difference = while_loop(lambda carry: carry[0] <= _ORDER, add, start)[2]
    (floor,) = peaks(jnp.where(held, 0, difference * found.sensitivity))
    return jnp.where(jnp.isfinite(floor), floor, 0)
