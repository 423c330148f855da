"""A traced linear function as a list of weighted links between numbers, without a single probe.

Each entry of a value is kept as a few terms `weight * number[source]`. Moving and scaling entries
moves and scales the terms, and a long sum makes new numbers. Indices may be traced.
"""

import functools
import itertools
import math
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._tracing.closures import Closure, hoist
from jaxpgd._tracing.rewrites.graph import Graph, Node

_MOVES = frozenset({
    "broadcast_in_dim", "concatenate", "convert_element_type", "copy", "dynamic_slice",
    "dynamic_update_slice", "gather", "pad", "reshape", "rev", "scatter", "slice",
    "split", "squeeze", "stack", "tile", "transpose", "unstack", "reshard", "sharding_constraint",
})  # fmt: skip
_SCALES = frozenset({"mul", "div", "neg"})
_ADDS = frozenset({"add", "add_any", "sub"})
_SUMS = frozenset({"reduce_sum", "scatter-add"})
_MOST_TERMS = 6  # of an entry, beyond which it becomes a number of its own
_MOST_NUMBERS = 2**24  # Sources pass through the function's own operations, as float32 at worst.
_MOST_LINKS, _MOST_OPAQUE = 2**25, 2**20  # in all, and for one operation that has no rule


class Unreadable(Exception):
    """The function would need too many links."""


class Links(NamedTuple):
    """number[target] = sum of weight * number[source]. The input is first and the output last."""

    weights: Array
    targets: Array
    sources: Array
    numbers: int
    outputs: int
    depth: int  # the most links on a path


class _Term(NamedTuple):
    sources: Array  # counted from 1, with 0 for none
    weights: Array


class _LinearValue(NamedTuple):
    terms: list[_Term]
    depth: int


def links_of(function: Callable[[Array], Array], like: Array, least: float = 0) -> Links:
    """The links of a linear function of one vector. A weight of zero becomes `least`."""
    return _Reader(hoist(function, like), like).links(least)


def is_readable(key: Closure, function: Callable[[Closure, Array], Any]) -> bool:
    """Whether `function(key, x)`, which calls `links_of`, can be traced."""
    if key.program not in _READABLE:
        try:
            jax.eval_shape(function, key, key.program.argument)
            _READABLE[key.program] = True
        except Unreadable:
            _READABLE[key.program] = False
    return _READABLE[key.program]


_READABLE: weakref.WeakKeyDictionary[Any, bool] = weakref.WeakKeyDictionary()


class _Reader:
    def __init__(self, function: Closure, like: Array) -> None:
        self.graph, self.like, self.count = Graph(function), like, 0
        self.found: list[tuple[Array, Array, Array]] = []
        self.values: dict[Node, Any] = {self.graph.x: self._numbers(self.graph.x.aval, 0)}

    def links(self, least: float) -> Links:
        for node in self.graph.nodes:
            if node not in self.values:
                self.values[node] = self._read(node, [self.values[a] for a in node.inputs])
        output = self.graph.output
        value = self.values[output] if output.variable else _LinearValue([], 0)
        depth = self._renumbered(output.aval, value).depth
        weights, targets, sources = map(jnp.concatenate, zip(*self.found, strict=True))
        weights = jnp.where(weights == 0, least, weights) if least else weights
        weights = jnp.where((targets > 0) & (sources > 0), weights, 0)
        targets, sources = jnp.maximum(targets - 1, 0), jnp.maximum(sources - 1, 0)
        return Links(weights, targets, sources, self.count, output.size, depth)

    def _read(self, node: Node, operands: list[Any]) -> Any:
        if not node.variable or node.name == "part":
            return node.apply(*operands)
        own = {k: operands[k] for k, source in enumerate(node.inputs) if source.variable}
        apply = lambda new: node.apply(*(new.get(k, old) for k, old in enumerate(operands)))
        depth = max(value.depth for value in own.values())
        if node.name in _MOVES:
            return _moved(node, own, apply, depth)
        if node.name in _SCALES:
            ((k, value),) = own.items()
            spread = lambda a: a if a.shape == node.shape else jnp.broadcast_to(a, node.shape)
            return _LinearValue(
                [_Term(spread(t.sources), apply({k: t.weights})) for t in value.terms], depth
            )
        if node.name == "select_n":  # It is a sum with weights of 0 and 1, which keeps its pattern.
            others = {k: _zeros(node.aval) for k in own}
            chosen = lambda k, term: _Term(term.sources, apply(others | {k: term.weights}))
            own = {
                k: _LinearValue([chosen(k, t) for t in v.terms], v.depth) for k, v in own.items()
            }
        if node.name in (*_ADDS, "select_n"):
            total = _added(node, own, depth)
            return total if len(total.terms) <= _MOST_TERMS else self._renumbered(node.aval, total)
        if node.name in _SUMS:
            return self._summed(node, own, apply, depth)
        if node.name == "dot_general":
            return self._dense_product(node, own, operands)
        if node.name in ("bcoo_dot_general", "bcsr_dot_general") and _is_plain_product(node, own):
            return self._sparse_product(node, operands)
        return self._opaque(node, own, apply, depth)

    def _summed(
        self, node: Node, own: dict[int, _LinearValue], apply: Any, depth: int
    ) -> _LinearValue:
        """The transpose of a sum tells each entry where it goes."""
        new = self._numbers(node.aval, depth + 1)
        blanks = {k: _zeros(node.inputs[k].aval) for k in own}
        (targets,) = jax.vjp(apply, blanks)[1](new.terms[0].sources)
        for k, value in own.items():
            for term in value.terms:
                self._link(term.weights, targets[k], term.sources)
        return new

    def _dense_product(
        self, node: Node, own: dict[int, _LinearValue], operands: list[Any]
    ) -> _LinearValue:
        ((k, value),), (summed, batch) = own.items(), node.params["dimension_numbers"]

        def arranged(array: Array, side: int) -> Array:
            """An operand with the axes (batch, left, right, summed)."""
            rest = [a for a in range(array.ndim) if a not in (*batch[side], *summed[side])]
            groups = batch[side], rest, summed[side]
            sizes = [math.prod(array.shape[a] for a in group) for group in groups]
            return jnp.expand_dims(
                array.transpose(*itertools.chain(*groups)).reshape(sizes), 2 - side
            )

        matrix, value = arranged(operands[1 - k], 1 - k), self._single(node.inputs[k].aval, value)
        sources, weights = (arranged(a, k) for a in value.terms[0])
        shape = jnp.broadcast_shapes(matrix.shape, weights.shape)
        new = self._numbers(node.aval, value.depth + 1)
        targets = new.terms[0].sources.reshape(*shape[:3], 1)
        self._link(
            matrix.astype(self.like.dtype) * weights.astype(self.like.dtype), targets, sources
        )
        return new

    def _sparse_product(self, node: Node, operands: list[Any]) -> _LinearValue:
        data, indices, *starts, value = operands
        value = self._single(node.inputs[-1].aval, value)
        if starts:
            rows = jnp.searchsorted(starts[0], jnp.arange(len(data)), side="right") - 1
            indices = jnp.stack([rows.astype(indices.dtype), indices], axis=1)
        ((left,), (right,)), _ = node.params["dimension_numbers"]
        pick = lambda a, at: a.reshape(len(a), -1).at[at].get(mode="fill", fill_value=0)
        sources, weights = (
            pick(jnp.moveaxis(a, right, 0), indices[:, left]) for a in value.terms[0]
        )
        new = self._numbers(node.aval, value.depth + 1)
        targets = pick(new.terms[0].sources, indices[:, 1 - left])
        self._link(data[:, None].astype(weights.dtype) * weights, targets, sources)
        return new

    def _opaque(self, node: Node, own: dict[int, _LinearValue], apply: Any, depth: int) -> Any:
        """Every entry of its Jacobian is a link."""
        blanks = {k: _zeros(node.inputs[k].aval) for k in own}
        shapes = jax.eval_shape(apply, blanks)
        size = lambda tree: sum(leaf.size for leaf in jax.tree.leaves(tree))
        if size(blanks) * size(shapes) > _MOST_OPAQUE:
            raise Unreadable(node.name)
        own = {k: self._single(blanks[k], value) for k, value in own.items()}

        def result(aval: Any, blocks: dict[int, Array]) -> _LinearValue:
            new = self._numbers(aval, depth + 2)
            for k, block in blocks.items():
                sources, weights = (a.reshape(1, -1) for a in own[k].terms[0])
                targets = new.terms[0].sources.reshape(-1, 1)
                self._link(block.reshape(aval.size, weights.size) * weights, targets, sources)
            return new

        return jax.tree.map(result, shapes, jax.jacfwd(apply)(blanks))

    def _single(self, aval: Any, value: _LinearValue) -> _LinearValue:
        return value if len(value.terms) == 1 else self._renumbered(aval, value)

    def _renumbered(self, aval: Any, value: _LinearValue) -> _LinearValue:
        new = self._numbers(aval, value.depth + 1)
        for term in value.terms or [_Term(*(jnp.zeros(aval.shape, aval.dtype),) * 2)]:
            self._link(term.weights, new.terms[0].sources, term.sources)
        return new

    def _numbers(self, aval: Any, depth: int) -> _LinearValue:
        first, self.count = self.count + 1, self.count + aval.size
        if self.count > _MOST_NUMBERS:
            raise Unreadable("too many numbers")
        # The barrier keeps XLA from computing all the sources while it compiles, which is slow.
        labels = lax.optimization_barrier(first + lax.iota(_exact(aval).dtype, aval.size))
        return _LinearValue([_Term(labels.reshape(aval.shape), _zeros(aval) + 1)], depth)

    def _link(self, weights: Array, targets: Array, sources: Array) -> None:
        weights, *ends = (a.ravel() for a in jnp.broadcast_arrays(weights, targets, sources))
        targets, sources = (jnp.where(a > 0, a, 0).astype(jnp.int32) for a in ends)
        self.found.append((weights.astype(self.like.dtype), targets, sources))
        if sum(len(link[0]) for link in self.found) > _MOST_LINKS:
            raise Unreadable("too many links")


def _moved(node: Node, own: dict[int, _LinearValue], apply: Any, depth: int) -> Any:
    """What is not linear in such an operation is an index, or a zero to fill in."""

    def nth(n: int, field: int) -> Any:
        pick = lambda k, terms: terms[n][field] if n < len(terms) else _zeros(node.inputs[k].aval)
        return apply({k: pick(k, value.terms) for k, value in own.items()})

    count = max(len(value.terms) for value in own.values())
    sources, weights = ([nth(n, field) for n in range(count)] for field in (0, 1))
    value = lambda *all_: _LinearValue(
        list(map(_Term, map(_exact, all_[:count]), all_[count:])), depth
    )
    return jax.tree.map(value, *sources, *weights)


def _added(node: Node, own: dict[int, _LinearValue], depth: int) -> _LinearValue:
    """Terms with the very same sources are joined, so an entrywise function keeps only one."""
    terms: dict[int, _Term] = {}
    for k, value in own.items():
        for sources, weights in value.terms:
            weights = -weights if (node.name, k) == ("sub", 1) else weights
            if id(sources) in terms:
                weights = weights + terms[id(sources)].weights
            terms[id(sources)] = _Term(sources, weights)
    spread = functools.partial(jnp.broadcast_to, shape=node.shape)
    fitted = lambda term: term if term.sources.shape == node.shape else _Term(*map(spread, term))
    return _LinearValue(list(map(fitted, terms.values())), depth)


def _is_plain_product(node: Node, own: dict[int, _LinearValue]) -> bool:
    """Whether a fixed matrix with two sparse dimensions multiplies a dense value."""
    (left, _), (batch, _) = node.params["dimension_numbers"]
    data, indices = node.inputs[:2]
    plain = len(data.shape) == 1 and (node.name != "bcoo_dot_general" or indices.shape[1:] == (2,))
    return plain and len(left) == 1 and not batch and list(own) == [len(node.inputs) - 1]


def _exact(value: Any) -> Any:
    if value.dtype not in (jnp.float32, jnp.float64):
        raise Unreadable(str(value.dtype))
    return value


def _zeros(aval: Any) -> Array:
    return jnp.zeros(aval.shape, aval.dtype)
