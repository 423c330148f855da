"""The rules of `custom_jvp` and `custom_vjp` calls: as jaxprs, and as calls with no closure.

JAX keeps a rule as a Python function and traces it when a derivative is first taken. Until then
nothing shows what it computes or what it closes over.
"""

import weakref
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.interpreters import ad

from jaxpgd._tracing.derivative_rules import custom_jvp
from jaxpgd._tracing.equations import binder, opened

# From the arrays that a program closed over, and operands, to a list of results.
Function: TypeAlias = Callable[..., list[Any]]

# The parameter in which each kind of call holds its rule.
RULE = {"custom_jvp_call": "jvp_jaxpr_fun", "custom_vjp_call": "fwd_jaxpr_thunk"}

_traced: weakref.WeakKeyDictionary[Any, list[Any]] = weakref.WeakKeyDictionary()


def trace_rule(equation: Any) -> list[Any]:
    """The jaxpr of a JVP rule, or those of the two passes of a VJP rule.

    A call inside a jitted function is the same each time, and its rule is traced once.
    """
    thunk = equation.params[RULE[equation.primitive.name]].f
    if thunk not in _traced:
        floats = _inexact([var.aval for var in equation.invars])
        trace = _trace_jvp if equation.primitive.name == "custom_jvp_call" else _trace_vjp
        _traced[thunk] = trace(equation, [i for i in floats if i >= equation.params["num_consts"]])
    return _traced[thunk]


def _read(closed: Any) -> list[bool]:
    """Whether a jaxpr has a use for each of its arguments."""
    jaxpr = opened(closed)[0]
    used = {id(var) for equation in jaxpr.eqns for var in equation.invars}
    return [id(var) in used or any(var is out for out in jaxpr.outvars) for var in jaxpr.invars]


def _inexact(types: Sequence[Any]) -> list[int]:
    return [i for i, aval in enumerate(types) if jnp.issubdtype(aval.dtype, jnp.inexact)]


def _restricted(
    function: Function, operands: Sequence[Any], moving: list[int], floats: list[int]
) -> tuple[Callable[..., Any], list[Any]]:
    """A function from the `moving` operands to the float results and all of them, and its point."""

    def restricted(*values: Any) -> tuple[list[Any], list[Any]]:
        changed = dict(zip(moving, values, strict=True))
        results = function(*(changed.get(i, a) for i, a in enumerate(operands)))
        return [results[i] for i in floats], results

    return restricted, [operands[i] for i in moving]


def _trace_jvp(equation: Any, moving: list[int]) -> list[Any]:
    types = [var.aval for var in equation.invars]
    floats = _inexact([var.aval for var in equation.outvars])

    def rule(operands: list[Any], tangents: list[Any]) -> Any:
        call, at = _restricted(binder(equation), operands, moving, floats)
        _, changes, results = jax.jvp(call, at, tangents, has_aux=True)
        return results, changes

    return [jax.make_jaxpr(rule)(types, [types[i].to_tangent_aval() for i in moving])]


def _trace_vjp(equation: Any, moving: list[int]) -> list[Any]:
    results = [var.aval for var in equation.outvars]
    floats = _inexact(results)
    structures: list[Any] = []

    def forward(operands: list[Any]) -> Any:
        call, at = _restricted(binder(equation), operands, moving, floats)
        _, pull_back, outputs = jax.vjp(call, *at, has_aux=True)
        structures.append(jax.tree.structure(pull_back))
        return outputs, jax.tree.leaves(pull_back)

    try:
        first = jax.make_jaxpr(forward)([var.aval for var in equation.invars])
    except Exception:  # JAX's for an operand that the body closed over has no public class.
        if len(moving) < 2:
            raise
        return _trace_vjp(equation, moving[1:])
    backward = lambda saved, cotangents: structures[0].unflatten(saved)(cotangents)
    cotangents = [results[i].to_ct_aval() for i in floats]
    return [first, jax.make_jaxpr(backward)(first.out_avals[len(results) :], cotangents)]


class Call:
    """A custom call whose body and rule get what they closed over as an argument.

    A rule says nothing of the values that the body closed over, so the body gives the derivative
    in those. If JAX cannot differentiate the body, that derivative is NaN.
    """

    def __init__(self, equation: Any, body: Function, rule: list[Function], traced: Any) -> None:
        self.body, self.rule = body, rule
        self.reverse = equation.primitive.name == "custom_vjp_call"
        self.count, self.arity = len(equation.outvars), len(equation.invars)
        floats = _inexact([var.aval for var in equation.invars])
        moving = len(traced[1].out_avals) if self.reverse else len(traced[0].in_avals) - self.arity
        self.moving = floats[len(floats) - moving :]
        # The operands that the body closed over come first, but a call that is traced again no
        # longer counts them. Its rule computes the result too, and so reads all the others.
        by_body, by_rule = _read(equation.params["call_jaxpr"]), _read(traced[0])
        self.closed = [i for i in floats if i not in self.moving or by_body[i] > by_rule[i]]
        self.floats = _inexact([var.aval for var in equation.outvars])

    def __call__(self, data: list[Any], *operands: Any) -> list[Any]:
        body = lambda data, operands: self.body(data, *operands)
        if self.reverse:
            call: Any = jax.custom_vjp(body)
            call.defvjp(self._forward, self._backward, symbolic_zeros=True)
        else:
            call = custom_jvp(body)
            call.defjvp(self._jvp, symbolic_zeros=True)
        return call(data, list(operands))

    def _jvp(self, primals: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
        (data, operands), tangents = primals, tangents[1]
        if any(not _is_zero(tangents[i]) for i in self.moving):
            found = self.rule[0](data, *operands, *(_dense(tangents[i]) for i in self.moving))
            results, changes = found[: self.count], found[self.count :]
        else:
            results = self(data, *operands)
            changes = [jnp.zeros_like(results[i]) for i in self.floats]
        if closed := [i for i in self.closed if not _is_zero(tangents[i])]:
            body, at = self._in_closed(data, operands, closed, results)
            more = jax.jvp(body, at, [tangents[i] for i in closed])[1]
            changes = list(map(jnp.add, changes, more))
        every = [np.zeros(np.shape(result), jax.dtypes.float0) for result in results]
        for i, change in zip(self.floats, changes, strict=True):
            every[i] = change
        return results, every

    def _forward(self, data: Any, operands: Any) -> tuple[list[Any], Any]:
        closed = dict.fromkeys(i for i in self.closed if operands[i].perturbed)
        data, operands = [a.value for a in data], [a.value for a in operands]
        found = self.rule[0](data, *operands)
        results, saved = found[: self.count], found[self.count :]
        return results, (data, saved, closed, (operands, results) if closed else None)

    def _backward(self, residuals: Any, cotangents: Any) -> tuple[None, list[Any]]:
        data, saved, closed, point = residuals
        cotangents = [_dense(cotangents[i]) for i in self.floats]
        found = dict(zip(self.moving, self.rule[1](data, *saved, *cotangents), strict=True))
        if closed:
            body, at = self._in_closed(data, point[0], list(closed), point[1])
            found.update(zip(closed, jax.vjp(body, *at)[1](cotangents), strict=True))
        return None, [found.get(i) for i in range(self.arity)]

    def _in_closed(
        self, data: list[Any], operands: list[Any], closed: list[int], results: list[Any]
    ) -> tuple[Callable[..., list[Any]], list[Any]]:
        """The body's float results as a function of the operands in `closed`, and their values."""
        both, at = _restricted(lambda *a: self.body(data, *a), operands, closed, self.floats)
        body = lambda *values: both(*values)[0]
        try:
            jax.eval_shape(lambda *values: jax.jvp(body, values, values), *at)
        except (ValueError, TypeError, NotImplementedError):
            unknown = lambda values: sum(jnp.sum(value) for value in values) * jnp.nan
            like = [results[i] for i in self.floats]
            return lambda *values: [jnp.full_like(a, unknown(values)) for a in like], at
        return body, at


def _dense(tangent: Any) -> Any:
    return ad.zeros_like_aval(tangent.aval) if _is_zero(tangent) else tangent


def _is_zero(tangent: Any) -> bool:
    return type(tangent) is SymbolicZero
