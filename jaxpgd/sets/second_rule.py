"""A rule for the derivative of a derivative rule, which adds no work to first derivatives.

A `custom_jvp` applied to tangents loses its rule when reverse mode transposes it. A symmetric
`custom_linear_solve` does not: it runs only its solver, and differentiates only its matrix. With

    [-N  I] [a]   [(0, slope)   ]
    [ I  0] [b] = [(tangents, 0)],

b is (0, slope) + N (tangents, 0). N is zero, so the solver is a swap, but N's derivative is given.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxpgd._base.module import PyTree
from jaxpgd._tracing.derivative_rules import custom_jvp
from jaxpgd._tracing.tracers import on_the_mesh


def with_second_rule(
    form: Callable[..., Array], primals: PyTree, known: PyTree, tangents: PyTree, slope: Array
) -> Array:
    """`slope`, which is DF(primals)[tangents] and was computed with the primals held constant.

    `form(primals, known, u, v, w)` is <w, D²F(primals)[u, v]>, traced only if it is needed. `known`
    holds constants for it. u and v are like `floats(primals)`.
    """
    moved, unravel = ravel_pytree((list(map(on_the_mesh, floats(tangents))), jnp.zeros_like(slope)))
    padding = on_the_mesh(jnp.zeros(moved.size - slope.size, moved.dtype))

    def matrix(both: Array) -> Array:
        a, b = jnp.split(both, 2)
        return jnp.concatenate([b - _zero(form, unravel, primals, known, a), a])

    # One array, because JAX can't transpose a solve in which some leaf is a constant.
    both = jnp.concatenate([padding, slope.ravel(), moved])
    swap = lambda _, both: jnp.concatenate(jnp.split(both, 2)[::-1])
    solved = lax.custom_linear_solve(matrix, both, swap, symmetric=True)
    return solved[both.size - slope.size :].reshape(slope.shape).astype(slope.dtype)


def floats(tree: PyTree) -> list[Array]:
    """The leaves that can have a derivative."""
    return [leaf for leaf in jax.tree.leaves(tree) if _is_float(leaf)]


def with_floats(tree: PyTree, new: list[Array]) -> PyTree:
    """`tree` with `new` in place of `floats(tree)`."""
    supply = iter(new)
    return jax.tree.map(lambda leaf: next(supply) if _is_float(leaf) else leaf, tree)


def _is_float(leaf: Array) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jnp.floating)


@functools.partial(custom_jvp, nondiff_argnums=(0, 1))
def _zero(form: Callable, unravel: Callable, primals: PyTree, known: PyTree, a: Array) -> Array:
    """N a. It is never run, and reads every input so that `vmap` batches it like its derivative."""
    total = sum(map(jnp.sum, jax.tree.leaves((primals, known))))
    return 0 * a * jnp.asarray(total, a.dtype)


@_zero.defjvp
def _zero_jvp(form: Callable, unravel: Callable, args: PyTree, dargs: PyTree) -> PyTree:
    primals, known, a = args
    gradient = jax.grad(lambda a: form(primals, known, floats(dargs[0]), *unravel(a)))
    return _zero(form, unravel, *args), gradient(a)
