"""The Hessian at a point, and a step near 1/L that goes with it."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._contracts.everywhere import Everywhere
from jaxpgd._contracts.fixed_point import Curvature
from jaxpgd._contracts.method import Iterate
from jaxpgd._contracts.problem import Problem
from jaxpgd._contracts.traits import Trait
from jaxpgd._linalg.conjugate_gradients import Product
from jaxpgd._linalg.factors import is_definite
from jaxpgd._linalg.probes import probe_row, spectral_radius
from jaxpgd._linalg.reductions import peaks, total
from jaxpgd._linalg.small import cholesky, cholesky_solve
from jaxpgd._linalg.vectors import divide, largest, matmul, top_places
from jaxpgd._tracing.closures import stage
from jaxpgd._tracing.control_flow import run_if, while_loop
from jaxpgd._tracing.rewrites.blocks import block_of
from jaxpgd._tracing.rewrites.graph import is_plain
from jaxpgd._tracing.rewrites.products import as_matrix

# Up to this many variables, factorising beats iterating, and a batch of matrices stays small.
DENSE_SIZE = 128
# Up to this many, one problem at a time is factorised where iterating fails.
FORMED_SIZE = 2048
_FACTOR_SPEED = 20  # how many times more operations a second a factorisation gets than a product


def is_dense(x: Array, dense: bool | None) -> bool:
    """Whether to form the Hessian as a matrix. `dense=None` leaves it to the size of x."""
    return x.size <= DENSE_SIZE if dense is None else dense


def measure_curvature(
    problem: Problem, x: Array, gradient: Array, hessian: Product, dense: bool | None
) -> Curvature:
    """The curvature of f at x."""

    product = held_still(hessian)
    if is_dense(x, dense):
        matrix = hessian_matrix(problem, hessian, x)
        bound = row_bounds(matrix) if problem._scaled else _row_sum(matrix)
        step = _step(problem, bound, x, gradient)
        return Curvature(lambda v: matmul(v, matrix), matrix, step)
    finite = _finite(hessian)
    weights = _equilibrate(finite, x)[0] if problem._scaled else jnp.ones((), x.dtype)
    bound = spectral_radius(lambda v: finite(v / weights) / weights, x) * weights**2
    step = _step(problem, 1.2 * bound, x, gradient)
    if dense is not None or x.size > FORMED_SIZE or problem._operator._iterative:
        return Curvature(product, None, step)
    form = functools.partial(hessian_matrix, problem, hessian, x)
    return Curvature(product, None, step, form, _form_cost(problem, x.size))


def rough_curvature(
    problem: Problem, iterate: Iterate, gradient: Array, hessian: Product, step: Array
) -> Curvature:
    """The curvature as products, for few of them. `step` is near 1/L, which is all that S is."""
    x, product = iterate.x, held_still(hessian)
    if not problem._operator._convex:
        return Curvature(product, None, short_step(iterate.step_size, step))
    if problem._quadratic and not problem._scaled:
        return Curvature(product, None, step)
    bound = _equilibrate(_finite(hessian), x)[1]
    if problem._scaled:
        step = jnp.where(jnp.any(bound > 0), _step(problem, bound, x, gradient), step)
        return Curvature(product, None, step)
    # A tiny entry at a steep edge bends so sharply that its rounding would swamp all the others.
    # To soften it can only lengthen the Newton step.
    soft = lax.rsqrt(jnp.maximum(16 * problem._eps**0.5 * step * bound, 1))
    return Curvature(lambda v: soft * _finite(hessian)(soft * v), None, step)


def may_hold_most(problem: Problem) -> bool:
    """Whether x is long, and its operator one that can leave few entries free."""
    operator = problem._operator
    entrywise = problem._entrywise and not (operator._iterative or isinstance(operator, Everywhere))
    return problem._layout.size > DENSE_SIZE and (entrywise or Trait.ONE_ROW in operator._traits)


def among(problem: Problem, curvature: Curvature, hessian: Product, free: Array) -> Curvature:
    """The curvature among the `free` entries. If they are few, its products are much cheaper."""
    size, softened = problem._block, not (problem._quadratic or problem._scaled)
    if not size or softened or not may_hold_most(problem):
        return curvature
    chosen = top_places(free, size)
    like = jnp.zeros(free.shape, curvature.step.dtype)
    block, many = block_of(hessian, like, chosen), total(free.astype(like.dtype)) > size

    def product(v: Array) -> Array:
        image = like.at[chosen].set(held_still(block)(v[chosen]), unique_indices=True)
        return run_if(many, lambda _: curvature.product(v), image)

    return dataclasses.replace(curvature, product=product)


def short_step(last: Array, step: Array) -> Array:
    """The method's `last` step, within reason: a non-convex prox may move at a longer one."""
    return jnp.clip(last, step / 64, step) / 2


def held_still(hessian: Product) -> Product:
    """An entry held at a bound where f has infinite curvature gives 0 * inf, which counts as 0."""

    def product(v: Array) -> Array:
        image = hessian(v)
        return jnp.where((v == 0) & ~jnp.isfinite(image), 0, image)

    return product


def _finite(hessian: Product) -> Product:
    return lambda v: jnp.where(jnp.isfinite(image := hessian(v)), image, 0)


def hessian_matrix(problem: Problem, hessian: Product, x: Array) -> Array:
    """The Hessian from its products, a few at a time if f has large intermediate values."""
    # Under `vmap`, this is batched exactly if the Hessian is. Its products then need no transposes.
    data = [leaf for leaf in jax.tree.leaves(hessian) if isinstance(leaf, Array) and leaf.size]
    data = [leaf for leaf in data if jax.typeof(leaf).sharding.mesh.empty]
    nothing = sum(jnp.minimum(leaf.ravel()[0] != 0, 0).astype(x.dtype) for leaf in data)
    identity = jnp.eye(x.size, dtype=x.dtype) + jnp.zeros_like(x) + nothing
    at_once = max(1, 2**24 // max(problem._objective.program.widest(), 1))
    if at_once >= x.size and is_plain(problem._objective):
        matrix = as_matrix(stage(hessian, x), identity)
    elif at_once >= x.size:
        matrix = jax.vmap(hessian)(identity)
    else:
        matrix = lax.map(hessian, identity, batch_size=at_once)
    return jnp.where(jnp.isfinite(matrix), matrix, 0)


def _form_cost(problem: Problem, size: int) -> int:
    """How many Hessian products take as long as forming and factorising the matrix."""
    objective = problem._objective
    product = sum(map(jnp.size, objective.data)) + _FACTOR_SPEED * objective.program.widest()
    return min(max(size**3 // (_FACTOR_SPEED * product), DENSE_SIZE), 2 * size)


def _row_sum(matrix: Array) -> Array:
    return largest(jnp.sum(jnp.abs(matrix), axis=1))


def row_bounds(matrix: Array) -> Array:
    """A diagonal that dominates `matrix` whatever the units of each variable (Gershgorin)."""
    size = jnp.sqrt(jnp.abs(jnp.diagonal(matrix)))
    (top,) = peaks(size)
    size = jnp.where(size > 0, size, jnp.where(top > 0, top, 1))
    return size * matmul(1 / size, jnp.abs(matrix))


def _equilibrate(product: Product, x: Array) -> tuple[Array, Array]:
    """Weights w that make the rows of H / (w w') alike in size, by Ruiz's iteration on probes.

    Rows within a factor of 16 of the largest are left alone: that much is the probes' own noise.
    The second result is a diagonal of about the size of H.
    """

    def sweep(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        weights, _, _, k = carry
        image = lambda k: jnp.abs(product(probe_row(k, x.size, x.dtype) / weights)) / weights
        add = lambda carry: (carry[0] + 1, carry[1] + image(carry[0]))
        rows = while_loop(lambda carry: carry[0] < 4, add, (jnp.int32(0), jnp.zeros_like(x)))[1]
        (top,) = peaks(rows)
        share = jnp.where(rows > 0, jnp.minimum(divide(16 * rows, top), 1), 1)
        return weights * jnp.sqrt(share), top / 4, jnp.any(share < 0.1), k + 1

    start: tuple[Array, ...] = (
        jnp.ones_like(x),
        jnp.zeros((), x.dtype),
        jnp.array(True),
        jnp.int32(0),
    )
    weights, top, _, _ = while_loop(lambda carry: carry[2] & (carry[3] < 6), sweep, start)
    return weights, top * weights * weights


def _step(problem: Problem, bound: Array, x: Array, gradient: Array) -> Array:
    """1 / bound, but not so long that x is lost in the rounding of x - step * gradient."""
    size, steepest, stiffest = peaks(x, gradient, jnp.broadcast_to(bound, x.shape))
    slope = jnp.abs(gradient) if problem._scaled else steepest
    bound = jnp.maximum(bound, 4 * problem._eps**0.25 * slope * divide(1.0, size))
    flat = jnp.where(stiffest > 0, stiffest, steepest * divide(1.0, size, 1.0))
    step = divide(jnp.ones_like(bound), jnp.where(bound > 0, bound, flat), 1.0)
    if problem._entrywise or not problem._scaled:
        return step
    fitted = problem._fit_steps(step)
    return fitted / peaks(fitted / step)[0]


def condition_number(curvature: Curvature) -> Array:
    """An estimate of 1 / the least eigenvalue of S H, which is infinite unless that is positive."""
    assert curvature.matrix is not None
    root = jnp.broadcast_to(jnp.sqrt(curvature.step), len(curvature.matrix))
    factor = cholesky(root[:, None] * curvature.matrix * root)
    estimate = spectral_radius(functools.partial(cholesky_solve, factor), root, steps=2)
    return jnp.where(is_definite(factor), estimate, jnp.inf)
