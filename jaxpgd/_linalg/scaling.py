"""Constants to divide by, so that sums and squares stay within range."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpgd._base.module import PyTree
from jaxpgd._linalg.vectors import divide, dot, unit
from jaxpgd._tracing.control_flow import run_if
from jaxpgd._tracing.derivative_rules import custom_jvp

LONG = 256  # entries, from which a pass over them costs more than the branch that spares it
MODERATE = 2.0**-40  # A few numbers between this and its inverse multiply safely in float32.


def is_moderate(square: Array) -> Array:
    """Whether a sum of squares is so far from both ends of the range that it needs no scaling."""
    return (square >= MODERATE) & (square <= 1 / MODERATE)


def headroom(x: ArrayLike) -> Array:
    """A constant to divide by so that sums of the entries cannot overflow. It is 1 if they cannot.

    Dividing by `unit(x)` instead would flush the small entries to zero.
    """
    size = unit(x)
    return jnp.maximum(size * 2.0 ** (40 - jnp.finfo(size.dtype).maxexp), 1)


def rescaled(x: Array, origin: ArrayLike = 0.0) -> tuple[Array, Array, Array]:
    """y, |y| and a constant `scale`, with x - origin = scale * y, even if its length overflows."""
    length, scale = _scaled_length(x, jnp.asarray(origin, x.dtype))
    scale = lax.stop_gradient(scale)
    # XLA would merge a division with the caller's next one, and the joint divisor may overflow.
    return (x - origin) * (1 / scale), length, scale


@custom_jvp
def _scaled_length(x: Array, origin: Array) -> tuple[Array, Array]:
    def careful(_: PyTree) -> tuple[Array, Array]:
        offset = x - origin  # Taken outside, it would be written to memory for the branch.
        scale = unit(offset)
        return dot(offset / scale, offset / scale), scale

    if x.size < LONG:
        square, scale = careful(None)
    else:  # One pass is usually enough.
        square = dot(x - origin, x - origin)
        square, scale = run_if(~is_moderate(square), careful, (square, jnp.ones_like(square)))
    return jnp.sqrt(square), scale


@_scaled_length.defjvp
def _scaled_length_jvp(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    y, length, scale = rescaled(*primals)
    along = dot(y, (tangents[0] - tangents[1]) * (1 / scale))
    return (length, scale), (along * divide(1, length), jnp.zeros_like(scale))
