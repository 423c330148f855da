"""`jax.custom_jvp`, with a rule that higher derivatives keep inside `lax.scan`.

When JAX 0.10 takes a scan's gradient, it inlines each `custom_jvp` function in the forward pass.
A second derivative then follows the function's body instead of its rule, and is silently wrong.
So the body here is the same `custom_jvp` again, inside a checkpoint, which is not inlined.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array


class _Doubled(jax.custom_jvp):
    def __init__(self, fun: Callable[..., Any], nondiff_argnums: tuple[int, ...] = ()) -> None:
        inner = jax.custom_jvp(fun, nondiff_argnums)
        sealed = jax.checkpoint(inner, prevent_cse=False, static_argnums=nondiff_argnums)
        super().__init__(functools.wraps(fun)(lambda *args: sealed(*args)), nondiff_argnums)
        self._inner = inner

    def defjvp(self, jvp: Callable[..., Any], symbolic_zeros: bool = False) -> Callable[..., Any]:
        self._inner.defjvp(jvp, symbolic_zeros)
        return super().defjvp(jvp, symbolic_zeros)


custom_jvp = jax.custom_jvp if jax.__version_info__ >= (0, 12) else _Doubled


@custom_jvp
def with_value(x: Array, value: Array) -> Array:
    """`value`, with the derivatives of `x`: for cleaning the rounding error out of a result."""
    return value


@with_value.defjvp
def _with_value_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    return with_value(*primals), tangents[0]
