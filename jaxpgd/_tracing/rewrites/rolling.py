"""A function with its Python loops rolled up, so that its many copies in a solve compile quickly.

The equations of a loop that no earlier turn feeds are taken for all turns at once, a running total
becomes a sum, and what is left becomes a scan.
"""

import contextlib
import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxpgd._tracing.closures import Closure, hoist
from jaxpgd._tracing.derivative_rules import SCANS_LOSE_RULES
from jaxpgd._tracing.equations import binder, opened
from jaxpgd._tracing.hessians import is_reverse_only
from jaxpgd._tracing.rewrites.graph import is_plain
from jaxpgd._tracing.rewrites.repeats import Link, Repeat, is_window, with_repeats
from jaxpgd._tracing.staging import call_staging_little, current_trace

_LONG = 80  # equations


def rolled(function: Closure) -> Closure:
    """The same function of one array, with the same derivatives in it and in the data."""
    jaxpr = function.program.jaxpr
    # A reverse rule is traced too late to find out whether it takes a batch.
    if not (is_plain(function) and _has_repeats(jaxpr)) or is_reverse_only(function):
        return function

    def shorter(x: Array) -> Any:
        inputs = [*function.data, x]
        return function.program.treedef.unflatten(
            _evaluate(jaxpr, inputs, [x is a for a in inputs])
        )

    outer, x = current_trace(), function.program.argument
    with contextlib.suppress(Exception):  # as when an equation cannot be taken as a batch
        like = jax.ShapeDtypeStruct(x.shape, x.dtype)
        return hoist(functools.partial(call_staging_little, outer, shorter), like)
    return function


def _has_repeats(jaxpr: Any) -> bool:
    steps = with_repeats(jaxpr.eqns, jaxpr.outvars) if len(jaxpr.eqns) >= _LONG else jaxpr.eqns
    return any(isinstance(step, Repeat) or _calls_repeats(step) for step in steps)


def _calls_repeats(equation: Any) -> bool:
    return equation.primitive.name == "jit" and _has_repeats(opened(equation.params["jaxpr"])[0])


class _Turn(NamedTuple):
    """One entry of a stack, which is not read unless it has to be."""

    stack: Array
    turn: int


def _evaluate(jaxpr: Any, inputs: Sequence[Any], moving: Sequence[bool]) -> list[Any]:
    """`moving` marks the inputs that depend on the argument. Only their equations are rolled."""
    names = [*jaxpr.constvars, *jaxpr.invars]
    values = _Values(zip(names, inputs, strict=True))
    variable = {name for name, moves in zip(names, moving, strict=True) if moves}
    is_variable = lambda var: not isinstance(var, core.Literal) and var in variable
    later = []
    for equation in jaxpr.eqns:
        if any(map(is_variable, equation.invars)):
            variable.update(equation.outvars)
            later.append(equation)
        else:
            values.run(equation)
    for step in with_repeats(later, jaxpr.outvars):
        if isinstance(step, Repeat):
            _Loop(step, values).run(jaxpr)
        elif _calls_repeats(step):
            body, constants = opened(step.params["jaxpr"])
            operands = [*constants, *map(values.read, step.invars)]
            moves = [False] * len(constants) + list(map(is_variable, step.invars))
            values.update(zip(step.outvars, _evaluate(body, operands, moves), strict=True))
        else:
            values.run(step)
    return list(map(values.read, jaxpr.outvars))


class _Values(dict[Any, Any]):
    def held(self, var: Any) -> Any:
        return var.val if isinstance(var, core.Literal) else self[var]

    def read(self, var: Any) -> Any:
        value = self.held(var)
        if isinstance(value, _Turn):
            self[var] = value = lax.index_in_dim(value.stack, value.turn, keepdims=False)
        return value

    def stacked(self, names: Sequence[Any]) -> Any:
        """The values along a new first axis."""
        source = lambda name: id(v.stack) if isinstance(v := self.held(name), _Turn) else None
        parts = [self._part(list(group)) for _, group in itertools.groupby(names, source)]
        return jnp.concatenate(parts) if parts[1:] else parts[0]

    def _part(self, names: Sequence[Any]) -> Any:
        """Of values that come from one stack, or from none."""
        held = list(map(self.held, names))
        if isinstance(held[0], _Turn):
            turns, stack = np.array([value.turn for value in held]), held[0].stack
            return stack[turns[0] : turns[-1] + 1] if np.all(np.diff(turns) == 1) else stack[turns]
        if all(isinstance(name, core.Literal) for name in names):
            return np.array(held, names[0].aval.dtype)
        return jnp.stack([jnp.asarray(self.read(name), name.aval.dtype) for name in names])

    def run(self, equation: Any) -> None:
        operands, name = equation.invars, equation.primitive.name
        joins = name in ("concatenate", "stack") and 0 in equation.params.values()
        if joins and len({var.aval.shape for var in operands}) == 1:
            results = [self.stacked(operands).reshape(equation.outvars[0].aval.shape)]
        else:
            results = binder(equation)(*map(self.read, operands))
        self.update(zip(equation.outvars, results, strict=True))


class _Operand(NamedTuple):
    value: Any
    axis: int | None  # None if every turn has the same value


class _Loop:
    def __init__(self, repeat: Repeat, values: _Values) -> None:
        self.columns, self.links = list(zip(*repeat.turns, strict=True)), repeat.links
        self.values, self.count = values, len(repeat.turns)
        self.results: dict[int, list[_Operand]] = {}

    def run(self, jaxpr: Any) -> None:
        """Enter the results of all turns among the values."""
        left = list(range(len(self.columns)))
        while ready := [k for k in left if not self._awaited(k)]:
            for place in ready:
                self.results[place] = self._at_once(place)
            left = [place for place in left if place not in ready]
        left = [place for place in left if not self._summed(place, jaxpr)]
        if left and SCANS_LOSE_RULES and any(_has_a_rule(self.columns[k][0]) for k in left):
            self._enter()
            for equation in (self.columns[k][t] for t in range(self.count) for k in left):
                self.values.run(equation)
            return
        if left:
            self._scan(left)
        self._enter()

    def _enter(self) -> None:
        for place, results in self.results.items():
            for t, equation in enumerate(self.columns[place]):
                each = [r.value if r.axis is None else _Turn(r.value, t) for r in results]
                self.values.update(zip(equation.outvars, each, strict=True))

    def _awaited(self, place: int) -> list[Link]:
        return [link for link in self.links[place] if link and link.place not in self.results]

    def _names(self, place: int, slot: int) -> list[Any]:
        return [equation.invars[slot] for equation in self.columns[place]]

    def _operand(self, place: int, slot: int) -> _Operand:
        """One that is known for all turns."""
        link, names = self.links[place][slot], self._names(place, slot)
        if link is None:
            plain = lambda v: np.asarray(v.val).tobytes() if isinstance(v, core.Literal) else v
            same = len(set(map(plain, names))) == 1
            return _Operand(self.values.read(names[0]), None) if same else self._stack(names)
        source = self.results[link.place][link.output]
        if not link.lag:
            return source
        first = self.values.stacked(names[: link.lag])
        return _Operand(jnp.concatenate([first, self._spread(source)[: -link.lag]]), 0)

    def _stack(self, names: list[Any]) -> _Operand:
        return _Operand(self.values.stacked(names), 0)

    def _spread(self, operand: _Operand) -> Array:
        value = operand.value
        return lax.broadcast(value, (self.count,)) if operand.axis is None else value

    def _function(self, place: int) -> tuple[Any, list[_Operand]]:
        """The equation as a function, and what it takes after its operands."""
        column = self.columns[place]
        starts = np.array([e.params["start_indices"] for e in column if is_window(e)], np.int32)
        if not starts.size or np.all(starts == starts[0]):
            return binder(column[0]), []
        shape = column[0].outvars[0].aval.shape
        window = lambda array, *at: [
            lax.dynamic_slice(array, at, shape, allow_negative_indices=False)
        ]
        return window, [_Operand(start, 0) for start in starts.T]

    def _at_once(self, place: int) -> list[_Operand]:
        function, more = self._function(place)
        operands = [self._operand(place, slot) for slot in range(len(self.links[place]))]
        arrays, axes = zip(*operands, *more, strict=True)
        if 0 not in axes:
            return [_Operand(result, None) for result in function(*arrays)]
        return [_Operand(result, 0) for result in jax.vmap(function, axes)(*arrays)]

    def _summed(self, place: int, jaxpr: Any) -> bool:
        """Enter the last turn's result, if this is a running total and no other is read."""
        column, own = self.columns[place], Link(place, 0, 1)
        if column[0].primitive.name != "add" or self._awaited(place) != [own]:
            return False
        partial, aval = {id(e.outvars[0]) for e in column[:-1]}, column[0].outvars[0].aval
        reads = [var for equation in jaxpr.eqns for var in equation.invars] + list(jaxpr.outvars)
        if sum(id(var) in partial for var in reads) > len(partial) or aval.dtype.itemsize < 4:
            return False
        slot = self.links[place].index(own)
        total = jnp.sum(self._spread(self._operand(place, 1 - slot)), 0, aval.dtype)
        self.values[column[-1].outvars[0]] = lax.add(
            self.values.read(column[0].invars[slot]), total
        )
        return True

    def _scan(self, places: list[int]) -> None:
        """Each operand from an earlier turn is carried as a queue of its next values."""
        known, queues, functions = {}, {}, {}
        for place in places:
            functions[place], more = self._function(place)
            known.update({(place, len(self.links[place]) + k): m for k, m in enumerate(more)})
            for slot, link in enumerate(self.links[place]):
                if link not in self._awaited(place):
                    known[place, slot] = self._operand(place, slot)
                elif link and link.lag:
                    names = self._names(place, slot)[: link.lag]
                    queues[place, slot] = [
                        jnp.asarray(self.values.read(v), v.aval.dtype) for v in names
                    ]

        def turn(queues: dict[Any, list[Array]], row: dict[Any, Array]) -> tuple[Any, Any]:
            given = {key: operand.value for key, operand in known.items()} | row
            given |= {key: queue[0] for key, queue in queues.items()}
            made: dict[int, list[Array]] = {}
            source = lambda link: made[link.place][link.output]
            for place in places:
                links = enumerate(self.links[place])
                given |= {(place, s): source(k) for s, k in links if (place, s) not in given}
                made[place] = functions[place](*(given[k] for k in sorted(given) if k[0] == place))
            moved = {(p, s): [*q[1:], source(self.links[p][s])] for (p, s), q in queues.items()}
            return moved, made

        rows = {key: operand.value for key, operand in known.items() if operand.axis == 0}
        for place, stacks in lax.scan(turn, queues, rows, self.count)[1].items():
            self.results[place] = [_Operand(stack, 0) for stack in stacks]


def _has_a_rule(equation: Any) -> bool:
    inner = (e for jaxpr in core.jaxprs_in_params(equation.params) for e in jaxpr.eqns)
    return "custom_jvp" in equation.primitive.name or any(map(_has_a_rule, inner))
