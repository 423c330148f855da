"""The block of a Hessian for a few entries of x, which reads little of f's large matrices."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpgd._tracing.closures import Closure, stage
from jaxpgd._tracing.hessians import has_hessian
from jaxpgd._tracing.rewrites.graph import ENTRYWISE, Graph, Node, is_plain
from jaxpgd._tracing.rewrites.products import MatrixProduct, direct_products
from jaxpgd._tracing.staging import call_staging_little, current_trace

# With fewer entries, a product takes no longer than the rest of a step.
LARGE = 2**18
_MOST_OPERATIONS = 60  # a function with more operations has its work in those
# A block holds one entry in so many. A square matrix shrinks both ways, and so affords more.
_SHARE, _SHARE_OF_A_SQUARE = 10, 6


def block_size(objective: Closure, large: int = LARGE) -> int:
    """How many entries a cheap block has: none unless the work is in `large` matrices times x."""
    if max(objective.program.widest(), *map(jnp.size, objective.data), 0) < large:
        return 0
    loops = any(e.primitive.name in ("while", "scan") for e in objective.program.equations())
    if loops or not is_plain(objective):
        return 0
    graph = Graph(objective)
    matrices = {p.result: p.matrix for p, _ in direct_products(graph) if p.matrix.size >= large}
    others = [node for node in graph.nodes if node.variable and node not in matrices]
    widest = max((a.size for node in others for a in (node, *node.inputs)), default=0)
    dominate = 32 * widest < sum(matrix.size for matrix in matrices.values())
    if not (dominate and len(others) <= _MOST_OPERATIONS and has_hessian(objective)):
        return 0
    size = graph.x.size
    square = all(matrix.shape == (size, size) for matrix in matrices.values())
    return size // (_SHARE_OF_A_SQUARE if square else _SHARE)


def block_of(linear: Callable[[Array], Array], like: Array, chosen: Array) -> Closure:
    """v -> linear(u)[chosen], where u is v in these distinct entries and zero in the others.

    The rows and columns that it needs are gathered now, once.
    """
    graph, outer = Graph(stage(linear, like)), current_trace()
    product = lambda v: _Evaluation(graph, chosen, v).at(graph.output, 0)
    part = jax.ShapeDtypeStruct(chosen.shape, like.dtype)
    return stage(functools.partial(call_staging_little, outer, product), part, users=True)


class _Evaluation:
    """A linear function's graph, at an argument that is `part` in the `chosen` entries."""

    def __init__(self, graph: Graph, chosen: Array, part: Array) -> None:
        self.graph, self.chosen, self.part = graph, chosen, part
        self.at, self._whole = functools.cache(self._at), functools.cache(self._in_full)
        products = direct_products(graph)
        self.offsets = {product.result: offset for product, offset in products}
        thunk = lambda compute, *args: Node("instead", functools.partial(compute, *args))
        self.instead = {p.result: thunk(self._product, p, None) for p, _ in products}
        self.instead[graph.x] = thunk(self._argument)

    def _at(self, node: Node, offset: int) -> Any:
        """The chosen entries of a vector that is zero but for `node`, which starts at `offset`."""
        if not node.size:
            return jnp.zeros(self.chosen.shape, node.aval.dtype)
        places, own = self._places(node, offset)
        return jnp.where(own, self._within(node, offset, places), 0)

    def _within(self, node: Node, offset: int, places: Array) -> Any:
        """The node's values at these places, with any value for a place outside it."""
        if node is self.graph.x and not offset:
            return self.part
        if node.variable and len(node.shape) == 1:
            if node.name in ENTRYWISE and all(a.shape in ((), node.shape) for a in node.inputs):
                operand = lambda a: self.at(a, offset) if a.shape else self._whole(a)
                return node.apply(*map(operand, node.inputs))
            if node.name == "concatenate":
                starts = np.cumsum([offset, *(a.size for a in node.inputs)]).tolist()
                return sum(map(self.at, node.inputs, starts))
            if node.name == "pad" and node.params["padding_config"][0][2] == 0:
                # A linear function pads with zeros.
                return self.at(node.inputs[0], offset + node.params["padding_config"][0][0])
            if product := MatrixProduct.at(node):
                return self._product(product, places)
        return _take(jnp.ravel(self._whole(node)), places)

    def _in_full(self, node: Node) -> Any:
        return self.graph.evaluate(node, instead=self.instead)

    def _argument(self) -> Array:
        zeros = jnp.zeros(self.graph.x.shape, self.part.dtype)
        return zeros.at[self.chosen].set(self.part, unique_indices=True)

    def _product(self, product: MatrixProduct, rows: Array | None) -> Array:
        """Some `rows` of the product, or all, from the columns that do not meet zeros."""
        matrix, precision = product.columns(self.graph), product.result.params["precision"]
        if product.result not in self.offsets:
            assert rows is not None
            vector = self._whole(product.vector)
            return jnp.dot(_take(matrix.T, rows), vector, precision=precision)
        offset = self.offsets[product.result]
        columns = self._places(product.vector, offset)[0]
        matrix = _take(matrix, columns if rows is None else (columns[:, None], rows))
        return jnp.dot(self.at(product.vector, offset), matrix, precision=precision)

    def _places(self, node: Node, offset: int) -> tuple[Array, Any]:
        """Where the chosen entries are in a node that starts at `offset`, and whether they are."""
        if offset == 0 and node.size == self.graph.x.size:
            return self.chosen, True
        places = self.chosen - offset
        own = (places >= 0) & (places < node.size)
        return jnp.where(own, places, 0), own


def _take(array: Array, places: Any) -> Array:
    return array.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)
