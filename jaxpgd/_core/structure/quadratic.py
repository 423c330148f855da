"""Quadratic forms. The gradient of w'Mw takes two products with M, but one with M + M'."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpgd._core.closure import Closure, hoist
from jaxpgd._core.rules import custom_jvp
from jaxpgd._core.structure.graph import Graph, Node, is_plain
from jaxpgd._core.structure.products import MatrixProduct

# M + M' is a second copy of M, which is not worth the memory beyond this many entries.
_LARGEST = 2**24

_Factors = list[Node]  # scalars that multiply a vector


class _Form(NamedTuple):
    """`result` is `vector` times the product's matrix times `vector`, times all the `factors`."""

    result: Node
    product: MatrixProduct
    vector: Node
    factors: _Factors


def with_symmetric_forms(objective: Closure) -> Closure:
    """The same `x -> (value, None)`, cheaper to differentiate. Its data have no derivatives."""
    if not is_plain(objective):
        return objective
    graph = Graph(objective)
    instead = {}
    for form in _forms(graph):
        matrix = graph.evaluate(form.product.matrix)
        apply = functools.partial(_scaled_form, form.product, matrix / 2 + matrix.T / 2)
        instead[form.result] = Node("form", apply, (form.vector, *form.factors))
    if not instead:
        return objective
    x = jax.ShapeDtypeStruct(graph.x.shape, graph.x.aval.dtype)
    return hoist(lambda x: (graph.evaluate(graph.output, {graph.x: x}, instead), None), x)


def _forms(graph: Graph) -> Iterator[_Form]:
    for node in graph.nodes:
        pair = _inner_product(node)
        for left, right in (pair, pair[::-1]) if pair else ():
            (image, first), (vector, second) = _unscaled(left), _unscaled(right)
            product = MatrixProduct.at(image)
            if product and 0 < product.matrix.size <= _LARGEST:
                source, third = _unscaled(product.vector)
                if source is vector and jnp.issubdtype(node.aval.dtype, jnp.floating):
                    yield _Form(node, product, vector, first + second + third)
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


def _unscaled(node: Node) -> tuple[Node, _Factors]:
    """The vector of which `node` is a multiple."""
    factors = []
    while node.name == "mul" and [a.shape for a in node.inputs].count(()) == 1:
        factor, vector = sorted(node.inputs, key=lambda a: len(a.shape))
        if vector.aval.dtype != node.aval.dtype:
            break
        factors.append(factor)
        node = vector
    return node, factors


def _scaled_form(product: MatrixProduct, matrix: Array, vector: Array, *factors: Array) -> Array:
    scale = functools.reduce(jnp.multiply, factors, jnp.ones((), vector.dtype))
    return _form(vector, product.times(matrix, vector), scale)


@custom_jvp
def _form(vector: Array, image: Array, scale: Array) -> Array:
    """A multiple of w'Sw, given the image of w under a symmetric S."""
    return jnp.sum(scale * image * vector)


@_form.defjvp
def _form_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (vector, image, scale), (dvector, _, dscale) = primals, tangents
    scaled = scale * image
    return jnp.sum(scaled * vector), jnp.sum(2 * scaled * dvector + image * vector * dscale)
