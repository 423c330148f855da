"""The problem as a method sees it: functions of one flat vector."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpgd._base.layout import Layout
from jaxpgd._base.module import Module, PyTree, static
from jaxpgd._contracts.operator import Penalty, cold_prox
from jaxpgd._linalg.conjugate_gradients import Product
from jaxpgd._tracing.closures import Closure
from jaxpgd._tracing.hessians import (
    differenced,
    has_hessian,
    is_reverse_only,
    second_order,
    value_and_gradient,
)
from jaxpgd._tracing.tracers import vary


def default_tol(eps: float) -> float:
    """The default tolerance for a dtype of this precision."""
    return 1e-9 if eps < 1e-10 else 1e-5


class Problem(Module):
    """Minimise f(x) + h(x) over a flat vector x. The constraint is part of h."""

    # Names with an underscore are for the library's engine, methods and derivatives. They are no
    # part of the public interface.

    _objective: Closure
    _operator: Penalty
    _layout: Layout = static()
    _has_fun: bool = static()  # false for f = 0
    _has_set: bool = static()  # whether a start has to be projected
    _quadratic: bool = static(default=False, kw_only=True)  # whether f is known to be quadratic
    _affine: bool = static(default=False, kw_only=True)  # whether f is known to be linear
    _block: int = static(default=0, kw_only=True)  # the size of the working set, if any
    # (x, gradient) -> the multipliers, where the loop does not carry them
    _multipliers: Callable[[Array, Array], PyTree] | None = dataclasses.field(
        default=None, kw_only=True
    )

    def value(self, x: Array) -> Array:
        """f(x)."""
        return self._objective(x)[0]

    def grad(self, x: Array) -> Array:
        """The gradient of f."""
        return self.value_and_grad(x)[1]

    def value_and_grad(self, x: Array) -> tuple[Array, Array]:
        """f(x) and its gradient."""
        by_differences = is_reverse_only(self._objective) and not has_hessian(self._objective)
        return (differenced if by_differences else value_and_gradient)(self._objective, x)

    def penalty(self, x: Array) -> Array:
        """h(x) for a feasible x. It is NaN if h was given by its prox alone."""
        return jnp.asarray(self._operator._value(self._shaped(x)), x.dtype)

    def prox(self, x: Array, step: ArrayLike) -> Array:
        """The proximal operator of h."""
        return cold_prox(self._operator, self._shaped(x), self._step(step, x)).ravel()

    def prox_from(self, x: Array, step: ArrayLike, warm: PyTree) -> tuple[Array, PyTree]:
        """`prox` and the next warm state, which speeds up operators that iterate."""
        result, warm = _prox_from(self._operator, self._shaped(x), self._step(step, x), warm)
        return result.ravel(), warm

    def _flat(self, x: PyTree) -> Array:
        """A variable as the flat vector that f was traced for."""
        return self._varying(self._layout.pack(x).ravel())

    def _varying(self, x: Array) -> Array:
        return vary(x, self._objective.axes)

    def _shaped(self, x: Array) -> Array:
        return x.reshape(self._layout.shape)

    def _step(self, step: ArrayLike, x: Array) -> Array:
        step = jnp.asarray(step, x.dtype)
        return self._shaped(step) if step.ndim else step

    def _prepared(self, x: Array) -> "Problem":
        """This problem with its operator factorised. Multipliers may follow x."""
        x = x[: self._layout.size]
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
        return default_tol(self._eps)

    @property
    def _entrywise(self) -> bool:
        """Whether each entry may take a step of its own size."""
        return self._operator._separable and self._operator._convex

    @property
    def _scaled(self) -> bool:
        """Whether steps differ by entry."""
        return self._entrywise or self._operator._scalable

    def _fit_steps(self, steps: Array) -> Array:
        """Steps no longer than these that the prox accepts, if the problem is `_scaled`."""
        return self._operator._fit_steps(self._shaped(steps)).ravel()

    def _second_order(self, x: Array) -> tuple[Array, Array, Product]:
        """f(x), its gradient, and its Hessian as a product: by differences if there is no other."""
        first_order = value_and_gradient if has_hessian(self._objective) else differenced
        return second_order(self._objective, x, first_order)


@jax.jit  # so that it is traced once, for the start, the steps and the tests
def _prox_from(operator: Penalty, x: Array, step: Array, warm: PyTree) -> tuple[Array, PyTree]:
    return operator._prox_from(x, step, warm)
