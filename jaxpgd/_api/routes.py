"""Whether a problem's constraints reach the solver as rows or through their projection."""

from typing import Any, NamedTuple

import jax

from jaxpgd._contracts.derivative import Derivative
from jaxpgd._contracts.problem import Problem
from jaxpgd._contracts.traits import Trait
from jaxpgd._engine.curvature import DENSE_SIZE, FORMED_SIZE
from jaxpgd._engine.rows.point import RowMethod
from jaxpgd._engine.settings import Settings
from jaxpgd._tracing.rewrites.degree import is_quadratic
from jaxpgd._tracing.tracers import vary
from jaxpgd.calculus.linear_terms import LinearTerms
from jaxpgd.calculus.prices import Normal, OfRows
from jaxpgd.calculus.sums import constraints_of, is_listed, penalties_of
from jaxpgd.derivatives.implicit import Implicit
from jaxpgd.methods.interior_point import InteriorPoint
from jaxpgd.sets.polyhedral.box_section import BoxSection
from jaxpgd.sets.polyhedral.limits import MOST_ENTRIES
from jaxpgd.sets.simplex import Simplex

# Up to this many variables a factor is always worth it. Beyond, the rows must be many.
_FACTORED_SIZE, _PER_ROW = 512, 8


class Terms(NamedTuple):
    """The `constraint` and `penalty` arguments."""

    constraint: Any
    penalty: Any

    def linear(self, problem: Problem) -> LinearTerms | None:
        """Their linear form, if they have one."""
        given = constraints_of(self.constraint), penalties_of(self.penalty)
        terms = LinearTerms.of(*given, is_listed(self.constraint), problem._layout)
        return jax.tree.map(lambda leaf: vary(leaf, problem._objective.axes), terms)


def route(
    problem: Problem, given: Terms, method: Any, derivative: Derivative, settings: Settings
) -> tuple[Problem, Any]:
    """The problem as its method takes it, and that method, which is None for the default."""
    terms = given.linear(problem)
    implicit = isinstance(derivative, Implicit)
    # With tol=0, the steps themselves are asked for.
    if method is None and implicit and settings.refutes and terms and _suits(problem, terms):
        method = InteriorPoint()
    if not isinstance(method, RowMethod):
        return priced(problem, given, terms), method
    name = type(method).__name__
    if terms is None:
        raise TypeError(
            f"{name} needs linear constraints (Polyhedron, Affine, Hyperplane, Halfspace, Slab, "
            "boxes, simplices) on an x that has entries, and no penalty but L1, SquaredL2 and "
            "ElasticNet. Leave method out."
        )
    if not implicit:
        raise TypeError(f"{name} has derivatives.Implicit only. Leave out method or derivative.")
    if problem._layout.size**2 > MOST_ENTRIES:
        raise ValueError(
            f"{name} is dense, and a Hessian of {problem._layout.size} variables would exhaust "
            "memory. Leave method out."
        )
    return problem._replace(_operator=terms), method


def priced(problem: Problem, given: Terms, terms: LinearTerms | None) -> Problem:
    """The problem with a way to its multipliers, if one is known."""
    constraints, penalties = constraints_of(given.constraint), penalties_of(given.penalty)
    if given.constraint is None:
        return problem
    if len(constraints) == 1 and not penalties and not (terms and terms.named[0]):
        return problem._replace(_prices=Normal(is_listed(given.constraint), problem._layout))
    if terms is None:
        return problem
    rows = jax.eval_shape(LinearTerms._rows, terms)
    known = not rows.right.size or (rows.l1 is None and rows.matrix.size <= MOST_ENTRIES)
    return problem._replace(_prices=OfRows(terms)) if known else problem


def _suits(problem: Problem, terms: LinearTerms) -> bool:
    """Whether interior-point steps are likely to beat projections."""
    if not (problem._has_fun or terms.penalties):
        return False  # With nothing to minimise, the answer is the projection of the start.
    general = [op for op in terms.sets if Trait.LINEAR in op._traits]
    if len(general) < 2 and all(isinstance(op, Simplex | BoxSection) for op in general):
        return False  # One root finds the projection.
    rows = jax.eval_shape(LinearTerms._rows, terms)
    count, size = len(rows.right), problem._layout.size * (1 if rows.l1 is None else 2)
    if len(terms.sets) == 1 and not (terms.penalties or any(terms.named)):
        # A formula projects onto it, in one scale for all entries.
        return count > 0 and size <= DENSE_SIZE and is_quadratic(problem._objective)
    return count > 0 and size <= min(max(_FACTORED_SIZE, _PER_ROW * count), FORMED_SIZE)
