"""What a layer takes and gives, beyond its atoms."""

import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxpgd
from examples import portfolio_rule
from jaxpgd import Status
from jaxpgd.cvxpy import CvxpyLayer
from tests.cvxpy_layer.atoms import by_scs


def portfolio():
    w, mean, root, cap = cp.Variable(4), cp.Parameter(4), cp.Parameter((4, 4)), cp.Parameter()
    constraints = [cp.sum(w) == 1, w >= 0, w[0] + w[1] <= 0.6, cp.norm(root @ w) <= cap]
    return cp.Problem(cp.Maximize(mean @ w + 1), constraints), [mean, root, cap], [w]


def markets(count):
    rng = np.random.default_rng(0)
    return rng.normal(size=(count, 4)), np.eye(4) + rng.normal(size=(4, 4)) / 10


def assert_as_scs(found, problem, parameters, variables, values, atol=1e-6):
    by_scs(problem, parameters, values)
    assert found.success
    np.testing.assert_allclose(found.value, problem.value, 0, atol)
    for x, variable in zip(found.x, variables, strict=True):
        value = variable.value
        np.testing.assert_allclose(
            x, value.toarray() if scipy.sparse.issparse(value) else value, 0, atol
        )
    for own, constraint in zip(found.multipliers, problem.constraints, strict=True):
        pairs = zip(jax.tree.leaves(own), jax.tree.leaves(constraint.dual_value), strict=True)
        for y, dual in pairs:
            np.testing.assert_allclose(y, dual, 0, 10 * atol, err_msg=str(constraint))


def test_a_problem_that_cvxpy_has_solved_before():
    x, target = cp.Variable(3), cp.Parameter(3, value=[3.0, -2.0, 0.2])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target) + cp.norm1(x)), [x >= -1])
    problem.solve(cp.SCS)
    (found,) = CvxpyLayer(problem, [target], [x])(target.value)
    np.testing.assert_allclose(found, [2.5, -1, 0], atol=1e-8)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("dtype", "atol"), [(np.float64, 1e-6), (np.float32, 2e-4)])
def test_a_batch_shares_parameters_and_outlives_an_infeasible_member(dtype, atol):
    model, (means, root) = portfolio(), markets(4)
    layer, caps = CvxpyLayer(*model), np.array([0.7, 0.1, 0.8, 0.65])

    def loss(root):
        found = layer.solve(dtype(means), root, dtype(caps))
        return jnp.sum(jnp.where(found.success, found.value, 0)), found

    gradient, found = jax.jit(jax.grad(loss, has_aux=True))(dtype(root))
    assert found.x[0].dtype == dtype and found.status[1] == Status.INVALID
    expected = 0
    for k in 0, 2, 3:
        one = jax.tree.map(lambda leaf, k=k: leaf[k], found)
        assert_as_scs(one, *model, (means[k], root, caps[k]), atol)
        w, price = model[2][0].value, model[0].constraints[-1].dual_value
        expected -= price * np.outer(root @ w, w) / caps[k]  # by the envelope theorem
    np.testing.assert_allclose(gradient, expected, 0, 30 * atol)


def test_a_warm_start_saves_steps_and_a_layer_can_be_pickled():
    model, (means, root) = portfolio(), markets(1)
    layer = CvxpyLayer(*model)
    cold = layer.solve(means[0], root, 0.7)
    warm = pickle.loads(pickle.dumps(layer)).solve(means[0], root, 0.701, start=cold)
    assert_as_scs(warm, *model, (means[0], root, 0.701))
    assert warm.steps < cold.steps / 2
    with pytest.warns(jaxpgd.ConvergenceWarning) as caught:
        layer(means[0], root, 0.1)
    assert caught[0].filename == __file__


def test_attributes_hold_in_a_problem_without_parameters():
    rng = np.random.default_rng(0)
    variables = [
        cp.Variable((2, 3), nonneg=True),
        cp.Variable(3, nonpos=True),
        cp.Variable(4, bounds=[-0.1, np.array([0.1, 0.2, 0.3, np.inf])]),
        cp.Variable((3, 3), symmetric=True),
        cp.Variable((3, 3), PSD=True),
        cp.Variable((2, 2), NSD=True),
        cp.Variable((3, 3), diag=True),
        cp.Variable((2, 3, 2)),
        cp.Variable(),
    ]
    cost = sum(cp.sum_squares(x - rng.normal(size=x.shape)) for x in variables)
    x, X = variables[-1], variables[3]
    constraints = [X >> np.diag([1.0, 0, -1]), cp.SOC(x, X[0] - 1), cp.ExpCone(x, X[1, 1], X[2, 2])]
    model = cp.Problem(cp.Minimize(cost), constraints), [], variables
    assert_as_scs(CvxpyLayer(*model).solve(), *model, ())


def test_a_quadratic_with_a_matrix_parameter_has_second_derivatives_and_checks_its_sign():
    x, P, q = cp.Variable(2), cp.Parameter((2, 2), PSD=True, name="P"), cp.Parameter(2)
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.quad_form(x, P) / 2 - q @ x)), [P, q], [x])
    matrix, q = lambda t: jnp.array([[2 + t, 0.5], [0.5, 1 + t**2]]), np.array([1.0, -2.0])
    own = jax.jit(jax.hessian(lambda t: layer(matrix(t), q)[0]))(0.3)
    np.testing.assert_allclose(own, jax.hessian(lambda t: jnp.linalg.solve(matrix(t), q))(0.3))
    with pytest.raises(ValueError, match="P is not PSD"):
        layer(matrix(-3.0), q)
    assert jax.jit(layer.solve)(matrix(-3.0), q).status == Status.INVALID


@pytest.mark.exhaustive
def test_a_large_problem_is_sparse_and_a_small_one_calls_no_host():
    def smoothing(size):
        x, signal = cp.Variable(size), cp.Parameter(size)
        cost = cp.sum_squares(x - signal) + 9 * cp.sum_squares(cp.diff(x))
        return (
            cp.Problem(cp.Minimize(cost), [x >= -0.5, cp.diff(x) <= 0.5, cp.norm(x[:3]) <= 0.1]),
            [signal],
            [x],
        )

    signal = np.sin(np.arange(3000) / 40) + np.random.default_rng(0).normal(size=3000) / 5
    assert "callback" not in str(jax.make_jaxpr(CvxpyLayer(*smoothing(10)))(signal[:10]))
    model = smoothing(3000)
    program = jax.jit(CvxpyLayer(*model).solve).lower(signal).compile()
    assert program.memory_analysis().temp_size_in_bytes < 3000**2 * 8
    assert_as_scs(program(signal), *model, [signal])


@pytest.mark.slow
def test_the_example_learns_a_better_rule():
    with jax.enable_x64(False):
        before, after = portfolio_rule.main(updates=8)
    assert after > before + 1


def _mistakes():
    x, p, other = cp.Variable(2), cp.Parameter(2, name="p"), cp.Parameter(name="other")
    least = lambda cost: cp.Problem(cp.Minimize(cost))
    fine, whole, turned = least(p @ x), cp.Variable(2, integer=True), cp.Variable(2, complex=True)
    yield (least(cp.multiply(p, p) @ x), [p], [x]), ValueError, "is not DPP"
    yield (least(-cp.norm(x - p)), [p], [x]), ValueError, "DCP"
    yield (least(p @ whole), [p], [whole]), ValueError, "integer"
    yield (least(cp.norm(turned - p)), [p], [turned]), ValueError, "complex"
    yield (fine, [], [x]), ValueError, r"lacks \['p'\]"
    yield (fine, [p, other], [x]), ValueError, "other"
    yield (fine, [p, p], [x]), ValueError, "twice"
    yield (fine, p, [x]), TypeError, "list of cvxpy.Parameter"
    yield (fine, [p], [whole]), ValueError, "which the problem does not"
    yield (p @ x, [p], [x]), TypeError, "cvxpy.Problem"


@pytest.mark.parametrize(("arguments", "kind", "words"), list(_mistakes()))
def test_a_problem_that_makes_no_layer_says_why(arguments, kind, words):
    with pytest.raises(kind, match=words):
        CvxpyLayer(*arguments)


def test_a_wrong_call_says_why():
    layer, (means, root) = CvxpyLayer(*portfolio()), markets(3)
    with pytest.raises(TypeError, match="no option solver_args"):
        CvxpyLayer(*portfolio(), solver_args={})
    with pytest.raises(TypeError, match="but got 2"):
        layer(means, root)
    with pytest.raises(ValueError, match=r"has shape \(4,\), but its value has shape \(4, 3\)"):
        layer(means.T, root, 1.0)
    with pytest.raises(ValueError, match="one size"):
        layer(means, root, np.ones(2))
    with pytest.raises(TypeError, match="start must be"):
        layer.solve(means, root, 1.0, start=means)
