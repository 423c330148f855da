"""Whether the system for cones and functions gets a dense factor, a sparse one, or none."""

from collections.abc import Callable

import jax

from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.curvature import FORMED_SIZE
from jaxpgd._engine.primal_dual.barriers.semidefinite import Semidefinite
from jaxpgd._tracing.rewrites.sparsity import Unreadable
from jaxpgd.calculus.conic_terms import ConicTerms

_CHEAP_WORK = 3e7  # operations for a dense factor, up to which the host is not worth a call
_MOST_ENTRIES = 2**25  # of dense rows
_THIN = 8  # times fewer links than a dense matrix has entries
_LARGEST_BLOCK = 24**2  # of a semidefinite cone, which is dense in a sparse factor


def with_a_factor(
    terms: ConicTerms, problem: Problem, may_call: Callable[[], bool]
) -> ConicTerms | None:
    """The terms for the factor that suits them. `may_call()` is whether the host is an option."""
    size, rows = problem._layout.size, terms.outline()
    count, size = len(rows.right), size * (1 if rows.l1 is None else 2)
    size += rows.soft.stop - rows.soft.start
    if (
        rows.ceilings is not None
        and problem._layout.size > FORMED_SIZE
        and problem._operator._convex
    ):
        return None  # It is likely an image, for which first-order steps are quicker.
    blocks = [cone.size for cone in rows.cones if isinstance(cone, Semidefinite)]
    large = size**2 * (size / 3 + count) > _CHEAP_WORK
    if large and max(blocks, default=0) <= _LARGEST_BLOCK and may_call():
        sparse = terms._replace(sparse=True)
        try:
            if _THIN * len(
                jax.eval_shape(ConicTerms._rows, sparse).matrix.links.data
            ) <= size * max(count, size):
                return sparse
        except Unreadable:
            pass
    return terms if size <= FORMED_SIZE and size * count <= _MOST_ENTRIES else None
