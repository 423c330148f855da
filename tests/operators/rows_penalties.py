import cvxpy as cp
import numpy as np

from jaxpgd import penalties
from tests.operators import twins
from tests.operators.table import Row

rng = np.random.default_rng(4)
q, w, B = rng.normal(size=6), rng.uniform(0.2, 1.5, size=6), rng.normal(size=(8, 6))
ranked, groups = np.sort(w)[::-1], np.array([2, 0, 2, 1, 2, 0])


def group_norms(z):
    return sum(w[g] * cp.norm(z[groups == g]) for g in range(3))


def folded(name, op, slope):
    return Row(name, op, reference=lambda x, step: twins.folded_prox(slope, x, step), convex=False)


ROWS = [
    Row("L2Norm", penalties.L2Norm(1.2), lambda z: 1.2 * cp.norm(z)),
    Row("LinfNorm", penalties.LinfNorm(1.2), lambda z: 1.2 * cp.norm_inf(z)),
    Row("GroupL2", penalties.GroupL2(w[:3], groups), group_norms),
    Row("Nuclear", penalties.Nuclear(1.2), lambda z: 1.2 * cp.normNuc(z), shape=(3, 4)),
    Row("SortedL1", penalties.SortedL1(ranked), lambda z: cp.dotsort(cp.abs(z), ranked)),
    Row("TotalVariation", penalties.TotalVariation(0.8), lambda z: 0.8 * cp.tv(z)),
    Row("Huber", penalties.Huber(w, 0.6), lambda z: w @ cp.huber(z, 0.6) / 2),
    Row("Hinge", penalties.Hinge(w), lambda z: w @ cp.pos(1 - z)),
    Row("LogBarrier", penalties.LogBarrier(w), lambda z: -w @ cp.log(z)),
    Row("NegativeEntropy", penalties.NegativeEntropy(w), lambda z: -w @ cp.entr(z)),
    Row("Quadratic", penalties.Quadratic(B.T @ B, q), lambda z: cp.sum_squares(B @ z) / 2 + q @ z),
    Row("L0", penalties.L0(w), reference=lambda x, step: x * (x * x / 2 > step * w), convex=False),
    folded("MCP", penalties.MCP(0.8, 2.5), twins.mcp_slope(0.8, 2.5)),
    folded("SCAD", penalties.SCAD(0.8, 3.7), twins.scad_slope(0.8, 3.7)),
]
