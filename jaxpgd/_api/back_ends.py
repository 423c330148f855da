"""Whether the system for cones and functions gets a dense factor, a sparse one, or none."""

import math
from collections.abc import Callable

import jax

from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.curvature import FORMED_SIZE
from jaxpgd._engine.primal_dual.barriers.semidefinite import Semidefinite
from jaxpgd._linalg.sparse import worth
from jaxpgd._tracing.rewrites.degree import degree
from jaxpgd._tracing.rewrites.sparsity import Unreadable
from jaxpgd.calculus.conic_terms import ConicTerms

_DEAR_WORK = 4e8  # operations for a dense factor
_MOST_ENTRIES = 2**25  # of dense rows
_LARGEST_BLOCK = 24**2  # of a semidefinite cone, which is dense in a sparse factor


def with_a_factor(
    terms: ConicTerms, problem: Problem, may_call: Callable[[], bool]
) -> ConicTerms | None:
    """The terms for the factor that suits them. `may_call()` is whether the host is an option."""
    rows, convex = terms.outline(), problem._operator._convex
    if rows.soft_weights is not None and problem._layout.size > FORMED_SIZE and convex:
        return None  # It is likely an image, for which first-order steps are quicker.
    size = problem._layout.size * (1 if rows.l1 is None else 2) + rows.soft.stop - rows.soft.start
    count, blocks = len(rows.right), [c.size for c in rows.cones if isinstance(c, Semidefinite)]
    if worth.is_large(size, count) and max(blocks, default=0) <= _LARGEST_BLOCK and may_call():
        sparse = terms._replace(sparse=True)
        if worth.is_thin(_links(sparse), size, count):
            return sparse
    dear = size in blocks and worth.dense_work(size, count) > _DEAR_WORK
    if dear and convex and degree(problem._objective) == 2:
        return None  # So they are for a large matrix that is to be near another.
    return terms if size <= FORMED_SIZE and size * count <= _MOST_ENTRIES else None


def _links(sparse: ConicTerms) -> float:
    try:
        return len(jax.eval_shape(ConicTerms._rows, sparse).matrix.links.data)
    except Unreadable:
        return math.inf
