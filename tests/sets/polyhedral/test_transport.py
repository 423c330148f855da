import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxpgd
from jaxpgd import sets
from jaxpgd.sets.polyhedral.sinkhorn import sinkhorn
from tests.sets.polyhedral import awkward

rng = np.random.default_rng(5)
SUPPLY, DEMAND = np.array([3.0, 0.0, 1.0, 2.0]), np.array([1.0, 1.0, 0.5, 0.0, 2.0, 1.5])
X = rng.normal(size=(4, 6))


@pytest.mark.parametrize(("dtype", "accuracy"), [("float64", 1e-12), ("float32", 1e-5)])
def test_the_optimality_conditions_hold_with_ties_and_empty_rows(dtype, accuracy):
    scales = np.resize([0, 1e-3, 1, 3, 1e3, 1e12], 48)[:, None, None]
    points = (scales * np.round(np.random.default_rng(0).normal(size=(48, 4, 6)))).astype(dtype)
    z = np.asarray(jax.jit(jax.vmap(sets.Transport(SUPPLY, DEMAND).project))(points), float)
    A = np.r_[np.kron(np.eye(4), np.ones(6)), np.kron(np.ones(4), np.eye(6))]
    parts = {"A": A, "b": np.r_[SUPPLY, DEMAND], "G": A[:0], "h": np.zeros(0)}
    parts |= {"lower": np.zeros(24), "upper": np.full(24, np.inf)}
    for x, nearest in zip(points.astype(float), z, strict=True):
        assert max(awkward.errors(x.ravel(), nearest.ravel(), accuracy, **parts)) <= accuracy


def test_a_distant_point_projects_to_the_best_assignment():
    profit = np.random.default_rng(0).normal(size=(40, 40))
    profit[np.diag_indices(40)] = -np.inf
    best = np.eye(40)[scipy.optimize.linear_sum_assignment(profit, maximize=True)[1]]
    assert_allclose(sets.Birkhoff().project(1e9 * profit), best, atol=1e-13)


@pytest.mark.exhaustive
def test_optimal_transport_has_the_value_and_the_prices_of_the_linear_program():
    supply, demand = rng.dirichlet(np.ones(4)), rng.dirichlet(np.ones(6))
    A = np.r_[np.kron(np.eye(4), np.ones(6)), np.kron(np.ones(4), np.eye(6))]
    program = scipy.optimize.linprog(X.ravel(), A_eq=A, b_eq=np.r_[supply, demand])

    def cost(supply, demand):
        plans = sets.Transport(supply, demand)
        return jaxpgd.minimize(lambda plan: jnp.sum(X * plan), 0 * X, constraint=plans).value

    value, prices = jax.jit(jax.value_and_grad(cost, (0, 1)))(supply, demand)
    assert_allclose(value, program.fun, atol=1e-10)
    pairs = lambda prices: np.add.outer(
        prices[:4], prices[4:]
    )  # the prices are unique up to a shift
    assert_allclose(pairs(np.concatenate(prices)), pairs(program.eqlin.marginals), atol=1e-9)


@pytest.mark.parametrize(("dtype", "accuracy"), [("float64", 1e-13), ("float32", 2e-5)])
def test_sinkhorn_scales_rows_and_columns_to_their_sums_at_any_temperature(dtype, accuracy):
    scale = jax.jit(lambda *arrays: sinkhorn(*(jnp.asarray(a, dtype) for a in arrays)))
    support = np.ix_(SUPPLY > 0, DEMAND > 0)
    for sharpness in (0, 1, 30, 1e3, 1e6):
        log_p = np.asarray(scale(sharpness * X, SUPPLY, DEMAND), float)
        assert_allclose(np.exp(log_p).sum(axis=1), SUPPLY, rtol=accuracy)
        assert_allclose(np.exp(log_p).sum(axis=0), DEMAND, rtol=accuracy)
        interaction = np.diff(np.diff((log_p - sharpness * X)[support], axis=0), axis=1)
        assert_allclose(interaction, 0, atol=accuracy * (1 + 10 * sharpness))
    blocked = np.where((np.arange(4)[:, None] == 0) & (np.arange(6) > 0), -np.inf, X)
    assert np.isnan(scale(blocked, SUPPLY, DEMAND)).all()


def test_sinkhorns_derivatives_agree_with_differences():
    log_x = np.where(np.eye(4, 6) > 0, -np.inf, X)
    balanced = lambda v, sums: (v - v[sums > 0].mean()) * (sums > 0)
    moves = X[::-1], balanced(X[:, 0], SUPPLY), balanced(X[0], DEMAND)
    path = lambda t: sinkhorn(
        *(a + t * d for a, d in zip((log_x, SUPPLY, DEMAND), moves, strict=True))
    )
    loss = lambda t: jnp.sum(X * jnp.exp(path(t)))
    derivatives = jax.jit(lambda t: jax.jvp(jax.value_and_grad(loss), (t,), (1.0,)))
    (_, slope), (forward, bend) = derivatives(0.0)
    differences = np.subtract(derivatives(1e-5)[0], derivatives(-1e-5)[0]) / 2e-5
    assert_allclose([slope, bend], differences, rtol=1e-6)
    assert_allclose(forward, slope)


@pytest.mark.parametrize(
    ("make", "shape", "message"),
    [
        (lambda: sets.Transport([1.0, 1.0], [1.0, 2.0]), (2, 2), "same total"),
        (lambda: sets.Transport([3.0, -1.0], [1.0, 1.0]), (2, 2), "row_sums must be finite and"),
        (lambda: sets.Transport([1.0, 1.0], [1.0, 1.0]), (2, 3), r"column_sums .* shape \(3,\)"),
        (sets.Birkhoff, (2, 3), "square"),
        (sets.Birkhoff, (4,), "one matrix"),
        (sets.Birkhoff, (6000, 6000), "exhaust memory"),
    ],
)
def test_bad_input_names_its_cause(make, shape, message):
    with pytest.raises(ValueError, match=message):
        jax.eval_shape(make().project, jax.ShapeDtypeStruct(shape, float))
