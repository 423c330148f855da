"""A function of a few entries of x, which reads only their columns of its large matrices."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpgd._tracing.closures import Closure, hoist
from jaxpgd._tracing.rewrites.graph import Graph, Node, is_plain
from jaxpgd._tracing.rewrites.products import MatrixProduct, direct_products

# With fewer entries, a product takes no longer than the rest of a step.
_SMALLEST = 2**18


def columns_dominate(objective: Closure) -> bool:
    """Whether products of large matrices with x are nearly all the work of `objective`."""
    loops = any(e.primitive.name in ("while", "scan") for e in objective.program.equations())
    if loops or not is_plain(objective):
        return False
    graph = Graph(objective)
    sizes = {product.result: product.matrix.size for product, _ in _large_products(graph)}
    others = [node for node in graph.nodes if node.variable and node not in sizes]
    widest = max((a.size for node in others for a in (node, *node.inputs)), default=0)
    return 32 * widest < sum(sizes.values())


class _Known(NamedTuple):
    """A product at some x. Its vector's entries follow those of x from `offset` on."""

    product: MatrixProduct
    offset: int
    vector: Array
    image: Array


class Neighbourhood:
    """A function `x -> (value, None)` among the points that differ from one x in a few entries.

    The full products are taken when this is made, where XLA can share them with a gradient at x.
    """

    def __init__(self, objective: Closure, x: Array) -> None:
        self.graph, self.x = Graph(objective), x
        at_x = functools.partial(self.graph.evaluate, given={self.graph.x: x})
        products = _large_products(self.graph)
        self.known = [_Known(p, offset, at_x(p.vector), at_x(p.result)) for p, offset in products]

    def restrict(self, chosen: Array) -> Closure:
        """The function of the entries with these distinct indices."""
        graph = self.graph
        instead = {known.product.result: self._moved(known, chosen) for known in self.known}

        def restricted(part: Array) -> tuple[Array, None]:
            x = self.x.at[chosen].set(part, unique_indices=True)
            return graph.evaluate(graph.output, {graph.x: x}, instead), None

        return hoist(restricted, self.x[chosen])

    def _moved(self, known: _Known, chosen: Array) -> Node:
        """The product as its known image, plus what the chosen entries have changed."""
        product, places = known.product, chosen - known.offset
        own = (places >= 0) & (places < len(known.vector))
        places = jnp.where(own, places, 0)
        columns = product.columns(self.graph).at[places].get(mode="promise_in_bounds")

        def apply(vector: Array) -> Array:
            change = jnp.where(own, vector[places] - known.vector[places], 0)
            return known.image + jnp.dot(
                change, columns, precision=product.result.params["precision"]
            )

        return Node("moved", apply, (product.vector,))


def _large_products(graph: Graph) -> list[tuple[MatrixProduct, int]]:
    return [found for found in direct_products(graph) if found[0].matrix.size >= _SMALLEST]
