"""`jax.custom_jvp`, with a rule that higher derivatives keep inside `lax.scan`.

When JAX 0.10 takes a scan's gradient, it inlines each `custom_jvp` function in the forward pass.
A second derivative then follows the function's body instead of its rule, and is silently wrong.
So the body here is the same `custom_jvp` again, inside a checkpoint, which is not inlined.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxpgd._tracing.modes import own_code
from jaxpgd._tracing.tracers import on_the_mesh


class _Own(jax.custom_jvp):
    """JAX runs a rule after the call that it belongs to has left `own_code`."""

    def defjvp(self, jvp: Callable[..., Any], symbolic_zeros: bool = False) -> Callable[..., Any]:
        return super().defjvp(own_code()(jvp), symbolic_zeros)


class _Doubled(_Own):
    def __init__(self, fun: Callable[..., Any], nondiff_argnums: tuple[int, ...] = ()) -> None:
        inner = _Own(fun, nondiff_argnums)
        sealed = jax.checkpoint(inner, prevent_cse=False, static_argnums=nondiff_argnums)
        placed = lambda i, arg: arg if i in nondiff_argnums else jax.tree.map(on_the_mesh, arg)
        body = lambda *args: sealed(*itertools.starmap(placed, enumerate(args)))
        super().__init__(functools.wraps(fun)(body), nondiff_argnums)
        self._inner = inner

    def defjvp(self, jvp: Callable[..., Any], symbolic_zeros: bool = False) -> Callable[..., Any]:
        self._inner.defjvp(jvp, symbolic_zeros)
        return super().defjvp(jvp, symbolic_zeros)


SCANS_LOSE_RULES = jax.__version_info__ < (0, 12)
custom_jvp = _Doubled if SCANS_LOSE_RULES else _Own


@custom_jvp
def with_value(x: Array, value: Array) -> Array:
    """`value`, with the derivatives of `x`: for cleaning the rounding error out of a result."""
    return value


@with_value.defjvp
def _with_value_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    return with_value(*primals), tangents[0]
