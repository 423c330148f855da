"""An objective that is written as a Python loop is rolled up, and stays the same function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxpgd
from jaxpgd import sets
from jaxpgd._tracing.closures import hoist
from jaxpgd._tracing.rewrites.rolling import rolled


def times(y):
    return np.linspace(0, 3, len(y)).round(0)  # with repeats, as raw data have


def fit(p, y):
    return sum((p[0] * jnp.exp(-p[1] * t) + p[2] - y[i]) ** 2 for i, t in enumerate(times(y)))


def listed(p, y):
    residuals = jnp.array([p[0] * jnp.exp(-p[1] * t) + p[2] for t in times(y)]) - y
    return residuals @ residuals


def recurrence(p, y):
    state, total = p[0], 0.0
    for observed in y:
        total += (state - observed) ** 2
        state -= 0.1 * p[1] * jnp.tanh(state - p[2])
    return total


def two_lags(p, y):
    states = [p[0], p[1]]
    for observed in y:
        states.append(jnp.sin(p[2] * states[-1] - 0.5 * states[-2] + observed))
    return jnp.sum(jnp.stack(states[::-1]) * np.arange(len(states)))


def neighbours(p, y):
    x = jnp.outer(y, p)
    return sum(jnp.sum((x[i + 1] - x[i] ** 2) ** 2) for i in range(len(y) - 1))


def running_totals(p, y):
    total, worst = 0.0, 0.0
    for observed in y:
        total += jax.nn.softplus(p[0] * observed) - jax.nn.relu(p[1] - observed)
        worst = jnp.maximum(worst, total * p[2])
    return worst


def helper(p, y):
    return 2 * jax.jit(fit)(p, y)


def unused_last_state(p, y):
    """The last root is of a negative number, and no part of the value."""
    state, total = p[0] ** 2, 0.0
    for i, observed in enumerate(y):
        total += state * observed
        state = jnp.sqrt(
            state + (p[1] if i + 1 < len(y) else p[2]) * (1 if i + 1 < len(y) else -99)
        )
    return total


LOOPS = [fit, listed, recurrence, two_lags, neighbours, running_totals, helper, unused_last_state]
START = np.array([1.0, 0.7, 0.4])


def short(fun, y):
    return rolled(hoist(lambda p: (fun(p, y), None), START))


@pytest.mark.parametrize("fun", LOOPS)
def test_derivatives_in_x_and_in_the_data_are_those_of_the_loop(fun):
    rng = np.random.default_rng(0)
    y, directions = rng.normal(size=24), (rng.normal(size=3), rng.normal(size=24))

    def to_second_order(fun):
        return jax.jvp(jax.value_and_grad(fun, (0, 1)), (START, y), directions)

    found = jax.jit(lambda: to_second_order(lambda p, y: short(fun, y)(p)[0]))()
    assert np.all(np.isfinite(found[1][1][0]))
    jax.tree.map(lambda a, b: assert_allclose(a, b, 1e-10, 1e-12), found, to_second_order(fun))


@pytest.mark.parametrize("fun", LOOPS)
def test_the_program_does_not_grow_with_the_data(fun):
    few, many = (len(list(short(fun, jnp.ones(n)).program.equations())) for n in (32, 96))
    assert many <= few + 32


def test_a_custom_rule_in_a_recurrence_keeps_its_second_derivative():
    def fun(p, y):
        state = p[0] - 1
        for observed in y:
            state = jnp.logaddexp(state * observed, 0) - np.log(2)  # at its body's kink
        return state

    y = 2 * np.ones(30)
    found = jax.jit(jax.jacrev(jax.grad(lambda p: short(fun, y)(p)[0])))(START)
    assert_allclose(found[0, 0], 30.0)


def test_a_long_fit_and_its_derivative():
    t, rng = np.linspace(0, 3, 100), np.random.default_rng(0)
    y, change = 2 * np.exp(-1.3 * t) + 0.5 + 0.01 * rng.normal(size=100), rng.normal(size=100)
    model = lambda p, t: p[0] * jnp.exp(-p[1] * t) + p[2]

    def solve(y):
        fun = lambda p: sum((model(p, t[i]) - y[i]) ** 2 for i in range(100))
        return jaxpgd.minimize(fun, START, constraint=sets.NonNegative()).x

    def by_scipy(y):
        residuals = lambda p: p[0] * np.exp(-p[1] * t) + p[2] - y
        return scipy.optimize.least_squares(
            residuals, START, "cs", xtol=1e-15, ftol=1e-15, gtol=None
        ).x

    x, slope = jax.jvp(solve, (y,), (change,))
    assert_allclose(x, by_scipy(y), rtol=1e-7)
    assert_allclose(slope, (by_scipy(y + 1e-3 * change) - by_scipy(y - 1e-3 * change)) / 2e-3, 1e-3)
