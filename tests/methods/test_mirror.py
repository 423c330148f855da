"""Mirror maps, and derivatives through the entropic step."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.special import softmax

import jaxpgd
from jaxpgd import Status, derivatives, methods, penalties, sets
from jaxpgd.methods import Entropy, Euclidean, MirrorDescent
from tests.methods.problems import shrink, spectrum_matrix

RNG = np.random.default_rng(0)
COST = np.array([0.0, 0.1, 0.3, 1.0, 3.0, 7.0, 100.0])
Q = spectrum_matrix(RNG, np.linspace(1, 10, 7))


def entropy(x):
    return jnp.sum(x * jnp.log(x))


def test_steps_on_products_of_simplices_and_orthants():
    x0 = {"rows": RNG.uniform(size=(3, 2)), "free": RNG.uniform(size=2)}
    cost = {"rows": RNG.normal(size=(3, 2)), "free": RNG.normal(size=2)}
    radii = np.array([2.0, 0.5])
    columns = jaxpgd.along_axis(sets.Simplex(radii), 0)
    solution = jaxpgd.minimize(
        lambda x: sum(jnp.sum(cost[key] * x[key]) for key in x),
        x0,
        constraint=jaxpgd.per_leaf({"rows": columns, "free": sets.NonNegative()}),
        method=MirrorDescent(0.3, Entropy()),
        tol=0,
        max_steps=5,
    )
    grown = {key: x0[key] * np.exp(-1.5 * cost[key]) for key in x0}
    assert_allclose(solution.x["free"], grown["free"], rtol=1e-13)
    assert_allclose(solution.x["rows"], radii * grown["rows"] / grown["rows"].sum(0), rtol=1e-13)


@jax.jit
def _pulled(x0, step, max_steps, tol):
    fun = lambda x: jnp.sum((x - jnp.array([0.25, 0.75], x.dtype)) ** 2) / 2
    options = {"constraint": sets.Simplex(), "max_steps": max_steps, "tol": tol}
    return jaxpgd.minimize(fun, x0, method=MirrorDescent(step), **options)


def test_an_entry_too_small_to_represent_grows_back():
    # One step leaves exp(-1000) in the first entry, and each later one multiplies it by exp(1000).
    x0, run = np.array([0.5, 0.5], np.float32), functools.partial(_pulled, tol=0.0)
    assert run(x0, 2000.0, 1).x[0] < 1e-30
    assert_allclose(run(x0, 2000.0, 2).x, x0, atol=1e-3)


def test_a_zero_stays_with_a_given_step_and_is_no_success():
    solution = _pulled(np.array([0, 1], np.float32), 1.0, 1000, 1e-5)
    assert solution.status == Status.STALLED
    assert solution.x.tolist() == [0, 1]


def test_adaptive_steps_leave_a_vertex():
    solution = _pulled(np.array([0.0, 1.0]), None, 1000, 1e-9)
    assert solution.success
    assert_allclose(solution.x, [0.25, 0.75], atol=1e-8)


def test_a_traced_negative_start_is_invalid():
    assert _pulled(np.array([-1, 2], np.float32), 1.0, 10, 1e-5).status == Status.INVALID


def test_a_tiny_entry_does_not_hide_an_unfinished_row():
    target, weight = np.array([[0.5, 0.5, 1e-30], [0.1, 0.2, 0.7]]), np.array([[1.0], [1e-2]])
    solution = jaxpgd.minimize(
        lambda x: jnp.sum(weight * (x * jnp.log(x / target) - x)),
        jnp.ones((2, 3)),
        constraint=jaxpgd.along_axis(sets.Simplex()),
        method=MirrorDescent(1.0),
    )
    assert solution.success
    assert_allclose(solution.x, target, rtol=1e-6)


def _softmin(cost, **options):
    fun = lambda x: cost @ x + 0.1 * entropy(x)
    options = {"constraint": sets.Simplex(), "method": MirrorDescent()} | options
    return jaxpgd.minimize(fun, jnp.ones_like(cost), **options).x


def _with_jacobian(fun, *args, mode=jax.jacrev, argnums=0):
    return jax.jit(mode(lambda *a: (fun(*a),) * 2, argnums, has_aux=True))(*args)[::-1]


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-9), (np.float32, 1e-4)])
def test_softmax_and_its_jacobian_in_every_entry(dtype, rtol):
    x, jacobian = _with_jacobian(_softmin, COST.astype(dtype))
    exact = softmax(-10 * COST)
    assert 1e-31 < exact[5] < 1e-30 and exact[6] == 0
    assert_allclose(x[:6], exact[:6], rtol=rtol)
    least = 1e6 * np.finfo(dtype).tiny
    assert_allclose(jacobian, 10 * (np.outer(exact, exact) - np.diag(exact)), rtol=rtol, atol=least)


def test_success_waits_for_tiny_entries_that_the_objective_cannot_see():
    def solve(cost):
        fun = lambda x: cost @ x + x @ Q.astype(np.float32) @ x / 2 + 0.1 * entropy(x)
        start = jnp.ones_like(cost)
        return jaxpgd.minimize(fun, start, constraint=sets.Simplex(), method=MirrorDescent())

    costs = np.minimum(COST, 8) + 0.01 * np.random.default_rng(1).normal(size=(32, 7))
    solutions = jax.vmap(solve)(costs.astype(np.float32))
    x = np.asarray(solutions.x, float)
    assert solutions.success.all() and x[:, -1].max() < 1e-29
    # At the solution all entries of the gradient are equal. Ten times a gap is an error in log x.
    assert 10 * np.ptp(costs + x @ Q + 0.1 * np.log(x), axis=1).max() < 1e-3


def test_second_derivatives():
    found = jax.jit(jax.hessian(lambda cost: _softmin(cost)[1]))(COST)
    assert_allclose(found, jax.hessian(lambda c: jax.nn.softmax(-10 * c)[1])(COST), atol=1e-8)


def test_one_step_is_exact_for_a_softmax():
    one_step = functools.partial(_softmin, derivative=derivatives.OneStep())
    exact = softmax(-10 * COST)
    # The power method's estimate of the step has a margin of 1.2.
    found = 1.2 * jax.jit(jax.jacfwd(one_step))(COST)
    assert_allclose(found, 10 * (np.outer(exact, exact) - np.diag(exact)), atol=1e-6)


@pytest.mark.parametrize(
    ("dtype", "dense", "mode", "tol", "atol"),
    [(np.float64, False, jax.jacrev, 0, 1e-9), (np.float32, True, jax.jacfwd, None, 2e-3)],
)
def test_derivative_of_the_logarithm_of_tiny_coupled_entries(dtype, dense, mode, tol, atol):
    def log_solution(cost):
        fun = lambda x: cost @ x + x @ Q.astype(dtype) @ x / 2 + 0.1 * entropy(x)
        options = {"method": MirrorDescent(), "derivative": derivatives.Implicit(dense=dense)}
        start, options = jnp.ones_like(cost), options | {"tol": tol, "max_steps": 500}
        return jnp.log(jaxpgd.minimize(fun, start, constraint=sets.Simplex(), **options).x)

    log_x, jacobian = _with_jacobian(log_solution, np.minimum(COST, 8).astype(dtype), mode=mode)
    x = np.exp(np.asarray(log_x, float))
    assert x.min() < 1e-30
    # The optimality conditions in log x are well conditioned.
    system = np.block([[Q * x + 0.1 * np.eye(7), np.ones((7, 1))], [x, 0]])
    assert_allclose(jacobian, -np.linalg.inv(system)[:7, :7], atol=atol)


def test_generalised_divergence_on_the_orthant():
    def solve(target):
        fun = lambda x: jnp.sum(x * jnp.log(x / target) - x)
        options = {"constraint": sets.NonNegative(), "method": MirrorDescent(mirror=Entropy())}
        return jaxpgd.minimize(fun, jnp.zeros(3), **options).x

    target = np.array([1e-30, 1.0, 1e6])
    x, jacobian = _with_jacobian(solve, target)
    assert_allclose(x, target, rtol=1e-8)
    assert_allclose(jacobian, np.eye(3), atol=1e-8)


@pytest.mark.exhaustive
def test_entropic_transport_and_its_derivatives_match_sinkhorn():
    cost, rows, columns = RNG.uniform(size=(3, 4)), np.array([1.0, 2.5, 3.0]), np.ones(4) / 4

    def solve(cost, rows):
        fun = lambda x: jnp.sum(cost * x) + 0.1 * entropy(x)
        options = {"constraint": sets.Transport(rows / rows.sum(), columns)}
        return jaxpgd.minimize(fun, jnp.zeros((3, 4)), method=MirrorDescent(), **options).x

    def sinkhorn(cost, rows):
        def sweep(plan, _):
            plan *= (rows / rows.sum() / plan.sum(1))[:, None]
            return plan * columns / plan.sum(0), None

        return jax.lax.scan(sweep, jnp.exp(-cost / 0.1), length=2000)[0]

    found, exact = (_with_jacobian(f, cost, rows, argnums=(0, 1)) for f in (solve, sinkhorn))
    jax.tree.map(functools.partial(assert_allclose, atol=1e-8), found, exact)


@pytest.mark.exhaustive
def test_assignment_on_the_birkhoff_polytope():
    cost = np.random.default_rng(1).uniform(size=(4, 4))
    options = {"constraint": sets.Birkhoff(), "method": MirrorDescent()}
    solution = jaxpgd.minimize(lambda x: jnp.sum(cost * x), jnp.ones((4, 4)), **options)
    assert solution.success
    assert_allclose(solution.x, np.eye(4)[scipy.optimize.linear_sum_assignment(cost)[1]], atol=1e-8)


class Diagonal(methods.MirrorMap):
    weights: jax.Array

    def potential(self, x):
        return jnp.sum(self.weights * x**2) / 2

    def from_dual(self, y):
        return y / self.weights


WEIGHTS = np.arange(1.0, 8.0)


@pytest.mark.parametrize(
    ("mirror", "weights", "l1"),
    [
        (None, 1.0, 0.5),
        (Diagonal(WEIGHTS), WEIGHTS, None),
        (lambda x: jnp.sum(WEIGHTS * x**2) / 2, WEIGHTS, 0.5),
    ],
    ids=["euclidean", "own inverse", "own potential"],
)
def test_quadratic_potentials_give_scaled_proximal_steps(mirror, weights, l1):
    operators = {} if l1 is None else {"penalty": penalties.L1(l1), "constraint": sets.Box(-1, 1)}
    x, bound = np.linspace(-2, 2, 7), np.inf if l1 is None else 1.0
    options = {"method": MirrorDescent(0.1, mirror), "tol": 0, "max_steps": 4}
    solution = jaxpgd.minimize(lambda x: x @ Q @ x / 2, x, **operators, **options)
    x = np.clip(x, -bound, bound)
    for _ in range(4):
        x = shrink(x - 0.1 / weights * (Q @ x), 0.1 / weights * (l1 or 0), bound)
    assert_allclose(solution.x, x, atol=1e-12)


def test_divergences():
    x, y = np.array([0.0, 1.0, 3.0]), np.array([1.0, 2.0, 2.0])
    assert_allclose(Entropy().divergence(x, y), np.log(0.5) + 3 * np.log(1.5) + 1)
    assert Entropy().divergence(y, x) == np.inf
    assert_allclose(Euclidean().divergence({"a": x + 1e8}, {"a": y + 1e8}), 1.5)
    assert_allclose(Diagonal(WEIGHTS[:3]).divergence(x, y), 3.0)
    for mirror in (Entropy(), Euclidean()):
        generic = methods.MirrorMap._divergence(mirror, jaxpgd._base.layout.Layout.of(x), x + 1, y)
        assert_allclose(mirror.divergence(x + 1, y), generic)
        assert_allclose(mirror.from_dual(jax.grad(mirror.potential)(y)), y)
    with pytest.raises(ValueError, match="must be alike"):
        Entropy().divergence(x, y[:2])


def test_bregman_projections():
    x = np.array([[0.0, 1.0, 3.0], [0.0, 0.0, 0.0]])
    rows = jaxpgd.along_axis(sets.Simplex(2.0))
    assert_allclose(Entropy().project(x, rows), [[0, 0.5, 1.5], [2 / 3] * 3])
    assert_allclose(Euclidean().project(x, rows), [[0, 0, 2], [2 / 3] * 3])
    assert_allclose(Entropy().project(x, sets.Simplex(0.0)), 0 * x)
    assert np.isnan(jax.jit(Entropy().project)(x - 1, rows)).all()


@pytest.mark.parametrize(
    ("x0", "options", "message"),
    [
        ([1.0, 1.0], {"constraint": sets.L2Ball()}, "does not fit"),
        ([1.0, 1.0], {}, "does not fit"),
        ([1.0, 1.0], {"constraint": sets.NonNegative(), "penalty": penalties.L1()}, "no penalty"),
        ([-1.0, 2.0], {"constraint": sets.Simplex()}, "negative entry"),
    ],
)
def test_entropy_names_what_it_cannot_take(x0, options, message):
    with pytest.raises(ValueError, match=message):
        jaxpgd.minimize(jnp.sum, np.array(x0), method=MirrorDescent(1.0, Entropy()), **options)


def test_an_entropic_projection_that_would_have_to_revive_a_zero_is_nan():
    project = jax.jit(lambda x: Entropy().project(x, sets.Birkhoff()))
    assert np.isnan(project(np.array([[1.0, 0.0], [1.0, 0.0]]))).all()
    assert_allclose(project(np.array([[2.0, 0.0], [0.0, 3.0]])), np.eye(2))
