"""The default method where the operator is given as terms."""

from jaxpgd._contracts.method import TermMethod
from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.primal_dual.proxes.model import affords_matrices
from jaxpgd._tracing.rewrites.degree import is_quadratic
from jaxpgd.methods.augmented_lagrangian import AugmentedLagrangian
from jaxpgd.methods.primal_dual import PrimalDual


def for_terms(problem: Problem) -> TermMethod:
    """First-order steps for a large convex problem with a quadratic f, and else Newton's."""
    problem = problem._replace(_quadratic=is_quadratic(problem._objective))
    first_order = problem._quadratic and problem._operator._convex and not affords_matrices(problem)
    return PrimalDual() if first_order else AugmentedLagrangian()
