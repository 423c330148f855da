"""A polyhedron with a sparse matrix, as its bounds and a term for each block of rows."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxpgd._base.layout import Layout
from jaxpgd._base.module import static
from jaxpgd._base.sparse import is_sparse
from jaxpgd._contracts.operator import Penalty, Set
from jaxpgd._contracts.terms import Composite, Term, matrix_map
from jaxpgd.sets.affine import Affine, check_rows
from jaxpgd.sets.box import Box
from jaxpgd.sets.polyhedral.polyhedron import Polyhedron


class RowsOf(Composite, Set):
    """A x = b or G x <= h, of an operator that has those fields."""

    owner: Penalty
    names: str = static()  # "Ab" or "Gh"

    def __post_init__(self) -> None:
        """The owner has checked its parameters."""

    @property
    def _outer(self) -> Penalty:
        right = vars(self.owner)[self.names[1]]
        right = 0.0 if right is None else right
        return Box()._replace(lower=right if self.names == "Ab" else -math.inf, upper=right)

    def _as_term(self, layout: Layout, place: int) -> Term:
        matrix, right = (vars(self.owner)[name] for name in self.names)
        if matrix is None:
            matrix, right = jnp.zeros((0, layout.size), layout.dtype), 0.0
        check_rows(type(self.owner).__name__, self.names, matrix, right, layout)
        image = Layout.of_array(np.shape(matrix)[:1], layout.dtype)
        return Term(self._outer._bind(image), image, matrix_map(matrix, layout), elastic=True)


def sparse_parts(op: Penalty) -> list[Penalty]:
    """The sets that `op` is the intersection of, if it has a sparse matrix. Bounds come first."""
    given: dict[str, Any] = vars(op)
    if not (isinstance(op, Affine | Polyhedron) and any(map(is_sparse, given.values()))):
        return []
    if isinstance(op, Affine):
        return [RowsOf(op, "Ab")]
    bounds = {name: given[name] for name in ("lower", "upper") if given[name] is not None}
    return [Box()._replace(**bounds), RowsOf(op, "Ab"), RowsOf(op, "Gh")]
