"""Sums whose prox is a formula, against a conic solver or a grid search."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpgd
from jaxpgd import penalties, sets
from jaxpgd._base.layout import Layout
from jaxpgd.penalties import L1
from jaxpgd.sets import Box, Intersection

rng = np.random.default_rng(0)
a, w, A = rng.normal(size=6), rng.uniform(0.2, 1.5, size=6), rng.normal(size=(2, 6))
points = rng.normal(size=(3, 6)) * [[0.5], [2], [5]]
STEP = 0.7
l1, tv = lambda z: w @ cp.abs(z), lambda z: cp.norm1(cp.diff(z))

CASES = {
    "elastic net on a box": (
        penalties.ElasticNet(w, w[::-1]) + Box(0.1, w) + L1(0.1),
        lambda z: (l1(z) + 0.1 * cp.norm1(z) + w[::-1] @ z**2 / 2, [z >= 0.1, z <= w]),
    ),
    "non-negative sparse group lasso": (
        sum([penalties.GroupL2(0.8, [0, 0, 1, 1, 1, 2]), L1(w), sets.NonNegative()]),
        lambda z: (l1(z) + 0.8 * (cp.norm(z[:2]) + cp.norm(z[2:5]) + cp.abs(z[5])), [z >= 0]),
    ),
    "fused lasso on a box": (
        L1(0.3) + penalties.TotalVariation(0.5) + Box(-1.0, 2.0),
        lambda z: (0.3 * cp.norm1(z) + 0.5 * tv(z), [z >= -1, z <= 2]),
    ),
    "l1 and ridge on the simplex": (
        L1(w) + sets.Simplex(2.0) + penalties.SquaredL2(3.0),
        lambda z: (l1(z) + 1.5 * cp.sum_squares(z), [z >= 0, cp.sum(z) == 2]),
    ),
    "l1 on the l1 ball": (L1(w) + sets.L1Ball(), lambda z: (l1(z), [cp.norm1(z) <= 1])),
    "cone and ball": (
        Intersection(sets.L2Ball(), sets.SecondOrderCone()),
        lambda z: (0, [cp.norm(z) <= 1, cp.norm(z[1:]) <= z[0]]),
    ),
    "boxes": (
        Intersection(Box(-1.0, w), sets.LinfBall(1.0, 0.3), jaxpgd.per_leaf(Box(upper=0.9))),
        lambda z: (0, [z >= -0.7, z <= np.minimum(w, 0.9)]),
    ),
    "capped simplex": (
        Intersection(sets.Simplex(), Box(upper=0.3)),
        lambda z: (0, [z >= 0, z <= 0.3, cp.sum(z) == 1]),
    ),
    "linear constraints": (
        Intersection(
            Intersection(sets.Affine(A, 0.1), sets.Slab(a, -0.2, 0.3)),
            sets.Halfspace(1.0, 0.5),
            sets.Polyhedron(G=w[None], h=0.4, lower=-1.0),
        ),
        lambda z: (
            0,
            [A @ z == 0.1, a @ z >= -0.2, a @ z <= 0.3, cp.sum(z) <= 0.5, w @ z <= 0.4, z >= -1],
        ),
    ),
}


def is_exact(op):
    return not op._bind(Layout.of(points[0]))._iterative


def prox_and_value(op, x, step=STEP):
    return jax.jit(jax.vmap(lambda x: (p := op.prox(x, step), op.value(p))))(x)


@pytest.mark.parametrize("name", CASES)
def test_convex_sums(name):
    op, twin = CASES[name]
    assert is_exact(op)
    z = cp.Variable(6)
    value, constraints = twin(z)
    for x, p, h in zip(points, *prox_and_value(op, points), strict=True):
        problem = cp.Problem(cp.Minimize(STEP * value + cp.sum_squares(z - x) / 2), constraints)
        best = problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
        assert_allclose(p, z.value, atol=2e-5)
        assert_allclose(STEP * h + np.sum((p - x) ** 2) / 2, best, atol=1e-8)


@pytest.mark.parametrize(
    "op",
    [
        L1(w) + penalties.TotalVariation(),
        L1() + sets.L2Ball(1.0, 0.5),
        penalties.TotalVariation() + Box(0.0, w),
        penalties.L2Norm() + penalties.SquaredL2(w),
        type("L1", (L1,), {})() + penalties.L2Norm(),
    ],
)
def test_a_rule_is_not_used_outside_its_conditions(op):
    assert not is_exact(op)


def scad(z):
    middle = (2 * 3.7 * abs(z) - z**2 - 1) / (2 * 2.7)
    return np.where(abs(z) <= 1, abs(z), np.where(abs(z) <= 3.7, middle, 4.7 / 2))


@pytest.mark.parametrize(
    ("penalty", "formula"),
    [
        (penalties.L0(1.0), lambda z: 1.0 * (z != 0)),
        (penalties.MCP(1.0, 3.0), lambda z: np.where(abs(z) < 3, abs(z) - z**2 / 6, 1.5)),
        (penalties.SCAD(1.0, 3.7), scad),
    ],
)
def test_non_convex_penalties_on_a_box_beat_a_grid(penalty, formula):
    rng = np.random.default_rng(1)
    x, (lower, upper) = 5 * rng.normal(size=400), np.sort(4 * rng.normal(size=(2, 400)), axis=0)
    grid = np.vstack([np.linspace(lower, upper, 2001), np.clip(0, lower, upper)])
    for step in (0.0, 0.5, 6.0):
        p = np.asarray((penalty + Box(lower, upper)).prox(x, step))
        cost = lambda z, step=step: step * formula(z) + (z - x) ** 2 / 2
        assert np.all((lower <= p) & (p <= upper))
        assert np.all(cost(p) <= cost(grid).min(axis=0) + 1e-12)


def test_sparse_sets():
    x = np.array([-9.0, 3.0, 1.0, 4.0])
    in_ball = Intersection(sets.Sparse(2), sets.L2Ball(), sets.NonNegative())
    assert_allclose(in_ball.project(x), [0, 0.6, 0, 0.8])
    assert_allclose(Intersection(sets.Simplex(7.0), sets.Sparse(2)).project(x), [0, 3, 0, 4])


@pytest.mark.parametrize(
    "op",
    [
        Intersection(Box(0.0, 1.0), Box(2.0, 3.0)),
        Intersection(sets.Simplex(), Box(upper=0.1)),
        penalties.NegativeEntropy() + Box(-2.0, -1.0),
        jax.tree.map(lambda weight: weight - 2, L1(1.0) + L1(5.0)),
    ],
)
def test_an_empty_set_or_an_impossible_term_gives_nan(op):
    assert np.isnan(op.prox(points[0])).all()


def test_no_terms():
    assert_allclose(Intersection().project(a), a)
