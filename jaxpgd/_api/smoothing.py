"""`derivatives.Smoothed`: from the user's constraints to a barrier, and from it to a derivative."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpgd._api.back_ends import with_a_factor
from jaxpgd._api.routes import FACTORED_SIZE, GivenTerms
from jaxpgd._api.sparse_route import obstacle
from jaxpgd._base.layout import Layout
from jaxpgd._contracts.barrier import Barrier
from jaxpgd._contracts.derivative import Derivative, Solved
from jaxpgd._contracts.operator import Penalty
from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.posing import analysed
from jaxpgd._engine.solution import Solution
from jaxpgd._engine.status import Status
from jaxpgd._linalg.vectors import divide
from jaxpgd._tracing.cache import compiled
from jaxpgd._tracing.derivative_rules import with_value
from jaxpgd._tracing.modes import own_code
from jaxpgd._tracing.tracers import is_float
from jaxpgd.calculus.conic_terms import ConicTerms
from jaxpgd.calculus.linear_terms import LinearTerms
from jaxpgd.calculus.splitting.assembly import flattened
from jaxpgd.calculus.sums import constraints_of, penalties_of
from jaxpgd.derivatives.implicit import Implicit, on_the_central_path
from jaxpgd.derivatives.smoothed import Smoothed
from jaxpgd.methods.centring import central_point
from jaxpgd.sets.polyhedral.limits import MOST_ENTRIES
from jaxpgd.sets.polyhedral.polyhedron import Polyhedron
from jaxpgd.sets.polyhedral.transport import Birkhoff, Transport


def smoothing(
    derivative: Derivative, problem: Problem, given: GivenTerms
) -> tuple[Derivative, Callable[[Solution], Solution]]:
    """The derivative for the solve itself, and what is then done to its solution."""
    if not isinstance(derivative, Smoothed):
        return derivative, lambda solution: solution
    if not problem._layout.size:
        return Implicit(), lambda solution: solution
    barrier = _barrier(problem, given, jnp.asarray(derivative.weight, problem._layout.dtype))
    return Implicit(), lambda solution: _smoothed(problem._replace(_operator=barrier), solution)


def _barrier(problem: Problem, given: GivenTerms, weight: Array) -> Barrier:
    sets: list[Any]
    layout, sets = problem._layout, list(flattened(constraints_of(given.constraint)))
    large = layout.size > FACTORED_SIZE and not obstacle(problem, sets)
    sets = [_as_rows(op, layout, large) for op in sets]
    others = (op for op in sets if ConicTerms.of([op], [], True, layout) is None)
    linear = LinearTerms.of(sets, [], True, layout)
    terms = ConicTerms.of(sets, [], True, layout) if linear is None or large else linear
    if refused := penalties_of(given.penalty) or (list(others) if terms is None else []):
        raise TypeError(
            f"Smoothed has no barrier for {type(refused[0]).__name__}. It takes polyhedral sets, "
            "cones, L2Ball and Ellipsoid, on x or on a function with two derivatives. Write the "
            "set as an Inequality and a smooth penalty as a part of fun, or use "
            "derivatives.Implicit."
        )
    sparse = linear is not None and linear.is_sparse
    if (sparse or layout.size**2 > MOST_ENTRIES) and (reason := obstacle(problem, sets)):
        raise ValueError(f"Smoothed needs a sparse factor here. {reason}")
    if isinstance(terms, ConicTerms):
        terms = (
            linear
            if sparse
            else with_a_factor(terms, problem, lambda: large) or terms._replace(sparse=large)
        )
    assert terms is not None
    return Barrier(terms, lax.stop_gradient(weight))


def _as_rows(op: Penalty, layout: Layout, sparse: bool) -> Penalty:
    """A transport polytope as a `Polyhedron`, and any other set as it is."""
    if type(op) not in (Transport, Birkhoff):
        return op
    from jax.experimental.sparse import BCOO  # which is slow to import

    sums, (height, width) = vars(op._bind(layout)), layout.shape
    supply, demand = sums["row_sums"], sums["column_sums"]
    b = jnp.concatenate([supply, demand * divide(jnp.sum(supply), jnp.sum(demand))])
    entries = np.arange(layout.size)
    places = np.c_[np.r_[entries // width, height + entries % width], np.r_[entries, entries]]
    places = places[places[:, 0] < len(b) - 1]  # The last sum follows from the others.
    A = BCOO((jnp.ones(len(places), layout.dtype), places), shape=(len(b) - 1, layout.size))
    return Polyhedron()._replace(A=A if sparse else A.todense(), b=b[:-1], lower=0.0)


@compiled()
@own_code()
def _smoothed(problem: Problem, solution: Solution) -> Solution:
    """The barrier problem reaches derivatives alone, so a program that has none leaves it out."""
    problem = analysed(problem)
    exact, usable = lax.stop_gradient(problem._flat(solution.x)), solution.status <= Status.STALLED
    centre, warm = central_point(lax.stop_gradient(problem), exact, usable)
    u = jnp.concatenate([centre, exact])
    u, _, aux = on_the_central_path(problem, Solved(u, warm, jnp.zeros((), u.dtype), usable))
    keep = lambda new, old: with_value(new, lax.stop_gradient(old)) if is_float(old) else old
    x = problem._layout.unpack(u[: len(exact)])
    x, aux = jax.tree.map(keep, (x, aux), (solution.x, solution.aux))
    return solution._replace(x=x, aux=aux)
