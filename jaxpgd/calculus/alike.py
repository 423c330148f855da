"""A list of like terms as one stack, so that a hundred compile as quickly as one."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpgd._base.module import static
from jaxpgd._contracts.cones import Gaps
from jaxpgd._contracts.terms import Bound, Term
from jaxpgd._linalg.vectors import stack
from jaxpgd.calculus.conic_forms import for_each, gaps_of


class Alike(Bound):
    """Sets on maps of x that differ in their numbers alone, and so are compiled as one."""

    term: Term  # Where the members differ, its leaves are stacked.
    differs: tuple[bool, ...] = static()  # for each leaf
    sides: str = static()
    owners: tuple[int | None, ...] = static()  # the entry of `constraint` that each is part of
    places: tuple[int, ...] = static()

    @classmethod
    def of(cls, members: Sequence[tuple[int | None, Term]], sides: str) -> "Alike":
        """The stack of terms that differ only in numbers and places, each given with its owner."""
        owners, terms = zip(*members, strict=True)
        columns = list(zip(*map(jax.tree.leaves, terms), strict=True))
        differs = tuple(any(leaf is not column[0] for leaf in column) for column in columns)
        leaves = [stack(c) if own else c[0] for c, own in zip(columns, differs, strict=True)]
        term = jax.tree.unflatten(jax.tree.structure(terms[0]), leaves)
        return cls(term, differs, sides, owners, tuple(term.place for term in terms))

    def each(self, function: Callable[..., Any], *stacks: Array) -> Any:
        """`function(term, ...)` for each member, stacked."""
        if len(self.owners) == 1:
            found = function(self.term, *(stack[0] for stack in stacks))
            return jax.tree.map(lambda leaf: leaf[None], found)
        return jax.vmap(function, (self._axes, *[0] * len(stacks)), axis_size=len(self.owners))(
            self.term, *stacks
        )

    def images(self, x: Array) -> Array:
        """The maps at a packed x."""
        return self.each(lambda term: term.at(x))

    def gaps(self, images: Array) -> list[Gaps]:
        """The gaps of all the members together."""
        own = lambda term, image: gaps_of(term.op, image, self.sides)
        if len(self.owners) == 1:
            return own(self.term, images[0])
        return for_each(own, (self._axes, 0), self.term, images)

    def is_valid(self, x: Array) -> Array:
        """Whether the parameters are possible. A map that is said to be linear must keep zero."""

        def valid(term: Term) -> Array:
            keeps = term.elastic or jnp.all(term.at(jnp.zeros_like(x)) == 0)
            return term._prepare(x)._valid() & keeps

        return jnp.all(self.each(valid))

    @property
    def _axes(self) -> Any:
        axes = [0 if own else None for own in self.differs]
        return jax.tree.unflatten(jax.tree.structure(self.term), axes)
