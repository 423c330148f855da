"""The problem as a method sees it: functions of one flat vector."""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpgd._base.layout import Layout
from jaxpgd._base.module import Module, PyTree, static
from jaxpgd._contracts.operator import Penalty, cold_prox
from jaxpgd._linalg.conjugate_gradients import Product
from jaxpgd._linalg.vectors import divide, largest
from jaxpgd._tracing.closures import Closure
from jaxpgd._tracing.hessians import has_hessian, second_order, value_and_gradient
from jaxpgd._tracing.tracers import vary


class Problem(Module):
    """Minimise f(x) + h(x) over a flat vector x. The constraint is part of h."""

    # Names with an underscore are for the library's engine, methods and derivatives. They are no
    # part of the public interface.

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
        return value_and_gradient(self._objective, x)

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
        return vary(self._layout.pack(x).ravel(), self._objective.axes)

    def _shaped(self, x: Array) -> Array:
        return x.reshape(self._layout.shape)

    def _step(self, step: ArrayLike, x: Array) -> Array:
        step = jnp.asarray(step, x.dtype)
        return self._shaped(step) if step.ndim else step

    def _prepared(self, x: Array) -> "Problem":
        """This problem with its operator factorised."""
        return self._replace(_operator=self._operator._prepare(self._shaped(x)))

    def _cold(self, x: Array) -> PyTree:
        """The operator's warm state before its first call."""
        return self._operator._start(self._shaped(x))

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

    def _second_order(self, x: Array) -> tuple[Array, Array, Product]:
        """f(x), its gradient, and its Hessian as a product: by differences if there is no other."""
        if has_hessian(self._objective):
            return second_order(self._objective, x)
        value, gradient = self.value_and_grad(x)

        @jax.custom_batching.sequential_vmap
        def difference(objective: Closure, x: Array, gradient: Array, v: Array) -> Array:
            sizes = jnp.abs(x) + jnp.where(largest(x) > 0, self._eps**0.25 * largest(x), 1)
            length = self._eps**0.5 * divide(1.0, largest(v / sizes), 1.0)
            return (value_and_gradient(objective, x + length * v)[1] - gradient) / length

        return value, gradient, functools.partial(difference, self._objective, x, gradient)
