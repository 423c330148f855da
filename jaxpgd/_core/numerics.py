"""Small numerical devices that several operators share."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpgd._core.loops import Carry, while_loop
from jaxpgd._core.vector import unit


def headroom(x: ArrayLike) -> Array:
    """A constant to divide by so that sums of the entries cannot overflow. It is 1 if they cannot.

    Dividing by `unit(x)` instead would flush the small entries to zero.
    """
    size = unit(x)
    return jnp.maximum(size * 2.0 ** (40 - jnp.finfo(size.dtype).maxexp), 1)


def signs(x: Array) -> Array:
    """-1 or 1 for each entry. `signs(x) * x` is |x|, and undoing it is smooth through zero."""
    return jnp.where(x < 0, -1, 1).astype(x.dtype)


def repeat(count: int, body: Callable[[Carry], Carry], start: Carry) -> Carry:
    """`body` applied `count` times, in a loop that has no reverse-mode derivative."""
    trip = lambda carry: (carry[0] + 1, body(carry[1]))
    return while_loop(lambda carry: carry[0] < count, trip, (jnp.int32(0), start))[1]


def implicit_root(equation: Callable[[Array], Array], root: Array) -> Array:
    """`root`, a known solution of the scalar `equation`, with its derivatives of every order."""
    solve_linear = lambda linear, b: b / linear(jnp.ones_like(b))
    return lax.custom_root(equation, lax.stop_gradient(root), lambda _, x: x, solve_linear)
