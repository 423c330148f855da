import cvxpy as cp
import numpy as np

import jaxpgd
from jaxpgd import penalties, sets
from tests.operators.table import Row

rng = np.random.default_rng(1)
a, c, w = rng.normal(size=6), 0.02 * rng.normal(size=6), rng.uniform(0.2, 1.5, size=6)
A, b = rng.normal(size=(3, 6)), rng.normal(size=3)
mix = np.array([[1, 0, 0], [0, 1e4, 0], [0, 0, 1e-4], [1, 1, 0], [0, 0, 0]])
radii = np.array([1.0, 2.5])

ROWS = [
    Row("NonNegative", sets.NonNegative(), lambda z: [z >= 0]),
    Row("Box", sets.Box(-0.5, w), lambda z: [z >= -0.5, z <= w]),
    Row("Simplex", sets.Simplex(1.5), lambda z: [z >= 0, cp.sum(z) == 1.5]),
    Row("Simplex-long", sets.Simplex(3), lambda z: [z >= 0, cp.sum(z) == 3], shape=(50,)),
    Row("L1Ball", sets.L1Ball(1.5, c), lambda z: [cp.norm1(z - c) <= 1.5]),
    Row("L2Ball", sets.L2Ball(1.5, c), lambda z: [cp.norm(z - c) <= 1.5]),
    Row("LinfBall", sets.LinfBall(0.8, c), lambda z: [cp.norm_inf(z - c) <= 0.8]),
    Row("Hyperplane", sets.Hyperplane(a, 0.7), lambda z: [a @ z == 0.7]),
    Row("Halfspace", sets.Halfspace(a, 0.1), lambda z: [a @ z <= 0.1]),
    Row("Affine", sets.Affine(A, b), lambda z: [A @ z == b]),
    Row(
        "Affine-dependent", sets.Affine(mix @ A, mix @ b), lambda z: [A @ z == b], frozen=("A", "b")
    ),
    Row("L1", penalties.L1(w), lambda z: w @ cp.abs(z)),
    Row("SquaredL2", penalties.SquaredL2(w), lambda z: w @ cp.square(z) / 2),
    Row("ElasticNet", penalties.ElasticNet(0.6, w), lambda z: 0.6 * cp.norm1(z) + w @ z**2 / 2),
    Row(
        "along_axis",
        jaxpgd.along_axis(sets.Simplex(radii), axis=0),
        lambda z: [z >= 0, cp.sum(z, axis=0) == radii],
        shape=(3, 2),
    ),
    Row("per_leaf", jaxpgd.per_leaf(penalties.L1(0.4)), lambda z: 0.4 * cp.norm1(z)),
]
