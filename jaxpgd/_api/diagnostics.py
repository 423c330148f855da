"""Measurements of a problem at a point: how far from stationary it is, and how f bends."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpgd._api.arguments import pose
from jaxpgd._base.module import PyTree
from jaxpgd._contracts.problem import Problem
from jaxpgd._linalg.conjugate_gradients import Product
from jaxpgd._linalg.factors import eigenpairs
from jaxpgd._linalg.probes import probes
from jaxpgd._linalg.vectors import all_finite, divide, dot, matmul, norm, unit
from jaxpgd._tracing.cache import compiled
from jaxpgd._tracing.control_flow import while_loop
from jaxpgd._tracing.modes import own_code
from jaxpgd.methods.steps import check_positive


def gradient_mapping(
    fun: Callable[..., Any] | None,
    x: PyTree,
    step: ArrayLike,
    args: Any = (),
    *,
    constraint: Any = None,
    penalty: Any = None,
    has_aux: bool = False,
) -> PyTree:
    """G = (x - prox(x - step * grad f(x), step)) / step, shaped like x.

    For a convex constraint and penalty it is zero exactly at stationary points, whatever the step.
    With neither it is the gradient. Its rounding error is about eps |x| / step. The other
    arguments are those of `minimize`.

    >>> fun = lambda x: jnp.sum((x - jnp.array([2.0, -1.0])) ** 2) / 2
    >>> print(gradient_mapping(fun, jnp.zeros(2), 0.5, constraint=sets.NonNegative()))
    [-2.  0.]
    """
    check_positive(step, "step")
    return _gradient_mapping(pose(fun, x, args, constraint, penalty, has_aux, "x"), x, step)


@compiled()
@own_code()
def _gradient_mapping(problem: Problem, x: PyTree, step: ArrayLike) -> PyTree:
    x = problem._flat(x)
    problem, step = problem._prepared(x), jnp.asarray(step, x.dtype)
    mapping = (x - problem.prox(x - step * problem.grad(x), step)) / step
    valid = problem._operator._valid() & (step > 0)
    return problem._layout.unpack(jnp.where(valid, mapping, jnp.nan))


class Constants(NamedTuple):
    """What `curvature` found."""

    L: Array
    """The largest magnitude of an eigenvalue of the Hessian."""
    mu: Array
    """The smallest eigenvalue, which is negative where f is not convex."""


def curvature(
    fun: Callable[..., Any], x: PyTree, args: Any = (), *, steps: int = 100, has_aux: bool = False
) -> Constants:
    """Estimates of (L, mu) at x, from `steps` Hessian products by the Lanczos method.

    They are exact to rounding for up to `steps` variables. Beyond that L errs low and mu high;
    mu needs a few times sqrt(L / mu) steps. They describe the Hessian at x, which bounds it
    elsewhere only if f is quadratic. It stores `steps` vectors, and has first derivatives.

    >>> L, mu = curvature(lambda x: jnp.sum(jnp.array([1.0, 2.0, 5.0]) * x**2), jnp.ones(3))
    >>> print(L.round(3), mu.round(3))
    10.0 2.0
    """
    if isinstance(steps, bool) or not isinstance(steps, int | np.integer) or steps < 1:
        raise ValueError(f"steps must be a whole number, at least 1, but is {steps!r}.")
    problem = pose(fun, x, args, None, None, has_aux, "x")
    if problem._layout.size == 0:
        raise ValueError("x has no entries, so fun has no curvature.")
    return _curvature(problem, x, min(int(steps), problem._layout.size))


@compiled(2)
@own_code()
def _curvature(problem: Problem, x: PyTree, steps: int) -> Constants:
    x = problem._flat(x)
    value, _, hessian = problem._second_order(x)
    basis, projected = _lanczos(lax.stop_gradient(hessian), lax.stop_gradient(x), steps)
    vectors = eigenpairs(projected / unit(projected))[1]
    # An eigenvalue is stationary in its vector, so these quotients carry its derivative.
    ends = matmul(vectors[:, np.array([0, -1])].T, basis)
    low, high = (dot(v, hessian(v)) / dot(v, v) for v in ends)
    known = all_finite(projected) & all_finite(x) & ~jnp.isnan(value)
    top = jnp.where(high >= -low, high, -low)
    return Constants(jnp.where(known, top, jnp.nan), jnp.where(known, low, jnp.nan))


def _lanczos(product: Product, like: Array, steps: int) -> tuple[Array, Array]:
    """Orthonormal rows Q that span a Krylov space of H, and the lower triangle of Q H Q'."""
    probe = probes(1, like.size, like.dtype)[0] + jnp.zeros_like(like)
    eps = jnp.finfo(like.dtype).eps

    def extend(carry: tuple) -> tuple:
        basis, projected, image, k = carry
        outside = lambda v: v - matmul(matmul(basis, v), basis)
        v = outside(image / unit(image))
        # Where the space has closed, as it does for repeated eigenvalues, it starts afresh.
        v = jnp.where(norm(v) > 100 * eps, v, outside(jnp.roll(probe, k)))
        v = outside(divide(v, norm(v)))
        v = divide(v, norm(v))
        basis, image = basis.at[k].set(v), product(v)
        return basis, projected.at[k].set(matmul(basis, image)), image, k + 1

    zeros = functools.partial(jnp.zeros, dtype=like.dtype)
    start = (zeros((steps, like.size)), zeros((steps, steps)), probe, jnp.int32(0))
    basis, projected, _, _ = while_loop(lambda carry: carry[3] < steps, extend, start)
    return basis, projected
