"""What the calculus rules have in common."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxpgd._base.module import PyTree
from jaxpgd._contracts.operator import Penalty, Set, cold_prox
from jaxpgd._contracts.plain_functions import as_penalty
from jaxpgd._tracing.derivative_rules import custom_jvp


class Rule(Penalty):
    """An operator whose prox is one call of the prox of `op`, with the same warm state."""

    op: Penalty

    @property
    def _separable(self) -> bool:
        return self.op._separable

    @property
    def _restricts(self) -> bool:
        own_domain = type(self)._contains is not Rule._contains
        return isinstance(self, Set) or own_domain or self.op._restricts

    def _evened(self, values: Array, by: Callable[[Array], Array]) -> Array:
        return self.op._evened(values, by)

    def _inner(self, x: Array) -> Array:
        """The point at which `op` is evaluated."""
        return x

    def _start(self, x: Array) -> PyTree:
        return self.op._start(self._inner(x))

    def _empty(self, warm: PyTree) -> Array:
        return self.op._empty(warm)

    def _prox(self, x: Array, step: Array) -> Array:
        return cold_prox(self, x, step)

    def _value(self, x: Array) -> Array:
        return self.op._value(self._inner(x))

    def _contains(self, x: Array, tol: Array) -> Array:
        return self.op._contains(self._inner(x), tol)


def keep_kind(penalty: type[Penalty], as_set: type[Penalty], op: Any, *args: Any) -> Any:
    """`penalty(op, *args)`, or its twin `as_set` if `op` is a set."""
    op = as_penalty(op, "op")
    make: Callable[..., Penalty] = as_set if isinstance(op, Set) else penalty
    return make(op, *args)


def check_uniform(rule: Rule, value: Array, name: str) -> None:
    """Raise if a parameter that changes the step differs by entry, and the step cannot."""
    if np.ndim(value) > 0 and not rule._separable:
        raise ValueError(
            f"{name} must be one number, because its operator does not act entry by entry, but "
            f"has shape {np.shape(value)}."
        )


@functools.partial(custom_jvp, nondiff_argnums=(0, 1))
def optimum(
    cost: Callable[..., Array], solve: Callable[..., Array], op: Penalty, *at: Array
) -> Array:
    """`cost(op, z, *at)` at its optimum `z = solve(op, *at)`.

    The derivative in `at` holds z fixed (Danskin's theorem), so it is exact even where z has a
    kink. The parameters of `op` may move the domain, so their derivative goes through z.
    """
    return cost(op, solve(op, *at), *at)


@functools.partial(optimum.defjvp, symbolic_zeros=True)
def _optimum_jvp(cost: Any, solve: Any, primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    op, *at = primals
    moves = any(type(t) is not SymbolicZero for t in jax.tree.leaves(tangents[0]))
    dop, *dat = jax.tree.map(_dense, primals, tangents)
    change = jax.jvp(functools.partial(cost, op, solve(op, *at)), at, dat)[1]
    # Without this term, the Hessian in `at` needs only the first derivative of the prox.
    if moves:
        change += jax.jvp(lambda op: cost(op, solve(op, *at), *at), (op,), (dop,))[1]
    return optimum(cost, solve, op, *at), change


def _dense(primal: Array, tangent: Any) -> Any:
    if type(tangent) is not SymbolicZero:
        return tangent
    floating = tangent.dtype != jax.dtypes.float0
    return jnp.zeros_like(primal) if floating else np.zeros(tangent.shape, tangent.dtype)
