"""A solve under scan and checkpoint, inside another solve, and on unusual data."""

import pathlib

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.experimental import sparse
from numpy.testing import assert_allclose

import jaxpgd
from jaxpgd import methods, sets


def root(t, x0=2.5):
    """The square root of t, clipped to [1, 10]."""
    fun = lambda x: x**3 / 3 - t * x
    return jaxpgd.minimize(fun, x0, constraint=sets.Box(1, 10), method=methods.FISTA(), tol=1e-12).x


def test_second_derivatives_through_a_scan_of_warm_started_solves():
    def chain(root, t):
        return jax.lax.scan(lambda x, _: (root(t + x, x), None), t, length=3)[0] ** 3

    both = lambda f: jax.jit(
        lambda t: jax.jvp(jax.value_and_grad(lambda t: chain(f, t)), (t,), (1.0,))
    )
    chex.assert_trees_all_close(both(root)(4.0), both(lambda t, _: jnp.sqrt(t))(4.0), rtol=1e-8)


def test_every_derivative_rule_is_one_that_a_scan_keeps():
    sources = pathlib.Path(jaxpgd.__file__).parent.rglob("*.py")
    assert [p.name for p in sources if "jax.custom_jvp" in p.read_text()] == ["derivative_rules.py"]


def test_checkpoint_solves_again_unless_its_policy_saves_the_solution():
    lowered = lambda f: jax.jit(jax.value_and_grad(f)).lower(4.0)
    loops = lambda f: lowered(f).as_text().count("stablehlo.while")
    saving = jax.checkpoint(root, policy=jax.checkpoint_policies.save_only_these_names("jaxpgd"))
    assert loops(saving) == loops(root) < loops(jax.checkpoint(root))
    assert_allclose(lowered(jax.checkpoint(root)).compile()(4.0), [2, 0.25])


@pytest.mark.exhaustive
def test_a_solve_in_the_objective_of_another():
    """root(t) = target at t = target^2."""

    def outer(target):
        miss = lambda t: (root(t) - target) ** 2
        return jaxpgd.minimize(miss, 5.0, constraint=sets.Box(2, 50), method=methods.FISTA()).x

    assert_allclose(jax.jit(jax.value_and_grad(outer))(3.0), [9, 6], rtol=1e-7)


def fit(A, b, x0):
    fun = lambda x, A, b: jnp.sum((A @ x - b) ** 2)
    return jaxpgd.minimize(fun, x0, (A, b), constraint=sets.NonNegative())


def exact_fit(A, b):
    """The solution, and the gradient of its sum in A and in b."""
    x = scipy.optimize.nnls(A, b)[0]
    free, w = x > 0, np.zeros_like(x)
    assert 0 < free.sum() < len(x)
    w[free] = np.linalg.solve(A[:, free].T @ A[:, free], np.ones(free.sum()))
    return x, np.outer(b - A @ x, w) - np.outer(A @ w, x), A @ w


def test_sparse_data_with_derivatives_in_its_entries():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(30, 6)) * (rng.uniform(size=(30, 6)) < 0.4), rng.normal(size=30)
    matrix = sparse.BCOO.fromdense(A)

    def total(entries, indices, b):
        x = fit(sparse.BCOO((entries, indices), shape=A.shape), b, jnp.zeros(6)).x
        return jnp.sum(x), x

    (dentries, db), x = jax.jit(jax.grad(total, (0, 2), has_aux=True))(
        matrix.data, matrix.indices, b
    )
    expected, dA, expected_db = exact_fit(A, b)
    chex.assert_trees_all_close((x, dentries, db), (expected, dA[A != 0], expected_db), atol=1e-9)


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
def test_bfloat16_data_and_variables(dtype):
    rng = np.random.default_rng(0)
    A, b = (jnp.asarray(rng.normal(size=shape), jnp.bfloat16) for shape in [(30, 6), 30])

    def total(b):
        solution = fit(A, b, jnp.zeros(6, dtype))
        return jnp.sum(solution.x), solution

    db, solution = jax.jit(jax.grad(total, has_aux=True))(b)
    x, _, expected = exact_fit(np.asarray(A, float), np.asarray(b, float))
    assert solution.success
    assert (solution.x.dtype, db.dtype) == (dtype, jnp.bfloat16)
    assert_allclose(np.asarray(solution.x, float), x, rtol=float(jnp.finfo(dtype).eps), atol=1e-6)
    assert_allclose(np.asarray(db, float), expected, rtol=2**-7, atol=1e-5)


def test_a_set_inside_the_penalty_makes_the_start_feasible():
    penalty = [jaxpgd.penalties.L1(1.0), sets.Box(1, 2)]
    options = {"penalty": penalty, "method": methods.FISTA(0.1), "tol": 0, "max_steps": 0}
    assert jaxpgd.minimize(jnp.square, 5.0, **options).x == 2
