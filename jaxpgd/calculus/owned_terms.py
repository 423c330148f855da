"""Terms for the loop that carries multipliers, and the way back to those of each constraint."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpgd._base.module import Module, PyTree, static
from jaxpgd._contracts.operator import Penalty, Set
from jaxpgd._contracts.terms import Composite, Term, joined
from jaxpgd.calculus.linear_terms import LinearTerms
from jaxpgd.calculus.multipliers import OfRows
from jaxpgd.calculus.splitting.assembly import owned
from jaxpgd.calculus.splitting.several import Checked, Several
from jaxpgd.calculus.splitting.sparse_rows import RowsOf, sparse_parts
from jaxpgd.sets.intersection import Intersection
from jaxpgd.sets.polyhedral.polyhedron import Multipliers, Polyhedron

_FIELDS = {"Ab": "equality", "Gh": "inequality"}


class _Group(Module):
    """Operators that were joined into one, such as a box and a simplex."""

    linear: LinearTerms | None  # which can tell the members' shares apart
    owners: tuple[int | None, ...] = static()  # the entry of `constraint` that each is part of
    places: tuple[int, ...] = static()  # of its terms; -1 is g, and bounds come before rows
    whole: bool = static()  # it is all of one entry, whose multipliers are those of its rows
    field: str | None = static(default=None)  # or else this field of them


class OwnedTerms(Checked):
    """Terms that know which entry of `constraint` each came from."""

    groups: tuple[_Group, ...] = ()
    entries: int = static(default=0)
    listed: bool = static(default=False)
    sparse: tuple[int, ...] = static(default=())  # the entries that are sparse polyhedra

    @classmethod
    def of(
        cls,
        several: Several,
        constraints: Sequence[Set],
        penalties: Sequence[Penalty],
        listed: bool,
    ) -> "OwnedTerms":
        """The terms of `several`, which these constraints and penalties were assembled into."""
        (terms, places), given = several.opened(), owned(constraints, penalties)

        sparse = tuple(
            k for k, c in enumerate(constraints) if isinstance(c, Polyhedron) and sparse_parts(c)
        )

        def group(members: tuple[int, ...], places: tuple[int, ...]) -> _Group:
            pairs = sorted((given[k] for k in members), key=lambda pair: pair[0] is None)
            owners = tuple(owner for owner, _ in pairs)
            sets = [(constraints[k], op) for k, op in pairs if k is not None]
            if len(pairs) == len(sets) == 1 and isinstance(sets[0][0], Composite):
                return _Group(None, owners, places, True)
            if owners and owners[0] in sparse and isinstance(sets[0][1], RowsOf):
                return _Group(None, owners, places, True, _FIELDS[sets[0][1].names])
            named = any(entry is op and type(op) is Polyhedron for entry, op in sets)
            if not sets or (len(set(owners)) == 1 and not named):
                return _Group(None, owners, places, False)
            # Only a polyhedron that is an entry by itself has named multipliers.
            parts: Any = [op if entry is op else Intersection(op) for entry, op in sets]
            rest = [op for owner, op in pairs if owner is None]
            return _Group(LinearTerms.of(parts, rest, True, terms.layout), owners, places, False)

        groups = tuple(map(group, several.members, places))
        return cls(
            **vars(terms), groups=groups, entries=len(constraints), listed=listed, sparse=sparse
        )

    def _user_multipliers(self, x: Array, y: Array, gradient: Array) -> PyTree:
        assert self.given is not None
        for ridge in self.given.ridges:
            gradient += vars(ridge)["weight"] * x
        blocks = [*self.split(y), -gradient]
        parts: list[list[PyTree]] = [[] for _ in range(self.entries)]
        for group in self.groups:
            for owner, share in self._of_group(group, x, blocks):
                parts[owner].append(share)
        add = lambda own: None if any(p is None for p in own) else jax.tree.map(_sum, *own)
        nothing = [self.layout.unpack(jnp.zeros_like(x))]
        shares = tuple(
            _as_multipliers(*own) if k in self.sparse else add(own or nothing)
            for k, own in enumerate(parts)
        )
        return shares if self.listed else next(iter(shares), None)

    def _of_group(self, group: _Group, x: Array, blocks: list[Array]) -> list[tuple[int, PyTree]]:
        owners = [owner for owner in group.owners if owner is not None]
        if not owners:
            return []
        first, *rest = group.places
        if group.whole:
            return [(owners[0], self.others[first].layout.unpack(blocks[first]))]
        if group.linear is not None and rest:
            z = group.linear._rows().bound_multipliers(x, -blocks[first].ravel())
            shares = group.linear._user_multipliers(joined([blocks[k] for k in rest]), z, x)
            return list(zip(owners, shares, strict=True))
        normal = _sum(*(self._normal(k, x, blocks[k]) for k in group.places))
        if len(set(group.owners)) == 1 and group.linear is None:
            return [(owners[0], self.layout.unpack(normal))]
        if group.linear is None or not OfRows.knows(group.linear):
            return [(owner, None) for owner in owners]
        return list(zip(owners, OfRows(group.linear)(x, -normal), strict=True))

    def _normal(self, place: int, x: Array, block: Array) -> Array:
        if place < 0:
            return block
        return jax.vjp(lambda x: self.others[place].at(x.reshape(self.layout.shape)), x)[1](block)[
            0
        ]

    def _row_multipliers(self, multipliers: Any) -> tuple[Array, None]:
        entries = multipliers if self.listed else (multipliers,)
        blocks = self.split(jnp.zeros(self.count, self.layout.dtype))
        if type(entries) is not tuple or len(entries) != self.entries:
            return joined(blocks), None
        everyone = [owner for group in self.groups for owner in set(group.owners)]
        for group in self.groups:
            own = tuple(entries[owner] for owner in group.owners if owner is not None)
            first, *rest = group.places
            if group.linear is not None and rest:
                ends = np.cumsum([blocks[k].size for k in rest])[:-1]
                for k, y in zip(
                    rest, jnp.split(group.linear._row_multipliers(own)[0], ends), strict=True
                ):
                    blocks[k] = y
            elif group.field:
                blocks[first] = _fitted(
                    getattr(own[0], group.field, None), self.others[first], blocks[first]
                )
            elif own and first >= 0 and everyone.count(group.owners[0]) == 1:
                blocks[first] = _fitted(own[0], self.others[first], blocks[first])
        y = joined(blocks)
        return jnp.where(jnp.isfinite(y), y, 0), None


def _as_multipliers(normal: PyTree, equality: Array, inequality: Array) -> Multipliers:
    part = lambda sign: jax.tree.map(lambda z: jnp.where(sign * z > 0, sign * z, 0), normal)
    return Multipliers(equality, inequality, part(-1), part(1))


def _fitted(multipliers: PyTree, term: Term, otherwise: Array) -> Array:
    fits = tuple(map(np.shape, jax.tree.leaves(multipliers))) == term.layout.shapes
    return term.layout.pack(multipliers) if fits else otherwise


def _sum(*parts: Array) -> Array:
    return sum(parts[1:], parts[0])
