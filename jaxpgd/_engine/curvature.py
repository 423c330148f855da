"""The Hessian at a point, as products or as a matrix."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._contracts.fixed_point import Curvature
from jaxpgd._contracts.problem import Problem
from jaxpgd._linalg.conjugate_gradients import Product
from jaxpgd._linalg.reductions import peaks
from jaxpgd._linalg.vectors import matmul
from jaxpgd._tracing.closures import stage
from jaxpgd._tracing.rewrites.graph import is_plain
from jaxpgd._tracing.rewrites.products import as_matrix

# Up to this many variables, factorising beats iterating, and a batch of matrices stays small.
DENSE_SIZE = 128
# Up to this many, one problem at a time is factorised where iterating fails.
FORMED_SIZE = 2048
_MOST_SIZE = 50_000  # at which the matrix alone takes 10 GB in float32
_FACTOR_SPEED = 20  # how many times more operations a second a factorisation gets than a product


def is_dense(x: Array, dense: bool | None) -> bool:
    """Whether to form the Hessian as a matrix. `dense=None` leaves it to the size of x."""
    return x.size <= DENSE_SIZE if dense is None else dense


def formed(
    problem: Problem, curvature: Curvature, hessian: Product, x: Array, dense: bool | None
) -> Curvature:
    """The curvature, with a way to its matrix if it has none and one is affordable."""
    if dense is not None or not DENSE_SIZE < x.size <= FORMED_SIZE or problem._operator._iterative:
        return curvature
    form = functools.partial(hessian_matrix, problem, hessian, x)
    return dataclasses.replace(curvature, form=form, form_cost=_form_cost(problem, x.size))


def held_still(hessian: Product) -> Product:
    """An entry held at a bound where f has infinite curvature gives 0 * inf, which counts as 0."""

    def product(v: Array) -> Array:
        image = hessian(v)
        return jnp.where((v == 0) & ~jnp.isfinite(image), 0, image)

    return product


def hessian_matrix(problem: Problem, hessian: Product, x: Array) -> Array:
    """The Hessian from its products, a few at a time if f has large intermediate values."""
    if x.size > _MOST_SIZE:
        raise ValueError(
            f"A dense Hessian of {x.size} variables would exhaust memory: the limit is "
            f"{_MOST_SIZE}. Leave out dense=True, for a solve that needs products alone."
        )
    # Under `vmap`, this is batched exactly if the Hessian is. Its products then need no transposes.
    data = [leaf for leaf in jax.tree.leaves(hessian) if isinstance(leaf, Array) and leaf.size]
    data = [leaf for leaf in data if jax.typeof(leaf).sharding.mesh.empty]
    nothing = sum(jnp.minimum(leaf.ravel()[0] != 0, 0).astype(x.dtype) for leaf in data)
    identity = jnp.eye(x.size, dtype=x.dtype) + jnp.zeros_like(x) + nothing
    at_once = max(1, 2**24 // max(problem._objective.program.widest(), 1))
    if at_once >= x.size and is_plain(problem._objective):
        matrix = stage(functools.partial(as_matrix, stage(hessian, x)), identity, users=True)(
            identity
        )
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


def row_bounds(matrix: Array) -> Array:
    """A diagonal that dominates `matrix` whatever the units of each variable (Gershgorin)."""
    size = jnp.sqrt(jnp.abs(jnp.diagonal(matrix)))
    (top,) = peaks(size)
    size = jnp.where(size > 0, size, jnp.where(top > 0, top, 1))
    return size * matmul(1 / size, jnp.abs(matrix))
