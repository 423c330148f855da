"""A polyhedron with a sparse matrix, as its bounds and a term for each block of rows."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxpgd._base.layout import Layout
from jaxpgd._base.module import static
from jaxpgd._base.sparse import is_sparse
from jaxpgd._contracts.operator import Penalty, Requirements, Set
from jaxpgd._contracts.terms import Bound, Composite, Matrix, Term, matrix_map
from jaxpgd._contracts.traits import LinearForm, RowBlock, Trait
from jaxpgd._linalg.sparse.matrix import SparseMatrix
from jaxpgd._tracing.tracers import is_concrete
from jaxpgd.calculus.splitting.image import SetPrecomposed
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


class BoundRows(Bound):
    """A box on the image of a sparse matrix, as the loop for linear rows takes it."""

    box: Penalty
    matrix: SparseMatrix
    sides: str = static()  # which of its bounds are rows: "=", "<" or "<>"

    _traits = Trait.LINEAR

    @classmethod
    def of(cls, op: Any, layout: Layout) -> "BoundRows":
        """The rows of an operator that `has_rows`."""
        term = op._as_term(layout, -1)
        matrix = term.map.matrix if isinstance(term.map, Matrix) else term.map
        lower, upper = (vars(op._outer)[name] for name in ("lower", "upper"))
        if isinstance(op, RowsOf):
            sides = "=" if op.names == "Ab" else "<"
        else:
            same = lower is upper or (is_concrete((lower, upper)) and np.all(lower == upper))
            sides = "=" if same else "<>"
        return cls(term.op, SparseMatrix.of(matrix, layout.dtype), sides)

    def _requirements(self) -> Requirements:
        yield jnp.isfinite(self.matrix.data), "the matrix must be finite"

    def _linear(self, layout: Layout) -> LinearForm:
        box, matrix = vars(self.box), self.matrix
        blocks = [(matrix, box["upper"], self.sides == "="), (-matrix, -box["lower"], False)]
        return LinearForm([RowBlock.many(*block) for block in blocks[: len(self.sides)]])


def has_rows(op: Penalty) -> bool:
    """Whether `op` is one of the `sparse_parts`, or a box on the image of a sparse matrix."""
    boxed = isinstance(op, SetPrecomposed) and type(op.op) is Box and is_sparse(op.K)
    return boxed or isinstance(op, RowsOf)


def stored_matrices(ops: list[Penalty]) -> list[Any]:
    """The sparse matrix of each of these that `has_rows`."""
    stored = lambda op: vars(op.owner)[op.names[0]] if isinstance(op, RowsOf) else op.K
    return [stored(op) for op in ops if has_rows(op) and is_sparse(stored(op))]


def sparse_parts(op: Penalty) -> list[Penalty]:
    """The sets that `op` is the intersection of, if it has a sparse matrix. Bounds come first."""
    given: dict[str, Any] = vars(op)
    if not (isinstance(op, Affine | Polyhedron) and any(map(is_sparse, given.values()))):
        return []
    if isinstance(op, Affine):
        return [RowsOf(op, "Ab")]
    bounds = {name: given[name] for name in ("lower", "upper") if given[name] is not None}
    return [Box()._replace(**bounds), RowsOf(op, "Ab"), RowsOf(op, "Gh")]
