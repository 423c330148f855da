"""Linear constraints and entrywise penalties as one set of rows, and back to their multipliers."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpgd._base.layout import Layout, is_array
from jaxpgd._base.module import PyTree, static
from jaxpgd._contracts.operator import Penalty, Requirements, Set
from jaxpgd._contracts.rows import HasRows, Rows
from jaxpgd._contracts.terms import Composite, Parts
from jaxpgd._contracts.traits import LinearForm, RowBlock
from jaxpgd._linalg.small import applied, times
from jaxpgd._linalg.sparse.matrix import concatenate
from jaxpgd._linalg.vectors import divide
from jaxpgd.calculus.leaves import PerLeaf
from jaxpgd.calculus.splitting.assembly import owned
from jaxpgd.calculus.splitting.polyhedra import is_polyhedral, linear_form
from jaxpgd.calculus.splitting.sparse_rows import BoundRows, has_rows
from jaxpgd.penalties.norms import L1, SquaredL2
from jaxpgd.sets.polyhedral.polyhedron import Multipliers, Polyhedron


class LinearTerms(Parts, HasRows):
    """The bound sets, each of which belongs to one entry of `constraint`, and the penalties."""

    sets: tuple[Penalty, ...]
    penalties: tuple[Penalty, ...]
    owners: tuple[int | None, ...] = static()  # of the sets; None for one inside `penalty`
    named: tuple[bool, ...] = static()  # for each entry: whether it is a Polyhedron
    images: tuple[bool, ...] = static()  # or a set on K x, whose multipliers are shaped like K x
    listed: bool = static()
    layout: Layout = static()

    @classmethod
    def of(
        cls, constraints: Sequence[Set], penalties: Sequence[Penalty], listed: bool, layout: Layout
    ) -> "LinearTerms | None":
        """The terms, or None if one of them is of another kind."""
        return cls.among(owned(constraints, penalties), constraints, listed, layout)

    @classmethod
    def among(
        cls,
        given: Sequence[tuple[int | None, Penalty]],
        constraints: Sequence[Set],
        listed: bool,
        layout: Layout,
    ) -> "LinearTerms | None":
        """The linear terms for some of those that are `owned`."""
        terms = [op for _, op in given if not isinstance(op, Set)]
        given = [(k, op) for k, op in given if isinstance(op, Set)]
        if not (layout.size and all(type(op) in (L1, SquaredL2) for op in terms)):
            return None
        if not all(cls.takes(op, layout) for _, op in given):
            return None
        sets = (BoundRows.of(op, layout) if has_rows(op) else op._bind(layout) for _, op in given)
        bound, owners = tuple(op._bind(layout) for op in terms), tuple(k for k, _ in given)
        named = tuple(type(entry) is Polyhedron for entry in constraints)
        images = tuple(isinstance(c, Composite) and k in owners for k, c in enumerate(constraints))
        return cls(tuple(sets), bound, owners, named, images, listed, layout)

    @staticmethod
    def takes(op: Penalty, layout: Layout) -> bool:
        """Whether a set, not yet bound, has rows and bounds."""
        return has_rows(op) or is_polyhedral(op._bind(layout) if isinstance(op, PerLeaf) else op)

    @property
    def is_sparse(self) -> bool:
        """Whether any of the rows are sparse."""
        return any(isinstance(op, BoundRows) for op in self.sets)

    @property
    def _is_polyhedron(self) -> bool:
        return not self.penalties

    def outline(self) -> Rows:
        """The shapes of the rows."""
        leaves, treedef = jax.tree.flatten(self)
        return _outline(treedef, tuple(map(jax.typeof, leaves)))

    def _value(self, x: Array) -> Array:
        return sum((op._value(x) for op in self.penalties), jnp.zeros((), x.dtype))

    def _requirements(self) -> Requirements:
        yield jnp.less_equal(*self._rows().bounds), "the bounds contradict each other"

    def _rows(self, x: Array | None = None) -> Rows:
        forms, layout = self._forms(), self.layout
        blocks = [block for _, block in _in_order(forms)]
        absent = RowBlock.many(jnp.zeros((0, layout.size), layout.dtype), jnp.zeros(()), True)
        matrix = concatenate([block.matrix for block in blocks or [absent]], layout.dtype)
        if self.is_sparse:  # XLA would work through a constant one as it compiles, and slowly.
            matrix = lax.optimization_barrier(matrix)
        right = jnp.concatenate([block.right for block in blocks or [absent]], dtype=layout.dtype)
        weights = lambda kind: [vars(op)["weight"] for op in self.penalties if type(op) is kind]
        return Rows(
            matrix,
            right,
            self._joined(jnp.maximum, [form.lower for form in forms]),
            self._joined(jnp.minimum, [form.upper for form in forms]),
            self._joined(jnp.add, weights(L1)),
            self._joined(jnp.add, weights(SquaredL2)),
            sum(len(block.right) for block in blocks if block.equal),
        )

    def _user_multipliers(self, y: Array, z: Array, x: Array) -> PyTree:
        forms, unpack = self._forms(), self.layout.unpack
        blocks: list[list[tuple[RowBlock, Array]]] = [[] for _ in forms]
        for k, block in _in_order(forms):
            own, y = jnp.split(y, [len(block.right)])
            blocks[k].append((block, own))
        # A bound that several sets have goes to the first of them.
        bound, bound_multipliers = jnp.where(z < 0, *lax.stop_gradient(self._rows().bounds)), []
        for form in forms:
            mine = bound == jnp.where(z < 0, self._flat(form.lower), self._flat(form.upper))
            bound_multipliers.append(jnp.where(mine, z, 0))
            z = jnp.where(mine, 0, z)

        def share(entry: int) -> PyTree:
            mine = [k for k, owner in enumerate(self.owners) if owner == entry]
            pairs = [pair for k in mine for pair in blocks[k]]
            z = sum((bound_multipliers[k] for k in mine), jnp.zeros_like(bound))
            if self.images[entry]:
                return pairs[0][1] - sum(own for _, own in pairs[1:])
            if not self.named[entry]:
                return unpack(sum((times(own, block.matrix) for block, own in pairs), z))
            of_rows = {block.equal: own for block, own in pairs}
            of_bounds = (unpack(jnp.where(v > 0, v, 0)) for v in (-z, z))
            return Multipliers(of_rows.get(True, z[:0]), of_rows.get(False, z[:0]), *of_bounds)

        shares = tuple(map(share, range(len(self.named))))
        return shares if self.listed else next(iter(shares), None)

    def _row_multipliers(self, multipliers: Any) -> tuple[Array, Array]:
        forms, layout = self._forms(), self.layout
        entries = multipliers if self.listed else (multipliers,)
        fits = type(entries) is tuple and len(entries) == len(self.named)
        z = jnp.zeros(layout.size, layout.dtype)

        def flat(tree: PyTree) -> Array:
            shapes = tuple(map(np.shape, jax.tree.leaves(tree)))
            return layout.pack(tree).ravel() if shapes == layout.shapes else jnp.zeros_like(z)

        def given(k: int) -> Any:
            owner = self.owners[k]
            return entries[owner] if fits and owner is not None else None

        def of_block(k: int, block: RowBlock) -> Array:
            if (owner := self.owners[k]) is not None and self.images[owner]:
                fitting = is_array(given(k)) and given(k).shape == block.right.shape
                own = given(k) if fitting else jnp.zeros_like(block.right)
                return (
                    own
                    if block.equal
                    else jnp.maximum(own if block is forms[k].rows[0] else -own, 0)
                )
            if isinstance(entry := given(k), Multipliers):
                own = entry.equality if block.equal else entry.inequality
                return own if own.shape == block.right.shape else jnp.zeros_like(block.right)
            along = divide(applied(block.matrix, flat(entry)), (block.matrix**2).sum(1))
            return jnp.zeros_like(along) if block.equal else jnp.maximum(along, 0)

        y = [of_block(k, block) for k, block in _in_order(forms)]
        for k, form in enumerate(forms):
            if isinstance(entry := given(k), Multipliers):
                z += flat(entry.upper) - flat(entry.lower)
            elif not form.rows:
                z += flat(entry)
        known = lambda v: jnp.where(jnp.isfinite(v), v, 0)
        return known(jnp.concatenate([z[:0], *y], dtype=layout.dtype)), known(z)

    def _forms(self) -> list[LinearForm]:
        return [linear_form(op, self.layout) for op in self.sets]

    def _flat(self, value: Any) -> Array:
        return jnp.broadcast_to(jnp.asarray(value, self.layout.dtype), self.layout.shape).ravel()

    def _joined(self, join: Any, values: list[Any]) -> Array | None:
        present = [self._flat(v) for v in values if not (type(v) is float and np.isinf(v))]
        return functools.reduce(join, present) if present else None


@functools.lru_cache(maxsize=256)
def _outline(treedef: Any, types: tuple[Any, ...]) -> Rows:
    return jax.eval_shape(LinearTerms._rows, treedef.unflatten(types))


def _in_order(forms: list[LinearForm]) -> list[tuple[int, RowBlock]]:
    """The blocks with the places of their sets, equations first."""
    blocks = [(k, block) for k, form in enumerate(forms) for block in form.rows]
    return sorted(blocks, key=lambda pair: not pair[1].equal)
