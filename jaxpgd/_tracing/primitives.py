"""Operations that a batch does in a way of its own. They have no derivatives."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxpgd._tracing.modes import own_code
from jaxpgd._tracing.tracers import is_placed

Function = Callable[[Array], Array]


def anywhere(condition: Array) -> Array:
    """Whether `condition` holds for any problem of a batch. A `lax.cond` on it really branches."""
    return ANYWHERE.bind(condition)


def unless_vmapped(function: Function, instead: Function, array: Array) -> Array:
    """`function(array)`, of the array's own type, for which `vmap` takes another way.

    The first serves one problem, and a batch in lanes.
    """
    array = lax.stop_gradient(array)
    if is_placed(array):
        return instead(array)
    return UNLESS_VMAPPED.bind(array, function=function, instead=instead)


def _primitive(name: str, alone: Callable[..., Array], batched: Callable[..., Any]) -> Any:
    def still(primals: Any, tangents: Any, **params: Any) -> tuple[Array, Any]:
        result = primitive.bind(*primals, **params)
        return result, ad.Zero(jax.typeof(result).to_tangent_aval())

    alone, batched = own_code()(alone), own_code()(batched)  # JAX calls them in the user's modes.
    primitive = core.Primitive(f"jaxpgd_{name}")
    primitive.def_impl(alone)
    primitive.def_abstract_eval(lambda aval, **params: aval)
    ad.primitive_jvps[primitive], batching.primitive_batchers[primitive] = still, batched
    mlir.register_lowering(primitive, mlir.lower_fun(alone, multiple_results=False))
    return primitive


ANYWHERE = _primitive(
    "anywhere", lambda condition: condition, lambda given, axes: (anywhere(jnp.any(*given)), None)
)
UNLESS_VMAPPED = _primitive(
    "unless_vmapped",
    lambda array, function, instead: function(array),
    lambda given, axes, function, instead: (jax.vmap(instead, *axes)(*given), 0),
)
