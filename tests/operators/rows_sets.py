import cvxpy as cp
import numpy as np
from scipy.linalg import polar

from jaxpgd import sets
from tests.operators import twins
from tests.operators.table import Row

rng = np.random.default_rng(3)
a, c, w = rng.normal(size=6), 0.02 * rng.normal(size=6), rng.normal(size=6)
B = rng.normal(size=(8, 6))


def psd(z):
    return [z == z.T, z >> 0]


def majorised(z):
    tops = [cp.sum_largest(z, k) <= np.sort(w)[-k:].sum() for k in range(1, 6)]
    return [*tops, cp.sum(z) == w.sum()]


def nonconvex(name, op, project, **options):
    return Row(name, op, reference=lambda x, step: project(x), convex=False, **options)


ROWS = [
    Row("Slab", sets.Slab(a, -0.4, 0.1), lambda z: [a @ z >= -0.4, a @ z <= 0.1]),
    Row("Ellipsoid", sets.Ellipsoid(B.T @ B, 1.5, c), lambda z: [cp.norm(B @ (z - c)) <= 1.5]),
    Row("SecondOrderCone", sets.SecondOrderCone(), lambda z: [cp.norm(z[1:]) <= z[0]], shape=(3,)),
    Row("ExponentialCone", sets.ExponentialCone(), lambda z: [cp.ExpCone(*z)], shape=(3,)),
    Row("PowerCone", sets.PowerCone(0.3), lambda z: [cp.PowCone3D(*z, 0.3)], shape=(3,)),
    Row("Monotone", sets.Monotone(), lambda z: [cp.diff(z) >= 0]),
    Row("Permutahedron", sets.Permutahedron(w), majorised),
    Row("PSDCone", sets.PSDCone(), psd, shape=(3, 3)),
    Row("Spectraplex", sets.Spectraplex(2.0), lambda z: [*psd(z), cp.trace(z) == 2], shape=(3, 3)),
    Row("NuclearBall", sets.NuclearBall(2.5), lambda z: [cp.normNuc(z) <= 2.5], shape=(4, 3)),
    Row("SpectralBall", sets.SpectralBall(1.5), lambda z: [cp.sigma_max(z) <= 1.5], shape=(2, 4)),
    nonconvex(
        "L2Sphere", sets.L2Sphere(1.5, c), lambda x: c + 1.5 * (x - c) / np.linalg.norm(x - c)
    ),
    nonconvex("L1Sphere", sets.L1Sphere(1.5, c), lambda x: c + twins.l1_sphere(x - c, 1.5)),
    nonconvex("Sparse", sets.Sparse(2), lambda x: twins.on_best_support(x, 2), frozen=("k",)),
    nonconvex(
        "SparseSimplex",
        sets.SparseSimplex(3, 1.5),
        lambda x: twins.on_best_support(x, 3, lambda v: twins.simplex(v, 1.5)),
        frozen=("k",),
    ),
    nonconvex("Rank", sets.Rank(2), lambda x: twins.low_rank(x, 2), shape=(3, 3), frozen=("k",)),
    nonconvex("Stiefel", sets.Stiefel(), lambda x: polar(x)[0], shape=(4, 2)),
]
