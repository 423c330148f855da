"""A value whose derivative is unknown, and so must not pass for zero."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxpgd._tracing.control_flow import linear_solve
from jaxpgd._tracing.derivative_rules import custom_jvp
from jaxpgd._tracing.tracers import is_float


def without_a_derivative(x: Array, inputs: Any, why: str) -> Array:
    """x. If its derivative in the `inputs` is used, reverse mode raises and forward mode gets NaN.

    Forward mode cannot know whether it is going to be.
    """
    return _unknown(why, x, [leaf for leaf in jax.tree.leaves(inputs) if is_float(leaf)])


@functools.partial(custom_jvp, nondiff_argnums=(0,))
def _unknown(why: str, x: Array, inputs: list[Array]) -> Array:
    return x


@functools.partial(_unknown.defjvp, symbolic_zeros=True)
def _unknown_jvp(
    why: str, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Array, Array]:
    x, moving = _unknown(why, *primals), [t for t in tangents[1] if type(t) is not SymbolicZero]
    # Weights that differ keep a tangent from summing to zero.
    weighted = lambda t: jnp.sum(t.real.ravel() * jnp.sqrt(2.0 + jnp.arange(t.size))).astype(
        x.dtype
    )
    spread = jnp.broadcast_to(sum(map(weighted, moving), jnp.zeros((), x.dtype)), x.shape)
    # A linear solve is the one linear operation that may look at its argument.
    spoil = lambda _, b: jnp.where(b == 0, b, jnp.nan)
    return x, _one_way.bind(linear_solve(lambda v: v, spread, spoil, symmetric=True), why=why)


def _refuse(cotangent: Any, _: Any, *, why: str) -> list[Any]:
    if type(cotangent) is not ad.Zero:
        raise TypeError(why)
    return [cotangent]


# The identity, but for its transpose. JAX takes that only if a result depends on it.
_one_way = Primitive("one_way")
_one_way.def_impl(lambda x, why: x)
_one_way.def_abstract_eval(lambda x, why: x)
ad.deflinear2(_one_way, _refuse)
batching.defvectorized(_one_way)
mlir.register_lowering(_one_way, lambda _, x, why: [x])
