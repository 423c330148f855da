"""Quadratic forms. The gradient of w'Mw takes two products with M, but one with M + M'."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._tracing.closures import Closure, stage
from jaxpgd._tracing.derivative_rules import custom_jvp
from jaxpgd._tracing.rewrites.graph import Graph, Node, is_plain
from jaxpgd._tracing.rewrites.products import MatrixProduct

# M + M' is a second copy of M, which is not worth the memory beyond this many entries.
_LARGEST = 2**24

_Factors = list[Node]  # fixed scalars that multiply a vector


class _Form(NamedTuple):
    """`result` is `vector` times the product, whose operand is a multiple of it, and `factors`."""

    result: Node
    product: MatrixProduct
    vector: Node
    factors: _Factors


def with_symmetric_forms(objective: Closure) -> Closure:
    """An equal `x -> (value, None)`, cheaper to differentiate. Its data have no derivatives."""
    if not is_plain(objective):
        return objective
    graph = Graph(objective)
    instead = _squares(graph)
    for form in _forms(graph):
        matrix = graph.evaluate(form.product.matrix)
        apply = functools.partial(_symmetric_form, form.product, matrix / 2 + matrix.T / 2)
        inputs = (form.product.vector, form.vector, *form.factors)
        instead[form.result] = Node("form", apply, inputs)
    return _rewritten(objective, graph, instead)


def with_plain_squares(objective: Closure) -> Closure:
    """An equal objective, with a Hessian that a batch shares if it can."""
    if not is_plain(objective):
        return objective
    graph = Graph(objective)
    return _rewritten(objective, graph, _squares(graph))


def _squares(graph: Graph) -> dict[Node, Node]:
    """The Hessian of r ** 2 holds r ** 0, which `vmap` takes to differ wherever r does."""
    powers = (node for node in graph.nodes if node.name == "integer_pow" and node.variable)
    return {n: Node("square", lax.square, n.inputs) for n in powers if n.params["y"] == 2}


def _rewritten(objective: Closure, graph: Graph, instead: dict[Node, Node]) -> Closure:
    if not instead:
        return objective
    x = jax.ShapeDtypeStruct(graph.x.shape, graph.x.aval.dtype)
    value = lambda x: (graph.evaluate(graph.output, {graph.x: x}, instead), None)
    return stage(value, x, users=True)


def _forms(graph: Graph) -> Iterator[_Form]:
    for node in graph.nodes:
        pair = _inner_product(node)
        for left, right in (pair, pair[::-1]) if pair else ():
            image, factors = _underlying_vector(left)
            product = MatrixProduct.at(image)
            if product and 0 < product.matrix.size <= _LARGEST:
                parallel = _underlying_vector(product.vector)[0] is _underlying_vector(right)[0]
                if parallel and jnp.issubdtype(node.aval.dtype, jnp.floating):
                    yield _Form(node, product, right, factors)
                    break


def _inner_product(node: Node) -> tuple[Node, ...]:
    """The two vectors, if `node` is their inner product."""
    if node.name == "reduce_sum" and node.inputs[0].name == "mul":
        pair = node.inputs[0].inputs
    elif node.name == "dot_general":
        pair = node.inputs
    else:
        return ()
    alike = all(a.shape == pair[0].shape and a.aval.dtype == node.aval.dtype for a in pair)
    return pair if alike and node.shape == () and len(pair[0].shape) == 1 else ()


def _underlying_vector(node: Node) -> tuple[Node, _Factors]:
    """The vector of which `node` is a fixed multiple."""
    factors = []
    while node.name == "mul" and [a.shape for a in node.inputs].count(()) == 1:
        factor, vector = sorted(node.inputs, key=lambda a: len(a.shape))
        if factor.variable or vector.aval.dtype != node.aval.dtype:
            break
        factors.append(factor)
        node = vector
    return node, factors


def _symmetric_form(
    product: MatrixProduct, matrix: Array, operand: Array, vector: Array, *factors: Array
) -> Array:
    """The form of another matrix, scaled as the user scaled it so that it stays within range."""
    image = functools.reduce(jnp.multiply, factors[::-1], product.times(matrix, operand))
    return _form(vector, image)


@custom_jvp
def _form(vector: Array, image: Array) -> Array:
    """The inner product of a vector and its image under a fixed symmetric matrix."""
    return jnp.sum(image * vector)


@_form.defjvp
def _form_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    vector, image = primals
    return jnp.sum(image * vector), jnp.sum(2 * image * tangents[0])
