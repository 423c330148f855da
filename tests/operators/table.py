"""The table that drives the contract tests. Each `rows_*.py` beside this file adds to it."""

import dataclasses
import importlib
import pathlib
from collections.abc import Callable

import cvxpy as cp
import numpy as np


@dataclasses.dataclass(frozen=True)
class Row:
    """An operator, and a twin of it that shares no code with the library.

    The twin is `conic`, which gives a set's constraints or a penalty's expression for a cvxpy
    variable, or else `reference(x, step)`, the prox itself. Build parameters from NumPy: rows are
    made before 64-bit mode is on.
    """

    name: str
    op: object
    conic: Callable | None = None
    reference: Callable | None = None
    shape: tuple[int, ...] = (6,)
    convex: bool = True
    frozen: tuple[str, ...] = ()  # parameters in which the operator is not differentiable here
    order: int = 2  # up to which derivatives are exact
    accuracy: float = 1e-11  # of the prox, in float64
    extreme: float = 1e30  # the largest x in float32. The square of a user's function must fit.

    def points(self, count):
        rng = np.random.default_rng(0)
        scales = np.resize([2.0, 0.7, 4.0, 0.05], count)
        return np.stack([scale * rng.normal(size=self.shape) for scale in scales])

    def expected(self, x, step):
        if self.reference:
            return self.reference(x, step)
        z = cp.Variable(self.shape)
        twin = self.conic(z)
        constraints, value = (twin, 0) if isinstance(twin, list) else ([], twin)
        problem = cp.Problem(cp.Minimize(step * value + cp.sum_squares(z - x) / 2), constraints)
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
        if problem.status != cp.OPTIMAL:
            print(f"Clarabel calls the twin {problem.status}. If it disagrees, spell it otherwise.")
        return z.value


def rows():
    files = sorted(pathlib.Path(__file__).parent.glob("rows_*.py"))
    return [row for f in files for row in importlib.import_module(f"tests.operators.{f.stem}").ROWS]
