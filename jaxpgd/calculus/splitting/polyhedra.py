"""Several sets of linear constraints as one: a `Box`, a `BoxSection` or a `Polyhedron`."""

import functools

import jax.numpy as jnp

from jaxpgd._base.layout import Layout
from jaxpgd._contracts.operator import Penalty, cold_prox
from jaxpgd._contracts.traits import LinearForm, Trait
from jaxpgd.calculus.leaves import CartesianProduct
from jaxpgd.sets.box import Box
from jaxpgd.sets.polyhedral.box_section import BoxSection
from jaxpgd.sets.polyhedral.limits import MOST_ENTRIES
from jaxpgd.sets.polyhedral.polyhedron import Polyhedron


def is_polyhedral(op: Penalty) -> bool:
    """Whether `intersect` takes the bound operator `op`."""
    return _is_box(op) or Trait.LINEAR in op._traits


def intersect(ops: list[Penalty], layout: Layout) -> Penalty | None:
    """The intersection of bound polyhedral sets, or None if its matrix would be too large."""
    given, lowers, uppers = zip(*(linear_form(op, layout) for op in ops), strict=True)
    valid = functools.reduce(jnp.logical_and, [op._valid() for op in ops])
    lower = jnp.where(valid, functools.reduce(jnp.maximum, lowers), jnp.nan).astype(layout.dtype)
    bounds = {"lower": lower, "upper": functools.reduce(jnp.minimum, uppers)}
    blocks = [block for rows in given for block in rows]
    count = sum(len(block.matrix) for block in blocks)
    if count * layout.size > MOST_ENTRIES:
        return None
    # The parameters are set after construction, so that an empty result is a status, not an error.
    if not blocks:
        return Box()._replace(**bounds)._bind(layout)
    if count == len(blocks) == 1 and blocks[0].equal:
        plane = {"normal": blocks[0].matrix.reshape(layout.shape), "offset": blocks[0].right[0]}
        return BoxSection(0.0, 1.0, 1.0, 0.0)._replace(**bounds, **plane)._bind(layout)
    rows = {}
    for (matrix, right), equal in (("Ab", True), ("Gh", False)):
        if chosen := [block for block in blocks if block.equal == equal]:
            rows[matrix] = jnp.concatenate([block.matrix for block in chosen])
            rows[right] = jnp.concatenate([block.right for block in chosen])
    return Polyhedron()._replace(**bounds, **rows)._bind(layout)


def _is_box(op: Penalty) -> bool:
    if isinstance(op, CartesianProduct):
        return all(map(_is_box, op._parts()))
    return Trait.BOX in op._traits


def linear_form(op: Penalty, layout: Layout) -> LinearForm:
    """The rows and bounds of a bound set that `is_polyhedral`."""
    if not _is_box(op):
        return op._linear(layout)
    corner = lambda end: cold_prox(
        op, jnp.full(layout.shape, end, layout.dtype), jnp.ones((), layout.dtype)
    )
    return LinearForm((), corner(-jnp.inf), corner(jnp.inf))
