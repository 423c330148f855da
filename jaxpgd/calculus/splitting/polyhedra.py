"""Several sets of linear constraints as one: a `Box`, a `BoxSection` or a `Polyhedron`."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpgd import sets
from jaxpgd._core.layout import Layout
from jaxpgd._core.operator import Penalty, cold_prox
from jaxpgd.calculus.splitting.traits import name_of
from jaxpgd.sets.polyhedral.polyhedron import MOST_ENTRIES

_BOXES = {"Box", "NonNegative", "LinfBall", "Everywhere"}
_WITH_ROWS = {"Hyperplane", "Halfspace", "Slab", "Affine", "Simplex", "BoxSection", "Polyhedron"}


class _Rows(NamedTuple):
    matrix: Array
    right: Array
    equal: bool


def is_polyhedral(op: Penalty) -> bool:
    """Whether `intersect` takes the bound operator `op`."""
    return _is_box(op) or name_of(op) in _WITH_ROWS


def intersect(ops: list[Penalty], layout: Layout) -> Penalty | None:
    """The intersection of bound polyhedral sets, or None if its matrix would be too large."""
    lowers, uppers = zip(*(_bounds(op, layout) for op in ops), strict=True)
    valid = functools.reduce(jnp.logical_and, [op._valid() for op in ops])
    lower = jnp.where(valid, functools.reduce(jnp.maximum, lowers), jnp.nan).astype(layout.dtype)
    bounds = {"lower": lower, "upper": functools.reduce(jnp.minimum, uppers)}
    blocks = [block for op in ops for block in _rows(op, layout)]
    count = sum(len(block.matrix) for block in blocks)
    if count * layout.size > MOST_ENTRIES:
        return None
    # The parameters are set after construction, so that an empty result is a status, not an error.
    if not blocks:
        return sets.Box()._replace(**bounds)._bind(layout)
    if count == len(blocks) == 1 and blocks[0].equal:
        plane = {"normal": blocks[0].matrix.reshape(layout.shape), "offset": blocks[0].right[0]}
        return sets.BoxSection(0.0, 1.0, 1.0, 0.0)._replace(**bounds, **plane)._bind(layout)
    rows = {}
    for (matrix, right), equal in (("Ab", True), ("Gh", False)):
        if chosen := [block for block in blocks if block.equal == equal]:
            rows[matrix] = jnp.concatenate([block.matrix for block in chosen])
            rows[right] = jnp.concatenate([block.right for block in chosen])
    return sets.Polyhedron()._replace(**bounds, **rows)._bind(layout)


def _is_box(op: Penalty) -> bool:
    if name_of(op) in ("_Blocks", "_Sliced"):
        return all(map(_is_box, op._parts()))
    return name_of(op) in _BOXES


def _bounds(op: Any, layout: Layout) -> tuple[Any, Any]:
    if _is_box(op):
        corner = lambda end: cold_prox(op, jnp.full(layout.shape, end, layout.dtype), jnp.ones(()))
        return corner(-jnp.inf), corner(jnp.inf)
    if name_of(op) in ("BoxSection", "Polyhedron"):
        return -jnp.inf if op.lower is None else op.lower, jnp.inf if op.upper is None else op.upper
    return 0.0 if name_of(op) == "Simplex" else -jnp.inf, jnp.inf


def _rows(op: Any, layout: Layout) -> Iterator[_Rows]:
    def row(normal: Any, right: Array, equal: bool) -> _Rows:
        normal = jnp.broadcast_to(jnp.asarray(normal, layout.dtype), layout.shape)
        return _Rows(normal.reshape(1, layout.size), right[None], equal)

    name = name_of(op)
    if name == "Simplex":
        yield row(1, op.radius, True)
    elif name in ("Hyperplane", "BoxSection", "Halfspace"):
        yield row(op.normal, op.offset, name != "Halfspace")
    elif name == "Slab":
        yield from (row(op.normal, op.upper, False), row(-op.normal, -op.lower, False))
    elif name in ("Affine", "Polyhedron"):
        for (matrix, right), equal in (("Ab", True), ("Gh", False)):
            if (given := getattr(op, matrix, None)) is not None:
                yield _Rows(given, jnp.broadcast_to(getattr(op, right), len(given)), equal)
