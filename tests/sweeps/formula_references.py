"""The right answers to `formula_problems`, and what is wrong with a result. All is in NumPy.

On the solution's face, with F the free entries, a the normal and H the Lagrangian's Hessian, the
gradient of <w, z> in c is -v, and that in the constraint's right-hand side is eta, where

    [H_FF  a_F] [v_F]   [w_F]
    [a_F'   0 ] [eta] = [ 0 ].
"""

from typing import NamedTuple

import numpy as np

from tests.sweeps.formula_problems import CONDITION_NUMBERS, SIZE

# Of x and of gradients, in plain units. An objective is held to the square.
TOLERANCES = {"float64": 1e-4, "float32": 1e-2}


class Result(NamedTuple):
    x: np.ndarray
    success: bool
    unbounded: bool
    gradient_in_c: np.ndarray
    gradient_in_parameters: np.ndarray


def plain_data(instance):
    """Q and c in plain units, with the rounding that the solver sees."""
    units, scale = instance.units, instance.scale
    return instance.Q * np.outer(units, units) / scale, instance.c * units / scale


def norm(operator, x):
    return np.linalg.norm(x) if operator == "L2Ball" else abs(x).sum()


def radius_unit(instance):
    return instance.units[instance.face.z != 0].max()


def parameter_units(operator, instance):
    units = {"Box": instance.units, "Lasso": instance.scale / instance.units}
    return units.get(operator, radius_unit(instance))


def kkt_matrix(instance):
    """With a row and a column of the identity for each unknown that is held at 0."""
    face, (Q, _) = instance.face, plain_data(instance)
    matrix = np.block([[Q + np.diag(face.curvature), face.normal[:, None]], [face.normal, 0]])
    kept = np.append(face.free, face.normal.any())
    return np.where(np.outer(kept, kept), matrix, np.eye(SIZE + 1))


def solve_kkt(instance, top, bottom):
    face = instance.face
    right = np.append(top * face.free, bottom * face.normal.any())
    found = np.linalg.solve(kkt_matrix(instance), right)
    return found[:-1], found[-1]


def is_determined(instance):
    """Whether the solution is unique, by a margin that the dtype can see."""
    least = 10.0 ** -CONDITION_NUMBERS[instance.Q.dtype.name][1]
    return abs(np.linalg.eigvalsh(kkt_matrix(instance))).min() > least / 2


def solution(operator, instance):
    """The planted point, after a Newton step on its face that follows the rounding of the data."""
    face, (Q, c) = instance.face, plain_data(instance)
    if not (face.smooth and is_determined(instance)):
        return face.z
    parameters = instance.parameters / parameter_units(operator, instance)
    z, subgradient, gap = face.z, face.subgradient, 0
    if operator == "Box":
        z = np.where(face.free, z, np.where(subgradient < 0, *parameters))
    elif operator == "Lasso":
        subgradient = parameters * np.sign(z)
    else:
        gap = parameters - norm(operator, z * instance.units) / radius_unit(instance)
    return z + solve_kkt(instance, -(Q @ z + c + subgradient), gap)[0]


def gradients(operator, instance):
    """Those in c and in the operator's parameters, in plain units."""
    face, w = instance.face, instance.cotangent * instance.units
    v, eta = solve_kkt(instance, w, 0)
    if operator == "Box":
        active = np.stack([face.subgradient < 0, face.subgradient > 0])
        return -v, active * (w - plain_data(instance)[0] @ v)
    return -v, -v * np.sign(face.z) if operator == "Lasso" else eta


def infeasibility(operator, instance, x):
    parameters = instance.parameters.astype(float)
    if operator == "Lasso":
        return 0
    if operator == "Box":
        return np.max(abs(x - np.clip(x, *parameters)) / instance.units)
    if operator == "Simplex":
        return max(abs(x.sum() / parameters - 1), np.max(-x / instance.units))
    return norm(operator, x) / parameters - 1


def objective_error(operator, instance, z):
    """Relative to the size of the objective's terms at the solution."""
    (Q, c), best = plain_data(instance), instance.face.z
    weights = np.zeros(SIZE)
    if operator == "Lasso":
        weights = instance.parameters / parameter_units(operator, instance)
    value = lambda z: z @ Q @ z / 2 + c @ z + weights @ abs(z)
    size = abs(best) @ (abs(Q) @ abs(best) / 2 + abs(c) + weights)
    return abs(value(z) - value(best)) / max(size, 1)


def distance(found, right):
    found, right = (np.concatenate([np.ravel(part) for part in v]) for v in (found, right))
    return abs(found - right).max() / max(abs(right).max(), 1)


def fault(operator, instance, result):
    """The first fault that a result has, or None."""
    if instance.face is None:
        return "false successes" if result.success else None if result.unbounded else "failures"
    if not result.success:
        return "failures"
    tolerance, x = TOLERANCES[instance.Q.dtype.name], result.x.astype(float)
    z = x / instance.units
    if not is_determined(instance):
        errors = objective_error(operator, instance, z), infeasibility(operator, instance, x)
        return None if np.max(errors) <= tolerance**2 else "false successes"
    if not distance([z], [solution(operator, instance)]) <= tolerance:
        return "false successes"
    found = (
        result.gradient_in_c * (instance.scale / instance.units),
        result.gradient_in_parameters * parameter_units(operator, instance),
    )
    if instance.face.smooth:
        right = distance(found, gradients(operator, instance)) <= tolerance
    else:
        right = all(np.isfinite(part).all() for part in found)
    return None if right else "bad gradients"
