"""Sums of penalties, and a constraint with a penalty, as one operator."""

from typing import Any

from jaxpgd._base.layout import Layout
from jaxpgd._contracts.operator import Penalty, Set, as_the_sum
from jaxpgd._contracts.plain_functions import as_penalty, as_set
from jaxpgd.calculus.splitting.assembly import Summed, assemble


def combine(constraint: Any, penalty: Any, layout: Layout) -> Penalty:
    """The bound operator for the `constraint` and `penalty` arguments of a solver.

    Either may be a list or a tuple, which stands for all its terms. With a step of 0, the
    operator's prox projects onto the constraint.
    """
    return assemble(constraints_of(constraint), penalties_of(penalty), layout)


def is_listed(argument: Any) -> bool:
    """Whether an argument is a list or a tuple of terms."""
    return type(argument) in (list, tuple)


def constraints_of(constraint: Any) -> list[Set]:
    """The sets in the `constraint` argument."""
    given = constraint if is_listed(constraint) else [constraint] * (constraint is not None)
    return [as_set(entry, "constraint") for entry in given]


def penalties_of(penalty: Any) -> list[Penalty]:
    """The terms in the `penalty` argument."""
    given = penalty if is_listed(penalty) else [penalty]
    return [as_penalty(term, "penalty") for term in given if term is not None]


@as_the_sum
class Sum(Summed):
    """The sum of penalties. Make one with `+`."""

    terms: tuple[Penalty, ...]

    def _bind(self, layout: Layout) -> Penalty:
        return combine(None, self.terms, layout)
