"""What the engine and the calculus ask of a penalty or a set.

A subclass declares its parameters and writes formulas on one float array: x itself, or the joined
leaves of a pytree. Every hook has a default, and `Penalty` lists them in four groups.

| Group | Hooks | Written by |
|---|---|---|
| Formulas | `_prox` or `_project`, `_value`, `_requirements` | Anyone; these are public |
| | `_contains`, `_magnitude`, `_entropic`, `_linear`, `_fit_steps` | The library |
| | `_conic`, `_shortcut`, `_among`, `_evened` | The library |
| Facts | `_convex`, `_separable` | Anyone; these are public |
| | `_scalable`, `_rescalable`, `_iterative`, `_restricts`, `_geometry`, `_traits` | The library |
| Stages | `_bind`, `_prepare`, `_start`, `_prox_from` | The library |
| Checks | `_valid`, `_empty` | The library |

Before a formula runs, an operator goes through the stages:

1. `_bind(layout)` fits the parameters to x and raises on wrong shapes, in Python.
2. `_prepare(x)` does the work that depends on the parameters alone, such as a factorisation.
3. `_start(x)` makes the first warm state, which each `_prox_from` hands to the next.

`minimize` goes through them once per solve, and `prox` and `project` once per call.
"""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar, NoReturn, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpgd._base import parameters
from jaxpgd._base.layout import Layout, real
from jaxpgd._base.module import Module, PyTree, fields
from jaxpgd._contracts.cones import Gaps
from jaxpgd._contracts.traits import LinearForm, Trait
from jaxpgd._linalg.reductions import all_of
from jaxpgd._linalg.scaling import LONG
from jaxpgd._linalg.vectors import largest
from jaxpgd._tracing.cache import compiled
from jaxpgd._tracing.closures import varying_inputs
from jaxpgd._tracing.control_flow import Shortcut
from jaxpgd._tracing.modes import own_code
from jaxpgd._tracing.tracers import is_concrete, is_placed, mesh_of, varying_axes

Requirements: TypeAlias = Iterable[tuple[Any, str]]

# What `_entropic` is given for the logarithm of zero: finite, so that no difference is NaN.
LOG_ZERO = -1e30


class Penalty(Module):
    """A function h with a proximal operator. Subclass it and write `_prox` and `_value`.

    >>> class Linear(Penalty):
    ...     slope: float = jaxpgd.entrywise()
    ...     def _prox(self, x, step):
    ...         return x - step * self.slope
    ...     def _value(self, x):
    ...         return jnp.sum(self.slope * x)
    >>> Linear(2.0).prox(jnp.array([1.0, 3.0]), 0.5)
    Array([0., 2.], dtype=float32)
    """

    def prox(self, x: PyTree, step: ArrayLike = 1.0) -> PyTree:
        """The minimiser over z of `step * h(z) + |z - x|^2 / 2`."""
        if np.ndim(real(step, "step")) != 0:
            raise ValueError(f"step must be one number, but has shape {np.shape(step)}.")
        if is_concrete(step) and not np.asarray(step) >= 0:
            raise ValueError(f"step must not be negative, but is {step}.")
        layout = Layout.of(x)
        with mesh_of((self, x, step)):
            return _prox(_bound(self, layout, (x, step)), layout, x, step)

    def value(self, x: PyTree) -> Array:
        """h(x), which is infinite outside the domain of h."""
        layout = Layout.of(x)
        with mesh_of((self, x)):
            return _value(_bound(self, layout, x), layout, x)

    def __add__(self, other: "Penalty") -> "Penalty":
        """The sum of two penalties. Its prox is a formula where one is known, or else iterative."""
        if not isinstance(other, Penalty):
            return NotImplemented
        if isinstance(self, Set) and isinstance(other, Set):
            raise TypeError("Two sets can't be added. For both at once, use sets.Intersection.")
        return sum_of(self, other)

    def __radd__(self, other: int) -> "Penalty":
        """Lets the built-in `sum`, which starts from 0, add penalties."""
        return self if type(other) is int and other == 0 else NotImplemented

    def __mul__(self, weight: Any) -> NoReturn:
        raise TypeError("Give a penalty its weight when you make it, or use jaxpgd.calculus.scale.")

    __rmul__ = __mul__

    def __and__(self, other: Any) -> NoReturn:
        raise TypeError("For several sets at once, use sets.Intersection(*sets).")

    def __call__(self, *args: Any, **kwargs: Any) -> NoReturn:
        use = (
            ".project(x) or .contains(x)"
            if isinstance(self, Set)
            else ".prox(x, step) or .value(x)"
        )
        raise TypeError(f"{type(self).__name__} is not a function. Call its {use}.")

    # The formulas.

    def _prox(self, x: Array, step: Array) -> Array:
        """The proximal operator, for any step >= 0."""
        raise NotImplementedError(f"{type(self).__name__} must define _prox(self, x, step).")

    def _value(self, x: Array) -> Array:
        """h(x) for an x in its domain."""
        raise NotImplementedError(f"{type(self).__name__} must define _value(self, x).")

    def _contains(self, x: Array, tol: Array) -> Array:
        """Whether x is within `tol` of the domain, in every entry."""
        return jnp.array(True)

    def _requirements(self) -> Requirements:
        """Pairs of a condition on the parameters and the message to give where it is false.

        Concrete parameters are checked on construction and raise; traced ones make results NaN.
        """
        return ()

    def _magnitude(self) -> ArrayLike:
        """The size of the parameters that have the units of x, which bounds rounding errors."""
        sizes: list[Any] = [0.0, *(part._magnitude() for part in self._parts())]
        return functools.reduce(jnp.maximum, sizes)

    def _entropic(self, log_x: Array) -> Array:
        """The logarithm of the Kullback-Leibler projection of exp(log_x), given a `_geometry`."""
        raise NotImplementedError

    def _linear(self, layout: Layout) -> LinearForm:
        """The rows and bounds of a bound set that has the trait `LINEAR`."""
        raise NotImplementedError

    def _conic(self, x: Array) -> list[Gaps]:
        """Affine functions of x and where they must lie, given the trait `CONIC`."""
        raise NotImplementedError

    def _shortcut(self, x: Array) -> Shortcut | None:
        """A projection in the fewest passes over a long x. Where it is safe, the set is valid."""
        raise NotImplementedError

    def _among(self, x: Array, chosen: Array) -> "Penalty":
        """A prepared set with the trait `ONE_ROW`, for some entries of a flat x in it."""
        raise NotImplementedError

    def _fit_steps(self, steps: Array) -> Array:
        """Steps that the prox accepts, one per entry and at most these, if it is `_scalable`."""
        return steps

    def _evened(self, values: Array, by: Callable[[Array], Array]) -> Array:
        """For each group of entries that the prox mixes, one number `by` all of their values.

        The result broadcasts to the values. The prox accepts it as its steps.
        """
        return values if self._separable or not values.size else by(values)

    # The facts.

    _traits: ClassVar[Trait] = Trait(0)

    @property
    def _convex(self) -> bool:
        """Whether h is convex. A subclass that is not sets `_convex = False`."""
        return all(part._convex for part in self._parts())

    @property
    def _separable(self) -> bool:
        """Whether h is a sum over entries. `_prox` must then accept one step per entry."""
        return False

    @property
    def _scalable(self) -> bool:
        """Whether the prox accepts some steps that differ by entry, though it couples entries."""
        return False

    @property
    def _rescalable(self) -> bool:
        """Whether it is `_scalable` at no cost: a cone to which steps are a change of units."""
        return False

    @property
    def _geometry(self) -> str | None:
        """The domain of `_entropic`: "simplex" if the mass is fixed, "orthant", or None."""
        return None

    @property
    def _iterative(self) -> bool:
        """Whether a product with the prox's Jacobian is itself an iteration: costly and inexact."""
        return any(part._iterative for part in self._parts())

    @property
    def _restricts(self) -> bool:
        """Whether the domain may be less than the whole space."""
        return type(self)._contains is not Penalty._contains

    # The stages.

    def _bind(self, layout: Layout) -> "Penalty":
        """This operator, or an equivalent one, with its parameters fitted to `layout`."""
        fitted = {
            field.name: parameters.fit(getattr(self, field.name), field, name, layout)
            for field, name in numeric_fields(self)
        }
        return self._replace(**fitted)._map_parts(lambda part: part._bind(layout))

    def _prepare(self, x: Array) -> "Penalty":
        """This operator, or an equivalent one that is cheaper to apply. `x` only gives a shape."""
        return self._map_parts(lambda part: part._prepare(x))

    def _start(self, x: Array) -> PyTree:
        """The warm state before the first call. It carries no derivatives."""
        return ()

    def _prox_from(self, x: Array, step: Array, warm: PyTree) -> tuple[Array, PyTree]:
        """`_prox` and the next warm state. An inner solve that fails returns NaN."""
        return self._prox(x, step), warm

    # The checks.

    def _empty(self, warm: PyTree) -> Array:
        """Whether the call that returned `warm` proved the domain empty."""
        return jnp.array(False)

    def _valid(self) -> Array:
        """Whether the parameters are possible, those of the parts included."""
        own = [holds for holds, _ in self._requirements()]
        own = [all_of(own)] if own else []
        parts = [part._valid() for part in self._parts()]
        return functools.reduce(jnp.logical_and, own + parts, jnp.array(True))

    # Mechanics.

    def __init_subclass__(cls, *, kw_only: bool = False) -> None:
        super().__init_subclass__(kw_only=kw_only)
        cls._traits = vars(cls).get("_traits", Trait(0))

    def __post_init__(self) -> None:
        for field, name in numeric_fields(self):
            self._assign(**{field.name: parameters.convert(getattr(self, field.name), field, name)})
        with jax.ensure_compile_time_eval(), own_code():
            for holds, message in _comparable(self)._requirements():
                if is_concrete(holds) and not bool(holds.all() if np.ndim(holds) else holds):
                    raise ValueError(f"{type(self).__name__}: {message}.")

    def _parts(self) -> list["Penalty"]:
        """The operators that this one is made of."""
        return [part for field in fields(self) for part in _operators(getattr(self, field.name))]

    def _map_parts(self, change: Callable[["Penalty"], "Penalty"]) -> "Penalty":
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        holders = {name: value for name, value in values.items() if _operators(value)}
        return self._replace(**jax.tree.map(change, holders, is_leaf=is_operator))


class Set(Penalty):
    """A closed set, and as a penalty its indicator. Subclass it and write `_project`.

    >>> class AtMost(Set):
    ...     bound: float = jaxpgd.entrywise()
    ...     def _project(self, x):
    ...         return jnp.minimum(x, self.bound)
    >>> AtMost(1.0).project({"a": jnp.array([0.5, 3.0])})
    {'a': Array([0.5, 1. ], dtype=float32)}
    """

    def project(self, x: PyTree) -> PyTree:
        """The point of the set that is nearest to `x`."""
        return self.prox(x)

    def contains(self, x: PyTree, tol: ArrayLike | None = None) -> Array:
        """Whether no entry of `x` is further than `tol` from its projection.

        The default allows for rounding, relative to the sizes of `x` and of the set.
        """
        if is_concrete(tol) and tol is not None and not np.asarray(real(tol, "tol")) >= 0:
            raise ValueError(f"tol must not be negative, but is {tol}.")
        layout = Layout.of(x)
        with mesh_of((self, x)):
            return _contains(_bound(self, layout, x), layout, x, tol)

    @property
    def _restricts(self) -> bool:
        return True

    def _project(self, x: Array) -> Array:
        """The projection."""
        if type(self).project is not Set.project:
            return self.project(x)
        raise NotImplementedError(f"{type(self).__name__} must define _project(self, x).")

    def _prox(self, x: Array, step: Array) -> Array:
        return self._project(x)

    def _value(self, x: Array) -> Array:
        return jnp.zeros((), x.dtype)

    def _contains(self, x: Array, tol: Array) -> Array:
        nearest = cold_prox(self, x, jnp.ones((), x.dtype))
        return jnp.all((x == nearest) | (jnp.abs(x - nearest) <= tol))


Kind = TypeVar("Kind")
_SUMS: list[Any] = []  # `calculus` puts its class here, since it imports this module.


def as_the_sum(kind: Kind) -> Kind:
    """A decorator for the class that `h1 + h2` makes, whose field `terms` holds the operators."""
    _SUMS.append(kind)
    return kind


def sum_of(*terms: Penalty) -> Penalty:
    """The sum of operators, which for sets is their intersection."""
    kind = _SUMS[0]
    parts = (vars(op)["terms"] if isinstance(op, kind) else (op,) for op in terms)
    return kind(tuple(a for part in parts for a in part))


def is_operator(value: Any) -> bool:
    """Whether `value` is a penalty or a set."""
    return isinstance(value, Penalty)


def shared_steps(op: Penalty, steps: Array) -> Array:
    """Steps for each entry that are `_evened` already, in the form that the prox accepts."""
    return op._evened(steps, lambda alike: alike.ravel()[0])


def cold_prox(prepared: Penalty, x: Array, step: Array) -> Array:
    """The prox of a prepared operator, from no earlier call."""
    return prepared._prox_from(x, step, prepared._start(x))[0]


def _bound(operator: Penalty, layout: Layout, inputs: PyTree) -> Penalty:
    """The bound operator. In a `shard_map`, its functions are traced for all that may vary."""
    axes = varying_axes(inputs)
    with varying_inputs(axes):
        bound = operator._bind(layout)
    return bound if varying_axes(bound) <= axes else _bound(operator, layout, (inputs, bound))


def _operators(value: Any) -> list[Penalty]:
    return [leaf for leaf in jax.tree.leaves(value, is_leaf=is_operator) if is_operator(leaf)]


def _common_template(values: list[PyTree]) -> PyTree:
    """Zeros in the smallest structure and shapes that all of `values` broadcast to."""
    structure: Callable[[PyTree], Any] = jax.tree.structure
    deepest = max(values, key=lambda value: structure(value).num_nodes)
    spread = [jax.tree.broadcast(value, deepest) for value in values]
    return jax.tree.map(lambda *a: np.zeros(np.broadcast_shapes(*map(np.shape, a))), *spread)


def _rounding(operator: Penalty, layout: Layout, x: Array) -> Array:
    """How far rounding may leave a projection from the set."""
    relative = max(layout.eps**0.5 / 16, 2 * layout.eps)
    size = jnp.abs(jnp.where(jnp.isfinite(x), x, 0))
    size = size if operator._separable else largest(size)
    return relative * lax.stop_gradient(jnp.maximum(size, operator._magnitude()))


@compiled(1)
@own_code()
def _prox(bound: Penalty, layout: Layout, x: PyTree, step: ArrayLike) -> PyTree:
    x, step = layout.pack(x), jnp.asarray(step, layout.dtype)

    def checked() -> Array:
        operator = bound._prepare(x)
        return jnp.where(operator._valid() & (step >= 0), cold_prox(operator, x, step), jnp.nan)

    hurries = Trait.SHORTCUT in bound._traits and x.size >= LONG and not is_placed(x)
    if hurries and (quick := bound._shortcut(x)):
        return layout.unpack(quick._replace(safe=quick.safe & (step >= 0)).or_else(checked))
    return layout.unpack(checked())


@compiled(1)
@own_code()
def _value(bound: Penalty, layout: Layout, x: PyTree) -> Array:
    x = layout.pack(x)
    operator = bound._prepare(x)
    inside = operator._contains(lax.stop_gradient(x), _rounding(operator, layout, x))
    value = jnp.where(inside, operator._value(x), jnp.inf)
    return jnp.where(operator._valid() & ~jnp.any(jnp.isnan(x)), value, jnp.nan)


@compiled(1)
@own_code()
def _contains(bound: Penalty, layout: Layout, x: PyTree, tol: ArrayLike | None) -> Array:
    bound, x = lax.stop_gradient((bound, layout.pack(x)))
    operator = bound._prepare(x)
    tol = _rounding(operator, layout, x) if tol is None else jnp.asarray(tol, layout.dtype)
    return operator._valid() & operator._contains(x, tol)


def numeric_fields(op: Penalty) -> Iterator[tuple[Any, str]]:
    """The fields that hold numbers, each with its name for an error message."""
    for field in fields(op):
        if parameters.kind(field) != "static" and not _operators(getattr(op, field.name)):
            yield field, f"{type(op).__name__}'s {field.name}"


def _comparable(op: Penalty) -> Penalty:
    """The operator with its entrywise parameters in one layout, before any x is known."""
    names = {f.name: n for f, n in numeric_fields(op) if parameters.kind(f) == "entrywise"}
    values = {k: getattr(op, k) for k in names if getattr(op, k) is not None}
    try:
        if jax.tree_util.all_leaves(values.values()):
            np.broadcast_shapes(*map(np.shape, values.values()))
            return op
        layout = Layout.of(_common_template(list(values.values())))
    except ValueError as error:
        shapes = {key: jax.tree.map(np.shape, value) for key, value in values.items()}
        raise ValueError(
            f"{type(op).__name__}: the parameters' shapes or structures do not match each "
            f"other: {shapes}."
        ) from error
    return op._replace(**{k: layout.align(v, names[k]) for k, v in values.items()})
