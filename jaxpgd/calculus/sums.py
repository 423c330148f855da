"""Sums of penalties, and a constraint with a penalty, as one operator."""

from typing import Any

from jaxpgd._base.layout import Layout
from jaxpgd._contracts.operator import Penalty
from jaxpgd._contracts.plain_functions import as_penalty, as_set
from jaxpgd.calculus.splitting.assembly import Summed, assemble


def combine(constraint: Any, penalty: Any, layout: Layout) -> Penalty:
    """The bound operator for the `constraint` and `penalty` arguments of a solver.

    `penalty` may be a list or tuple, which stands for its sum. With a step of 0, the operator's
    prox projects onto the constraint.
    """
    terms = penalty if type(penalty) in (list, tuple) else [penalty]
    return assemble(
        [] if constraint is None else [as_set(constraint, "constraint")],
        [as_penalty(term, "penalty") for term in terms if term is not None],
        layout,
    )


class Sum(Summed):
    """The sum of penalties. Make one with `+`."""

    terms: tuple[Penalty, ...]

    def _bind(self, layout: Layout) -> Penalty:
        return combine(None, self.terms, layout)
