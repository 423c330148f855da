"""Settings, schedules, adaptive steps, and what the classical methods report."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxpgd
from jaxpgd import Status, derivatives, methods, penalties, sets
from jaxpgd.methods import Backtracking, MirrorDescent, Optax, ProximalGradient, Subgradient

CURVATURES, TARGET = np.array([1.0, 4.0, 2.0]), np.array([2.0, -1.0, 0.1])


def bowl(x):
    return jnp.sum(CURVATURES * (x - TARGET) ** 2) / 2


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: ProximalGradient(-1.0), ValueError, "step must be positive"),
        (lambda: methods.ProximalPoint(0), ValueError, "step must be positive"),
        (lambda: Subgradient(np.nan), ValueError, "step must be positive"),
        (lambda: MirrorDescent(np.ones(2)), ValueError, "must be one number"),
        (lambda: ProximalGradient("0.1"), TypeError, "real numbers"),
        (lambda: ProximalGradient(lambda k: -1.0), ValueError, "schedule at k = 0"),
        (lambda: ProximalGradient(Backtracking), TypeError, "not an instance"),
        (lambda: methods.FISTA(Backtracking()), TypeError, "rule for ProximalGradient"),
        (lambda: Backtracking(initial=0.0), ValueError, "initial must be positive"),
        (lambda: Backtracking(alpha=1.0), ValueError, r"alpha must be in \(0, 1\)"),
        (lambda: Backtracking(beta=1.5), ValueError, r"beta must be in \(0, 1\)"),
        (lambda: Subgradient(0.1, average="mean"), ValueError, "average must be"),
        (lambda: MirrorDescent(mirror="entropy"), TypeError, "mirror must be"),
        (lambda: Optax(optax.adam), TypeError, "gradient transformation"),
    ],
)
def test_bad_settings_name_their_cause(make, error, message):
    with pytest.raises(error, match=message):
        jaxpgd.minimize(bowl, jnp.zeros(3), method=make())


def test_no_mean_on_a_set_that_is_not_convex():
    with pytest.raises(ValueError, match="average=False"):
        jaxpgd.minimize(bowl, jnp.ones(3), constraint=sets.Sparse(1), method=Subgradient(0.1))


def statuses(make, numbers, fun=bowl):
    solve = lambda number: jaxpgd.minimize(fun, jnp.zeros(3), method=make(number)).status
    return [Status(int(code)).name for code in jax.jit(jax.vmap(solve))(np.array(numbers))]


@pytest.mark.parametrize("kind", [ProximalGradient, MirrorDescent])
def test_a_step_that_diverges_or_crawls_is_no_success(kind):
    found = statuses(kind, [0.25, 0.5, 0.51, 1e3, 1e-30, -1.0])
    assert found == ["CONVERGED", "MAX_STEPS", "NONFINITE", "NONFINITE", "MAX_STEPS", "INVALID"]


def test_backtracking_reports_a_traced_beta_and_steps_around_nan():
    walled = lambda x: bowl(x) + 0 * jnp.sqrt(3 - x[0])
    found = statuses(lambda beta: ProximalGradient(Backtracking(100, 0.5, beta)), [0.5, 1], walled)
    assert found == ["CONVERGED", "INVALID"]


def test_an_optax_schedule_is_followed_from_zero_and_unrolls():
    def run(peak):
        method = ProximalGradient(optax.linear_schedule(0.0, peak, 4))
        options = {"tol": 0, "max_steps": 6, "derivative": derivatives.Unrolled()}
        return jaxpgd.minimize(bowl, jnp.zeros(3), method=method, **options).x

    def exact(peak):
        steps = peak * np.array([0, 0.25, 0.5, 0.75, 1, 1])
        return TARGET * (1 - jnp.prod(1 - steps[:, None] * CURVATURES, axis=0))

    found, expected = (jax.jit(lambda p, f=f: jax.jvp(f, (p,), (1.0,)))(0.2) for f in (run, exact))
    assert_allclose(found, expected, rtol=1e-13)


def test_adaptive_subgradient_steps_find_a_median_in_any_units():
    def median(unit, factor):
        fun = lambda x: factor * jnp.sum(jnp.abs(x / unit - jnp.array([1.0, 2.0, 7.0])))
        solution = jaxpgd.minimize(fun, 0.0, method=Subgradient(average="weighted"))
        return solution.x / unit, solution.status

    x, status = jax.jit(jax.vmap(median))(np.array([1, 1e6, 1e-8]), np.array([1, 1e-6, 1e6]))
    assert_allclose(x, 2.0, atol=0.02)
    assert np.all(status == Status.MAX_STEPS)


def test_optax_runs_the_optimiser_on_the_pytree():
    labels = {"fast": "adam", "slow": "sgd"}
    optimizer = optax.partition({"adam": optax.adam(0.1), "sgd": optax.sgd(0.01, 0.9)}, labels)
    fun = lambda p: bowl(p["fast"]) + bowl(p["slow"] * p["fast"])
    params = {"fast": jnp.ones(3), "slow": jnp.ones(3)}
    options = {"constraint": sets.Box(0.8, 1.5), "tol": 0, "max_steps": 10}
    solution = jaxpgd.minimize(fun, params, method=Optax(optimizer), **options)

    @jax.jit
    def step(params, state):
        updates, state = optimizer.update(jax.grad(fun)(params), state, params)
        moved = optax.apply_updates(params, updates)
        return jax.tree.map(lambda leaf: jnp.clip(leaf, 0.8, 1.5), moved), state

    state = optimizer.init(params)
    for _ in range(10):
        params, state = step(params, state)
    jax.tree.map(assert_allclose, solution.x, params)


def test_optax_fixed_points_that_are_not_solutions_fail():
    with pytest.warns(jaxpgd.ConvergenceWarning):
        method = Optax(optax.adam(0.01))
        solution = jaxpgd.minimize(bowl, jnp.zeros(3), penalty=penalties.L1(), method=method)
    assert not solution.success
    assert np.abs(solution.x - np.array([1.0, -0.75, 0.0])).max() > 0.01


def test_optax_passes_what_a_line_search_needs():
    solution = jaxpgd.minimize(bowl, jnp.zeros(3), method=Optax(optax.lbfgs()))
    assert solution.success and solution.steps < 30
    assert_allclose(solution.x, TARGET, atol=1e-8)
