"""Differentiable projected and proximal solvers for JAX."""

from jaxpgd import calculus, penalties, sets
from jaxpgd._core.module import static
from jaxpgd._core.parameters import entrywise, scalar
from jaxpgd._solve.status import ConvergenceWarning, Status
from jaxpgd.calculus import along_axis, per_leaf

__all__ = [
    "ConvergenceWarning",
    "Status",
    "along_axis",
    "calculus",
    "entrywise",
    "penalties",
    "per_leaf",
    "scalar",
    "sets",
    "static",
]
