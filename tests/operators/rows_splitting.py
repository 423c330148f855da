import cvxpy as cp
import jax.numpy as jnp
import numpy as np

from jaxpgd import calculus, penalties, sets
from tests.operators.table import Row

rng = np.random.default_rng(6)
c, w, K = 0.1 * rng.normal(size=6), rng.uniform(0.2, 1.5, size=6), rng.normal(size=(8, 6))

ROWS = [
    Row(
        "Intersection",
        sets.Intersection(sets.L2Ball(1.5, c), sets.Box(-0.6, w)),
        lambda z: [cp.norm(z - c) <= 1.5, z >= -0.6, z <= w],
    ),
    Row(
        "precompose",
        calculus.precompose(penalties.L1(0.3), K),
        lambda z: 0.3 * cp.norm1(K @ z),
    ),
    Row(
        "Equality",
        sets.Equality(lambda x: K[:2].astype(x.dtype) @ x - 1),
        lambda z: [K[:2] @ z == 1],
        extreme=1e9,
    ),
    Row(
        "Inequality",
        sets.Inequality(lambda x: jnp.sum(w.astype(x.dtype) * x**2) - 2),
        lambda z: [w @ z**2 <= 2],
        convex=False,
        extreme=1e3,
    ),
    Row(
        "compose",
        calculus.compose(penalties.L1(0.3), lambda x: jnp.diff(x) - 0.25),
        lambda z: 0.3 * cp.norm1(cp.diff(z) - 0.25),
        extreme=1e9,
    ),
    Row(
        "soft",
        calculus.soft(sets.Box(-0.6, w), 0.4),
        lambda z: 0.4 * cp.sum(cp.pos(z - w) + cp.pos(-0.6 - z)),
    ),
    Row(
        "sum",
        penalties.L1(w / 2) + penalties.L2Norm(0.4) + penalties.SquaredL2(0.3),
        lambda z: w / 2 @ cp.abs(z) + 0.4 * cp.norm(z) + 0.15 * cp.sum_squares(z),
    ),
]
