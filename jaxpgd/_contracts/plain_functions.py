"""Plain functions as operators."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpgd._base.layout import Layout
from jaxpgd._base.module import PyTree, static
from jaxpgd._contracts.operator import Penalty, Set
from jaxpgd._contracts.traits import Trait
from jaxpgd._tracing.closures import Closure, hoist


def as_set(value: Any, name: str) -> Set:
    """`value` as a set: one already, or a function x -> x that projects."""
    _reject_class(value, name)
    if isinstance(value, Set):
        return value
    if isinstance(value, Penalty):
        raise TypeError(
            f"{name} must be a set, but {type(value).__name__} is a penalty. Pass it as penalty=."
        )
    if not callable(value):
        raise TypeError(
            f"{name} must be a set from jaxpgd.sets or a function x -> x that projects, but is "
            f"{value!r}. For bounds use sets.Box(lower, upper), for several sets "
            "a list of them, and for a set on each part of a pytree jaxpgd.per_leaf."
        )
    _require_arguments(
        value, 1, f"A function given as {name} must take x alone: lambda x: project(x, ...)."
    )
    return Projection(value)


def as_penalty(value: Any, name: str) -> Penalty:
    """`value` as a penalty: one already, or a function (x, step) -> x."""
    _reject_class(value, name)
    if isinstance(value, Penalty):
        return value
    if not callable(value):
        raise TypeError(
            f"{name} must be a penalty from jaxpgd.penalties, such as penalties.L1(weight), or a "
            f"function (x, step) -> x, but is {value!r}."
        )
    advice = (
        "take (x, step) and return the prox. Add a smooth term to fun, or use jaxpgd.penalties."
    )
    _require_arguments(value, 2, f"A function given as {name} must {advice}")
    return Prox(value)


def _require_arguments(function: Callable[..., Any], count: int, message: str) -> None:
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError as error:
        raise TypeError(f"{message} It cannot be called so: {error}.") from None
    except ValueError:  # it has no signature
        pass


def _reject_class(value: Any, name: str) -> None:
    if isinstance(value, type):
        raise TypeError(
            f"{name} is the class {value.__name__}, not an instance. Write {value.__name__}(...)."
        )


class Projection(Set):
    """The set that a function projects onto."""

    function: Callable[[PyTree], PyTree] = static()

    _traits = Trait.OPAQUE

    def _bind(self, layout: Layout) -> Penalty:
        return _TracedProjection(_trace(lambda x, step: self.function(x), layout, "projection"))


class Prox(Penalty):
    """The penalty that a function is the proximal operator of. Its value is unknown."""

    function: Callable[[PyTree, Array], PyTree] = static()

    _traits = Trait.OPAQUE | Trait.VALUELESS

    def _bind(self, layout: Layout) -> Penalty:
        return _TracedProx(_trace(self.function, layout, "prox"))


class _TracedProx(Penalty):
    closure: Closure

    # Nothing is known of the function, so a solver must not assume convexity.
    _convex = False

    def __post_init__(self) -> None:
        """The closure's leaves keep their own dtypes."""

    def _prox(self, x: Array, step: Array) -> Array:
        return self.closure(x, jnp.asarray(step, x.dtype))

    def _value(self, x: Array) -> Array:
        return jnp.full((), jnp.nan, x.dtype)


class _TracedProjection(_TracedProx, Set):
    def _value(self, x: Array) -> Array:
        return Set._value(self, x)


def _trace(function: Callable[[PyTree, Array], PyTree], layout: Layout, what: str) -> Closure:
    wide = layout.widened()

    def packed(x: Array, step: Array) -> Array:
        result = function(wide.unpack(x), step)
        leaves, treedef = jax.tree.flatten(result)
        if treedef != layout.treedef or tuple(map(np.shape, leaves)) != layout.shapes:
            expected = layout.treedef.unflatten(layout.shapes)
            raise ValueError(
                f"The {what} function must return a point shaped like x, {expected}, but returned "
                f"{jax.tree.map(np.shape, result)}. It gives the new point, not a constraint's "
                "or a penalty's value. For fun(x) <= 0, write sets.Inequality(fun)."
            )
        if any(jnp.result_type(leaf) == np.bool_ for leaf in leaves):
            raise TypeError(
                f"The {what} function must return the new point, but returned booleans. A "
                "condition such as x >= 0 is written as a set: sets.NonNegative(), sets.Box(...)."
            )
        return layout.pack(result)

    spec = lambda shape: jax.ShapeDtypeStruct(shape, layout.dtype)
    return hoist(packed, spec(layout.shape), spec(()))
