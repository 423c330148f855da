"""The metric of the loop: a step S with S H <= 1, for the Hessian H.

S is diagonal if the prox takes a step for each entry. x / sqrt(S) then has no units, so neither has
the Newton system, nor any length that the loop measures.
"""

import jax.numpy as jnp
from jax import Array

from jaxpgd._contracts.fixed_point import Curvature
from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.curvature import formed, held_still, hessian_matrix, is_dense, row_bounds
from jaxpgd._linalg.conjugate_gradients import Product
from jaxpgd._linalg.probes import probe_row
from jaxpgd._linalg.reductions import column_totals, peak, peaks, total
from jaxpgd._linalg.vectors import divide
from jaxpgd._tracing.control_flow import repeat, while_loop

_PROBES = 3  # that estimate the size of each row
_PROBE_NOISE = 16  # rows within this factor of the largest are left alone
_MOST_SWEEPS = 6  # each halves the orders of magnitude between the rows
_POWER_STEPS, _POWER_MARGIN = 4, 1.2  # the power method errs low


def curvature_for(
    problem: Problem, hessian: Product, x: Array, step: Array, dense: bool | None
) -> Curvature:
    """The Hessian as the Newton system takes it."""
    matrix = hessian_matrix(problem, hessian, x) if is_dense(x, dense) else None
    product = hessian if problem._quadratic else held_still(hessian)
    return formed(problem, Curvature(product, matrix, step), hessian, x, dense)


def curvature_bound(problem: Problem, product: Product, matrix: Array | None, x: Array) -> Array:
    """A diagonal, or a number, that dominates the Hessian: by its `matrix`, or else by probes."""
    if matrix is not None:
        return row_bounds(matrix) if problem._scaled else peak(column_totals(jnp.abs(matrix)))
    finite = lambda v: jnp.where(jnp.isfinite(image := product(v)), image, 0)
    weights = _equilibrate(finite, x) if problem._scaled else jnp.ones((), x.dtype)

    def power(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        image = finite(divide(*carry) / weights) / weights
        return image, total(jnp.abs(image))

    start = probe_row(jnp.int32(0), x.size, x.dtype) + jnp.zeros_like(x)
    radius = repeat(_POWER_STEPS + 1, power, (start, jnp.asarray(x.size, x.dtype)))[1]
    return _POWER_MARGIN * radius * weights**2


def _equilibrate(product: Product, x: Array) -> Array:
    """Weights w that make the rows of H / (w w') alike in size, by Ruiz's iteration on probes."""

    def probe(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        weights, rows, k, _ = carry
        rows += jnp.abs(product(probe_row(k, x.size, x.dtype) / weights)) / weights
        top, inverse = peaks(rows, divide(1.0, rows))
        swept = (k + 1) % _PROBES == 0
        share = jnp.where(swept & (rows > 0), jnp.minimum(_PROBE_NOISE * rows / top, 1), 1)
        going = ~swept | ((top * inverse > 10 * _PROBE_NOISE) & (k + 1 < _PROBES * _MOST_SWEEPS))
        return weights * jnp.sqrt(share), jnp.where(swept, 0, rows), k + 1, going

    start: tuple[Array, ...] = jnp.ones_like(x), jnp.zeros_like(x), jnp.int32(0), jnp.array(True)
    return while_loop(lambda carry: carry[3], probe, start)[0]


def step_for(problem: Problem, bound: Array, gradient: Array, x: Array, h: Array) -> Array:
    """1 / bound, but not so long that x is lost in the rounding of x - step * gradient.

    Where f is flat, only the value `h` of the penalty can say how long a step is.
    """
    sizes = peaks(x, gradient, gradient * x, jnp.broadcast_to(bound, x.shape))
    (size, steepest, pulled, max_curvature), inverse = sizes, divide(1.0, sizes[0])
    # An entry at zero loses nothing, so a huge cost on it must not shorten a shared step.
    slope = jnp.abs(gradient) if problem._scaled else pulled * inverse
    bound = jnp.maximum(bound, 4 * problem._eps**0.25 * slope * inverse)
    linear = jnp.where(steepest > 0, steepest, jnp.where(h < jnp.inf, jnp.abs(h) * inverse, 0))
    flat = jnp.where(linear > 0, linear * jnp.where(size > 0, inverse, 1), 1)
    bound = jnp.where(bound > 0, bound, jnp.where(max_curvature > 0, max_curvature, flat))
    step = 1 / jnp.maximum(bound, 4 * jnp.finfo(x.dtype).tiny)
    return problem._fit_steps(step) if problem._scaled else step
