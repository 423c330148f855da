import cvxpy as cp
import numpy as np

from jaxpgd import sets
from tests.operators.table import Row

rng = np.random.default_rng(4)
A, G = rng.normal(size=(2, 6)), rng.normal(size=(7, 6))
b, h, upper = 0.1 * rng.normal(size=2), rng.uniform(0.5, 2, size=7), rng.uniform(0.5, 1, size=6)

ROWS = [
    Row(
        "Polyhedron",
        sets.Polyhedron(A=A, b=b, G=G, h=h, lower=-0.6, upper=upper),
        lambda z: [A @ z == b, G @ z <= h, z >= -0.6, z <= upper],
    ),
]
