"""What a jaxpr computes, apart from the arrays that it computes with.

Arrays hide in the jitted functions that a jaxpr calls, and in its custom derivative rules. An
inventory finds them, and describes the rest by a key. What it cannot look into is keyed by its
identity, which costs a compilation where another object would have done the same.
"""

import hashlib
import itertools
from collections.abc import Container, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxpgd._tracing import custom_rules
from jaxpgd._tracing.equations import all_equations, is_jaxpr, is_one_call, opened
from jaxpgd._tracing.tracers import is_concrete

# A rule may call a function with another rule, and so on for ever. This many are traced, which is
# enough for the third derivative of a solution.
_DEEPEST_RULE = 4
_LONGEST_RULE = 300  # equations. Those of `odeint`'s rule multiply at each level.
_MOST_SCALARS = 32  # More are the data of a Python loop, and slow to pass one by one.


class CustomRule:
    """The rule of a custom call, as jaxprs."""

    def __init__(self, equation: Any, jaxprs: list[Any]) -> None:
        self.jaxprs, self.key = jaxprs, tuple[Hashable, ...]()
        # Of the body and the jaxprs, without the rules that they call.
        self.outline = Inventory(equation.params["call_jaxpr"], *jaxprs, outline=True)


class Inventory:
    """The `data` of some jaxprs, and a `key` that others share only if they compute the same.

    `ended` has the ids of tracers whose trace is over.
    """

    def __init__(self, *jaxprs: Any, outline: bool = False, ended: Container[int] = ()) -> None:
        self.data: list[Any] = []
        self.numbers: dict[tuple[int, int], int] = {}  # in `data`, by equation's id and operand
        self.rules: list[CustomRule] = []
        self.rule_of: dict[int, int | None] = {}  # by the id of an equation
        self.hiding: set[int] = set()  # the ids of the equations that hold data or rules
        self.calls: list[Any] = []  # of an outline: those whose rules it leaves out
        self.closes_over_tracers = False  # whether a rule does
        self.escaped = False  # whether one of those has `ended`
        self._places: dict[Hashable, int] = {}
        self._traced: dict[int, CustomRule | None] = {}
        self._outline, self._ended, self._depth, self._found = outline, ended, 0, 0
        if not outline:
            self._lift_numbers(jaxprs[0])
        described = tuple(self._jaxpr(jaxpr, True) for jaxpr in jaxprs)
        self.key: Hashable = described, tuple(rule.key for rule in self.rules)

    def _lift_numbers(self, closed: Any) -> None:
        """Floats from Python become data. An exponent or a zero stays, for XLA to simplify."""
        found: dict[Hashable, list[tuple[Any, int]]] = {}
        name = lambda v: np.asarray(v.val).tobytes() if isinstance(v, core.Literal) else v
        for equation in opened(closed)[0].eqns:
            for k, var in enumerate(equation.invars):
                if _is_number(var) and (equation.primitive.name, k) != ("pow", 1):
                    # An expression that is written twice is still seen to be the same.
                    same = equation.primitive, k, var.aval, *map(name, equation.invars)
                    found.setdefault(same, []).append((equation, k))
        for uses in found.values() if len(found) <= _MOST_SCALARS else ():
            self.numbers |= {(id(equation), k): len(self.data) for equation, k in uses}
            number = uses[0][0].invars[uses[0][1]]
            self.data.append(np.asarray(number.val, number.aval.dtype)[()])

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

        def wiring(equation: Any) -> Hashable:
            places = (self.numbers.get((id(equation), k)) for k in itertools.count())
            pairs = zip((*equation.invars, *equation.outvars), places, strict=False)
            return tuple(name(var) if place is None else (place, var.aval) for var, place in pairs)

        if reachable:
            self._found += len(constants)
        held = tuple(map(self.place if reachable else _fixed, constants))
        inputs = tuple(map(name, (*jaxpr.constvars, *jaxpr.invars)))
        equations = tuple(
            (e.primitive, e.ctx, wiring(e), self._how(e, reachable)) for e in jaxpr.eqns
        )
        return held, inputs, equations, tuple(map(name, jaxpr.outvars))

    def _how(self, equation: Any, reachable: bool) -> Hashable:
        """The key of an equation's parameters."""
        if not (params := equation.params):
            return None
        before, rule = self._found, None
        if equation.primitive.name in custom_rules.RULE:
            rule = self._rule(equation) if reachable else None
            if reachable := rule is not None:
                params = {name: params[name] for name in ("call_jaxpr", "num_consts")}
        elif is_one_call(equation):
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

    def _rule(self, equation: Any) -> int | None:
        """The index of a call's rule, or None if it is known by its identity alone."""
        if custom_rules.RULE[equation.primitive.name] not in equation.params:
            return None
        if self._outline:
            self.calls.append(equation)
            return 0
        if id(equation) not in self.rule_of and (rule := self._trace(equation)):
            self._enter(equation, rule)
        index = self.rule_of.setdefault(id(equation), None)
        self._found += index is not None
        return index

    def _enter(self, equation: Any, rule: CustomRule) -> None:
        # Most rules call their own function, so that the same rule comes up again.
        for index, earlier in enumerate(self.rules):
            if self._alike(rule, earlier, _DEEPEST_RULE):
                self.rule_of[id(equation)] = index
                return
        if self._depth < _DEEPEST_RULE:
            self.rule_of[id(equation)] = len(self.rules)
            self.rules.append(rule)
            self._depth += 1
            rule.key = tuple(self._jaxpr(jaxpr, True) for jaxpr in rule.jaxprs)
            self._depth -= 1

    def _alike(self, a: CustomRule | None, b: CustomRule | None, levels: int) -> bool:
        """Whether two rules compute the same with the same data, to so many derivatives."""
        if not (a and b and a.outline.key == b.outline.key):
            return False
        if not all(map(_equal, a.outline.data, b.outline.data)):
            return False
        pairs = zip(a.outline.calls, b.outline.calls, strict=True) if levels > 1 else ()
        return all(
            u is v or self._alike(self._trace(u), self._trace(v), levels - 1) for u, v in pairs
        )

    def _trace(self, equation: Any) -> CustomRule | None:
        """The equation's rule, if it can be traced ahead of its use, and is worth it."""
        if id(equation) not in self._traced:
            jaxprs = self._jaxprs(equation)
            self._traced[id(equation)] = CustomRule(equation, jaxprs) if jaxprs else None
        return self._traced[id(equation)]

    def _jaxprs(self, equation: Any) -> list[Any] | None:
        try:
            jaxprs = custom_rules.trace_rule(equation)
        except jax.errors.UnexpectedTracerError:
            self.closes_over_tracers = self.escaped = True
            return None
        except Exception:  # The user's own, which JAX raises if a derivative needs the rule.
            return None
        if tracers := [c for jaxpr in jaxprs for c in jaxpr.consts if not is_concrete(c)]:
            escaped = any(id(tracer) in self._ended for tracer in tracers)
            self.closes_over_tracers, self.escaped = True, self.escaped or escaped
            return None if escaped else jaxprs  # It could not reach them later.
        # With symbolic zeros, a rule depends on which of its operands move.
        operands = len(equation.invars) - equation.params["num_consts"]
        varies = equation.params["symbolic_zeros"] and operands > 1
        length = sum(1 for jaxpr in jaxprs for _ in all_equations(jaxpr))
        return None if varies or length > _LONGEST_RULE else jaxprs


def _is_number(var: Any) -> bool:
    aval: Any = var.aval
    if not (isinstance(var, core.Literal) and jnp.issubdtype(aval.dtype, jnp.floating)):
        return False
    return not aval.shape and 0 < abs(float(var.val)) < np.inf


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


def _equal(u: Any, v: Any) -> bool:
    extended = any(jax.dtypes.issubdtype(a.dtype, jax.dtypes.extended) for a in (u, v))
    return u is v or (is_concrete((u, v)) and not extended and np.array_equal(u, v, True))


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
