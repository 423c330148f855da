"""What kind of function a traced one is: a quadratic, or one that may have a steep edge."""

import math

import jax.numpy as jnp

from jaxpgd._tracing.closures import Closure
from jaxpgd._tracing.rewrites.graph import Graph, Node

# The result has the highest degree of the operands. An index that depends on x has none.
_LINEAR = frozenset({
    "add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "part", "copy", "rev", "transpose",
    "reshape", "squeeze", "broadcast_in_dim", "concatenate", "split", "slice", "pad",
    "dynamic_slice", "gather", "scatter-add", "convert_element_type", "real", "imag", "fft",
    "stack", "unstack", "tile", "scatter", "dynamic_update_slice", "select_n",
})  # fmt: skip
_PRODUCTS = frozenset(
    {"mul", "dot_general", "conv_general_dilated", "bcoo_dot_general", "bcsr_dot_general"}
)
_STEEP = frozenset({"log", "pow", "sqrt", "rsqrt"})


def may_be_steep(function: Closure) -> bool:
    """Whether f takes a logarithm or a real power of as many numbers as its argument has."""
    size = function.program.argument.size
    steep = (e for e in function.program.equations() if e.primitive.name in _STEEP)
    return any(equation.outvars[0].aval.size == size for equation in steep)


def may_have_edges(function: Closure) -> bool:
    """Whether f takes any logarithm or real power, and so may be undefined at some points."""
    return any(equation.primitive.name in _STEEP for equation in function.program.equations())


def is_quadratic(function: Closure) -> bool:
    """Whether the first output is recognised as a polynomial of degree at most 2."""
    return degree(function) <= 2


def degree(function: Closure) -> float:
    """The first output's degree as a polynomial, or infinity if it is not recognised as one."""
    graph = Graph(function)
    degrees: dict[Node, float] = {graph.x: 1}
    for node in graph.nodes:
        if node.variable and node is not graph.x:
            degrees[node] = _degree(node, [degrees.get(a, 0) for a in node.inputs])
    return degrees.get(graph.output, 0)


def _degree(node: Node, operands: list[float]) -> float:
    if node.aval is not None and not jnp.issubdtype(node.aval.dtype, jnp.inexact):
        return math.inf
    if node.name in _LINEAR or (node.name == "div" and operands[1] == 0):
        return max(operands)
    if node.name in _PRODUCTS:
        return sum(operands)
    power = {"square": 2, "integer_pow": node.params.get("y")}.get(node.name)
    return power * operands[0] if power and power > 0 else math.inf
