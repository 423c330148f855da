"""Constraints as penalties on their violation."""

import math
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpgd._base.layout import Layout, real
from jaxpgd._base.module import Module
from jaxpgd._contracts.cones import Gaps, Soft
from jaxpgd._contracts.operator import Penalty, Requirements, Set
from jaxpgd._contracts.terms import Bound, Composite, Matrix, Term, joined
from jaxpgd._contracts.traits import Trait
from jaxpgd._tracing.tracers import is_concrete
from jaxpgd.calculus.conic_forms import sides_of
from jaxpgd.calculus.envelopes import Distance
from jaxpgd.calculus.leaves import Blocks
from jaxpgd.calculus.splitting.assembly import flattened
from jaxpgd.calculus.splitting.polyhedra import is_polyhedral, linear_form
from jaxpgd.calculus.splitting.sparse_rows import sparse_parts
from jaxpgd.calculus.sums import constraints_of
from jaxpgd.penalties.norms import weight_requirements
from jaxpgd.sets.box import Box, NonNegative
from jaxpgd.sets.intersection import Intersection
from jaxpgd.sets.polyhedral.polyhedron import Polyhedron


def soft(constraint: Any, weight: ArrayLike) -> Penalty:
    """The penalty `weight` times the sum of the amounts by which the rows of a constraint fail.

    It is finite everywhere, so a solve has an answer and a derivative even if the set is empty. If
    it is not, and `weight` exceeds every multiplier, the solution is that under the constraint.

    Args:
        constraint: A set or a list of sets. A function has a row for each entry of its result. A
            polyhedron has its equations, its inequalities, and then a row for each entry of x if
            it has bounds. Any other set is one row, whose violation is the distance from it.
        weight: One number, or one for each row in that order.

    Examples:
        >>> crossed = sets.Polyhedron(G=[[1.0], [-1.0]], h=[0.0, -1.0])  # x <= 0 and x >= 1
        >>> limits = soft(crossed, weight=[1.0, 3.0])
        >>> print(jaxpgd.minimize(lambda x: x @ x, jnp.zeros(1), penalty=limits).x.round(4))
        [1.]
    """
    return Softened(tuple(constraints_of(constraint)), weight)


class Softened(Composite):
    """Make one with `soft`."""

    sets: tuple[Set, ...]
    weight: Any

    def __post_init__(self) -> None:
        listed = isinstance(self.weight, list | tuple)
        weight = real(jnp.asarray(self.weight) if listed else self.weight, "soft's weight")
        if is_concrete(weight) and not np.all((np.asarray(weight) >= 0) & np.isfinite(weight)):
            raise ValueError(f"soft's weight must be finite and not negative, but is {weight}.")
        self._assign(weight=1.0 * weight)

    @property
    def _outer(self) -> Penalty:
        return self

    def _under(self, scaling: Any) -> "Softened":
        return self._replace(
            weight=jnp.where(scaling.weight >= 0, scaling.weight * self.weight, jnp.nan)
        )

    def _as_term(self, layout: Layout, place: int) -> Term:
        terms = [term for op in self.sets for term in _rows_of(op, layout, place)]
        terms = terms or [Term(_Outside(None, None, 1.0), layout)]
        counts = [1 if isinstance(term.op, Distance) else term.layout.size for term in terms]
        if np.ndim(self.weight) and np.size(self.weight) != sum(counts):
            raise ValueError(
                f"soft's weight must be one number or one for each of the {sum(counts)} rows, but "
                f"has shape {np.shape(self.weight)}."
            )
        weights = jnp.broadcast_to(jnp.asarray(self.weight, layout.dtype).ravel(), sum(counts))
        shape = lambda term: () if isinstance(term.op, Distance) else term.layout.shape
        pairs = zip(terms, jnp.split(weights, np.cumsum(counts)[:-1]), strict=True)
        ops = tuple(term.op._replace(weight=own.reshape(shape(term))) for term, own in pairs)
        image = Layout.of_array((sum(term.layout.size for term in terms),), layout.dtype)
        op, maps = (
            Blocks(ops, tuple(term.layout for term in terms)),
            _Maps(tuple(t.map for t in terms)),
        )
        return Term(op, image, maps, all(term.affine for term in terms), True, place)


def _rows_of(op: Penalty, layout: Layout, place: int) -> Iterator[Term]:
    """The penalties on the violation of a set, for a weight of 1."""
    if isinstance(op, Intersection):
        for part in op._parts():
            yield from _rows_of(part, layout, place)
    elif parts := sparse_parts(op):
        bounded = isinstance(op, Polyhedron) and not (op.lower is None and op.upper is None)
        for part in [*filter(lambda part: type(part) is not Box, parts), *parts[:bounded]]:
            yield from _rows_of(part, layout, place)
    else:
        (op,) = flattened([op])
        term = (
            op._as_term(layout, place)
            if isinstance(op, Composite)
            else Term(op._bind(layout), layout)
        )
        if not is_polyhedral(term.op):
            yield term._replace(op=Distance(NonNegative())._replace(op=term.op))
            return
        blocks, lower, upper = linear_form(term.op, term.layout)
        for matrix, right, equal in blocks:
            rows = _Maps((Matrix(matrix),), term.map)
            image = Layout.of_array(right.shape, layout.dtype)
            yield term._replace(
                op=_Outside(right if equal else None, right, 1.0), layout=image, map=rows
            )
        sides = sides_of(op._outer if isinstance(op, Composite) else op)
        known = lambda limit, side: (
            None if (type(limit) is float and math.isinf(limit)) or sides in (side, "") else limit
        )
        limits = known(lower, "<"), known(upper, ">")
        if not blocks or any(limit is not None for limit in limits):
            yield term._replace(op=_Outside(*limits, 1.0))


class _Maps(Module):
    """Several maps of one image of x, joined. None is the identity."""

    maps: tuple[Any, ...]
    first: Any = None

    def __call__(self, x: Array) -> Array:
        x = x if self.first is None else self.first(x)
        return joined([x if own is None else own(x) for own in self.maps])


class _Outside(Bound):
    """The weighted sum of the amounts by which entries are beyond their limits, which may cross."""

    lower: Any
    upper: Any
    weight: Any

    _separable = True
    _traits = Trait.CONIC

    def _requirements(self) -> Requirements:
        yield from weight_requirements(self.weight)
        lower, upper = self._limits
        yield (lower < math.inf) & (upper > -math.inf), "no limit may be NaN or out of reach"

    @property
    def _limits(self) -> tuple[Array, Array]:
        limits = (self.lower, -math.inf), (self.upper, math.inf)
        lower, upper = (jnp.asarray(far if own is None else own) for own, far in limits)
        return lower, upper

    def _conic(self, x: Array) -> list[Gaps]:
        pairs = (self.lower, -1), (self.upper, 1)
        return [
            Soft.gaps(sign * (limit - x), self.weight) for limit, sign in pairs if limit is not None
        ]

    def _prox(self, x: Array, step: Array) -> Array:
        (lower, upper), move = self._limits, step * self.weight
        nearest = jnp.clip(x, jnp.minimum(lower, upper), jnp.maximum(lower, upper))
        return jnp.where(
            nearest > x + move, x + move, jnp.where(nearest < x - move, x - move, nearest)
        )

    def _value(self, x: Array) -> Array:
        lower, upper = self._limits
        return jnp.sum(self.weight * (jnp.maximum(lower - x, 0) + jnp.maximum(x - upper, 0)))
