"""Cones and sets on functions of x, beside linear constraints: as rows, and back to multipliers."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpgd._base.layout import Layout
from jaxpgd._base.module import Module, PyTree, static
from jaxpgd._contracts.cones import Cone, Gaps, Soft
from jaxpgd._contracts.operator import Penalty, Set
from jaxpgd._contracts.rows import HasRows, Rows
from jaxpgd._contracts.terms import IN_PENALTY, Composite, Parts, Term, joined
from jaxpgd._linalg.small import applied
from jaxpgd._linalg.sparse.chain import Chain
from jaxpgd._linalg.vectors import dot, largest, stack
from jaxpgd._tracing.closures import Closure, hoist
from jaxpgd._tracing.hessians import has_hessian, holds_reverse_only
from jaxpgd.calculus.alike import Alike
from jaxpgd.calculus.conic_forms import has_gaps, sides_of
from jaxpgd.calculus.linear_terms import LinearTerms
from jaxpgd.calculus.splitting.assembly import owned
from jaxpgd.penalties.norms import L1, SquaredL2


class ConicTerms(Parts, HasRows):
    """The rows of `linear` and of the `groups`: equations, inequalities, and then cones."""

    linear: LinearTerms
    groups: tuple[Alike, ...]
    images: tuple[bool, ...] = static()  # for each entry: its multipliers are shaped like c(x)
    sparse: bool = static(default=False)

    @classmethod
    def of(
        cls, constraints: Sequence[Set], penalties: Sequence[Penalty], listed: bool, layout: Layout
    ) -> "ConicTerms | None":
        """The terms, or None if one of them is of another kind."""
        plain, alike = [], dict[Any, list[tuple[int | None, Term]]]()
        op: Any
        for k, (owner, op) in enumerate(owned(constraints, penalties)):
            if type(op) in (L1, SquaredL2) or (
                isinstance(op, Set) and LinearTerms.takes(op, layout)
            ):
                plain.append((owner, op))
                continue
            mapped = isinstance(op, Composite)
            term = (
                op._as_term(layout, IN_PENALTY if owner is None else owner)
                if mapped
                else Term(op._bind(layout), layout)
            )
            if not (has_gaps(term.op) and (term.affine or _has_two_derivatives(term, layout))):
                return None
            leaves, structure = jax.tree.flatten(term._replace(place=-1))
            kind = structure, tuple(map(jax.typeof, leaves)), k * _has_sparse_products(term)
            alike.setdefault((kind, sides_of(op._outer if mapped else op)), []).append(
                (owner, term)
            )
        linear = LinearTerms.among(plain, constraints, listed, layout)
        if linear is None:
            return None
        groups = tuple(Alike.of(members, sides) for (_, sides), members in alike.items())
        images = tuple(
            isinstance(entry, Composite) and not own
            for entry, own in zip(constraints, linear.images, strict=True)
        )
        return cls(linear, groups, images)

    @property
    def is_sparse(self) -> bool:
        return self.sparse

    def outline(self) -> Rows:
        """The shapes of the rows, without their matrix."""
        x = jax.ShapeDtypeStruct((self.linear.layout.size,), self.linear.layout.dtype)
        return jax.eval_shape(
            lambda terms, x: terms._tangent_rows(x)._replace(matrix=None), self, x
        )

    @property
    def _is_curved(self) -> bool:
        return not all(group.term.affine for group in self.groups)

    def _value(self, x: Array) -> Array:
        gaps = [
            gaps
            for _, gaps in self._ordered(self._images(x.ravel()))
            if isinstance(gaps.kind, Soft)
        ]
        return sum(
            (dot(kind.weights, jnp.maximum(-v, 0)) for v, kind in gaps), self.linear._value(x)
        )

    def _valid(self) -> Array:
        x = jnp.zeros(self.linear.layout.shape, self.linear.layout.dtype)
        return functools.reduce(
            jnp.logical_and, [g.is_valid(x) for g in self.groups], self.linear._valid()
        )

    def _excess(self, x: Array) -> Array:
        return self._joined(self.linear._excess(x), self._images(x))

    def _rows(self, x: Array | None = None) -> Rows:
        if x is None or not self._is_curved:
            x = jnp.zeros(self.linear.layout.size, self.linear.layout.dtype)
        rows = self._tangent_rows(x)
        if self.sparse:
            matrix = Chain.of(rows.matrix, x, varies=self._is_curved)
        else:
            matrix = jax.jacfwd(self._excess)(x)
        right = applied(matrix, x) - self._excess(x) if self._is_curved else -self._excess(x)
        return rows._replace(matrix=matrix, right=right)

    def _tangent_rows(self, x: Array) -> Rows:
        blocks, excess = self._ordered(self._images(x), self.linear._excess(x)), self._excess(x)
        matrix, kinds = _Jacobian(self, x, (len(excess), len(x))), [gaps.kind for _, gaps in blocks]
        sizes = [gaps.values.size for _, gaps in blocks]
        ranges = zip(
            blocks, itertools.pairwise(itertools.accumulate(sizes, initial=0)), strict=True
        )
        # A row of no weight is left out, and any cost will do.
        soft_weights = [
            jnp.where(k.weights > 0, k.weights, 1) for k in kinds if isinstance(k, Soft)
        ]
        return self.linear._rows()._replace(
            matrix=matrix,
            right=matrix(x) - excess,
            equations=sum(size for size, kind in zip(sizes, kinds, strict=True) if kind == "="),
            cones=_stacked([gaps for _, gaps in blocks if isinstance(gaps.kind, Cone)]),
            soft_weights=joined(soft_weights) if soft_weights else None,
            curved=tuple(ends for (group, _), ends in ranges if group and not group.term.affine),
        )

    def _culprit(self, empty: Array, x: Array, y: Array) -> Array:
        blocks, excess = self._ordered(self._images(x), self.linear._excess(x)), self._excess(x)
        spread = lambda places, size: np.repeat(np.int32(places), size // len(places))
        places = np.concatenate([spread(g.places if g else [-1], v.size) for g, (v, _) in blocks])
        slopes = _Jacobian(self, x)(jnp.ones_like(x))
        broken = jnp.isnan(excess - 0 * slopes) | (excess == jnp.inf)
        blame = jnp.where(empty, y * excess, broken.astype(x.dtype))
        blame = jnp.where((places >= 0) & (blame > 0), blame, 0)
        return jnp.max(jnp.where((blame > 0) & (blame == largest(blame)), places, -1), initial=-1)

    def _curvature(self, x: Array, y: Array) -> Callable[[Array], Array]:
        row_gradient = lambda x: _Jacobian(self, x).T(y)
        return lambda v: jax.jvp(row_gradient, (x,), (v,))[1]

    def _user_multipliers(self, y: Array, z: Array, x: Array) -> PyTree:
        of_linear, of_images = jax.vjp(self._joined, self.linear._excess(x), self._images(x))[1](y)
        layout, shares = (
            self.linear.layout,
            list(self.linear._replace(listed=True)._user_multipliers(of_linear, z, x)),
        )
        pulled = lambda term, y: jax.vjp(term.at, x.reshape(layout.shape))[1](y)[0]
        for group, multipliers in zip(self.groups, of_images, strict=True):
            normals = group.each(pulled, multipliers)
            for k, owner in enumerate(group.owners):
                if owner is not None and self.images[owner]:
                    shares[owner] = group.term.layout.unpack(multipliers[k])
                elif owner is not None:
                    shares[owner] = jax.tree.map(jnp.add, shares[owner], layout.unpack(normals[k]))
        return tuple(shares) if self.linear.listed else next(iter(shares), None)

    def _row_multipliers(self, multipliers: Any) -> tuple[Array, Array]:
        """y and z from the user's multipliers. A row that those omit, as a ball's first, gets 0."""
        entries = multipliers if self.linear.listed else (multipliers,)
        fits = type(entries) is tuple and len(entries) == len(self.images)
        y, z = self.linear._row_multipliers(multipliers)

        def given(term: Term, owner: int | None) -> Array:
            own = (
                entries[owner]
                if fits and owner is not None and (self.images[owner] or term.map is None)
                else ()
            )
            if tuple(map(np.shape, jax.tree.leaves(own))) != term.layout.shapes:
                return jnp.zeros(term.layout.shape, z.dtype)
            return term.layout.pack(own)

        of_groups = [stack([given(g.term, owner) for owner in g.owners]) for g in self.groups]
        y = jax.jvp(self._joined, (0 * y, self._images(0 * z)), (y, of_groups))[1]
        return jnp.where(jnp.isfinite(y), y, 0), z

    def _images(self, x: Array) -> list[Array]:
        return [group.images(x.reshape(self.linear.layout.shape)) for group in self.groups]

    def _joined(self, linear: Array, images: list[Array]) -> Array:
        """The excess of all the rows."""
        kept = lambda v, kind: (
            jnp.where(kind.weights > 0, v, jnp.inf) if isinstance(kind, Soft) else v
        )
        return -joined([kept(*gaps) for _, gaps in self._ordered(images, linear)])

    def _ordered(
        self, images: list[Array], linear: Array | None = None
    ) -> list[tuple[Alike | None, Gaps]]:
        """The gaps in the order of the rows, each with its group."""
        blocks: list[tuple[Alike | None, Gaps]] = []
        if linear is not None:
            parts = jnp.split(-linear, [self.linear.outline().equations])
            blocks = [(None, Gaps(*pair)) for pair in zip(parts, "=>", strict=True)]
        pairs = zip(self.groups, images, strict=True)
        blocks += [(group, gaps) for group, image in pairs for gaps in group.gaps(image)]
        kinds = list(dict.fromkeys(["=", ">", Soft, *(_kind(gaps) for _, gaps in blocks)]))
        return sorted(blocks, key=lambda block: kinds.index(_kind(block[1])))


def _kind(gaps: Gaps) -> Any:
    kind = gaps.kind
    return (
        kind
        if isinstance(kind, str)
        else Soft
        if isinstance(kind, Soft)
        else (type(kind), kind.size)
    )


def _stacked(given: list[Gaps]) -> tuple[Cone, ...]:
    """The cones of these gaps, with like ones as one."""
    cones = []
    for _, alike in itertools.groupby(given, _kind):
        values, cone = jax.tree.map(lambda *parts: joined(parts), *alike)
        count, left = divmod(len(values), cone.size)
        if left:
            raise ValueError(
                f"{type(cone).__name__} cones of {cone.size} rows were given {len(values)}."
            )
        cones.append(cone._replace(count=count))
    return tuple(cones)


class _Jacobian(Module):
    """The Jacobian of the rows at x, as a product."""

    terms: ConicTerms
    x: Array
    shape: tuple[int, ...] = static(default=())

    def __call__(self, v: Array) -> Array:
        return jax.jvp(self.terms._excess, (self.x,), (v,))[1]

    def T(self, y: Array) -> Array:
        return jax.vjp(self.terms._excess, self.x)[1](y)[0].astype(y.dtype)

    @property
    def dtype(self) -> np.dtype:
        return self.x.dtype


def _has_sparse_products(term: Term) -> bool:
    """Whether the map has a sparse product, since a stack of those cannot be read as sparse."""
    parts = jax.tree.leaves(term.map, is_leaf=lambda node: isinstance(node, Closure))
    programs = (part.program for part in parts if isinstance(part, Closure))
    return any(e.primitive.name[:4] in ("bcoo", "bcsr") for p in programs for e in p.equations())


def _has_two_derivatives(term: Term, layout: Layout) -> bool:
    """Whether the term's map has second derivatives in both modes."""
    if holds_reverse_only(term):
        return False
    like = jax.ShapeDtypeStruct(layout.shape, layout.dtype)
    return has_hessian(hoist(lambda x: (jnp.sum(term.at(x)), None), like))
