"""Products of a fixed matrix with the argument. A few of its entries need only a few columns."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpgd._tracing.closures import Closure
from jaxpgd._tracing.rewrites.graph import ENTRYWISE, Graph, Node


class MatrixProduct(NamedTuple):
    """`result` is `matrix` times `vector`, summed over the matrix's `axis`."""

    result: Node
    matrix: Node
    vector: Node
    axis: int

    @classmethod
    def at(cls, node: Node) -> "MatrixProduct | None":
        """The product, if `node` is that of a fixed matrix and a variable vector of one dtype."""
        if node.name != "dot_general" or any(a.aval.dtype != node.aval.dtype for a in node.inputs):
            return None
        summed, side = node.params["dimension_numbers"][0], int(node.inputs[0].variable)
        matrix, vector = node.inputs[side], node.inputs[1 - side]
        ranks = len(matrix.shape), len(vector.shape), len(summed[side])
        if matrix.variable or not vector.variable or ranks != (2, 1, 1):
            return None
        return cls(node, matrix, vector, summed[side][0])

    def columns(self, graph: Graph) -> Array:
        """The matrix, with one row for each entry of the vector."""
        return jnp.moveaxis(graph.evaluate(self.matrix), self.axis, 0)

    def times(self, matrix: Array, vector: Array) -> Array:
        """This product for other operands, at the precision that the user asked for."""
        first = self.result.inputs[0] is self.matrix
        return self.result.apply(*((matrix, vector) if first else (vector, matrix)))


def direct_products(graph: Graph) -> list[tuple[MatrixProduct, int]]:
    """The products whose vector's entry i depends on x[offset + i] alone, with their offsets."""
    offsets = {graph.x: 0}
    for node in graph.nodes:
        if node.variable and (offset := _offset(node, offsets)) is not None:
            offsets[node] = offset
    products = filter(None, map(MatrixProduct.at, graph.nodes))
    return [(p, offsets[p.vector]) for p in products if p.vector in offsets and p.vector.size]


def _offset(node: Node, offsets: dict[Node, int]) -> int | None:
    """Where in x the flattened entries of `node` start, if they follow x one to one."""
    sources = [a for a in node.inputs if a.variable]
    if node.name == "part" and sources[0].name == "split":
        (whole,), sizes = sources[0].inputs, sources[0].params["sizes"]
        skipped = int(sum(sizes[: node.params["index"]]))
        return offsets[whole] + skipped if whole in offsets and len(whole.shape) == 1 else None
    starts = {offsets.get(a) for a in sources}
    if len(starts) != 1 or (start := starts.pop()) is None:
        return None
    if node.name == "slice" and len(node.shape) == 1 and node.params["strides"] in (None, (1,)):
        return start + node.params["start_indices"][0]
    if node.name == "pad" and len(node.shape) == 1:  # as which a slice comes back from a gradient
        ((before, after, between),) = node.params["padding_config"]
        return start - before if max(before, after, between) <= 0 else None
    if node.name == "reshape" and node.params["dimensions"] is None:
        return start
    return start if node.name in ENTRYWISE and all(a.size == node.size for a in sources) else None


def as_matrix(linear: Closure, identity: Array) -> Array:
    """`vmap(linear)(identity)`, with a product by a row of the identity read from its matrix."""
    graph = Graph(linear)
    rows = {graph.x: identity}
    for product, offset in direct_products(graph):
        weights = graph.evaluate(product.vector, {graph.x: jnp.ones(len(identity), identity.dtype)})
        block = weights[:, None] * product.columns(graph)
        after = len(identity) - offset - len(block)
        rows[product.result] = jnp.pad(block, ((offset, after), (0, 0)))
    row = lambda *values: graph.evaluate(graph.output, dict(zip(rows, values, strict=True)))
    return jax.vmap(row)(*rows.values())
