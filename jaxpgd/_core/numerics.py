"""Small numerical devices that several operators share."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpgd._core.loops import Carry, run_if, while_loop
from jaxpgd._core.module import PyTree
from jaxpgd._core.rules import custom_jvp
from jaxpgd._core.vector import divide, dot, unit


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


def square_root(x: Array) -> Array:
    """The square root, with a derivative of zero at zero."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def signs(x: Array) -> Array:
    """-1 or 1 for each entry. `signs(x) * x` is |x|, and undoing it is smooth through zero."""
    return jnp.where(x < 0, -1, 1).astype(x.dtype)


def repeat(count: int, body: Callable[[Carry], Carry], start: Carry) -> Carry:
    """`body` applied `count` times, in a loop that has no reverse-mode derivative."""
    trip = lambda carry: (carry[0] + 1, body(carry[1]))
    return while_loop(lambda carry: carry[0] < count, trip, (jnp.int32(0), start))[1]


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
