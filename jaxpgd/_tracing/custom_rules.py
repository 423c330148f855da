"""The rules of `custom_jvp` and `custom_vjp` calls: as jaxprs, and as calls with no closure.

JAX keeps a rule as a Python function and traces it when a derivative is first taken. Until then
nothing shows what it computes or what it closes over.
"""

import os
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.interpreters import ad

from jaxpgd._tracing.derivative_rules import custom_jvp
from jaxpgd._tracing.equations import JAX, LIBRARY, binder

# From the arrays that a program closed over, and operands, to a list of results.
Function: TypeAlias = Callable[..., list[Any]]

# The parameter in which each kind of call holds its rule.
RULE = {"custom_jvp_call": "jvp_jaxpr_fun", "custom_vjp_call": "fwd_jaxpr_thunk"}

# The variables through which JAX's wrappers of a rule refer to what they wrap.
_WRAPPED = ("fn", "jvp", "fwd", *RULE.values())

# JAX's rules in these files read nothing but their arguments, and leave no matrix product at the
# default precision.
_ELEMENTARY = tuple(
    f"{module.replace('.', os.sep)}.py"
    for module in ("nn.functions", "scipy.special", "lax.other", "numpy.ufuncs", "numpy.linalg")
)

_traced: weakref.WeakKeyDictionary[Any, list[Any]] = weakref.WeakKeyDictionary()


def _wrappers(equation: Any) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Each function from the call's rule inwards, with its cells if it is one of JAX's."""
    function = equation.params[RULE[equation.primitive.name]]
    while function is not None:
        function, cells = getattr(function, "f", function), {}
        if _file(function).startswith(JAX):
            names = function.__code__.co_freevars
            cells = dict(zip(names, function.__closure__ or (), strict=True))
        yield function, cells
        function = next((cells[name].cell_contents for name in _WRAPPED if name in cells), None)


def sources(equation: Any) -> tuple[Any, ...]:
    """The Python functions that were given as the rule, or else a wrapper of them."""
    *_, (function, cells) = _wrappers(equation)
    return tuple(filter(None, cells["jvps"].cell_contents)) if "jvps" in cells else (function,)


def closed_count(equation: Any) -> int:
    """How many operands the body closed over. Once a call is traced again, only a wrapper knows."""
    cells = [cells["num_consts"] for _, cells in _wrappers(equation) if "num_consts" in cells]
    return equation.params["num_consts"] + sum(cell.cell_contents for cell in cells)


def is_elementary(functions: tuple[Any, ...]) -> bool:
    """Whether the rule is that of a function such as `relu` or `xlogy`, known without tracing."""
    own = lambda f: _file(f).startswith(JAX) and _file(f).endswith(_ELEMENTARY)
    return bool(functions) and all(own(f) and not f.__closure__ for f in functions)


def is_left_alone(equation: Any, functions: tuple[Any, ...]) -> bool:
    """Whether it is jaxpgd's rule or `odeint`'s, which are slow to trace and hide no tracer."""
    if any(_file(f).startswith(LIBRARY) for f in functions):
        return True
    own = all(_file(f).startswith(JAX) and not f.__closure__ for f in functions)
    return own and equation.primitive.name == "custom_vjp_call"


def _file(function: Any) -> str:
    return getattr(getattr(function, "__code__", None), "co_filename", "")


def trace_rule(equation: Any) -> list[Any]:
    """The jaxpr of a JVP rule, or those of the two passes of a VJP rule.

    A call inside a jitted function is the same each time, and its rule is traced once.
    """
    name = equation.primitive.name
    thunk = equation.params[RULE[name]].f
    if thunk not in _traced:
        _traced[thunk] = (_trace_jvp if name == "custom_jvp_call" else _trace_vjp)(equation)
    return _traced[thunk]


def _moving(equation: Any) -> list[int]:
    """The operands that the rule differentiates in. Those that the body closed over come first."""
    types = [var.aval for var in equation.invars]
    return [i for i in _inexact(types) if i >= closed_count(equation)]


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


def _trace_jvp(equation: Any) -> list[Any]:
    types, moving = [var.aval for var in equation.invars], _moving(equation)
    floats = _inexact([var.aval for var in equation.outvars])

    def rule(operands: list[Any], tangents: list[Any]) -> Any:
        call, at = _restricted(binder(equation), operands, moving, floats)
        _, changes, results = jax.jvp(call, at, tangents, has_aux=True)
        return results, changes

    return [jax.make_jaxpr(rule)(types, [types[i].to_tangent_aval() for i in moving])]


def _trace_vjp(equation: Any) -> list[Any]:
    results = [var.aval for var in equation.outvars]
    floats = _inexact(results)
    structures: list[Any] = []

    def forward(operands: list[Any]) -> Any:
        call, at = _restricted(binder(equation), operands, _moving(equation), floats)
        _, pull_back, outputs = jax.vjp(call, *at, has_aux=True)
        structures.append(jax.tree.structure(pull_back))
        return outputs, jax.tree.leaves(pull_back)

    first = jax.make_jaxpr(forward)([var.aval for var in equation.invars])
    backward = lambda saved, cotangents: structures[0].unflatten(saved)(cotangents)
    cotangents = [results[i].to_ct_aval() for i in floats]
    return [first, jax.make_jaxpr(backward)(first.out_avals[len(results) :], cotangents)]


class Call:
    """A custom call whose body and rule get what they closed over as an argument.

    A rule says nothing of the values that the body closed over, so the body gives the derivative
    in those. If JAX cannot differentiate the body, that derivative is NaN.
    """

    def __init__(self, equation: Any, body: Function, rule: list[Function]) -> None:
        self.body, self.rule = body, rule
        self.reverse = equation.primitive.name == "custom_vjp_call"
        self.count, self.arity = len(equation.outvars), len(equation.invars)
        self.moving = _moving(equation)
        self.closed = _inexact([v.aval for v in equation.invars[: closed_count(equation)]])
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
