"""The form in which a problem's operator reaches the solver, which a method's `takes` names.

| Form | Is | Loop |
|---|---|---|
| prox | One prox of the whole operator | Proximal |
| rows | `LinearTerms` or `ConicTerms`: rows with slacks | Primal-dual, by interior steps |
| terms | `OwnedTerms`: a prox for each term | Primal-dual, by a `TermMethod` |
"""

from typing import Any, NamedTuple

import jax

from jaxpgd._api.back_ends import with_a_factor
from jaxpgd._api.sparse_route import obstacle
from jaxpgd._contracts.derivative import Derivative
from jaxpgd._contracts.method import TermMethod
from jaxpgd._contracts.operator import Set
from jaxpgd._contracts.problem import Problem
from jaxpgd._contracts.rows import HasRows
from jaxpgd._contracts.terms import Composite
from jaxpgd._contracts.traits import Trait
from jaxpgd._engine.curvature import DENSE_SIZE, FORMED_SIZE
from jaxpgd._engine.settings import Settings
from jaxpgd._tracing.closures import Closure, varying_inputs
from jaxpgd._tracing.rewrites.degree import is_quadratic, may_be_steep
from jaxpgd._tracing.tracers import vary
from jaxpgd.calculus.conic_terms import ConicTerms
from jaxpgd.calculus.linear_terms import LinearTerms
from jaxpgd.calculus.multipliers import Normal, OfRows
from jaxpgd.calculus.owned_terms import OwnedTerms
from jaxpgd.calculus.splitting.assembly import flattened, owned
from jaxpgd.calculus.splitting.several import Several
from jaxpgd.calculus.splitting.sparse_rows import sparse_parts
from jaxpgd.calculus.sums import constraints_of, is_listed, penalties_of
from jaxpgd.derivatives.implicit import Implicit
from jaxpgd.methods.for_terms import for_terms
from jaxpgd.methods.interior_point import InteriorPoint, PivotsFirst
from jaxpgd.sets.polyhedral.box_section import BoxSection
from jaxpgd.sets.polyhedral.limits import MOST_ENTRIES
from jaxpgd.sets.simplex import Simplex

# Up to this many variables a factor is always worth it. Beyond, the rows must be many.
FACTORED_SIZE, _PER_ROW = 512, 8
_INSTEAD = "Leave method out, for a solve that needs products alone."


class GivenTerms(NamedTuple):
    """The `constraint` and `penalty` arguments."""

    constraint: Any
    penalty: Any

    def linear(self, problem: Problem) -> LinearTerms | None:
        """The terms as linear rows, if they have that form."""
        given = constraints_of(self.constraint), penalties_of(self.penalty)
        terms = LinearTerms.of(*given, is_listed(self.constraint), problem._layout)
        return jax.tree.map(lambda leaf: vary(leaf, problem._objective.axes), terms)

    def conic(self, problem: Problem, host: bool) -> ConicTerms | None:
        """The terms as rows and cones, if they have that form and a system with a factor."""
        given = constraints_of(self.constraint), penalties_of(self.penalty)
        with varying_inputs(problem._objective.axes):
            terms = ConicTerms.of(*given, is_listed(self.constraint), problem._layout)
        cast = lambda leaf: (
            leaf if isinstance(leaf, Closure) else vary(leaf, problem._objective.axes)
        )
        terms = jax.tree.map(cast, terms, is_leaf=lambda node: isinstance(node, Closure))
        return terms and with_a_factor(terms, problem, lambda: host and not self.obstacle(problem))

    def refusal(self, problem: Problem) -> str:
        """Why the terms are not `conic`."""
        layout = problem._layout
        if not layout.size:
            return "needs an x that has entries."
        for _, op in owned(constraints_of(self.constraint), penalties_of(self.penalty)):
            if ConicTerms.of([], [op], False, layout) is None:
                return (
                    f"has no rows or barrier for this {type(op).__name__}. It takes linear "
                    "constraints, the library's cones, L2Ball and Ellipsoid, and the penalties L1, "
                    "Hinge, SquaredL2, ElasticNet and soft: on x, or by precompose or compose on "
                    "a function with two derivatives."
                )
        return "needs a system that is small or sparse."

    def obstacle(self, problem: Problem) -> str | None:
        """Why the constraints' sparse rows can have no factor, or None if they can."""
        return obstacle(problem, list(flattened(constraints_of(self.constraint))))


def calls_the_host(problem: Problem) -> bool:
    """Whether a routed problem has a sparse factor."""
    return isinstance(problem._operator, HasRows) and problem._operator.is_sparse


def route(
    problem: Problem,
    given: GivenTerms,
    method: Any,
    derivative: Derivative,
    settings: Settings,
    host: bool = True,
) -> tuple[Problem, Any]:
    """The problem as its method takes it, and that method, which is None for the default.

    `host` says whether the default may call the host for a sparse factor.
    """
    linear = given.linear(problem)
    implicit = isinstance(derivative, Implicit)
    # With tol=0, the steps themselves are asked for.
    if method is None and implicit and settings.verifies and linear and _suits(problem, linear):
        possible = not linear.is_sparse or (host and not given.obstacle(problem))
        method = PivotsFirst() if possible else None
    elif isinstance(method, InteriorPoint) and linear and linear.is_sparse:
        reason = given.obstacle(problem)
        if reason:
            raise ValueError(
                f"{type(method).__name__} cannot take this problem. {reason} {_INSTEAD}"
            )
    splits = method is None and implicit and _splits(problem, settings)
    inside = linear is None and (
        isinstance(method, InteriorPoint) or (splits and settings.verifies)
    )
    if inside and (conic := given.conic(problem, host or method is not None)):
        _require_implicit(method, implicit)
        return problem._replace(_operator=conic), method or PivotsFirst()
    if isinstance(method, TermMethod) or splits:
        return _by_terms(problem, given, method, implicit)
    if not isinstance(method, InteriorPoint):
        return with_multipliers(problem, given, linear), method
    name = type(method).__name__
    if linear is None:
        raise TypeError(f"{name} {given.refusal(problem)} Leave method out.")
    _require_implicit(method, implicit)
    if not linear.is_sparse and problem._layout.size**2 > MOST_ENTRIES:
        raise ValueError(
            f"{name} is dense, and a Hessian of {problem._layout.size} variables would exhaust "
            "memory. Leave method out."
        )
    return problem._replace(_operator=linear), method


def _splits(problem: Problem, settings: Settings) -> bool:
    """Whether the operator's prox would be an iteration, which the primal-dual loop avoids."""
    operator = problem._operator
    if not isinstance(operator, Several) or not problem._layout.size:
        return False
    if operator.elastic:
        return True
    # That loop leaves the sets on its way, and a steep f may not be defined out there.
    leaves = any(term._restricts for term in operator.others)
    steep = leaves and may_be_steep(problem._objective)
    return settings.verifies and (problem._has_fun or not _only_sets(operator)) and not steep


def _only_sets(operator: Several) -> bool:
    ops = [operator.first, *(term.op for term in operator.others), *operator.ridges]
    return all(isinstance(op, Set) for op in ops)


def _by_terms(
    problem: Problem, given: GivenTerms, method: Any, implicit: bool
) -> tuple[Problem, Any]:
    _require_implicit(method, implicit)
    if not problem._layout.size:
        raise TypeError(f"{type(method).__name__} needs an x that has entries. Leave method out.")
    arguments = constraints_of(given.constraint), penalties_of(given.penalty)
    operator = problem._operator
    if not isinstance(operator, Several):
        everything = tuple(range(len(owned(*arguments))))
        operator = Several(operator, (), (), problem._layout, (everything,))
    terms = OwnedTerms.of(operator, *arguments, is_listed(given.constraint))
    problem = problem._replace(_operator=terms)
    return problem, for_terms(problem) if method is None else method


def _require_implicit(method: Any, implicit: bool) -> None:
    if not implicit:
        name = type(method).__name__
        raise TypeError(f"{name} has derivatives.Implicit only. Leave out method or derivative.")


def with_multipliers(problem: Problem, given: GivenTerms, terms: LinearTerms | None) -> Problem:
    """The problem with a way to its multipliers, if one is known."""
    constraints, penalties = constraints_of(given.constraint), penalties_of(given.penalty)
    if given.constraint is None or any(
        isinstance(c, Composite) or sparse_parts(c) for c in constraints
    ):
        return problem
    if len(constraints) == 1 and not penalties and not (terms and terms.named[0]):
        return problem._replace(_multipliers=Normal(is_listed(given.constraint), problem._layout))
    return (
        problem._replace(_multipliers=OfRows(terms)) if terms and OfRows.knows(terms) else problem
    )


def _suits(problem: Problem, terms: LinearTerms) -> bool:
    """Whether interior-point steps are likely to beat projections."""
    if terms.is_sparse:
        return True
    if not (problem._has_fun or terms.penalties):
        return False  # With nothing to minimise, the answer is the projection of the start.
    general = [op for op in terms.sets if Trait.LINEAR in op._traits]
    if len(general) < 2 and all(isinstance(op, Simplex | BoxSection) for op in general):
        return False  # One root finds the projection.
    rows = terms.outline()
    count, size = len(rows.right), problem._layout.size * (1 if rows.l1 is None else 2)
    if len(terms.sets) == 1 and not (terms.penalties or any(terms.named)):
        # A formula projects onto it, in one scale for all entries.
        return count > 0 and size <= DENSE_SIZE and is_quadratic(problem._objective)
    return count > 0 and size <= min(max(FACTORED_SIZE, _PER_ROW * count), FORMED_SIZE)
