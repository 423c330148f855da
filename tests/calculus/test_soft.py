"""`soft`, against Clarabel and against the constraints that it stands for."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jaxpgd
from examples import feasibility
from jaxpgd import calculus, penalties, sets
from tests.sweeps.floors import OPTIMISED

rng = np.random.default_rng(0)
A, G, TARGET = rng.normal(size=(2, 4)), rng.normal(size=(9, 4)), rng.normal(size=4)
H, WEIGHTS = rng.normal(size=9) - 1, rng.uniform(0.1, 2, 16)


def distance(x):
    return jnp.sum((x - TARGET) ** 2)


@pytest.mark.exhaustive
@pytest.mark.parametrize("convert", [np.array, scipy.sparse.csr_array])
def test_an_empty_set_with_a_weight_for_each_row(convert):
    def solve(h, weights):
        rows = sets.Polyhedron(A=convert(A), b=0.5, G=convert(G), h=h, lower=-0.2, upper=0.1)
        limits = calculus.soft([rows, sets.Inequality(lambda x: x @ x - 0.01)], weights)
        found = jaxpgd.minimize(distance, np.zeros(4), penalty=limits)
        return jnp.append(found.x, found.value)

    def clarabel(h, weights):
        x = cp.Variable(4)
        rows = cp.abs(A @ x - 0.5), cp.pos(G @ x - h), cp.pos(cp.abs(x + 0.05) - 0.15)
        failures = cp.hstack([*rows, cp.pos(cp.sum_squares(x) - 0.01)])
        problem = cp.Problem(cp.Minimize(cp.sum_squares(x - TARGET) + weights @ failures))
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
        return np.append(x.value, problem.value)

    moves = np.cos(np.arange(9.0)), np.sin(np.arange(16.0))
    found, change = jax.jit(lambda *at: jax.jvp(solve, at, moves))(H, WEIGHTS)
    ahead, behind = (clarabel(H + t * moves[0], WEIGHTS + t * moves[1]) for t in (1e-3, -1e-3))
    assert_allclose(found, clarabel(H, WEIGHTS), atol=1e-6)
    assert_allclose(change, (ahead - behind) / 2e-3, atol=1e-3)


def test_past_the_largest_multiplier_it_is_the_constraint():
    region = [sets.Polyhedron(G=G, h=np.abs(H) / 5), sets.L2Ball(0.2)]
    hard = jaxpgd.minimize(distance, np.zeros(4), constraint=region)
    largest = max(hard.multipliers[0].inequality.max(), np.linalg.norm(hard.multipliers[1]))
    solve = lambda w: jaxpgd.minimize(distance, np.zeros(4), penalty=calculus.soft(region, w)).x
    above, below = jax.jit(jax.vmap(solve))(largest * np.array([1.01, 0.5]))
    assert_allclose(above, hard.x, atol=1e-7)
    assert np.abs(below - hard.x).max() > 0.01


def test_its_value_and_its_prox():
    limits = calculus.scale(calculus.soft(sets.Box(0.0, 1.0), [1.0, 0.0, 2.0]), 0.5)
    x = np.array([-2.0, 5.0, 1.5])
    assert_allclose(limits.value(x), 1.5)
    assert_allclose(limits.prox(x), [-1.5, 5, 1], atol=1e-9)


@pytest.mark.exhaustive
@pytest.mark.parametrize("spelling", ["soft", "hinge"])
def test_in_float32_every_layer_has_an_answer_and_a_gradient(spelling):
    def loss(G, h, target):
        limits = calculus.soft(sets.Polyhedron(G=G, h=h), 10.0)
        if spelling == "hinge":
            limits = calculus.compose(penalties.Hinge(10.0), lambda x: 1 + h - G @ x)
        found = jaxpgd.minimize(lambda x: jnp.sum((x - target) ** 2), 0 * target, penalty=limits)
        return jnp.sum(found.x), found.success

    normal = np.random.default_rng(1).normal
    layers = (normal(size=(3000, *shape)).astype(np.float32) for shape in [(16, 6), (16,), (6,)])
    everything = jax.vmap(jax.grad(loss, (0, 1, 2), has_aux=True))
    gradients, success = jax.jit(everything, compiler_options=OPTIMISED)(*layers)
    assert success.all() and all(np.isfinite(gradient).all() for gradient in gradients)


@pytest.mark.slow
def test_a_network_that_starts_with_empty_sets_learns_feasible_ones():
    with jax.enable_x64(False):
        before, after = feasibility.main()
    assert before < 0.2 and after > 0.95


def test_a_wrong_weight_is_named():
    with pytest.raises(ValueError, match="one for each of the 9 rows"):
        calculus.soft(sets.Polyhedron(G=G, h=H), np.ones(4)).value(TARGET)
    for weight in (-1.0, np.inf, [1.0, np.nan]):
        with pytest.raises(ValueError, match="soft's weight must be finite and not negative"):
            calculus.soft(sets.Box(), weight)
