"""Differentiable projected and proximal solvers for JAX."""

import importlib as _importlib
import typing as _typing

from jaxpgd import calculus, derivatives, methods, penalties, plot, rates, sets
from jaxpgd._core.module import static
from jaxpgd._core.parameters import entrywise, scalar
from jaxpgd._solve.batched import batched
from jaxpgd._solve.diagnostics import curvature, gradient_mapping
from jaxpgd._solve.implicit_solution import implicit_solution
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
    "batched",
    "calculus",
    "curvature",
    "derivatives",
    "entrywise",
    "gradient_mapping",
    "implicit_solution",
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

# optax is slow to import, so `jaxpgd.optax` loads on first use.
if _typing.TYPE_CHECKING:
    from jaxpgd import optax as optax
else:

    def __getattr__(name: str) -> object:
        if name == "optax":
            return _importlib.import_module("jaxpgd.optax")
        raise AttributeError(f"module 'jaxpgd' has no attribute {name!r}")
