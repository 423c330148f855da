"""The gradient of a traced objective, and its Hessian as a product."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxpgd._tracing.closures import Closure


@jax.jit
def value_and_gradient(objective: Closure, x: Array) -> tuple[Array, Array]:
    """f(x) and its gradient."""
    return jax.value_and_grad(lambda x: objective(x)[0])(x)


def second_order(objective: Closure, x: Array) -> tuple[Array, Array, Callable[[Array], Array]]:
    """f(x), its gradient and its Hessian: reverse over reverse, which a `custom_vjp` allows."""
    gradient, pull_back, value = jax.vjp(
        lambda x: value_and_gradient(objective, x)[::-1], x, has_aux=True
    )
    return value, gradient, jax.tree_util.Partial(_first_output, pull_back)


def _first_output(function: Callable[[Array], tuple[Array]], v: Array) -> Array:
    return function(v)[0]


def has_hessian(objective: Closure) -> bool:
    """Whether JAX can differentiate the gradient."""
    return _has_hessian(objective.program, tuple(map(jax.typeof, objective.data)))


@functools.lru_cache(maxsize=256)
def _has_hessian(program: Any, types: tuple[Any, ...]) -> bool:
    x = program.argument
    # An error in the gradient itself is the user's to see.
    jax.eval_shape(lambda data, x: value_and_gradient(Closure(data, program), x), list(types), x)
    try:
        jax.eval_shape(lambda a, x: second_order(Closure(a, program), x)[2](x), list(types), x)
    except (ValueError, TypeError, NotImplementedError):
        return False
    return True
