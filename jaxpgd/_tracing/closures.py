"""Python functions as pytrees, so that what they close over can be differentiated and batched."""

import contextlib
import contextvars
import math
import os
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxpgd._base.module import Module, PyTree, static
from jaxpgd._tracing.tracers import vary, varying_axes

_INPUT_AXES = contextvars.ContextVar("input_axes", default=frozenset[str]())


class Program:
    """A traced function without its data. Equal programs share one compilation."""

    def __init__(self, jaxpr: Any, outputs: PyTree) -> None:
        self.jaxpr = jaxpr
        self.treedef: Any = jax.tree.structure(outputs)
        self.shapes = outputs
        self._key = (_describe(jaxpr), self.treedef)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._key == other._key)

    def equations(self) -> Iterator[Any]:
        """Every equation, those of nested programs included."""
        pending = [self.jaxpr]
        while pending:
            jaxpr = pending.pop()
            yield from jaxpr.eqns
            pending.extend(core.subjaxprs(jaxpr))

    @property
    def argument(self) -> Any:
        """The type of the last argument."""
        return self.jaxpr.invars[-1].aval

    @property
    def results(self) -> list[Any]:
        """The type of each leaf of the result."""
        return [var.aval for var in self.jaxpr.outvars]

    def widest(self) -> int:
        """The size of the largest value that the program computes."""
        values = (var.aval for equation in self.equations() for var in equation.outvars)
        return max((math.prod(getattr(aval, "shape", ())) for aval in values), default=1)


class Closure(Module):
    """A function whose leaves are all the arrays that it closed over, integer ones included."""

    data: list[Any]
    program: Program = static()

    def __call__(self, *args: PyTree) -> PyTree:
        jaxpr = self.program.jaxpr
        pairs = zip(
            [*self.data, *jax.tree.leaves(args)], [*jaxpr.constvars, *jaxpr.invars], strict=True
        )
        inputs, split = [vary(a, varying_axes(var.aval)) for a, var in pairs], len(jaxpr.constvars)
        outputs = jax.core.eval_jaxpr(jaxpr, inputs[:split], *inputs[split:])
        return self.program.treedef.unflatten(outputs)

    @property
    def axes(self) -> frozenset[str]:
        """The axes of an enclosing `shard_map` along which the last argument may vary."""
        return self.program.argument.manual_axis_type.varying

    def partial(self, *args: PyTree) -> "Closure":
        """This function with its first arguments given."""
        return self._replace(data=[*self.data, *jax.tree.leaves(args)])


def hoist(fun: Callable[..., PyTree], *args: PyTree) -> Closure:
    """Trace `fun` once, for arguments shaped like `args`."""
    if axes := _INPUT_AXES.get():
        args = jax.tree.map(lambda like: vary(jnp.zeros_like(like), axes), args)
    # A new lambda each time: JAX would reuse its trace of `fun`, though what it reads has changed.
    traced, outputs = jax.make_jaxpr(lambda *a: fun(*a), return_shape=True)(*args)
    data = [jnp.asarray(c) if isinstance(c, np.ndarray) else c for c in traced.consts]
    return Closure(data, Program(_without_data(traced), outputs))


@contextlib.contextmanager
def varying_inputs(axes: frozenset[str]) -> Iterator[None]:
    """Have `hoist` trace for arguments that vary along these axes of an enclosing `shard_map`."""
    token = _INPUT_AXES.set(axes)
    try:
        yield
    finally:
        _INPUT_AXES.reset(token)


def _without_data(traced: Any) -> Any:
    """The jaxpr alone: a cached program must not keep its first caller's arrays alive."""
    jaxpr = traced.jaxpr
    if jaxpr is not traced:
        return jaxpr
    return jaxpr.replace(consts=[None] * len(traced.consts))


def _describe(jaxpr: Any) -> Hashable:
    """A key that two jaxprs share only if they compute the same thing."""
    names: dict[Any, int] = {}

    def name(var: Any) -> Hashable:
        if isinstance(var, core.Literal):
            return var.aval, np.asarray(var.val).tobytes()
        return var.aval, names.setdefault(var, len(names))

    inputs = tuple(map(name, (*jaxpr.constvars, *jaxpr.invars)))
    equations = tuple(
        (e.primitive, tuple(map(name, (*e.invars, *e.outvars))), _setting(tuple(e.params.items())))
        for e in jaxpr.eqns
    )
    return len(jaxpr.constvars), inputs, equations, tuple(map(name, jaxpr.outvars))


def _setting(value: Any) -> Hashable:
    if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
        constants = tuple(_Same(c) for c in getattr(value, "consts", ()))
        return _describe(getattr(value, "jaxpr", value)), constants
    if isinstance(value, tuple | list):
        return type(value), tuple(map(_setting, value))
    # Derivative rules are wrapped anew on each trace. JAX's own close over nothing, so their
    # place in the source identifies them. Anyone else's must be the same object.
    source = getattr(getattr(value, "debug_info", None), "func_src_info", None)
    if isinstance(source, str) and _JAX_SOURCE in source:
        return source
    try:
        hash(value)
    except TypeError:
        return _Same(value)
    return value


_JAX_SOURCE = os.path.dirname(jax.__file__) + os.sep


class _Same:
    """Compares by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value
