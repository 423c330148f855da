"""Differentiable projected and proximal solvers for JAX."""

from jaxpgd import calculus, derivatives, methods, penalties, sets
from jaxpgd._core.module import static
from jaxpgd._core.parameters import entrywise, scalar
from jaxpgd._solve.minimize import minimize
from jaxpgd._solve.solution import History, Solution
from jaxpgd._solve.status import ConvergenceWarning, Status
from jaxpgd.calculus import along_axis, per_leaf

__all__ = [
    "ConvergenceWarning",
    "History",
    "Solution",
    "Status",
    "along_axis",
    "calculus",
    "derivatives",
    "entrywise",
    "methods",
    "minimize",
    "penalties",
    "per_leaf",
    "scalar",
    "sets",
    "static",
]
