"""An operator on vectors, lifted to the eigenvalues or singular values of a matrix."""

from typing import Any

import jax
import numpy as np

from jaxpgd._base import parameters
from jaxpgd._base.layout import Layout
from jaxpgd._base.module import static
from jaxpgd._contracts.operator import Penalty, Set, numeric_fields
from jaxpgd.calculus.rule import keep_kind
from jaxpgd.sets.spectral import lift


def of_eigenvalues(op: Any) -> Any:
    """h(the eigenvalues of X), on symmetric matrices. A set stays a set.

    h must not depend on the order of its entries. The input of the prox need not be symmetric.

    >>> minus_log_det = calculus.of_eigenvalues(penalties.LogBarrier())
    >>> minus_log_det.prox(jnp.zeros((2, 2)), 4.0).diagonal()
    Array([2., 2.], dtype=float32)
    """
    return keep_kind(Lifted, LiftedSet, op, True)


def of_singular_values(op: Any) -> Any:
    """h(the singular values of X). A set stays a set.

    h must not depend on the order of its entries, nor on their signs.

    >>> rank = calculus.of_singular_values(penalties.L0())
    >>> rank.prox(jnp.diag(jnp.array([3.0, 1.0])), 1.0).diagonal()
    Array([3., 0.], dtype=float32)
    """
    return keep_kind(Lifted, LiftedSet, op, False)


class Lifted(Penalty):
    """Make one with `of_eigenvalues` or `of_singular_values`."""

    op: Penalty
    symmetric: bool = static()

    def _bind(self, layout: Layout) -> Penalty:
        name = "of_eigenvalues" if self.symmetric else "of_singular_values"
        _check_alike(self.op, name)
        return lift(self.op, layout, name, symmetric=self.symmetric)


class LiftedSet(Lifted, Set):
    """Make one with `of_eigenvalues` or `of_singular_values`."""


def _check_alike(op: Penalty, rule: str) -> None:
    for field, name in numeric_fields(op):
        sizes = map(np.size, jax.tree.leaves(getattr(op, field.name)))
        if parameters.kind(field) == "entrywise" and sum(sizes) > 1:
            raise ValueError(
                f"{rule} needs an operator that treats all entries alike, so {name} must be one "
                "number. For weights by rank use penalties.SortedL1 or sets.Permutahedron."
            )
    for part in op._parts():
        _check_alike(part, rule)
