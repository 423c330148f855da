"""Derivatives for the root of a scalar equation, however it was found."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxpgd._base.module import PyTree
from jaxpgd._tracing.derivative_rules import custom_jvp


@functools.partial(custom_jvp, nondiff_argnums=(0,))
def implicit_root(equation: Callable[..., Array], root: Array, *args: PyTree) -> Array:
    """`root`, a known solution of the scalar `equation(root, *args) = 0`, with its derivatives."""
    return root


@implicit_root.defjvp
def _implicit_root_jvp(
    equation: Callable[..., Array], primals: PyTree, tangents: PyTree
) -> tuple[Array, Array]:
    root, args = implicit_root(equation, *primals), primals[1:]
    slope = jax.jvp(lambda root: equation(root, *args), (root,), (jnp.ones_like(root),))[1]
    return root, -jax.jvp(functools.partial(equation, root), args, tangents[1:])[1] / slope
