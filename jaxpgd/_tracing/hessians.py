"""The gradient of a traced objective, and its Hessian as a product."""

import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jaxpgd._tracing.closures import Closure
from jaxpgd._tracing.modes import full_precision
from jaxpgd._tracing.tracers import is_float


@jax.jit
def value_and_gradient(objective: Closure, x: Array) -> tuple[Array, Array]:
    """f(x) and its gradient."""
    with full_precision():
        value, gradient = jax.value_and_grad(lambda x: objective(x)[0])(x)
    return value, gradient.astype(x.dtype)  # A sparse product gives that of its matrix.


def second_order(
    objective: Closure, x: Array, first_order: Callable[..., Any] = value_and_gradient
) -> tuple[Array, Array, Callable[[Array], Array]]:
    """f(x), its gradient and its Hessian: reverse over reverse, which a `custom_vjp` allows."""
    with full_precision():
        gradient, pull_back, value = jax.vjp(
            lambda x: first_order(objective, x)[::-1], x, has_aux=True
        )
    return value, gradient, jax.tree_util.Partial(_first_output, pull_back)


def _first_output(function: Callable[[Array], tuple[Array]], v: Array) -> Array:
    with full_precision():
        return function(v)[0].astype(v.dtype)


def has_hessian(objective: Closure) -> bool:
    """Whether JAX can differentiate the gradient."""
    if objective.program not in _HAS_HESSIAN:
        _HAS_HESSIAN[objective.program] = _tries_hessian(objective)
    return _HAS_HESSIAN[objective.program]


_HAS_HESSIAN: weakref.WeakKeyDictionary[Any, bool] = weakref.WeakKeyDictionary()


def _tries_hessian(objective: Closure) -> bool:
    x = objective.program.argument
    # An error in the gradient itself is the user's to see.
    jax.eval_shape(value_and_gradient, objective, x)
    if objective.program.has_refs:  # JAX's second derivatives fail on them, in several ways.
        return False
    try:
        jax.eval_shape(lambda objective, x: second_order(objective, x)[2](x), objective, x)
    except (ValueError, TypeError, NotImplementedError):
        return False
    return True


def is_reverse_only(objective: Closure) -> bool:
    """Whether the objective holds a rule, or a ref, that forward mode may not get through."""
    return objective.program.has_refs or any(
        "custom_vjp" in equation.primitive.name for equation in objective.program.equations()
    )


def holds_reverse_only(tree: Any) -> bool:
    """Whether any of the functions in a pytree `is_reverse_only`."""
    parts = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Closure))
    return any(isinstance(part, Closure) and is_reverse_only(part) for part in parts)


@jax.custom_vjp
def differenced(objective: Closure, x: Array) -> tuple[Array, Array]:
    """`value_and_gradient`, where JAX cannot differentiate the gradient: by central differences.

    The derivative of <gradient, v>, in x and in the data alike, is that of their gradient along v.
    """
    return value_and_gradient(objective, x)


def _differenced_forward(objective: Closure, x: Array) -> tuple[Any, Any]:
    return value_and_gradient(objective, x), (objective, x)


def _differenced_backward(point: Any, cotangents: tuple[Array, Array]) -> tuple[Closure, Array]:
    objective, x = point
    # A rule that calls the host may not take a batch.
    in_turn = _difference if objective.program.has_refs else sequential_vmap(_difference)
    floats, in_x = in_turn(objective, x, *cotangents)
    return objective._replace(data=[floats.get(i) for i in range(len(objective.data))]), in_x


differenced.defvjp(_differenced_forward, _differenced_backward)


def _difference(objective: Closure, x: Array, weight: Array, v: Array) -> Any:
    def value(floats: dict[int, Array], x: Array) -> Array:
        data = [floats.get(i, leaf) for i, leaf in enumerate(objective.data)]
        return objective._replace(data=data)(x)[0]

    floats = {i: leaf for i, leaf in enumerate(objective.data) if is_float(leaf)}
    eps, top = float(jnp.finfo(x.dtype).eps), jnp.max(jnp.abs(x), initial=0)
    sizes = jnp.abs(x) + jnp.where(top > 0, eps**0.25 * top, 1)
    reach = jnp.max(jnp.abs(v) / sizes, initial=0)
    length = eps ** (1 / 3) / jnp.where(reach > 0, reach, 1)
    ends = lax.map(
        lambda side: jax.grad(value, (0, 1))(floats, x + side * v), jnp.stack([length, -length])
    )
    join = lambda a: weight * (a[0] + a[1]) / 2 + (a[0] - a[1]) / (2 * length)
    return jax.tree.map(lambda a: join(a.astype(x.dtype)).astype(a.dtype), ends)
