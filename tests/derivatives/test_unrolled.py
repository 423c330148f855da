import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpgd
from jaxpgd import Status, methods, penalties, sets
from jaxpgd.derivatives import OneStep, Unrolled

rng = np.random.default_rng(0)
A = rng.normal(size=(8, 4)) / 2
b, START, WEIGHTS = rng.normal(size=8), rng.normal(size=4), rng.normal(size=4)
L = np.linalg.norm(A, 2) ** 2


def fun(x, b):
    return jnp.sum(jnp.logaddexp(A @ x, b) - 0.4 * A @ x), jnp.sum(x**3)


def summary(x, value, aux):
    return WEIGHTS @ x + value + aux


def test_the_derivatives_of_a_recurrence_to_second_order():
    """In the data, the start, the step and the penalty's weight, against a plain scan."""
    steps = 30  # More than one innermost scan holds.

    def ours(p):
        options = {"method": methods.FISTA(p["step"], restart=False), "derivative": Unrolled()}
        options |= {"penalty": penalties.L1(p["weight"]), "tol": 0, "max_steps": steps}
        end = jaxpgd.minimize(fun, p["x0"], (p["b"],), has_aux=True, **options)
        return summary(end.x, end.value, end.aux)

    def plain(p):
        def step(carry, _):
            x, y, t = carry
            z = y - p["step"] * jax.grad(fun, has_aux=True)(y, p["b"])[0]
            new = jnp.sign(z) * jnp.maximum(jnp.abs(z) - p["step"] * p["weight"], 0)
            following = (1 + jnp.sqrt(1 + 4 * t * t)) / 2
            return (new, new + (t - 1) / following * (new - x), following), None

        x = jax.lax.scan(step, (p["x0"], p["x0"], 1.0), length=steps)[0][0]
        value, aux = fun(x, p["b"])
        return summary(x, value + p["weight"] * jnp.sum(jnp.abs(x)), aux)

    p = {"b": b, "x0": START, "step": np.array(0.2 / L), "weight": np.array(0.1)}
    both = lambda f: jax.jit(lambda p: jax.jvp(jax.value_and_grad(f), (p,), (p,)))(p)
    expected = both(plain)
    assert np.abs(expected[0][1]["x0"]).max() > 1e-3
    chex.assert_trees_all_close(both(ours), expected, rtol=1e-9, atol=1e-12)


def test_rejected_trials_outside_the_domain_and_failed_neighbours_leave_no_nan():
    """x = t minimises x - t log x. From far away, momentum carries FISTA below zero."""

    def total(shared, t, x0):
        def solve(t, x0):
            barrier = lambda x: x - 2 * shared * t * jnp.log(jnp.sqrt(x))
            return jaxpgd.minimize(barrier, x0, derivative=Unrolled(), tol=1e-13)

        ends = jax.vmap(solve)(t, x0)
        return jnp.sum(jnp.where(ends.success, ends.x, 0)), ends

    gradient = jax.jit(jax.grad(total, (0, 1), has_aux=True))
    x0 = np.array([50.0, 1.0, 3.0])
    (dshared, dt), ends = gradient(1.0, np.array([0.01, np.nan, 2.0]), x0)
    assert list(ends.status) == [Status.CONVERGED, Status.NONFINITE, Status.CONVERGED]
    assert ends.evaluations[0] > ends.steps[0] + 1
    assert_allclose(ends.x, [0.01, np.nan, 2.0])
    assert_allclose(dt, [1, 0, 1], atol=1e-6)
    assert_allclose(dshared, 2.01, atol=1e-6)
    assert gradient(1.0, np.full(3, np.nan), x0)[0][0] == 0


def test_an_adaptive_step_counts_as_a_constant():
    def run(b):
        options = {"tol": 0, "max_steps": 6, "history": True, "derivative": Unrolled()}
        method = methods.ProximalGradient()
        end = jaxpgd.minimize(fun, START, (b,), has_aux=True, method=method, **options)
        return WEIGHTS @ end.x, end.history.step_size

    def plain(b, steps):
        step = lambda x, size: (x - size * jax.grad(fun, has_aux=True)(x, b)[0], None)
        return WEIGHTS @ jax.lax.scan(step, START, steps)[0]

    gradient, steps = jax.jit(jax.grad(run, has_aux=True))(b)
    assert np.ptp(steps) > 0.01
    assert_allclose(gradient, jax.grad(plain)(b, steps), rtol=1e-10)


def test_trials_beyond_the_room_for_them_give_nan_not_a_shorter_replay():
    class Hesitant(methods.Method):
        patience: int

        def init(self, problem, iterate):
            return jnp.int32(1)

        def update(self, problem, iterate, trials):
            x = iterate.x - 0.01 * problem.grad(iterate.x)
            return iterate.advance(x, 0.01, accept=trials % self.patience == 0), trials + 1

    @jax.jit
    @jax.grad
    def slope(x0, patience):
        options = {"tol": 0, "max_steps": 40, "derivative": Unrolled()}
        return jaxpgd.minimize(lambda x: x**2 / 2, x0, method=Hesitant(patience), **options).x

    assert_allclose(slope(1.0, 20), 0.99**40)
    assert np.isnan(slope(1.0, 90))


def test_a_second_order_method_is_refused_by_name():
    with pytest.raises(TypeError, match="Unrolled cannot follow Newton"):
        jaxpgd.minimize(jnp.square, 1.0, method=methods.Newton(), derivative=Unrolled())


@pytest.mark.parametrize("step", [None, 0.125])
def test_one_step_is_the_true_derivative_times_step_times_curvature(step):
    curvature = np.array([1.0, 100.0, 2.0]) / 25

    @jax.jit
    @functools.partial(jax.jacobian, argnums=(0, 1))
    def derivatives(c, upper):
        fun = lambda x: jnp.sum(curvature * (x - c) ** 2) / 2
        options = {"constraint": sets.Box(upper=upper), "method": methods.FISTA(step)}
        end = jaxpgd.minimize(fun, jnp.zeros(3), derivative=OneStep(), **options)
        return end.x, end.value

    (dc, dupper), dvalue = derivatives(np.array([0.3, -1.0, 4.0]), 1.0)
    assert_allclose(dc, np.diag((step or 1 / 4) * curvature * [1, 1, 0]), atol=1e-9)
    assert_allclose(dupper, [0, 0, 1])
    # The optimal value's derivative is exact.
    assert_allclose(np.hstack(dvalue), [0, 0, 0.24, -0.24], atol=1e-8)
