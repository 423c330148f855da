"""Implicit derivatives, against closed forms and finite differences."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpgd
from benchmarks.workloads import box_qps
from jaxpgd import Status, derivatives, methods, penalties, sets

C = np.array([0.6, 0.3, -1.0])
FISTA = methods.FISTA()
both_solves = pytest.mark.parametrize("dense", [True, False], ids=["dense", "matrix-free"])


def minimize(*args, **options):
    """The derivative does not depend on the method, and FISTA compiles faster than the default."""
    return jaxpgd.minimize(*args, method=FISTA, **options)


def cubic(t):
    fun = lambda x: (x**3 / 3 - t * x, x**3)
    return jaxpgd.minimize(fun, 5.0, constraint=sets.Box(1, 10), has_aux=True)


@pytest.mark.exhaustive
@both_solves
@pytest.mark.parametrize(("dtype", "atol"), [(np.float64, 1e-9), (np.float32, 1e-5)])
def test_units_do_not_matter(dense, dtype, atol):
    @jax.jit
    @jax.grad
    def row(c, scale, offset, unit):
        fun = lambda x: scale / 2 * jnp.sum((x / unit - c) ** 2) + offset
        options = {
            "constraint": sets.Simplex(unit),
            "derivative": derivatives.Implicit(dense=dense),
        }
        return minimize(fun, jnp.zeros(3, dtype), **options).x[0] / unit

    for numbers in itertools.product([1e-6, 1e6], [0, 1e6], [1e-8, 1, 1e8]):
        assert_allclose(row(C.astype(dtype), *np.array(numbers, dtype)), [0.5, -0.5, 0], atol=atol)


def test_closed_over_floats_and_integers_under_grad_of_jit_of_vmap():
    def solve(t, k):
        return minimize(lambda x: (x - k * t) ** 2 / 2, 0.0, constraint=sets.Box(0, 10)).x

    total = lambda t: jax.jit(jax.vmap(solve))(t, jnp.array([2, 2])).sum()
    assert_allclose(jax.grad(total)(jnp.array([1.5, 6.0])), [2, 0])


@pytest.mark.parametrize("second", [lambda f: jax.jacrev(jax.jacrev(f)), jax.hessian])
def test_second_derivatives_of_x_the_value_and_aux(second):
    outputs = lambda t: jnp.stack([(s := cubic(t)).x, s.value, s.aux])
    assert_allclose(jax.jit(second(outputs))(4.0), [-1 / 32, -1 / 4, 3 / 8], rtol=1e-7)


def test_first_and_third_derivatives():
    outputs = lambda t: ((s := cubic(t)).x, s.value, s.aux)
    assert_allclose(jax.jvp(outputs, (4.0,), (1.0,)), [[2, -16 / 3, 8], [1 / 4, -2, 3]], rtol=1e-8)
    third = jax.jacfwd(jax.jacfwd(jax.jacfwd(lambda t: cubic(t).x)))
    assert_allclose(jax.jit(third)(4.0), 3 / 256, rtol=1e-7)


@both_solves
def test_tiny_and_zero_cotangents_in_float32(dense):
    def solve(t):
        fun = lambda x: x[0] ** 2 + 2 * x[1] ** 2 - t @ x
        derivative = derivatives.Implicit(dense=dense)
        return minimize(fun, 0 * t, constraint=sets.Box(-10, 10), derivative=derivative).x

    pull_back = jax.jit(lambda v: jax.vjp(solve, jnp.array([2, 4], jnp.float32))[1](v)[0])
    for a in (1e-25, 0, 1e25):
        assert_allclose(pull_back(jnp.full(2, a, jnp.float32)), [a / 2, a / 4], rtol=1e-5)


@pytest.mark.exhaustive
@both_solves
@pytest.mark.parametrize(
    "make",
    [
        lambda p: {"constraint": sets.Box(-p[0], p[1]), "penalty": penalties.L1(p[2] / 4)},
        lambda p: {"constraint": sets.L2Ball(p[0], p[1] * C)},
        lambda p: {"constraint": sets.Affine(jnp.stack([p, p**2]), p[:2])},
        lambda p: {"constraint": lambda x: p[0] * x / jnp.linalg.norm(x)},
    ],
    ids=["box and l1", "ball", "affine", "bare sphere"],
)
def test_every_parameter_against_finite_differences(dense, make):
    def outputs(p):
        fun = lambda x: jnp.sum(jnp.cosh(x - 2 * C * p[1])) + p[2] * x[0] * x[1]
        derivative = derivatives.Implicit(dense=dense)
        solution = minimize(fun, C, tol=1e-13, derivative=derivative, **make(p))
        return jnp.append(solution.x, solution.value)

    p = np.array([0.7, 1.1, 0.4])
    evaluate = jax.jit(lambda p: (outputs(p), jax.jacfwd(outputs)(p), jax.jacrev(outputs)(p)))
    differences = [(evaluate(p + h)[0] - evaluate(p - h)[0]) / 2e-5 for h in 1e-5 * np.eye(3)]
    for jacobian in evaluate(p)[1:]:
        assert_allclose(jacobian.T, differences, atol=1e-7)


@pytest.mark.exhaustive
@both_solves
@pytest.mark.parametrize(
    ("dtype", "ratio", "error"), [(np.float64, 1e6, 1e-7), (np.float32, 1e2, 1e-4)]
)
def test_ill_conditioned_and_badly_scaled_box_qps(dense, dtype, ratio, error):
    def gradient(Q, q, units):
        def total(q):
            fun = lambda x: (x / units) @ (Q @ (x / units) / 2 + q)
            box, derivative = sets.Box(-units, units), derivatives.Implicit(dense=dense)
            x = jaxpgd.minimize(fun, 0 * q, constraint=box, derivative=derivative).x / units
            return x.sum(), x

        return jax.grad(total, has_aux=True)(q)

    Q, q = (a.astype(dtype) for a in box_qps(4, 20, ratio))
    units = np.geomspace([1, 1, 1e-3, 1e-3], [1, 1, 1e3, 1e3], 20, dtype=dtype).T
    for matrix, found, x in zip(Q, *jax.jit(jax.vmap(gradient))(Q, q, units), strict=True):
        free, expected = np.abs(x) < 1 - 1e-6, np.zeros(20)
        expected[free] = -np.linalg.solve(
            matrix[np.ix_(free, free)].astype(float), free[free] * 1.0
        )
        assert_allclose(found, expected, atol=error * np.abs(expected).max())


@both_solves
def test_a_solution_that_is_not_unique(dense):
    @jax.jit
    def gradients(damping):
        def solve(t):
            derivative = derivatives.Implicit(damping=damping, dense=dense)
            solution = minimize(lambda x: (x.sum() - t) ** 2 + t, C, derivative=derivative)
            return jnp.stack([solution.x[0], solution.x.sum(), solution.value])

        return jax.jacrev(solve)(1.0)

    assert_allclose(gradients(0.0), [np.nan, 1, 1])
    assert_allclose(gradients(2.0), [1 / 4, 3 / 4, 1])


def test_a_backward_solve_that_is_cut_short_gives_nan():
    (Q,), (q,) = box_qps(1, 10, 100)
    short = derivatives.Implicit(max_steps=2, dense=False)
    solve = lambda q: minimize(lambda x: x @ Q @ x / 2 + q @ x, q, derivative=short).x.sum()
    assert np.isnan(jax.jit(jax.grad(solve))(q)).all()


@pytest.mark.exhaustive
@both_solves
def test_derivatives_that_vanish(dense):
    def outputs(c, x0):
        options = {"constraint": sets.Simplex(), "derivative": derivatives.Implicit(dense=dense)}
        curved = minimize(lambda x: jnp.sum(jnp.cosh(x - c / 7)), x0, **options).x
        return jnp.append(minimize(lambda x: c @ x, x0, **options).x, curved.sum())

    for jacobian in jax.jit(jax.jacrev(outputs, (0, 1)))(C, C):
        assert_allclose(jacobian, 0, atol=1e-14)


@both_solves
def test_infinite_curvature_on_a_bound(dense):
    def total(c):
        options = {
            "constraint": sets.NonNegative(),
            "derivative": derivatives.Implicit(dense=dense),
        }
        return minimize(lambda x: jnp.sum(x**1.5 - c * x), jnp.ones(3), **options).x.sum()

    assert_allclose(jax.jit(jax.grad(total))(C), np.maximum(C, 0) * 8 / 9, atol=1e-8)


def test_after_max_steps_the_derivative_is_taken_at_the_point_returned():
    solve = lambda t: minimize(lambda x: x**3 / 3 - t * x, 5.0, tol=0, max_steps=1).x
    x, dx = jax.jvp(solve, (4.0,), (1.0,))
    assert abs(x - 2) > 0.1
    assert_allclose(dx, 1 / (2 * x))


@pytest.mark.parametrize("nested", [False, True])
def test_a_masked_failure_adds_zero_to_a_shared_gradient(nested):
    def solve(c, upper, weight):
        solution = minimize(lambda x: (x - weight * c) ** 2 / 2, 0.0, constraint=sets.Box(0, upper))
        return jnp.where(solution.success, solution.x + solution.value, 0), solution.status

    @jax.jit
    def total(c, *data):
        batch = jax.vmap(solve, (None, 0, 0))
        x, status = (jax.vmap(batch, (None, 0, 0)) if nested else batch)(c, *data)
        return x.sum(), status.ravel()

    shaped = lambda *rows: np.reshape(rows, (2, 2, 2) if nested else (2, 4))
    gradient = jax.value_and_grad(total, has_aux=True)
    (value, status), slope = gradient(2.0, *shaped([-1, 5, 5, 5], [1, np.nan, 1, 1]))
    assert list(status[:3]) == [Status.INVALID, Status.NONFINITE, Status.CONVERGED]
    assert_allclose([value, slope], [4, 2])
    assert gradient(2.0, *shaped([5] * 4, [np.nan] * 4))[1] == 0


def test_an_objective_with_a_custom_vjp():
    @jax.custom_vjp
    def exp(x):
        return jnp.exp(x)

    exp.defvjp(lambda x: (exp(x), x), lambda x, v: (v * jnp.exp(x),))
    solve = lambda t: jaxpgd.minimize(lambda x: exp(t * x) - 3 * x, 0.0).x
    batch = lambda t: jax.vmap(solve)(t[None])[0]
    slope = lambda t: jax.value_and_grad(batch)(t)[::-1]
    (first, x), second = jax.jit(jax.value_and_grad(slope, has_aux=True))(1.0)
    assert_allclose([x, first, second], [np.log(3), -1 - np.log(3), 3 + 2 * np.log(3)])


def test_the_backward_pass_stores_nothing_per_step():
    def stored(max_steps):
        solve = lambda c: minimize(lambda x: jnp.sum((x - c) ** 4), C, max_steps=max_steps).x
        return jax.tree.leaves(jax.eval_shape(lambda c: jax.vjp(solve, c)[1], C))

    assert max(leaf.size for leaf in stored(10**6)) <= 9


@pytest.mark.parametrize("setting", ["tol", "max_steps", "damping"])
def test_a_negative_setting_is_refused(setting):
    with pytest.raises(ValueError, match=setting):
        derivatives.Implicit(**{setting: -1})
