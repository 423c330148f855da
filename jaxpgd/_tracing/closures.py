"""Python functions as pytrees, so that what they close over can be differentiated and batched."""

import contextlib
import contextvars
import functools
import math
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpgd._base.module import Module, PyTree, static
from jaxpgd._tracing.equations import all_equations, as_one_call, frozen, without_data
from jaxpgd._tracing.inventory import Inventory
from jaxpgd._tracing.modes import AS_WRITTEN, full_precision
from jaxpgd._tracing.rebuilding import rebuild
from jaxpgd._tracing.staging import call_staging_little, current_trace
from jaxpgd._tracing.tracers import vary, varying_axes

_INPUT_AXES = contextvars.ContextVar("input_axes", default=frozenset[str]())


class TracedFunction:
    """A traced function without its data. Functions that trace alike get the same object."""

    def __init__(self, jaxpr: Any, outputs: PyTree, users: bool, escaped: bool = False) -> None:
        self.jaxpr = jaxpr
        self.treedef: Any = jax.tree.structure(outputs)
        self.shapes = outputs
        self.users = users  # whether it is a user's function, which is to stay one call
        self.escaped = escaped  # whether a custom rule closes over a value from inside the trace
        self.as_written = AS_WRITTEN.value

    @functools.cached_property
    def call(self) -> Callable[..., list[Any]]:
        """The jaxpr as one call, whose traces live as long as this object."""
        jaxpr = self.jaxpr

        def traced(*inputs: Any) -> list[Any]:
            return _evaluate(jaxpr, *inputs)

        return as_one_call(traced)

    def equations(self) -> Iterator[Any]:
        """Every equation, those of nested programs included."""
        return all_equations(self.jaxpr)

    @property
    def argument(self) -> Any:
        """The type of the last argument."""
        return self.jaxpr.invars[-1].aval

    @property
    def results(self) -> list[Any]:
        """The type of each leaf of the result."""
        return [var.aval for var in self.jaxpr.outvars]

    @functools.cached_property
    def has_refs(self) -> bool:
        """Whether the program has values that can change in place."""
        values = (var.aval for equation in self.equations() for var in equation.invars)
        return any(isinstance(aval, jax.ref.AbstractRef) for aval in values)

    @property
    def is_pure(self) -> bool:
        """Whether the program has no effects and no refs, which a `vmap` rule cannot hold."""
        return not (self.jaxpr.effects or self.has_refs)

    def widest(self) -> int:
        """The size of the largest value that the program computes."""
        values = (var.aval for equation in self.equations() for var in equation.outvars)
        return max((math.prod(getattr(aval, "shape", ())) for aval in values), default=1)


class Closure(Module):
    """A function whose leaves are all the arrays that it closed over, integer ones included."""

    data: list[Any]
    program: TracedFunction = static()

    def __call__(self, *args: PyTree) -> PyTree:
        program = self.program
        call = program.call if program.users else functools.partial(_evaluate, program.jaxpr)
        return program.treedef.unflatten(call(*self.data, *jax.tree.leaves(args)))

    def whole(self, *args: PyTree) -> PyTree:
        """This closure as one call, even if the function is the library's own."""
        results = self.program.call(*self.data, *jax.tree.leaves(args))
        return self.program.treedef.unflatten(results)

    @property
    def axes(self) -> frozenset[str]:
        """The axes of an enclosing `shard_map` along which the last argument may vary."""
        return self.program.argument.manual_axis_type.varying

    def partial(self, *args: PyTree) -> "Closure":
        """This function with its first arguments given."""
        return self._replace(data=[*self.data, *jax.tree.leaves(args)])


def _evaluate(jaxpr: Any, *given: Any) -> list[Any]:
    pairs = zip(given, [*jaxpr.constvars, *jaxpr.invars], strict=True)
    inputs, split = [vary(a, varying_axes(var.aval)) for a, var in pairs], len(jaxpr.constvars)
    with full_precision():  # for the products in JAX's derivatives of the equations
        return jax.core.eval_jaxpr(jaxpr, inputs[:split], *inputs[split:])


# A program stays here for as long as a cache, or a closure, refers to it.
_programs: weakref.WeakValueDictionary[Hashable, TracedFunction] = weakref.WeakValueDictionary()


def hoist(fun: Callable[..., PyTree], *args: PyTree) -> Closure:
    """Trace a user's `fun` once, with its custom rules, for arguments shaped like `args`."""
    with full_precision():
        traced, outputs = _trace(fun, args)
        inventory = Inventory(traced)
        if inventory.closes_over_tracers:  # which may be from the trace that has just ended
            staged: dict[int, Any] = {}
            again = functools.partial(call_staging_little, current_trace(), fun, staged=staged)
            with contextlib.suppress(NotImplementedError):  # as for a `shard_map` in `fun`
                traced, outputs = _trace(again, args)
                inventory = Inventory(traced, ended=staged)
        return _shared(traced, outputs, inventory)


def stage(work: Callable[..., PyTree], *args: PyTree, users: bool = False) -> Closure:
    """A far quicker `hoist`, for work inside a compiled solve. It may be made of the `users`.

    Their functions have been hoisted, so no array hides there or in a rule.
    """
    traced, outputs = _trace(work, args)
    return Closure(_arrays(traced.consts), TracedFunction(without_data(traced), outputs, users))


def _trace(fun: Callable[..., PyTree], args: tuple[PyTree, ...]) -> tuple[Any, PyTree]:
    if axes := _INPUT_AXES.get():
        args = jax.tree.map(lambda like: vary(jnp.zeros_like(like), axes), args)
    with full_precision():
        # A new lambda each time: JAX would reuse its trace, though what `fun` reads has changed.
        return jax.make_jaxpr(lambda *a: fun(*a), return_shape=True)(*args)


def _shared(traced: Any, outputs: PyTree, inventory: Inventory) -> Closure:
    """All the arrays of a jaxpr, and the program that it shares with others like it."""
    rebuilt = inventory.hiding or inventory.numbers
    data = _arrays(inventory.data if rebuilt else traced.consts)
    key = inventory.key, jax.tree.structure(outputs), AS_WRITTEN.value
    if (program := _programs.get(key)) is None:
        if rebuilt:
            function = rebuild(traced, inventory)
            traced = jax.make_jaxpr(function)(list(map(jax.typeof, data)), *traced.in_avals)
        jaxpr = frozen(without_data(traced))
        program = _programs[key] = TracedFunction(jaxpr, outputs, True, inventory.escaped)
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
