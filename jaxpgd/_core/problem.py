"""The problem as a method sees it: functions of one flat vector."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpgd._core.closure import Closure
from jaxpgd._core.layout import Layout
from jaxpgd._core.linear import Product
from jaxpgd._core.loops import vary
from jaxpgd._core.module import Module, PyTree, static
from jaxpgd._core.operator import Penalty, cold_prox
from jaxpgd._core.vector import divide, largest


class Problem(Module):
    """Minimise f(x) + h(x) over a flat vector x. The constraint is part of h."""

    _objective: Closure
    _operator: Penalty
    _layout: Layout = static()
    _has_fun: bool = static()  # false for f = 0
    _has_set: bool = static()  # whether a start has to be projected

    def value(self, x: Array) -> Array:
        """f(x)."""
        return self._objective(x)[0]

    def grad(self, x: Array) -> Array:
        """The gradient of f."""
        return self.value_and_grad(x)[1]

    def value_and_grad(self, x: Array) -> tuple[Array, Array]:
        """f(x) and its gradient."""
        return _value_and_grad(self._objective, x)

    def penalty(self, x: Array) -> Array:
        """h(x) for a feasible x. It is NaN if h was given by its prox alone."""
        return jnp.asarray(self._operator._value(self._shaped(x)), x.dtype)

    def prox(self, x: Array, step: ArrayLike) -> Array:
        """The proximal operator of h."""
        return cold_prox(self._operator, self._shaped(x), self._step(step, x)).ravel()

    def prox_from(self, x: Array, step: ArrayLike, warm: PyTree) -> tuple[Array, PyTree]:
        """`prox` and the next warm state, which speeds up operators that iterate."""
        result, warm = self._operator._prox_from(self._shaped(x), self._step(step, x), warm)
        return result.ravel(), warm

    def _flat(self, x: PyTree) -> Array:
        """A variable as the flat vector that f was traced for."""
        axes = self._objective.program.jaxpr.invars[-1].aval.manual_axis_type.varying
        return vary(self._layout.pack(x).ravel(), axes)

    def _shaped(self, x: Array) -> Array:
        return x.reshape(self._layout.shape)

    def _step(self, step: ArrayLike, x: Array) -> Array:
        step = jnp.asarray(step, x.dtype)
        return self._shaped(step) if step.ndim else step

    def _prepared(self, x: Array) -> "Problem":
        """This problem with its operator factorised."""
        return self._replace(_operator=self._operator._prepare(self._shaped(x)))

    @property
    def _eps(self) -> float:
        """The precision in which f is computed."""
        return self._layout.widened().eps

    @property
    def _default_tol(self) -> float:
        return 1e-9 if self._eps < 1e-10 else 1e-5

    @property
    def _entrywise(self) -> bool:
        """Whether each entry may take a step of its own size."""
        return self._operator._separable and self._operator._convex

    @property
    def _has_hessian(self) -> bool:
        """Whether JAX can differentiate the gradient."""
        types = tuple(map(jax.typeof, self._objective.data))
        return _has_hessian(self._objective.program, types)

    def _second_order(self, x: Array) -> tuple[Array, Array, Product]:
        """f(x), its gradient, and its Hessian as a product: by differences if there is no other."""
        if self._has_hessian:
            return _second_order(self._objective, x)
        value, gradient = self.value_and_grad(x)

        @jax.custom_batching.sequential_vmap
        def difference(objective: Closure, x: Array, gradient: Array, v: Array) -> Array:
            sizes = jnp.abs(x) + jnp.where(largest(x) > 0, self._eps**0.25 * largest(x), 1)
            length = self._eps**0.5 * divide(1.0, largest(v / sizes), 1.0)
            return (_value_and_grad(objective, x + length * v)[1] - gradient) / length

        return value, gradient, functools.partial(difference, self._objective, x, gradient)

    def _usable(self, value: Array, gradient: Array) -> Array:
        """Whether f and its gradient are finite, and the gradient is not about to underflow.

        A gradient that underflowed to zero would pass for a minimum on a run to infinity.
        """
        size = jnp.sum(jnp.abs(gradient))
        underflows = (size > 0) & (size < jnp.finfo(size.dtype).tiny * 2.0**16)
        return jnp.isfinite(value) & jnp.isfinite(size) & ~underflows


@jax.jit
def _value_and_grad(objective: Closure, x: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(lambda x: objective(x)[0])(x)


def _second_order(objective: Closure, x: Array) -> tuple[Array, Array, Product]:
    # Reverse over reverse, because a `custom_vjp` has no forward mode. The Hessian is symmetric.
    gradient, pull_back, value = jax.vjp(
        lambda x: _value_and_grad(objective, x)[::-1], x, has_aux=True
    )
    return value, gradient, jax.tree_util.Partial(_first_output, pull_back)


def _first_output(function: Callable[[Array], tuple[Array]], v: Array) -> Array:
    return function(v)[0]


@functools.lru_cache(maxsize=256)
def _has_hessian(program: Any, types: tuple[Any, ...]) -> bool:
    x = program.jaxpr.invars[-1].aval
    # An error in the gradient itself is the user's to see.
    jax.eval_shape(lambda data, x: _value_and_grad(Closure(data, program), x), list(types), x)
    try:
        jax.eval_shape(lambda a, x: _second_order(Closure(a, program), x)[2](x), list(types), x)
    except (ValueError, TypeError, NotImplementedError):
        return False
    return True
