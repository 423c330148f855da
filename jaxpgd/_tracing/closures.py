"""Python functions as pytrees, so that what they close over can be differentiated and batched."""

import contextlib
import contextvars
import math
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxpgd._base.module import Module, PyTree, static
from jaxpgd._tracing.equations import frozen, without_data
from jaxpgd._tracing.inventory import Inventory
from jaxpgd._tracing.modes import full_precision
from jaxpgd._tracing.rebuilding import rebuild
from jaxpgd._tracing.staging import call_staging_little, current_trace
from jaxpgd._tracing.tracers import vary, varying_axes

_INPUT_AXES = contextvars.ContextVar("input_axes", default=frozenset[str]())


class Program:
    """A traced function without its data. Functions that trace alike get the same object."""

    def __init__(self, jaxpr: Any, outputs: PyTree, escaped: bool = False) -> None:
        self.jaxpr = jaxpr
        self.treedef: Any = jax.tree.structure(outputs)
        self.shapes = outputs
        self.escaped = escaped  # whether a custom rule closes over a value from inside the trace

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
        with full_precision():  # for the products in JAX's derivatives of the equations
            outputs = jax.core.eval_jaxpr(jaxpr, inputs[:split], *inputs[split:])
        return self.program.treedef.unflatten(outputs)

    @property
    def axes(self) -> frozenset[str]:
        """The axes of an enclosing `shard_map` along which the last argument may vary."""
        return self.program.argument.manual_axis_type.varying

    def partial(self, *args: PyTree) -> "Closure":
        """This function with its first arguments given."""
        return self._replace(data=[*self.data, *jax.tree.leaves(args)])


# A program stays here for as long as one of JAX's caches, or a closure, refers to it.
_programs: weakref.WeakValueDictionary[Hashable, Program] = weakref.WeakValueDictionary()


def hoist(fun: Callable[..., PyTree], *args: PyTree) -> Closure:
    """Trace `fun` once, with its custom derivative rules, for arguments shaped like `args`."""
    closure = _separated(*_trace(fun, args))
    if closure.program.escaped:
        # If this fails, the first closure still serves wherever that rule is not needed.
        with contextlib.suppress(Exception):
            outer = current_trace()
            closure = _separated(*_trace(lambda *a: call_staging_little(outer, fun, *a), args))
    return closure


def stage(work: Callable[..., PyTree], *args: PyTree) -> Closure:
    """A far quicker `hoist`, for the library's own work inside a compiled solve.

    The user's functions in it have been hoisted, so no array hides there or in a rule.
    """
    return _as_it_is(*_trace(work, args))


def _trace(fun: Callable[..., PyTree], args: tuple[PyTree, ...]) -> tuple[Any, PyTree]:
    if axes := _INPUT_AXES.get():
        args = jax.tree.map(lambda like: vary(jnp.zeros_like(like), axes), args)
    with full_precision():
        # A new lambda each time: JAX would reuse its trace, though what `fun` reads has changed.
        return jax.make_jaxpr(lambda *a: fun(*a), return_shape=True)(*args)


def _as_it_is(traced: Any, outputs: PyTree) -> Closure:
    return Closure(_arrays(traced.consts), Program(without_data(traced), outputs))


def _separated(traced: Any, outputs: PyTree) -> Closure:
    try:
        with full_precision():
            return _shared(traced, outputs)
    except Exception:  # JAX has changed its jaxprs: this one is compiled afresh
        return _as_it_is(traced, outputs)


def _shared(traced: Any, outputs: PyTree) -> Closure:
    """All the arrays of a jaxpr, and the program that it shares with others like it."""
    inventory = Inventory(traced)
    data = _arrays(inventory.data if inventory.hiding else traced.consts)
    key = inventory.key, jax.tree.structure(outputs)
    if (program := _programs.get(key)) is None:
        if inventory.hiding:
            function = rebuild(traced, inventory)
            traced = jax.make_jaxpr(function)(list(map(jax.typeof, data)), *traced.in_avals)
        jaxpr = frozen(without_data(traced))
        program = _programs[key] = Program(jaxpr, outputs, inventory.escaped)
    return Closure(data, program)


def _arrays(constants: list[Any]) -> list[Any]:
    return [jnp.asarray(c) if isinstance(c, np.ndarray) else c for c in constants]


@contextlib.contextmanager
def varying_inputs(axes: frozenset[str]) -> Iterator[None]:
    """Have `hoist` trace for arguments that vary along these axes of an enclosing `shard_map`."""
    token = _INPUT_AXES.set(axes)
    try:
        yield
    finally:
        _INPUT_AXES.reset(token)
