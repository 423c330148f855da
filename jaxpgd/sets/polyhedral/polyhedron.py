"""General linear constraints."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpgd._base.layout import Layout
from jaxpgd._base.module import PyTree
from jaxpgd._base.parameters import entrywise, matrix
from jaxpgd._base.sparse import entries, is_sparse
from jaxpgd._contracts.operator import Penalty, Requirements, Set, sum_of
from jaxpgd._contracts.rows import Rows
from jaxpgd._contracts.traits import LinearForm, RowBlock, Trait
from jaxpgd._engine.primal_dual.nearest import Nearest
from jaxpgd._linalg.equilibration import of_the_rows, scaled
from jaxpgd._linalg.sparse.calls import can_factorise
from jaxpgd._linalg.sparse.matrix import SparseMatrix, concatenate
from jaxpgd._linalg.vectors import norm
from jaxpgd._tracing.cache import compiled
from jaxpgd._tracing.modes import own_code
from jaxpgd._tracing.platforms import by_platform, on_a_cpu
from jaxpgd._tracing.tracers import in_a_mesh, is_concrete
from jaxpgd.sets.affine import check_rows
from jaxpgd.sets.box import bound_requirements
from jaxpgd.sets.polyhedral.limits import MOST_ENTRIES
from jaxpgd.sets.polyhedral.prepared import Prepared, box_if, project


class Multipliers(NamedTuple):
    """KKT multipliers: gradient + A' equality + G' inequality - lower + upper = 0.

    All but `equality` are at least 0, and are 0 where their constraint is slack. `lower` and
    `upper` are shaped like x.
    """

    equality: Array
    inequality: Array
    lower: PyTree
    upper: PyTree


jax.export.register_namedtuple_serialization(Multipliers, serialized_name="jaxpgd.Multipliers")


class Polyhedron(Set, kw_only=True):
    """The set {x : A x = b, G x <= h, lower <= x <= upper}, with x flattened for `A` and `G`.

    Any part may be absent. Rows may be dependent, repeated or zero, and `h` and the bounds may be
    infinite. The projection onto an empty polyhedron is NaN. `A` and `G` may be SciPy sparse
    matrices, `BCOO` or `BCSR`.

    >>> triangle = Polyhedron(G=[[1.0, 1.0]], h=[1.0], lower=0.0)
    >>> triangle.project(jnp.array([1.0, 0.5])).round(5)
    Array([0.75, 0.25], dtype=float32)
    """

    A: PyTree = matrix(default=None)
    b: PyTree = None
    G: PyTree = matrix(default=None)
    h: PyTree = None
    lower: PyTree = entrywise(default=None)
    upper: PyTree = entrywise(default=None)

    _traits = Trait.LINEAR

    def multipliers(self, x: PyTree, gradient: PyTree, tol: ArrayLike | None = None) -> Multipliers:
        """The KKT multipliers of a solution `x`, given the objective's `gradient` there.

        Constraints within a distance `tol` of x count as active; the default allows for rounding.
        If x is not stationary they come as near to balancing the gradient as they can, and if it
        is not feasible they are NaN.

        >>> triangle = Polyhedron(G=[[1.0, 1.0]], h=[1.0], lower=0.0)
        >>> found = triangle.multipliers(jnp.array([1.0, 0.0]), jnp.array([-2.0, 1.0]))
        >>> found.inequality.round(5), found.lower.round(5)
        (Array([2.], dtype=float32), Array([0., 3.], dtype=float32))
        """
        layout, other = Layout.of(x), Layout.of(gradient, "gradient")
        if (layout.treedef, layout.shapes) != (other.treedef, other.shapes):
            raise ValueError(
                f"gradient must be shaped like x, {jax.tree.map(np.shape, x)}, but is "
                f"{jax.tree.map(np.shape, gradient)}."
            )
        if is_sparse(self.A) or is_sparse(self.G):
            raise TypeError(
                "This needs dense matrices. For sparse ones, read solution.multipliers."
            )
        if not layout.size:
            raise ValueError("x has no entries, so it has no multipliers.")
        return tangent_multipliers(
            self._bind(layout), layout, x, gradient, tol, self.contains(x, tol)
        )

    def prox(self, x: PyTree, step: ArrayLike = 1.0) -> PyTree:
        """The projection, whatever the step. On a CPU, sparse rows get the host's factor."""
        plain = functools.partial(super().prox, x, step)
        sparse = [matrix for matrix in (self.A, self.G) if is_sparse(matrix)]
        if not sparse or type(self) is not Polyhedron or in_a_mesh() or not can_factorise(sparse):
            return plain()
        factored = lambda: _Factored()._replace(**vars(self)).prox(x, step)
        return (
            (factored if on_cpu else plain)()
            if is_concrete(on_cpu := on_a_cpu())
            else by_platform(factored, plain)
        )

    def __post_init__(self) -> None:
        for rows, vector in ("Ab", "Gh"):
            if (getattr(self, rows) is None) != (getattr(self, vector) is None):
                raise ValueError(f"Polyhedron needs both {rows} and {vector}, or neither.")
        super().__post_init__()

    def _requirements(self) -> Requirements:
        if self.A is not None:
            yield abs(entries(self.A)) < math.inf, "A must be finite"
            yield abs(self.b) < math.inf, "b must be finite"
        if self.G is not None:
            yield abs(entries(self.G)) < math.inf, "G must be finite"
            yield self.h > -math.inf, "h must be above -inf, and not NaN"
        yield from bound_requirements(*_bounds(self))

    def _bind(self, layout: Layout) -> Penalty:
        if (is_sparse(self.A) or is_sparse(self.G)) and type(self) is not _Factored:
            return sum_of(self)._bind(layout)
        count = 0
        for names in ("Ab", "Gh"):
            matrix, vector = (getattr(self, name) for name in names)
            if matrix is not None:
                check_rows("Polyhedron", names, matrix, vector, layout)
                count += 0 if is_sparse(matrix) else len(matrix)
        if count * layout.size > MOST_ENTRIES:
            raise ValueError(
                f"Polyhedron is dense, and {count} rows of {layout.size} entries would exhaust "
                f"memory: the limit is {MOST_ENTRIES:.0e} entries. Give bounds as lower and upper "
                "rather than as rows, use sets with structure (BoxSection, Transport, or an "
                "Intersection of simple sets), give sparse matrices, or use a sparse solver."
            )
        return super()._bind(layout)

    def _prepare(self, x: Array) -> Penalty:
        if x.size and (self.A is not None or self.G is not None):
            return _scaled(self, x)[0]
        b, h = (0 if vector is None else vector for vector in (self.b, self.h))
        return box_if(self._valid() & jnp.all(b == 0) & jnp.all(h >= 0), x, *_bounds(self))

    def _linear(self, layout: Layout) -> LinearForm:
        blocks = (self.A, self.b, True), (self.G, self.h, False)
        return LinearForm(
            [RowBlock.many(*block) for block in blocks if block[0] is not None], *_bounds(self)
        )


class _Factored(Polyhedron):
    """One whose sparse rows stay rows, where they would else become terms."""


def _bounds(op: Polyhedron) -> tuple[PyTree, PyTree]:
    lower = -math.inf if op.lower is None else op.lower
    return lower, math.inf if op.upper is None else op.upper


def _scaled(op: Polyhedron, x: Array) -> tuple[Prepared, Array]:
    """The prepared set, and what its rows were multiplied by to give them about the length 1."""
    absent, valid = jnp.zeros((0, x.size), x.dtype), op._valid()
    A, G = (absent if matrix is None else matrix for matrix in (op.A, op.G))
    b = jnp.broadcast_to(0 if op.b is None else op.b, A.shape[0]).astype(x.dtype)
    h = jnp.broadcast_to(0 if op.h is None else op.h, G.shape[0]).astype(x.dtype)
    if not len(b) + len(h):  # one idle row, since the loop needs something to work on
        G, h = jnp.zeros((1, x.size), x.dtype), jnp.full(1, jnp.inf, x.dtype)
    matrix = concatenate(
        [SparseMatrix.of(m, x.dtype) if is_sparse(m) else m for m in (A, G)], x.dtype
    )
    if isinstance(matrix, SparseMatrix):
        matrix = lax.optimization_barrier(matrix.holding(jnp.where(valid, matrix.data, 0)))
    else:
        matrix = jnp.where(valid, matrix, 0)
    units = of_the_rows(lax.stop_gradient(matrix))
    right = jnp.concatenate([jnp.where(valid, b, 0), jnp.where(valid, h, jnp.inf)]) * units.rows
    flat = lambda v: (
        None
        if v is None
        else jnp.where(valid, jnp.broadcast_to(v, x.shape), 0).astype(x.dtype).ravel()
    )
    matrix = scaled(matrix, units)
    return Prepared(
        Rows(matrix, right, flat(op.lower), flat(op.upper), None, None, len(b)), valid
    ), units.rows


@compiled(1)
@own_code()
def tangent_multipliers(
    bound: PyTree, layout: Layout, x: PyTree, gradient: PyTree, tol: ArrayLike | None, inside: Array
) -> Multipliers:
    """The multipliers at x: those of the projection of -gradient onto the tangent cone."""
    x, gradient = lax.stop_gradient(layout.pack(x)), layout.pack(gradient).ravel()
    prepared, factors = _scaled(bound, x)
    rows, x = prepared.rows, x.ravel()
    tol = layout.eps ** (2 / 3) * norm(x) if tol is None else tol
    near = lambda gaps, far: jnp.where(gaps <= tol, jnp.zeros_like(gaps), far)
    gaps = jnp.where(rows.is_equation, 0, rows.right - rows.apply(x))
    lower, upper = near(x - rows.bounds[0], -jnp.inf), near(rows.bounds[1] - x, jnp.inf)
    cone = rows._replace(right=near(gaps, jnp.inf), lower=lower, upper=upper)
    z, of_rows, _ = project(
        cone, jnp.where(jnp.isinf(gradient), jnp.nan, -gradient), Nearest.cold(cone)
    )
    of_bounds = cone.bound_multipliers(z, z + gradient + cone.combine(of_rows)) + 0 * z
    equations, inequalities = (0 if v is None else len(v) for v in (bound.A, bound.G))
    checked = lambda v: jnp.where(inside, v, jnp.nan)
    of_rows = checked(of_rows * factors)
    lower, upper = (
        layout.unpack(checked(jnp.where(v <= 0, 0, v))) for v in (-of_bounds, of_bounds)
    )
    return Multipliers(of_rows[:equations], of_rows[equations:][:inequalities], lower, upper)
