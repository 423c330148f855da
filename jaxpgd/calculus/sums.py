"""Sums of penalties, and a constraint with a penalty, as one operator."""

from typing import Any

from jaxpgd._core.functions import as_penalty, as_set
from jaxpgd._core.layout import Layout
from jaxpgd._core.operator import Penalty


def combine(constraint: Any, penalty: Any, layout: Layout) -> Penalty:
    """The bound operator for the `constraint` and `penalty` arguments of a solver.

    `penalty` may be a list or tuple, which stands for its sum. With a step of 0, the operator's
    prox projects onto the constraint.
    """
    # The rules there need every set and penalty, some of which are built on this package.
    from jaxpgd.calculus.splitting.assembly import assemble

    terms = penalty if type(penalty) in (list, tuple) else [penalty]
    return assemble(
        [] if constraint is None else [as_set(constraint, "constraint")],
        [as_penalty(term, "penalty") for term in terms if term is not None],
        layout,
    )


class Sum(Penalty):
    """The sum of penalties. Make one with `+`."""

    terms: tuple[Penalty, ...]

    def _bind(self, layout: Layout) -> Penalty:
        return combine(None, self.terms, layout)
