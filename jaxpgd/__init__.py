"""Differentiable projected and proximal solvers for JAX."""

import importlib as _importlib
import typing as _typing

from jaxpgd import _moved as _moved
from jaxpgd import calculus, derivatives, losses, methods, penalties, plot, rates, sets
from jaxpgd._api.as_written import as_written
from jaxpgd._api.batches.batched import batched
from jaxpgd._api.diagnostics import curvature, gradient_mapping
from jaxpgd._api.implicit_solution import implicit_solution
from jaxpgd._api.minimize import minimize
from jaxpgd._api.solver import Solver, SolverState
from jaxpgd._base.module import static
from jaxpgd._base.parameters import entrywise, scalar
from jaxpgd._engine.solution import History, Solution
from jaxpgd._engine.status import ConvergenceWarning, Status
from jaxpgd.calculus import along_axis, per_leaf

__all__ = [
    "ConvergenceWarning",
    "History",
    "Solution",
    "Solver",
    "SolverState",
    "Status",
    "along_axis",
    "as_written",
    "batched",
    "calculus",
    "curvature",
    "derivatives",
    "entrywise",
    "gradient_mapping",
    "implicit_solution",
    "losses",
    "methods",
    "minimize",
    "penalties",
    "per_leaf",
    "plot",
    "rates",
    "scalar",
    "sets",
    "static",
]

# optax is slow to import and CVXPY is optional, so those two modules load on first use.
if _typing.TYPE_CHECKING:
    from jaxpgd import cvxpy as cvxpy
    from jaxpgd import optax as optax
else:

    def __getattr__(name: str) -> object:
        if name in ("cvxpy", "optax"):
            return _importlib.import_module(f"jaxpgd.{name}")
        raise AttributeError(f"module 'jaxpgd' has no attribute {name!r}")
