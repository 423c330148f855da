"""Reading, copying and evaluating the equations of a jaxpr."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core


def is_jaxpr(value: Any) -> bool:
    """Whether `value` is a jaxpr, with or without constants."""
    return isinstance(value, (core.ClosedJaxpr, core.Jaxpr))


def opened(jaxpr: Any) -> tuple[Any, list[Any]]:
    """The equations' holder and the constants, which are one object in some versions of JAX."""
    return getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", [])


def without_data(traced: Any) -> Any:
    """The jaxpr alone: a cached program must not keep its first caller's arrays alive."""
    jaxpr = traced.jaxpr
    if jaxpr is not traced:
        return jaxpr
    return jaxpr.replace(consts=[None] * len(traced.consts))


def all_equations(closed: Any) -> Iterator[Any]:
    """Every equation of a jaxpr, those of nested ones included."""
    pending = [opened(closed)[0]]
    while pending:
        jaxpr = pending.pop()
        yield from jaxpr.eqns
        pending.extend(core.subjaxprs(jaxpr))


def as_one_call(function: Callable[..., Any], static: tuple[int, ...] = ()) -> Any:
    """A new `jit` of a function that gets all its arrays as arguments, marked for `is_one_call`.

    The mark is an option that JAX's own functions do not use, and that derivatives and batches of
    the call inherit. Inside another program it has no effect.
    """
    own = functools.wraps(function)(lambda *args: function(*args))
    return jax.jit(own, static_argnums=static, keep_unused=True)


def is_one_call(equation: Any) -> bool:
    """Whether this call is to be taken whole: a user's function, or one of the library's solves."""
    marked = equation.primitive.name == "jit" and equation.params["keep_unused"]
    return marked and not opened(equation.params["jaxpr"])[1]


def binder(equation: Any) -> Callable[..., list[Any]]:
    """The equation as a function from its operands to the list of its results."""
    return functools.partial(_bind, equation.primitive, equation.params, equation.ctx)


def _bind(primitive: Any, params: dict[str, Any], context: Any, *operands: Any) -> list[Any]:
    with context.manager:
        results = primitive.bind(*operands, **primitive.get_bind_params(params))
    return list(results) if primitive.multiple_results else [results]


def frozen(value: Any) -> Any:
    """A jaxpr, or a part of one, with its own copy of each NumPy array. JAX keeps views of them.

    A part that has no such array is returned itself, so that JAX's caches still know it.
    """
    if isinstance(value, np.ndarray):
        # A weak type comes from a Python number, which cannot change.
        return value if jax.typeof(value).weak_type else _copied(value)
    if isinstance(value, core.Literal):
        number = frozen(value.val)
        return value if number is value.val else core.Literal(number, value.aval)
    if isinstance(value, (tuple, list)):
        items = [frozen(item) for item in value]
        if all(new is old for new, old in zip(items, value, strict=True)):
            return value
        return getattr(value, "_make", type(value))(items)
    if isinstance(value, core.JaxprEqn):
        old = value.invars, [] if is_one_call(value) else list(value.params.values())
        if (new := frozen(old)) is old:
            return value
        params = value.params | dict(zip(value.params, new[1], strict=False))
        return value.replace(invars=new[0], params=params)
    return _frozen_jaxpr(value) if is_jaxpr(value) else value


def _frozen_jaxpr(value: Any) -> Any:
    jaxpr, constants = opened(value)
    old = jaxpr.eqns, jaxpr.outvars, constants
    if (new := frozen(old)) is old:
        return value
    jaxpr = jaxpr.replace(eqns=new[0], outvars=new[1], debug_info=jaxpr.debug_info)
    return core.ClosedJaxpr(jaxpr, new[2]) if isinstance(value, core.ClosedJaxpr) else jaxpr


def _copied(array: np.ndarray) -> np.ndarray:
    """JAX's subclass of `ndarray` keeps a 64-bit dtype in 32-bit mode, so the copy has it too."""
    copy = np.array(array)
    return copy if type(array) is np.ndarray else type(array)(copy)
