"""The root of a scalar equation, and its derivatives however it was found."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxpgd._base.module import PyTree
from jaxpgd._tracing.control_flow import repeat
from jaxpgd._tracing.derivative_rules import custom_jvp


def bisected(rising: Callable[[Array], Array], lower: Array, upper: Array) -> Array:
    """Where a function turns positive, to rounding for ends that are a few hundred apart."""

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        below = rising(middle) < 0
        return jnp.where(below, middle, bracket[0]), jnp.where(below, bracket[1], middle)

    return repeat(jnp.finfo(lower.dtype).nmant + 9, halve, (lower, upper))[0]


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
