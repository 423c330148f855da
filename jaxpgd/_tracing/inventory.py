"""What a jaxpr computes, apart from the arrays that it computes with.

Arrays hide in the jitted functions that a jaxpr calls, and in its custom derivative rules. An
inventory finds them, and describes the rest by a key. What it cannot look into is keyed by its
identity, which costs a compilation where another object would have done the same.
"""

import dataclasses
import hashlib
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxpgd._tracing import custom_rules
from jaxpgd._tracing.equations import is_jaxpr, is_library_call, opened
from jaxpgd._tracing.staging import has_escaped
from jaxpgd._tracing.tracers import is_concrete

# A rule may call a function with another rule, and so on for ever. This many are traced, which is
# enough for the third derivative of a solution.
_DEEPEST_RULE = 4


@dataclasses.dataclass
class Rule:
    """The rule of a custom call, as jaxprs."""

    sources: tuple[Any, ...]
    jaxprs: list[Any]
    outline: "Inventory"  # of the body and the jaxprs, without the rules that they call
    key: Hashable = None


class Inventory:
    """The `data` of some jaxprs, and a `key` that others share only if they compute the same."""

    def __init__(self, *jaxprs: Any, outline: bool = False) -> None:
        self.data: list[Any] = []
        self.rules: list[Rule] = []
        self.rule_of: dict[int, int | None] = {}  # by the id of an equation
        self.hiding: set[int] = set()  # the ids of the equations that hold data or rules
        self.escaped = False  # whether a rule closes over a value of a trace that has ended
        self._places: dict[Hashable, int] = {}
        self._outline, self._depth, self._found = outline, 0, 0
        described = tuple(self._jaxpr(jaxpr, True) for jaxpr in jaxprs)
        self.key: Hashable = described, tuple(rule.key for rule in self.rules)

    def settings(self, equation: Any) -> Hashable:
        """A key that equations of one primitive share only if their parameters mean the same."""
        return equation.ctx, self._how(equation, False)

    def place(self, array: Any) -> int:
        """The index of an array in `data`."""
        identity: Hashable = id(array)
        if isinstance(array, np.ndarray):  # each trace has its own view
            identity = array.ctypes.data, array.strides, jax.typeof(array)
        if identity not in self._places:
            self._places[identity] = len(self.data)
            self.data.append(array)
        return self._places[identity]

    def _jaxpr(self, closed: Any, reachable: bool) -> Hashable:
        """`reachable` says whether data can be passed to this jaxpr from outside."""
        jaxpr, constants = opened(closed)
        names: dict[Any, int] = {}

        def name(var: Any) -> Hashable:
            if isinstance(var, core.Literal):
                return var.aval, np.asarray(var.val).tobytes()
            return var.aval, names.setdefault(var, len(names))

        if reachable:
            self._found += len(constants)
        held = tuple(map(self.place if reachable else _fixed, constants))
        inputs = tuple(map(name, (*jaxpr.constvars, *jaxpr.invars)))
        equations = tuple(
            (e.primitive, e.ctx, tuple(map(name, (*e.invars, *e.outvars))), self._how(e, reachable))
            for e in jaxpr.eqns
        )
        return held, inputs, equations, tuple(map(name, jaxpr.outvars))

    def _how(self, equation: Any, reachable: bool) -> Hashable:
        """The key of an equation's parameters."""
        if not (params := equation.params):
            return None
        before, rule = self._found, None
        if equation.primitive.name in custom_rules.RULE:
            rule, reachable = self._rule(equation, reachable)
            if rule is not None:
                closed = custom_rules.closed_count(equation)
                params = {"call_jaxpr": params["call_jaxpr"], "closed": closed}
        elif is_library_call(equation):
            params = params | {"jaxpr": _Same(params["jaxpr"])}
        else:
            reachable = reachable and _passes_data(equation)
        key = rule, tuple(params), tuple(self._setting(v, reachable) for v in params.values())
        if self._found > before:
            self.hiding.add(id(equation))
        return key

    def _setting(self, value: Any, reachable: bool) -> Any:
        if is_jaxpr(value):
            return self._jaxpr(value, reachable)
        if isinstance(value, (tuple, list)):
            return type(value), tuple(self._setting(item, reachable) for item in value)
        try:
            hash(value)
        except TypeError:
            changeable = isinstance(value, (dict, set, np.ndarray))
            return object() if changeable else _Same(value)
        return type(value), repr(value) if isinstance(value, float) else value

    def _rule(self, equation: Any, reachable: bool) -> tuple[Hashable, bool]:
        """The key of a call's rule, or None for its identity, and whether the rule was traced."""
        if custom_rules.RULE[equation.primitive.name] not in equation.params:
            return None, False
        sources = custom_rules.sources(equation)
        if custom_rules.is_elementary(sources):
            return sources, False
        if self._outline:
            return tuple(map(_Same, sources)), reachable
        if not reachable or custom_rules.is_left_alone(equation, sources):
            return None, False
        if id(equation) not in self.rule_of:
            self._enter(equation, sources)
        index = self.rule_of.setdefault(id(equation), None)
        self._found += index is not None
        return index, index is not None

    def _enter(self, equation: Any, sources: tuple[Any, ...]) -> None:
        """Record the equation's rule, if it can be traced ahead of its use."""
        if (jaxprs := self._trace(equation)) is None:
            return
        outline = Inventory(equation.params["call_jaxpr"], *jaxprs, outline=True)
        rule = Rule(sources, jaxprs, outline)
        # Most rules call their own function, so that the same rule comes up again.
        for index, earlier in enumerate(self.rules):
            if _same_rule(rule, earlier):
                self.rule_of[id(equation)] = index
                return
        if self._depth < _DEEPEST_RULE:
            self.rule_of[id(equation)] = len(self.rules)
            self.rules.append(rule)
            self._depth += 1
            rule.key = tuple(self._jaxpr(jaxpr, True) for jaxpr in jaxprs)
            self._depth -= 1

    def _trace(self, equation: Any) -> list[Any] | None:
        # With symbolic zeros, a rule depends on which of its operands move. It is traced for all of
        # them only if it closes over a traced value, which it could not reach later.
        operands = len(equation.invars) - custom_rules.closed_count(equation)
        varies = equation.params["symbolic_zeros"] and operands > 1
        try:
            jaxprs = custom_rules.trace_rule(equation)
        except Exception as error:  # raised again if a derivative needs the rule
            self.escaped |= isinstance(error, jax.errors.UnexpectedTracerError)
            return None
        constants = [constant for jaxpr in jaxprs for constant in jaxpr.consts]
        if any(map(has_escaped, constants)):
            self.escaped = True
            return None
        return None if varies and is_concrete(constants) else jaxprs


def _passes_data(equation: Any) -> bool:
    """Whether `rebuilding` can give more operands to the jaxprs inside this equation."""
    name, params = equation.primitive.name, equation.params
    if name == "jit":
        shardings = (*params["in_shardings"], *params["out_shardings"])
        return not any(isinstance(sharding, jax.sharding.Sharding) for sharding in shardings)
    if name == "cond":
        return params.get("branches_platforms") is None
    if name == "remat2":
        return not params["differentiated"]
    return name in ("scan", "while")


def _same_rule(a: Rule, b: Rule) -> bool:
    """Whether two rules come from the same functions, and traced alike with the same data."""
    if list(map(_Same, a.sources)) != list(map(_Same, b.sources)) or a.outline.key != b.outline.key:
        return False
    pairs = zip(a.outline.data, b.outline.data, strict=True)
    return all(u is v or (_has_numbers(u, v) and np.array_equal(u, v, True)) for u, v in pairs)


def _has_numbers(*arrays: Any) -> bool:
    extended = any(jax.dtypes.issubdtype(a.dtype, jax.dtypes.extended) for a in arrays)
    return is_concrete(arrays) and not extended


def _fixed(constant: Any) -> Hashable:
    """The key of an array that stays in the program. One of NumPy may be changed in place."""
    if isinstance(constant, np.ndarray):
        return hashlib.blake2b(np.asarray(constant).tobytes()).digest()
    return _Same(constant)


class _Same:
    """Compares by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value
