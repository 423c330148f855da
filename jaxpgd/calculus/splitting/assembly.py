"""From a list of terms to one operator: exact forms first, and a solve for what is left."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxpgd._base import parameters
from jaxpgd._base.layout import Layout
from jaxpgd._contracts.everywhere import Everywhere
from jaxpgd._contracts.operator import Penalty, Set, numeric_fields
from jaxpgd._contracts.terms import IN_PENALTY, Composite, Term
from jaxpgd._contracts.traits import Trait
from jaxpgd.calculus.splitting import forms, polyhedra
from jaxpgd.calculus.splitting.several import Several, ridged
from jaxpgd.calculus.splitting.sparse_rows import sparse_parts
from jaxpgd.calculus.terms import Scaled
from jaxpgd.penalties.norms import L1, ElasticNet, SquaredL2
from jaxpgd.sets.intersection import Intersection
from jaxpgd.sets.simplex import Simplex
from jaxpgd.sets.sparse import Sparse, SparseSimplex

# prox(f + g) = prox(g) after prox(f) if the prox of g keeps every subgradient of f a subgradient
# (Yu, On decomposing the proximal map, 2013). These are the traits of such an f and g.
_CHAINS = (
    (Trait.SIGNS, Trait.ABSOLUTE),
    (Trait.ORDER, Trait.SYMMETRIC),
    (Trait.HOMOGENEOUS, Trait.RADIAL),
)
# A sum has these traits if any of its terms does.
_CONTAGIOUS = Trait.FIXED_SUM | Trait.OPAQUE | Trait.VALUELESS


class Summed(Penalty):
    """An operator that is the sum of its parts, which `assemble` takes one by one."""


@dataclasses.dataclass(frozen=True, eq=False)
class _Piece:
    """A bound term, with what was known of it before binding."""

    op: Penalty
    names: tuple[str, ...]  # of the user's operators in it
    traits: Trait
    is_set: bool
    is_constraint: bool
    members: tuple[int, ...]  # their places in `owned`

    def joined(self, other: "_Piece", op: Penalty) -> "_Piece":
        return _Piece(
            op,
            self.names + other.names,
            (self.traits & other.traits) | ((self.traits | other.traits) & _CONTAGIOUS),
            self.is_set and other.is_set,
            self.is_constraint or other.is_constraint,
            self.members + other.members,
        )


def assemble(
    constraints: Sequence[Penalty], penalties: Sequence[Penalty], layout: Layout
) -> Penalty:
    """The bound operator for the sum of all the terms."""
    given = [*constraints, *penalties]
    if (
        len(given) == 1
        and not isinstance(_unscaled(given[0]), Summed | Intersection | Composite)
        and not sparse_parts(given[0])
    ):
        return given[0]._bind(layout)
    pieces = [_piece(*pair, k, layout) for k, pair in enumerate(owned(constraints, penalties))]

    # A ridge with one weight fits around anything, so it stays out of the way of the other rules.
    ridges = [p for p in pieces if type(p.op) is SquaredL2 and p.op.weight.ndim == 0]
    pieces = _linear_constraints([p for p in pieces if p not in ridges], layout)
    for rule in (_known_operator, _clip, _tilt, _chain, _box, _ridge):
        pieces = _merged(pieces, rule)
    return _sum_of_pieces(pieces, tuple(ridge.op for ridge in ridges), layout)


def owned(
    constraints: Sequence[Penalty], penalties: Sequence[Penalty]
) -> list[tuple[int | None, Penalty]]:
    """Each term, with the place of its entry in `constraints`, or None if it is a penalty."""
    of_sets = [(k, op) for k, entry in enumerate(constraints) for op in flattened([entry])]
    return [*of_sets, *((None, op) for op in flattened(penalties))]


def flattened(ops: Sequence[Penalty]) -> Iterator[Penalty]:
    """The terms one by one, with sums and intersections taken apart."""
    for op in ops:
        if isinstance(op, Summed | Intersection):
            yield from flattened(op._parts())
        elif type(op) is ElasticNet:
            yield from (L1()._replace(weight=op.l1), SquaredL2()._replace(weight=op.l2))
        else:
            yield from sparse_parts(op) or [_unscaled(op)]


def _unscaled(op: Penalty) -> Penalty:
    """w (h at c(x)) as (w h) at c(x), which is a term like any other."""
    if type(op) is Scaled and isinstance(inner := _unscaled(op.op), Composite):
        return inner._under(op)
    return op


def _piece(owner: int | None, op: Penalty, member: int, layout: Layout) -> _Piece:
    given = owner is not None, (member,)
    if isinstance(op, Composite):
        term = op._as_term(layout, IN_PENALTY if owner is None else owner)
        traits = op._outer._traits & Trait.VALUELESS
        return _Piece(term, (f"{type(op._outer).__name__} of K x",), traits, False, *given)
    names = (type(op).__name__,)
    return _Piece(op._bind(layout), names, _traits_of(op), isinstance(op, Set), *given)


def _traits_of(op: Penalty) -> Trait:
    """The traits that an operator, not yet bound, has whatever the values of its arrays."""
    found, center = op._traits, getattr(op, "center", 0.0)
    if not (type(center) is float and center == 0):
        found &= Trait.SYMMETRIC
    for field, _ in numeric_fields(op):
        value = getattr(op, field.name)
        one_number = jax.tree_util.all_leaves([value]) and np.ndim(value) == 0
        if parameters.kind(field) == "entrywise" and not one_number:
            found &= ~Trait.SYMMETRIC
    return found


def _linear_constraints(pieces: list[_Piece], layout: Layout) -> list[_Piece]:
    """The pieces, with the polyhedral sets among them as one."""
    linear = [p for p in pieces if p.is_set and polyhedra.is_polyhedral(p.op)]
    op = polyhedra.intersect([p.op for p in linear], layout) if len(linear) > 1 else None
    if op is None:
        return pieces
    whole = linear[0]
    for piece in linear[1:]:
        whole = whole.joined(piece, op)
    return [whole, *(p for p in pieces if p not in linear)]


def _merged(pieces: list[_Piece], rule: Callable[[_Piece, _Piece], Penalty | None]) -> list[_Piece]:
    """The pieces after `rule` has joined every pair that it can."""
    for a, b in itertools.permutations(pieces, 2):
        if (op := rule(a, b)) is not None:
            rest = [p for p in pieces if p is not a and p is not b]
            return _merged([a.joined(b, op), *rest], rule)
    return pieces


def _known_operator(a: _Piece, b: _Piece) -> Penalty | None:
    if type(a.op) is Sparse and type(b.op) is Simplex:
        return SparseSimplex(1)._replace(**vars(a.op), **vars(b.op))
    if type(a.op) is L1 and type(b.op) is L1:
        valid = a.op._valid() & b.op._valid()
        return a.op._replace(weight=jnp.where(valid, a.op.weight + b.op.weight, jnp.nan))
    return None


def _clip(a: _Piece, b: _Piece) -> Penalty | None:
    both = all(p.op._separable and p.op._convex for p in (a, b))
    return forms.Clipped(a.op, b.op) if both and b.is_set else None


def _tilt(a: _Piece, b: _Piece) -> Penalty | None:
    if a.is_set and Trait.FIXED_SUM in a.traits and type(b.op) is L1:
        return forms.Tilted(a.op, b.op)
    return None


def _chain(a: _Piece, b: _Piece) -> Penalty | None:
    fits = any(first in a.traits and second in b.traits for first, second in _CHAINS)
    return forms.Succession(a.op, b.op) if fits else None


def _box(a: _Piece, b: _Piece) -> Penalty | None:
    is_box = b.is_set and b.op._separable and b.op._convex
    return forms.Boxed(a.op, b.op) if is_box and Trait.FOLDED in a.op._traits else None


def _ridge(a: _Piece, b: _Piece) -> Penalty | None:
    return ridged(a.op, b.op) if a.op._separable and type(b.op) is SquaredL2 else None


def _sum_of_pieces(pieces: list[_Piece], ridges: tuple[Penalty, ...], layout: Layout) -> Penalty:
    direct = [p for p in pieces if not isinstance(p.op, Term)]
    if len(pieces) == len(direct) < 2:
        return ridged(pieces[0].op if pieces else Everywhere(), *ridges)
    if any(isinstance(p.op, Term) and p.op.elastic for p in pieces):
        _require_values(pieces)
    else:
        _require_convex(pieces)
    # The result obeys one term exactly: the constraint, or else a domain, or else zeros. One that
    # is not convex goes before them all, since multipliers serve it poorly.
    rank = lambda p: (not p.op._convex, p.is_constraint, p.op._restricts, p.op._separable)
    first = max(direct, key=rank, default=None)
    rest = [p for p in pieces if p is not first]
    others = tuple(p.op if isinstance(p.op, Term) else Term(p.op, layout) for p in rest)
    members = (first.members if first else (), *(p.members for p in rest))
    return Several(first.op if first else Everywhere(), others, ridges, layout, members)


def _require_values(pieces: list[_Piece]) -> None:
    if any(Trait.VALUELESS in piece.traits for piece in pieces):
        raise ValueError(
            "A penalty that is a plain prox function has no value, which a solve with function "
            "terms needs. Subclass penalties.Penalty, and write _prox and _value."
        )


def _require_convex(pieces: list[_Piece]) -> None:
    names = [name for piece in pieces for name in piece.names]
    culprits = [name for piece in pieces if not piece.op._convex for name in piece.names]
    if any(Trait.OPAQUE in piece.traits for piece in pieces):
        raise ValueError(
            "A plain function can't be combined with other terms, because that needs convexity "
            "and nothing is known of a function. Use an operator from jaxpgd.sets or "
            "jaxpgd.penalties, or subclass sets.Set or penalties.Penalty, which count as convex."
        )
    if culprits:
        raise ValueError(
            f"No exact prox is known for {' with '.join(names)}, and a solve needs convex terms, "
            f"which {' with '.join(culprits)} is not. Use a convex relaxation, move a smooth term "
            "into `fun`, or write the prox of the whole as one operator."
        )
