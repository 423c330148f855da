"""The Hessian at a point, and a step near 1/L that goes with it."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._contracts.fixed_point import Curvature
from jaxpgd._contracts.problem import Problem
from jaxpgd._linalg.conjugate_gradients import Product
from jaxpgd._linalg.probes import probes, spectral_radius
from jaxpgd._linalg.reductions import peaks
from jaxpgd._linalg.vectors import divide, largest, matmul
from jaxpgd._tracing.closures import hoist
from jaxpgd._tracing.control_flow import while_loop
from jaxpgd._tracing.rewrites.graph import is_plain
from jaxpgd._tracing.rewrites.products import as_matrix

# Up to this many variables, factorising beats iterating, and a batch of matrices stays small.
DENSE_SIZE = 128


def is_dense(x: Array, dense: bool | None) -> bool:
    """Whether to form the Hessian as a matrix. `dense=None` leaves it to the size of x."""
    return x.size <= DENSE_SIZE if dense is None else dense


def measure_curvature(
    problem: Problem, x: Array, gradient: Array, hessian: Product, dense: bool | None
) -> Curvature:
    """The curvature of f at x."""

    def product(v: Array) -> Array:
        # An entry held at a bound where f has infinite curvature gives 0 * inf.
        image = hessian(v)
        return jnp.where((v == 0) & ~jnp.isfinite(image), 0, image)

    if is_dense(x, dense):
        matrix = _matrix(problem, hessian, x)
        bound = _row_bounds(matrix) if problem._entrywise else _row_sum(matrix)
        step = _step(problem, bound, x, gradient)
        return Curvature(lambda v: matmul(v, matrix), matrix, step)
    finite = lambda v: jnp.nan_to_num(product(v), nan=0, posinf=0, neginf=0)
    weights = _equilibrate(finite, x) if problem._entrywise else jnp.ones((), x.dtype)
    bound = spectral_radius(lambda v: finite(v / weights) / weights, x) * weights**2
    return Curvature(product, None, _step(problem, 1.2 * bound, x, gradient))


def _matrix(problem: Problem, hessian: Product, x: Array) -> Array:
    """The Hessian from its products, a few at a time if f has large intermediate values."""
    # Under `vmap`, this is batched exactly if the Hessian is. Its products then need no transposes.
    data = [leaf for leaf in jax.tree.leaves(hessian) if isinstance(leaf, Array) and leaf.size]
    data = [leaf for leaf in data if jax.typeof(leaf).sharding.mesh.empty]
    nothing = sum(jnp.minimum(leaf.ravel()[0] != 0, 0).astype(x.dtype) for leaf in data)
    identity = jnp.eye(x.size, dtype=x.dtype) + jnp.zeros_like(x) + nothing
    at_once = max(1, 2**24 // max(problem._objective.program.widest(), 1))
    if at_once >= x.size and is_plain(problem._objective):
        matrix = as_matrix(hoist(hessian, x), identity)
    elif at_once >= x.size:
        matrix = jax.vmap(hessian)(identity)
    else:
        matrix = lax.map(hessian, identity, batch_size=at_once)
    return jnp.where(jnp.isfinite(matrix), matrix, 0)


def _row_sum(matrix: Array) -> Array:
    return largest(jnp.sum(jnp.abs(matrix), axis=1))


def _row_bounds(matrix: Array) -> Array:
    """A diagonal that dominates `matrix` whatever the units of each variable (Gershgorin)."""
    size = jnp.sqrt(jnp.abs(jnp.diagonal(matrix)))
    (top,) = peaks(size)
    size = jnp.where(size > 0, size, jnp.where(top > 0, top, 1))
    return size * matmul(1 / size, jnp.abs(matrix))


def _equilibrate(product: Product, x: Array) -> Array:
    """Weights w that make the rows of H / (w w') alike in size, by Ruiz's iteration on probes.

    Rows within a factor of 16 of the largest are left alone: that much is the probes' own noise.
    """
    directions = probes(4, x.size, x.dtype) + jnp.zeros_like(x)

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        weights, _, k = carry
        rows = jnp.sum(jnp.abs(jax.vmap(product)(directions / weights)), axis=0) / weights
        share = jnp.where(rows > 0, jnp.minimum(divide(16 * rows, largest(rows)), 1), 1)
        return weights * jnp.sqrt(share), jnp.any(share < 0.1), k + 1

    start = (jnp.ones_like(x), jnp.array(True), jnp.int32(0))
    return while_loop(lambda carry: carry[1] & (carry[2] < 6), sweep, start)[0]


def _step(problem: Problem, bound: Array, x: Array, gradient: Array) -> Array:
    """1 / bound, but not so long that x is lost in the rounding of x - step * gradient."""
    size, steepest, stiffest = peaks(x, gradient, jnp.broadcast_to(bound, x.shape))
    slope = jnp.abs(gradient) if problem._entrywise else steepest
    bound = jnp.maximum(bound, 4 * problem._eps**0.25 * slope * divide(1.0, size))
    flat = jnp.where(stiffest > 0, stiffest, steepest * divide(1.0, size, 1.0))
    return divide(jnp.ones_like(bound), jnp.where(bound > 0, bound, flat), 1.0)
