import cvxpy as cp
import numpy as np
from scipy.linalg import sqrtm

from jaxpgd import calculus, penalties, sets
from tests.operators.table import Row

rng = np.random.default_rng(5)
c, w = rng.normal(size=6), rng.uniform(0.2, 1.5, size=6)
Q = np.linalg.qr(rng.normal(size=(6, 4)))[0].T
l1, factors = penalties.L1(0.6), w * np.sign(c)


def minus_log_det(x, step):
    """The prox solves Z - step / Z = X, a quadratic equation in commuting matrices."""
    x = (x + x.T) / 2
    return (x + sqrtm(x @ x + 4 * step * np.eye(len(x)))) / 2


ROWS = [
    Row("translate", calculus.translate(l1, c), lambda z: 0.6 * cp.norm1(z - c)),
    Row(
        "dilate",
        calculus.dilate(penalties.Hinge(), factors),
        lambda z: cp.sum(cp.pos(1 - cp.multiply(z, 1 / factors))),
    ),
    Row(
        "orthogonal",
        calculus.orthogonal(sets.Box(-0.5, 0.3), Q),
        lambda z: [Q @ z >= -0.5, Q @ z <= 0.3],
        frozen=("Q",),
    ),
    Row("scale", calculus.scale(l1, 2.0), lambda z: 1.2 * cp.norm1(z)),
    Row("add_linear", calculus.add_linear(l1, c), lambda z: 0.6 * cp.norm1(z) + c @ z),
    Row(
        "add_quadratic",
        calculus.add_quadratic(l1, w, c),
        lambda z: 0.6 * cp.norm1(z) + w @ (z - c) ** 2 / 2,
    ),
    Row(
        "conjugate",
        calculus.conjugate(sets.Box(-0.5, w)),
        lambda z: cp.sum(cp.maximum(-0.5 * z, cp.multiply(w, z))),
    ),
    Row(
        "moreau_envelope", calculus.moreau_envelope(l1, 2.0), lambda z: cp.sum(cp.huber(z, 1.2)) / 4
    ),
    Row(
        "distance",
        calculus.distance(sets.Box(upper=w), 1.2),
        lambda z: 1.2 * cp.norm(cp.pos(z - w)),
    ),
    Row(
        "of_eigenvalues",
        calculus.of_eigenvalues(penalties.LogBarrier()),
        reference=minus_log_det,
        shape=(3, 3),
    ),
    Row(
        "of_singular_values",
        calculus.of_singular_values(penalties.L2Norm(1.2)),
        lambda z: 1.2 * cp.norm(z, "fro"),
        shape=(3, 2),
    ),
]
