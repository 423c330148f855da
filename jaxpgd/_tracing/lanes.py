"""`vmap` with the batch as the last axis of every value, for problems of a few variables.

XLA's CPU code is vectorised along the last axis alone. With the batch first, as `vmap` has it, that
axis is a handful of entries, and a sum over them is scalar code. With the batch last, each problem
has one lane of every vector instruction.

The rules here are for the library's own array code. A user's function, with its derivatives, is one
call, which goes through `vmap`. So does any equation that has no rule.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxpgd._tracing.closures import Closure
from jaxpgd._tracing.dependence import body_of, depends
from jaxpgd._tracing.equations import binder, is_one_call, opened
from jaxpgd._tracing.primitives import ANYWHERE, UNLESS_VMAPPED, anywhere

# Operands broadcast against each other, entry by entry.
_PER_LANE = frozenset({
    "abs", "add", "add_any", "and", "convert_element_type", "copy", "cos", "div", "eq", "exp",
    "expm1", "ge", "gt", "integer_pow", "is_finite", "le", "log", "log1p", "logistic", "lt", "max",
    "min", "mul", "ne", "neg", "not", "or", "pow", "rem", "rsqrt", "select_n", "shift_left",
    "shift_right_arithmetic", "shift_right_logical", "name", "sign", "sin",
    "sqrt", "square", "stop_gradient", "sub", "tanh", "xor",
})  # fmt: skip
# The parameters name the axes that matter, counted from the first.
_BY_AXES = frozenset({"concatenate", "rev", "split", "squeeze", "stack", "unstack"})
_FOLDS = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
_SMALL_MATRIX = 64  # entries of a shared matrix, beyond which a product goes to the library


class _LaneValue(NamedTuple):
    array: Any
    own: bool  # whether it differs by problem, and so has the last axis


def in_lanes(function: Closure, *args: Array) -> Any:
    """`vmap(function)(*args)`, without derivatives."""
    values = [_LaneValue(leaf, False) for leaf in function.data]
    values += [_LaneValue(jnp.moveaxis(arg, 0, -1), True) for arg in args]
    lanes = _Lanes(len(args[0]))
    results = lanes.evaluate(function.program.jaxpr, [], values)
    return function.program.treedef.unflatten([jnp.moveaxis(lanes.own(v), -1, 0) for v in results])


class _Lanes:
    def __init__(self, count: int) -> None:
        self.count = count

    def own(self, value: _LaneValue) -> Array:
        """The array with the batch's axis, even if the batch shares it."""
        shape = jnp.shape(value.array)
        spread = lambda: lax.broadcast_in_dim(value.array, (*shape, self.count), range(len(shape)))
        return value.array if value.own else spread()

    def call(self, closed: Any, values: Sequence[_LaneValue]) -> list[_LaneValue]:
        return self.evaluate(*opened(closed), values)

    def evaluate(
        self, jaxpr: Any, constants: Any, values: Sequence[_LaneValue]
    ) -> list[_LaneValue]:
        inputs = [*(_LaneValue(constant, False) for constant in constants), *values]
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))
        read = lambda var: (
            _LaneValue(var.val, False) if isinstance(var, core.Literal) else known[var]
        )
        for equation in jaxpr.eqns:
            results = self._apply(equation, list(map(read, equation.invars)))
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _apply(self, equation: Any, values: list[_LaneValue]) -> list[_LaneValue]:
        name = equation.primitive.name
        if not any(value.own for value in values):
            return [_LaneValue(a, False) for a in binder(equation)(*(v.array for v in values))]
        if is_one_call(equation):
            flags = [value.own for value in values]
            return _by_vmap(equation, values, depends(equation.params["jaxpr"], flags))
        if (body := body_of(equation)) is not None:
            return self.call(body, values)
        if equation.primitive is UNLESS_VMAPPED:
            body = jax.make_jaxpr(equation.params["function"])(equation.invars[0].aval)
            return self.call(body, values)
        if equation.primitive is ANYWHERE:
            return [_LaneValue(_any(values[0].array), False)]
        # A loop that an inner `vmap` has been through has a test for each of its rows.
        if name == "while" and not equation.params["cond_jaxpr"].out_avals[0].shape:
            return self._while(equation, values)
        with equation.ctx.manager:
            results = self._by_rule(equation, values)
        if results is None:
            return _by_vmap(equation, values, [True] * len(equation.outvars))
        return [_LaneValue(result, True) for result in results]

    def _by_rule(self, equation: Any, values: list[_LaneValue]) -> Sequence[Array] | None:
        name, params = equation.primitive.name, equation.params
        shape = (*equation.outvars[0].aval.shape, self.count) if equation.outvars else ()
        first, rank = values[0].array, jnp.ndim(values[0].array)
        if name in _PER_LANE:
            keeps = lambda value: not value.own and not jnp.ndim(value.array) and name != "select_n"
            spread = lambda value: self._placed(
                value, shape, range(jnp.ndim(value.array) - value.own)
            )
            return binder(equation)(*(v.array if keeps(v) else spread(v) for v in values))
        if name in _FOLDS and _has_a_neutral_end(name, first.dtype):
            return [_folded(name, first, params["axes"])]
        if name in _BY_AXES:
            return binder(equation)(*map(self.own, values))
        if name == "reduce" and not any(value.own for value in values[len(values) // 2 :]):
            operands, starts = values[: len(values) // 2], values[len(values) // 2 :]
            return binder(equation)(*map(self.own, operands), *(value.array for value in starts))
        if name == "broadcast_in_dim":
            return [self._placed(values[0], shape, params["broadcast_dimensions"])]
        if name == "reshape" and params["dimensions"] is None:
            return [lax.reshape(first, shape)]
        if name == "transpose":
            return [lax.transpose(first, (*params["permutation"], rank - 1))]
        if name == "slice":
            ends = (*params["start_indices"], 0), (*params["limit_indices"], self.count)
            return [lax.slice(first, *ends, params["strides"] and (*params["strides"], 1))]
        if name in ("dynamic_slice", "dynamic_update_slice"):
            return self._at_a_shared_place(name == "dynamic_slice", values, shape)
        if name == "dot_general" and all(
            v.own or jnp.size(v.array) <= _SMALL_MATRIX for v in values
        ):
            return self._dot(equation, values, shape)
        if name == "dot_general" and not params["dimension_numbers"][1][0]:
            return self._shared_dot(equation, values)
        if name == "cond" and params.get("branches_platforms") is None:
            return self._cond(equation, values)
        return None

    def _placed(self, value: _LaneValue, shape: tuple[int, ...], axes: Any) -> Array:
        axes = (*axes, len(shape) - 1) if value.own else tuple(axes)
        return lax.broadcast_in_dim(value.array, shape, axes)

    def _at_a_shared_place(
        self, reads: bool, values: list[_LaneValue], shape: tuple[int, ...]
    ) -> list[Array] | None:
        arrays, places = values[: 2 - reads], values[2 - reads :]
        if not places or any(place.own for place in places):
            return None
        at = [*(place.array for place in places), jnp.zeros_like(places[0].array)]
        if reads:
            return [lax.dynamic_slice(arrays[0].array, at, shape, allow_negative_indices=False)]
        whole, part = map(self.own, arrays)
        return [lax.dynamic_update_slice(whole, part, at, allow_negative_indices=False)]

    def _dot(self, equation: Any, values: list[_LaneValue], shape: tuple[int, ...]) -> Any:
        """A `dot_general` as products and a sum, over axes that are put first."""
        dtype, dimensions = equation.outvars[0].aval.dtype, equation.params["dimension_numbers"]
        if not jnp.issubdtype(dtype, jnp.floating):
            return None
        summed = [jnp.shape(values[0].array)[axis] for axis in dimensions[0][0]]
        factors, place = [], len(summed) + len(dimensions[1][0])
        for value, contracted, paired in zip(values, *dimensions, strict=True):
            named = (*contracted, *paired)
            rest = [axis for axis in range(jnp.ndim(value.array)) if axis not in named]
            array, free = (
                lax.transpose(jnp.asarray(value.array, dtype), (*named, *rest)),
                len(rest) - value.own,
            )
            axes = (*range(len(named)), *range(place, place + free))
            factors.append(self._placed(_LaneValue(array, value.own), (*summed, *shape), axes))
            place += free
        return [_folded("reduce_sum", lax.mul(*factors), range(len(summed)))]

    def _shared_dot(self, equation: Any, values: list[_LaneValue]) -> list[Array]:
        """A `dot_general` with the shared matrix first and in rows, for which XLA is quickest."""
        (side,) = (k for k, value in enumerate(values) if not value.own)
        shared, own = values[side].array, values[1 - side].array
        summed = equation.params["dimension_numbers"][0]
        free = [axis for axis in range(shared.ndim) if axis not in summed[side]]
        rows = lax.optimization_barrier(lax.transpose(shared, (*free, *summed[side])))
        axes = (tuple(range(len(free), shared.ndim)), summed[1 - side]), ((), ())
        (result,) = binder(equation.replace(params=equation.params | {"dimension_numbers": axes}))(
            rows, own
        )
        last = range(result.ndim - 1 - len(free), result.ndim - 1)
        return [jnp.moveaxis(result, range(len(free)), last) if side else result]

    def _cond(self, equation: Any, values: list[_LaneValue]) -> list[Array]:
        """A branch runs only if some problem takes it."""
        (index, *operands), branches = values, equation.params["branches"]
        run = lambda branch: list(map(self.own, self.call(branch, operands)))
        if not index.own:
            return lax.switch(index.array, [functools.partial(run, branch) for branch in branches])
        results = [jnp.zeros((*v.aval.shape, self.count), v.aval.dtype) for v in equation.outvars]
        for k, branch in enumerate(branches):
            takes = index.array == k
            merge: Callable[..., Any] = lambda old, t=takes, b=branch: _chosen(t, run(b), old)
            idle = not opened(branch)[0].eqns
            results = merge(results) if idle else lax.cond(_any(takes), merge, list, results)
        return results

    def _while(self, equation: Any, values: list[_LaneValue]) -> list[_LaneValue]:
        params = equation.params
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        test, body = params["cond_jaxpr"], params["body_jaxpr"]
        flags, owns = [value.own for value in values[:second]], [v.own for v in values[second:]]
        while True:
            (apart,) = depends(test, flags[:first] + owns)
            reached = depends(body, flags[first:] + owns)
            wider = [apart or a or b for a, b in zip(owns, reached, strict=True)]
            if wider == owns:
                break
            owns = wider
        bare = lambda carry: [
            self.own(v) if o else v.array for v, o in zip(carry, owns, strict=True)
        ]
        tagged = lambda carry: list(map(_LaneValue, carry, owns))
        going = lambda carry: self.call(test, values[:first] + tagged(carry))[0]

        def trip(old: list[Array]) -> list[Array]:
            new = bare(self.call(body, values[first:second] + tagged(old)))
            return _chosen(self.own(going(old)), new, old) if apart else new

        keep_going = lambda carry: _any(self.own(going(carry))) if apart else going(carry).array
        return tagged(lax.while_loop(keep_going, trip, bare(values[second:])))


def _by_vmap(equation: Any, values: list[_LaneValue], owns: list[bool]) -> list[_LaneValue]:
    """JAX's own batching, with the batch first, since some of its rules take no other axis."""
    at = lambda axis, flags: [axis if own else None for own in flags]
    arrays = [jnp.moveaxis(value.array, -1, 0) if value.own else value.array for value in values]
    mapped = jax.vmap(binder(equation), at(0, (value.own for value in values)), at(-1, owns))
    return list(map(_LaneValue, mapped(*arrays), owns))


def _folded(name: str, array: Array, axes: Sequence[int]) -> Array:
    """A reduction with a twin. XLA hands a lone one to a library that is slow on leading axes."""
    dtype, merge = array.dtype, _FOLDS[name]
    start = np.zeros((), dtype)
    if name != "reduce_sum":
        start = _extremes(dtype)[int(name in ("reduce_min", "reduce_and"))]
    both = lambda a, b: tuple(map(merge, a, b))
    return lax.max(*lax.reduce((array, array), (start, start), both, tuple(axes)))


def _has_a_neutral_end(name: str, dtype: np.dtype) -> bool:
    if name in ("reduce_and", "reduce_or"):
        return dtype == np.bool_
    return not jnp.issubdtype(dtype, jnp.complexfloating)


def _extremes(dtype: np.dtype) -> np.ndarray:
    if jnp.issubdtype(dtype, jnp.integer):
        return np.array([np.iinfo(dtype).min, np.iinfo(dtype).max], dtype)
    return np.array([False, True] if dtype == np.bool_ else [-np.inf, np.inf], dtype)


def _any(lanes: Array) -> Array:
    return anywhere(jnp.any(lanes))


def _chosen(lanes: Array, new: list[Array], old: list[Array]) -> list[Array]:
    return [
        lax.select(jnp.broadcast_to(lanes, a.shape), a, b) for a, b in zip(new, old, strict=True)
    ]
