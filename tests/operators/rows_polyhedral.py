import cvxpy as cp
import numpy as np

from jaxpgd import sets
from tests.operators.table import Row

rng = np.random.default_rng(4)
A, G = rng.normal(size=(2, 6)), rng.normal(size=(7, 6))
b, h, upper = 0.1 * rng.normal(size=2), rng.uniform(0.5, 2, size=7), rng.uniform(0.5, 1, size=6)
normal = np.array([1.0, -2.0, 0.5, 0.3, -0.7, 1.5])
supply, demand = np.array([1.0, 2.2]), np.array([0.5, 1.1, 1.6])

ROWS = [
    Row(
        "Polyhedron",
        sets.Polyhedron(A=A, b=b, G=G, h=h, lower=-0.6, upper=upper),
        lambda z: [A @ z == b, G @ z <= h, z >= -0.6, z <= upper],
    ),
    Row(
        "BoxSection",
        sets.BoxSection(-0.6, upper, normal, 0.4),
        lambda z: [z >= -0.6, z <= upper, normal @ z == 0.4],
    ),
    Row(
        "Transport",
        sets.Transport(supply, demand),
        lambda z: [z >= 0, cp.sum(z, axis=1) == supply, cp.sum(z, axis=0) == demand],
        shape=(2, 3),
        frozen=("row_sums", "column_sums"),  # they can only move together
    ),
    Row(
        "Birkhoff",
        sets.Birkhoff(),
        lambda z: [z >= 0, cp.sum(z, axis=1) == 1, cp.sum(z, axis=0) == 1],
        shape=(4, 4),
    ),
]
