"""The user's function, traced once into a function of one flat vector."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpgd._base.layout import Layout, is_array
from jaxpgd._base.module import PyTree
from jaxpgd._tracing.closures import Closure, hoist
from jaxpgd._tracing.tracers import vary

_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
_TRACED = (
    "jaxpgd traces {}, so write it with jax.numpy: jnp.exp for np.exp or math.exp, "
    "jnp.where for `if`, and no float(x)."
)


def trace_objective(
    fun: Callable[..., Any] | None, args: Any, layout: Layout, has_aux: bool, axes: frozenset[str]
) -> Closure:
    """`x -> (value, aux)` for a flat x that varies along `axes` of an enclosing `shard_map`."""
    if fun is not None and not callable(fun):
        raise TypeError(
            f"fun must be a function of x, or None, but is {type(fun).__name__}. "
            "Pass the function itself, not its value."
        )
    leaves, treedef = jax.tree.flatten(args if isinstance(args, tuple) else (args,))

    def flat(floats: dict[int, Any], x: Array) -> tuple[Array, PyTree]:
        if fun is None:
            return jnp.zeros((), layout.dtype), None
        given = jax.tree.unflatten(treedef, [floats.get(i, leaf) for i, leaf in enumerate(leaves)])
        value, aux = _value_and_aux(fun(layout.widened().unpack(x), *given), has_aux)
        return jnp.asarray(value, layout.dtype), aux

    x: Any = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
    if axes:
        x = vary(jnp.zeros(x.shape, x.dtype), axes)
    # Floats are traced, so that a new value needs no new compilation, unless `fun` branches on one.
    floats = {i: leaf for i, leaf in enumerate(leaves) if _is_float(leaf)}
    floats = {i: vary(leaf, axes) for i, leaf in floats.items()}
    try:
        with contextlib.suppress(*_NEEDS_VALUES if floats else ()):
            objective = hoist(flat, floats, x).partial(floats)
            # A custom rule can close over the arguments themselves, but not over their tracers.
            if not (floats and objective.program.escaped):
                return objective
        return hoist(flat, {}, x)
    except _NEEDS_VALUES as error:
        error.add_note(_TRACED.format("fun"))
        raise
    except (TypeError, AttributeError, ValueError) as error:
        error.add_note(_how_called(layout, args))
        raise


@contextlib.contextmanager
def explaining_traces(name: str) -> Iterator[None]:
    """Add to an error which of the user's functions was being traced."""
    try:
        yield
    except _NEEDS_VALUES as error:
        error.add_note(_TRACED.format(name))
        raise
    except (TypeError, AttributeError, ValueError, IndexError) as error:
        error.add_note(
            f"jaxpgd called {name} with one argument, shaped like x. `args` go to fun alone."
        )
        raise


def _how_called(layout: Layout, args: Any) -> str:
    x = layout.treedef.unflatten(layout.shapes)
    count = len(args) if isinstance(args, tuple) else 1
    note = f"jaxpgd called fun(x, *args) with x shaped like x0, {x}, and {count} more argument(s)."
    if isinstance(x, list):
        note += " A list is a pytree, not a vector: pass jnp.array(x0)."
    if isinstance(args, list) or callable(getattr(args, "prox", None)):
        note += " args must be a tuple, and constraint= and penalty= are given by keyword."
    return note


def _is_float(leaf: Any) -> bool:
    return type(leaf) is float or (is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating))


def _value_and_aux(output: Any, has_aux: bool) -> tuple[Any, PyTree]:
    pair = isinstance(output, tuple | list) and len(output) == 2
    if has_aux and not pair:
        raise TypeError("With has_aux=True, fun must return a pair (value, aux).")
    if pair and not has_aux:
        raise TypeError("fun returned a pair. If it is (value, aux), pass has_aux=True.")
    value, aux = output if has_aux else (output, None)
    if not (is_array(value) or isinstance(value, int | float | complex)):
        raise TypeError(f"fun must return a real scalar, but returned {type(value).__name__}.")
    if np.ndim(value) != 0:
        raise ValueError(
            f"fun must return a scalar, but returned shape {np.shape(value)}. Sum the terms of one "
            "objective; for a batch of problems, apply jax.vmap to the whole solve."
        )
    if jnp.iscomplexobj(value):
        raise TypeError("fun must return a real scalar, but returned a complex one.")
    return value, aux
