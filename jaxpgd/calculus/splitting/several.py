"""Terms whose sum has no exact prox, as the primal-dual loop takes them."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxpgd._base.layout import Layout
from jaxpgd._base.module import static
from jaxpgd._contracts.operator import Penalty, Requirements
from jaxpgd._contracts.terms import Bound, Matrix, Term, Terms
from jaxpgd.calculus.splitting.nested import Nested
from jaxpgd.calculus.terms import PlusQuadratic
from jaxpgd.sets.box import Box
from jaxpgd.sets.polyhedral.polyhedron import Polyhedron


class Several(Bound):
    """`first`, which holds exactly, plus the `others` and the `ridges`."""

    first: Penalty
    others: tuple[Term, ...]
    ridges: tuple[Penalty, ...]
    layout: Layout = static()
    members: tuple[tuple[int, ...], ...] = static()  # of `first` and each other, as they were given

    _iterative = True

    @property
    def elastic(self) -> bool:
        """Whether a term has a function of the user's, which need not be linear."""
        return any(term.elastic for term in self.others)

    def opened(self) -> tuple[Terms, list[tuple[int, ...]]]:
        """The terms for the loop, with each polyhedron as its rows and its bounds.

        The list has the places of `first` and of each other in them, where -1 is their `first`.
        """
        layout, first = self.layout, self.first
        others: list[Term] = []
        places: list[tuple[int, ...]] = []
        for k, term in enumerate((Term(first, layout), *self.others)):
            parts = [term]
            if type(term.op) is Polyhedron and term.map is None:
                parts = _bounds_and_rows(term.op, layout)
            if k == 0:
                first = parts.pop(0).op
            places.append((-1,) * (k == 0) + tuple(range(len(others), len(others) + len(parts))))
            others += parts
        if not any(term.layout.size for term in others):  # The loop needs a row, if only 0 = 0.
            nothing = Matrix(jnp.zeros((1, layout.size), layout.dtype))
            others.append(Term(Box(), Layout.of_array((1,), layout.dtype), nothing))
        return Checked(ridged(first, *self.ridges), tuple(others), layout, given=self), places

    def _prepare(self, x: Array) -> Penalty:
        return ridged(Nested(self._replace(ridges=()).opened()[0]), *self.ridges)._prepare(x)


class Checked(Terms):
    """Terms that are valid if those that they were opened from are."""

    given: Several | None = None

    def _requirements(self) -> Requirements:
        assert self.given is not None
        origin = jnp.zeros(self.layout.shape, self.layout.dtype)
        for term in (Term(self.given.first, self.layout), *self.given.others):
            if type(term.op) is Polyhedron:
                yield term.op._valid(), "a polyhedron's data must be possible"
            elif term.map is not None and not term.elastic:
                yield term.at(origin) == 0, "K must be finite and map zero to zero"


def ridged(op: Penalty, *ridges: Penalty) -> Penalty:
    """`op` plus some `SquaredL2`."""
    plus = lambda op, ridge: PlusQuadratic(op, 0.0)._replace(weight=ridge.weight)
    return functools.reduce(plus, ridges, op)


def _bounds_and_rows(polyhedron: Penalty, layout: Layout) -> list[Term]:
    form, dtype = polyhedron._linear(layout), layout.dtype
    box = lambda lower, upper, image: Box()._replace(lower=lower, upper=upper)._bind(image)
    parts = [Term(box(form.lower, form.upper, layout), layout)]
    for block in form.rows:
        image = Layout.of_array(block.right.shape, dtype)
        sides = box(block.right if block.equal else -jnp.inf, block.right, image)
        parts.append(Term(sides, image, Matrix(block.matrix)))
    return parts
