"""A bound operator as gaps: affine functions that are zero, not negative, soft or in a cone."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxpgd._base.layout import Layout
from jaxpgd._contracts.cones import Gaps, Soft
from jaxpgd._contracts.everywhere import Everywhere
from jaxpgd._contracts.operator import Penalty
from jaxpgd._contracts.traits import Trait
from jaxpgd._linalg.small import applied
from jaxpgd._tracing.tracers import is_concrete
from jaxpgd.calculus.leaves import Blocks
from jaxpgd.calculus.slices import Sliced
from jaxpgd.calculus.splitting.polyhedra import is_polyhedral, linear_form
from jaxpgd.calculus.terms import Scaled, ScaledSet
from jaxpgd.calculus.variables import Dilated, DilatedSet, Translated, TranslatedSet
from jaxpgd.sets.box import Box, NonNegative

_AFFINE_IMAGES = Translated, TranslatedSet, Dilated, DilatedSet, Scaled, ScaledSet


def has_gaps(op: Penalty) -> bool:
    """Whether `gaps_of` takes this bound operator."""
    if type(op) in (Sliced, Blocks, *_AFFINE_IMAGES):
        return all(map(has_gaps, op._parts()))
    return Trait.CONIC in op._traits or is_polyhedral(op)


def sides_of(op: Penalty) -> str:
    """Which limits of an unbound operator may be finite: "<", ">" or both; or "=" if they agree."""
    while len(op._parts()) == 1:
        (op,) = op._parts()
    if type(op) is not Box:
        return ">" if type(op) is NonNegative else "<>"
    limits = (("<", op.upper, math.inf), (">", op.lower, -math.inf))
    return (
        "="
        if _are_equal(op.lower, op.upper)
        else "".join(k for k, *pair in limits if not _are_equal(*pair))
    )


def gaps_of(op: Any, v: Array, sides: str) -> list[Gaps]:
    """The gaps at v. The `sides` are those that a lone box within the operator has."""
    if type(op) is Sliced:
        return for_each(
            lambda op, v: gaps_of(op, v, sides), (op.op_axis, 0), op.op, op.slices.split(v)
        )
    if type(op) is Blocks:
        return [gaps for part, block in op._pairs(v) for gaps in gaps_of(part, block, sides)]
    if type(op) is Scaled:
        weighted = lambda kind: Soft(op.weight * kind.weights) if isinstance(kind, Soft) else kind
        return [Gaps(values, weighted(kind)) for values, kind in gaps_of(op.op, v, sides)]
    if type(op) in _AFFINE_IMAGES:
        return gaps_of(op.op, op._inner(v), sides)
    if Trait.CONIC in op._traits:
        return [gaps for gaps in op._conic(v) if gaps.values.size]
    if type(op) is Everywhere:
        return []
    blocks, lower, upper = linear_form(op, Layout.of_array(v.shape, v.dtype))
    found = [Gaps(b.right - applied(b.matrix, v.ravel()), "=" if b.equal else ">") for b in blocks]
    for side, limit in [(side, lower if side == ">" else upper) for side in sides]:
        if not (type(limit) is float and math.isinf(limit)):
            found.append(
                Gaps(v - limit if side == ">" else -(v - limit), "=" if side == "=" else ">")
            )
    return found


def for_each(function: Any, axes: Any, *args: Any) -> list[Gaps]:
    """`vmap` for a function that returns gaps. The parameters of cones get the same first axis."""
    names: list[str | None] = []

    def arrays(*args: Any) -> list[Gaps]:
        found = function(*args)
        names[:] = [kind if isinstance(kind, str) else None for _, kind in found]
        return [
            Gaps(v, None if name else kind) for (v, kind), name in zip(found, names, strict=True)
        ]

    found = jax.vmap(arrays, axes)(*args)
    return [Gaps(v, name or kind) for (v, kind), name in zip(found, names, strict=True)]


def _are_equal(a: Any, b: Any) -> bool:
    plain = jax.tree_util.all_leaves([a, b]) and is_concrete((a, b))
    return a is b or (plain and bool(np.all(np.asarray(a) == np.asarray(b))))
