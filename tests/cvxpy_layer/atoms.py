"""CVXPY's atoms by the cones that they need. Each entry is a function and a shape for its variable.

A function gives a cost, or a constraint, or a list of those. A square variable is symmetric.
"""

import cvxpy as cp
import numpy as np

M = np.array([[1.0, 0.4, -0.3], [0.2, -1.0, 0.5]])
VECTOR, MATRIX = (3,), (2, 3)

ATOMS = {
    "linear": {
        "abs": (lambda x: cp.sum(cp.abs(M @ x)) / 4, VECTOR),
        "norm1, idle": (lambda x: cp.norm1(x) <= 50, VECTOR),
        "norm1, tight": (lambda x: cp.norm1(x) <= 0.6, VECTOR),
        "norm_inf": (lambda x: cp.norm_inf(x) / 2, VECTOR),
        "max, idle": (lambda x: cp.max(cp.abs(x)) <= 50, MATRIX),
        "pos": (lambda x: cp.sum(cp.pos(x - 0.3)), VECTOR),
        "minimum": (lambda x: -cp.sum(cp.minimum(x, 0.4 * x[::-1])), VECTOR),
        "sum_largest": (lambda x: cp.sum_largest(x, 2) / 2, VECTOR),
        "tv": (lambda x: cp.tv(x) / 5, VECTOR),
        "cumsum": (lambda x: cp.cumsum(x) <= 0.2, VECTOR),
        "columns": (lambda x: [cp.sum(x, axis=0) == 1, x >= 0], MATRIX),
        "huber": (lambda x: cp.sum(cp.huber(M @ x - 2, 0.5)), VECTOR),
        "quad_form": (lambda x: cp.quad_form(x, M.T @ M), VECTOR),
    },
    "second order": {
        "norm": (lambda x: cp.norm(M @ x + 1), VECTOR),
        "norm, at its tip": (lambda x: 20 * cp.norm(x - 0.1), VECTOR),
        "norm, idle": (lambda x: cp.norm(x) <= 50, VECTOR),
        "norm, by rows": (lambda x: cp.norm(x, axis=1) <= 0.3, MATRIX),
        "sum_squares": (lambda x: cp.sum_squares(x - 1) <= 0.5, VECTOR),
        "square, idle": (lambda x: cp.sum(cp.square(x)) <= 50, VECTOR),
        "quad_over_lin": (lambda x: cp.quad_over_lin(x[:2], x[2] + 3), VECTOR),
        "sqrt": (lambda x: -cp.sum(cp.sqrt(x)), VECTOR),
        "inv_pos": (lambda x: cp.sum(cp.inv_pos(x)), VECTOR),
        "geo_mean": (lambda x: cp.geo_mean(x) >= 1.5, VECTOR),
        "pnorm": (lambda x: cp.pnorm(x - 2, 3), VECTOR),
    },
    "exponential and power": {
        "exp": (lambda x: cp.sum(cp.exp(x)), VECTOR),
        "log": (lambda x: -cp.sum(cp.log(x)), VECTOR),
        "entr": (lambda x: [-cp.sum(cp.entr(x)), cp.sum(x) == 1], VECTOR),
        "logistic": (lambda x: cp.sum(cp.logistic(M @ x)), VECTOR),
        "log_sum_exp": (lambda x: cp.log_sum_exp(x) <= 0, VECTOR),
        "log_sum_exp, idle": (lambda x: cp.log_sum_exp(x) <= 9, VECTOR),
        "kl_div": (lambda x: cp.sum(cp.kl_div(x[:2], x[1:] + 1)), VECTOR),
        "PowCone3D": (lambda x: cp.PowCone3D(x[0], x[1], x[2] + 3, 0.3), VECTOR),
        "PowConeND": (lambda x: cp.PowConeND(x, cp.Constant(2), [0.2, 0.3, 0.5]), VECTOR),
    },
    "semidefinite": {
        "order": (lambda x: [x >> 0, cp.trace(x) == 1], (4, 4)),
        "lambda_max": (lambda x: cp.lambda_max(x), (4, 4)),
        "sigma_max": (lambda x: cp.sigma_max(x) <= 0.5, (1, 3)),
        "normNuc": (lambda x: cp.normNuc(x[:, :2] + x[:, 1:]), MATRIX),
        "log_det": (lambda x: -cp.log_det(x), (2, 2)),
        "matrix_frac": (lambda x: cp.matrix_frac(M[0], x + 3 * np.eye(3)), (3, 3)),
    },
}


def problem_of(atoms):
    """The sum of the atoms, each with a variable that is drawn towards a parameter of its own."""
    costs, constraints, variables, parameters = [], [], [], []
    for name, (atom, shape) in atoms.items():
        variables.append(x := cp.Variable(shape, name, symmetric=shape == shape[:1] * 2))
        parameters.append(target := cp.Parameter(shape))
        made = atom(x)
        for part in [cp.sum_squares(x - target), *(made if isinstance(made, list) else [made])]:
            (constraints if isinstance(part, cp.Constraint) else costs).append(part)
    return cp.Problem(cp.Minimize(sum(costs)), constraints), parameters, variables


def by_scs(problem, parameters, values):
    """Solve it in place, and tightly."""
    for parameter, value in zip(parameters, values, strict=True):
        parameter.value = np.asarray(value, float)
    problem.solve(cp.SCS, eps=1e-11, max_iters=200_000)
    assert problem.status == cp.OPTIMAL
