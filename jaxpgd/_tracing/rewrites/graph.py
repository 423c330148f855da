"""A traced function of one vector as a graph, which can be evaluated with parts replaced."""

import dataclasses
import math
import operator
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxpgd._tracing.closures import Closure
from jaxpgd._tracing.equations import binder
from jaxpgd._tracing.tracers import in_a_mesh

# Each entry of the result depends on the same entry of the operands alone.
ENTRYWISE = frozenset({"add", "add_any", "sub", "mul", "div", "neg", "convert_element_type"})


@dataclasses.dataclass(eq=False)
class Node:
    """One value of the function: `apply` of the values of `inputs`."""

    name: str
    apply: Callable[..., Any]
    inputs: tuple["Node", ...] = ()
    aval: Any = None
    params: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    variable: bool = False  # whether it depends on the argument

    def __post_init__(self) -> None:
        self.variable |= any(node.variable for node in self.inputs)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the value."""
        return getattr(self.aval, "shape", ())

    @property
    def size(self) -> int:
        """The number of its entries."""
        return math.prod(self.shape)


class Graph:
    """The first output of a closure, with `jit` calls opened up and repeated sums merged.

    Anything else that holds a program, such as a loop or a `custom_vjp`, stays one opaque node.
    So does a whole function that is to stay as written, or whose values can change in place.
    """

    def __init__(self, function: Closure) -> None:
        jaxpr = function.program.jaxpr
        self._nodes: list[Node] = []
        self._seen: dict[Hashable, Node] = {}
        *data, argument = list(jaxpr.constvars) + list(jaxpr.invars)
        self.x = self._add(Node("argument", lambda: None, aval=argument.aval, variable=True))
        leaves = [self._constant(a, var.aval) for a, var in zip(function.data, data, strict=True)]
        if _is_closed(function):
            whole = lambda x: jax.tree.leaves(function(x))[0]
            self.output = self._add(Node("whole", whole, (self.x,), jaxpr.outvars[0].aval))
        else:
            self.output = self._read(jaxpr, [*leaves, self.x])[0]
        self.nodes = self._needed(self.output, {}, {})

    def evaluate(
        self,
        target: Node,
        given: Mapping[Node, Any] | None = None,
        instead: Mapping[Node, Node] | None = None,
    ) -> Any:
        """The value of `target`, with some nodes `given` and some computed as others are."""
        values, instead = dict(given or {}), instead or {}
        for node in self._needed(target, values, instead):
            source = instead.get(node, node)
            values[node] = source.apply(*(values[a] for a in source.inputs))
        return values[target]

    def _needed(
        self, target: Node, given: Mapping[Node, Any], instead: Mapping[Node, Node]
    ) -> list[Node]:
        wanted, needed = {target}, []
        for node in reversed(self._nodes):
            if node in wanted and node not in given:
                wanted.update(instead.get(node, node).inputs)
                needed.append(node)
        return needed[::-1]

    def _add(self, node: Node, key: Hashable = None) -> Node:
        if key is not None and self._seen.setdefault(key, node) is not node:
            return self._seen[key]
        self._nodes.append(node)
        return node

    def _constant(self, value: Any, aval: Any, key: Hashable = None) -> Node:
        return self._add(Node("constant", lambda: value, aval=aval), key)

    def _read(self, jaxpr: Any, inputs: list[Node]) -> list[Node]:
        known = dict(zip((*jaxpr.constvars, *jaxpr.invars), inputs, strict=True))

        def node(var: Any) -> Node:
            if isinstance(var, core.Literal):
                return self._constant(var.val, var.aval, (var.aval, np.asarray(var.val).tobytes()))
            return known[var]

        for equation in jaxpr.eqns:
            outputs = self._equation(equation, tuple(map(node, equation.invars)))
            known.update(zip(equation.outvars, outputs, strict=True))
        return list(map(node, jaxpr.outvars))

    def _equation(self, equation: Any, inputs: tuple[Node, ...]) -> list[Node]:
        name, params, avals = equation.primitive.name, equation.params, equation.outvars
        if name == "jit" and not params["jaxpr"].consts:
            return self._read(params["jaxpr"].jaxpr, list(inputs))
        # Outside a Pallas kernel, `jnp.diagonal` takes its second branch.
        for_pallas = params.get("branches_platforms") == (("mosaic",), None)
        if for_pallas and not (branch := params["branches"][1]).consts:
            return self._read(branch.jaxpr, list(inputs[1:]))
        if name == "dot_general" and not all(node.shape for node in inputs):
            name = "mul"  # by a scalar, as in the derivative of an inner product
        apply = binder(equation)
        if not equation.primitive.multiple_results:
            key = (name, inputs, avals[0].aval) if name in ENTRYWISE else None
            only = lambda *operands: apply(*operands)[0]
            return [self._add(Node(name, only, inputs, avals[0].aval, params), key)]
        whole = self._add(Node(name, apply, inputs, None, params))
        return [
            self._add(Node("part", operator.itemgetter(i), (whole,), var.aval, {"index": i}))
            for i, var in enumerate(avals)
        ]


def _is_closed(function: Closure) -> bool:
    return function.program.as_written or function.program.has_refs


def is_plain(function: Closure) -> bool:
    """Whether a graph may stand in for `function`: it has no effects, and no array is sharded."""
    jaxpr = function.program.jaxpr
    shardings = (getattr(var.aval, "sharding", None) for var in (*jaxpr.constvars, *jaxpr.invars))
    whole = all(sharding is not None and sharding.mesh.empty for sharding in shardings)
    return whole and not (jaxpr.effects or in_a_mesh() or _is_closed(function))
