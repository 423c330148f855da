"""A CVXPY problem as sparse matrices, from its parameters to a cone program and back.

This is the one file that goes beyond CVXPY's manual. It reads the tensors of the `param_prob` in
`get_problem_data`, and the reductions' `param_forward`, `var_forward` and `invert`. Those three
are linear, and are probed for their matrices.
"""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse
from cvxpy.constraints import SOC, ExpCone, PowCone3D, SvecPSD
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.utilities.psd_utils import TriangleKind

Shape = tuple[int, ...]


class ConeSizes(NamedTuple):
    """The sizes of the cones, in the order of their rows."""

    zero: int
    nonnegative: int
    second_order: list[int]
    semidefinite: list[int]  # orders; the rows are a lower triangle by columns, of the same norm
    exponential: int
    power: list[float]  # exponents


class Canonical(NamedTuple):
    """Minimise x'Px / 2 + q'x + d, where Ax + b is in the `cones`.

    The first three fields have a column for each entry of the parameters, and one for a constant.
    """

    quadratic: Any  # P, by columns
    linear: Any  # q and then d
    rows: Any  # A by columns, and then b
    cones: ConeSizes
    sign: int  # of the user's objective in this one
    variables: Any  # from x to the entries of the user's
    duals: Any  # from the rows' multipliers to those of the user's constraints
    dual_shapes: list[list[Shape | None]]  # for each part of each, or None if CVXPY has none


class _Target(ConicSolver):
    """Tells CVXPY which cones to reduce a problem to."""

    SUPPORTED_CONSTRAINTS = (*ConicSolver.SUPPORTED_CONSTRAINTS, SOC, SvecPSD, ExpCone, PowCone3D)
    PSD_TRIANGLE_KIND, PSD_SQRT2_SCALING, EXP_CONE_ORDER = TriangleKind.LOWER, True, (0, 1, 2)

    def name(self) -> str:
        return "JAXPGD"

    def import_solver(self) -> None:
        """The solver is imported already."""

    def supports_quad_obj(self) -> bool:
        return True

    def solve_via_data(self, *args: Any, **kwargs: Any) -> None:
        raise NotImplementedError("The layer solves the problem itself.")

    def cite(self, data: Any) -> str:
        return ""


def canonical(
    problem: cp.Problem, parameters: Sequence[Any], variables: Sequence[Any]
) -> Canonical:
    """The canonical form of a DPP problem. The user's objects are left as they are."""
    given = problem.objective, problem.constraints, list(parameters), list(variables)
    objective, constraints, parameters, variables = _copied(given)
    problem = cp.Problem(objective, constraints)
    data, chain, inverses = problem.get_problem_data(_Target(), enforce_dpp=True)
    program, dims, size = data["param_prob"], data["dims"], len(data["c"])

    def lowered(flat: np.ndarray) -> np.ndarray:
        ends = np.cumsum([p.size for p in parameters], dtype=int)
        values = {
            p.id: v.reshape(p.shape) for p, v in zip(parameters, np.split(flat, ends), strict=False)
        }
        for reduction in chain.reductions:
            values = reduction.param_forward(values)
        result = np.zeros(program.total_param_size)
        for p in program.parameters:
            result[program.param_id_to_col[p.id] :][: p.size] = np.ravel(values[p.id], "F")
        return result

    def raised(x: np.ndarray) -> np.ndarray:
        part = lambda v: x[program.var_id_to_col[v.id] :][: v.size].reshape(v.shape, order="F")
        values = {v.id: part(v) for v in program.variables}
        for reduction in reversed(chain.reductions):
            values = reduction.var_forward(values)
        return _flat([values[v.id] for v in variables])

    def duals(y: np.ndarray) -> list[list[Any]]:
        found = {"status": cp.OPTIMAL, "value": 0.0, "primal": np.zeros(size)}
        found |= {"eq_dual": y[: dims.zero], "ineq_dual": y[dims.zero :]}
        known = chain.invert(found, inverses).dual_vars or {}
        for constraint in constraints:
            if known.get(constraint.id) is not None:
                constraint.save_dual_value(known[constraint.id])
        return [[part.value for part in c.dual_variables] for c in constraints]

    count, entries = len(data["b"]), sum(p.size for p in parameters)
    of_parameters = scipy.sparse.block_diag([_matrix(lowered, entries), [[1.0]]], format="csr")
    nothing = scipy.sparse.coo_array((size * size, entries + 1))
    quadratic, linear, rows = (
        nothing if tensor is None else scipy.sparse.coo_array(tensor @ of_parameters)
        for tensor in (program.P, program.q, program.A)
    )
    present = lambda y: _flat([part for parts in duals(y) for part in parts if part is not None])
    shapes = lambda parts: [None if part is None else np.shape(part) for part in parts]
    return Canonical(
        quadratic,
        linear,
        rows,
        ConeSizes(dims.zero, dims.nonneg, list(dims.soc), list(dims.psd), dims.exp, list(dims.p3d)),
        -1 if isinstance(objective, cp.Maximize) else 1,
        _matrix(raised, size),
        _matrix(present, count),
        list(map(shapes, duals(np.zeros(count)))),
    )


def _flat(values: Sequence[Any]) -> np.ndarray:
    dense = (v.toarray() if scipy.sparse.issparse(v) else v for v in values)
    return np.concatenate([np.zeros(0), *map(np.ravel, dense)])


def _matrix(function: Callable[[np.ndarray], np.ndarray], size: int) -> Any:
    """A linear function's matrix. Three calls do if each result is a multiple of one entry."""
    scales, codes = function(np.ones(size)), function(np.arange(size, dtype=float))
    (rows,) = np.nonzero(scales)
    columns = np.clip(np.rint(codes[rows] / scales[rows]).astype(int), 0, max(size - 1, 0))
    guess = scipy.sparse.coo_array((scales[rows], (rows, columns)), (len(scales), size))
    probe = np.sin(math.e * np.arange(1, size + 1) ** 2)
    if np.allclose(guess.tocsr() @ probe, function(probe), 1e-12, 1e-12):
        return guess
    column = lambda k: scipy.sparse.coo_array(function(np.eye(1, size, k)[0])[:, None])
    return scipy.sparse.hstack(list(map(column, range(size))), format="coo")


def _copied(expressions: Any) -> Any:
    """A deep copy. Its leaves get new ids, so it must not keep what an earlier solve has cached."""
    copies: dict[int, Any] = {}
    result = copy.deepcopy(expressions, copies)
    for node in copies.values():
        if isinstance(node, (cp.Expression, cp.Constraint, cp.Minimize, cp.Maximize)):
            for name in [n for n in vars(node) if n.startswith("_lazy") or n.endswith("__cache__")]:
                delattr(node, name)
    return result
