"""Constants to divide by, so that sums and squares stay within range."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpgd._base.module import PyTree
from jaxpgd._linalg.vectors import divide, dot, unit
from jaxpgd._tracing.control_flow import run_if
from jaxpgd._tracing.derivative_rules import custom_jvp


def headroom(x: ArrayLike) -> Array:
    """A constant to divide by so that sums of the entries cannot overflow. It is 1 if they cannot.

    Dividing by `unit(x)` instead would flush the small entries to zero.
    """
    size = unit(x)
    return jnp.maximum(size * 2.0 ** (40 - jnp.finfo(size.dtype).maxexp), 1)


def rescaled(x: Array) -> tuple[Array, Array, Array]:
    """y, |y| and a constant `scale`, with x = scale * y: usable even where |x| would overflow."""
    length, scale = _scaled_length(x)
    scale = lax.stop_gradient(scale)
    # XLA would merge a division with the caller's next one, and the joint divisor may overflow.
    return x * (1 / scale), length, scale


@custom_jvp
def _scaled_length(x: Array) -> tuple[Array, Array]:
    def careful(_: PyTree) -> tuple[Array, Array]:
        scale = unit(x)
        return dot(x / scale, x / scale), scale

    if x.size < 256:
        square, scale = careful(None)
    else:  # One pass is usually enough, and at this size worth the loop that decides it.
        square = dot(x, x)
        extreme = (square < 2.0**-40) | (square > 2.0**40)
        square, scale = run_if(extreme, careful, (square, jnp.ones_like(square)))
    return jnp.sqrt(square), scale


@_scaled_length.defjvp
def _scaled_length_jvp(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    y, length, scale = rescaled(*primals)
    return (length, scale), (
        dot(y, tangents[0] * (1 / scale)) * divide(1, length),
        jnp.zeros_like(scale),
    )
