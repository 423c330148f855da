"""The formulas of `rates`. That the methods obey them is in methods/test_guarantees.py."""

import math

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxpgd import rates

# The constants, then the step and the bound for K = 4.
ROWS = {
    "nonconvex": ((2.0, 20.0), 0.5, 2.0),
    "convex": ((2.0, 3.0), 0.5, 2.25),
    "accelerated": ((2.0, 5.0), 0.5, 4.0),
    "strongly_convex": ((4.0, 2.0, 3.0), 0.25, 9 / 16),
    "contraction": ((4.0, 2.0, 3.0), 1 / 3, 1 / 27),
    "subgradient": ((5.0, 3.0), 0.3, 7.5),
    "strongly_convex_subgradient": ((4.0, 2.0), 0.1, 1 + math.log(4)),
    "mirror_descent": ((5.0, 2.0, 9.0), 1.2, 10 / 3),
    "proximal_point": ((2.0, 3.0), 2.0, 9 / 16),
}


def test_every_rate_has_a_row():
    assert set(rates.__all__) - set(ROWS) == {"Rate", "backtracking_step", "sufficient_decrease"}


@pytest.mark.parametrize("name", ROWS)
def test_step_and_bound_concrete_and_traced(name):
    def numbers(*constants):
        rate = getattr(rates, name)(*constants)
        step = rate.step(4)
        return step(4) if callable(step) else step, rate.bound(np.arange(5))[4]

    constants, *expected = ROWS[name]
    assert_allclose(numbers(*constants), expected)
    assert_allclose(jax.jit(numbers)(*constants), expected)
    assert np.isnan(jax.jit(numbers)(-1.0, *constants[1:])[1])


@pytest.mark.parametrize("name", ROWS)
def test_steps_is_the_least_that_is_enough(name):
    rate = getattr(rates, name)(*ROWS[name][0])
    for accuracy in (0.5, 1e-2, 1e-5):
        K = rate.steps(accuracy)
        assert rate.bound(K) <= accuracy < rate.bound(K - 1)


def test_edges():
    assert rates.contraction(1.0, 1.0, 2.0).steps(1e-9) == 1
    assert rates.contraction(3.0, 1.0, 2.0).steps(2.0) == 0
    assert rates.convex(1.0, 0.0).steps(1e-9) == 1
    assert rates.accelerated(1.0, 1.0).bound(0) == np.inf
    assert_allclose(rates.strongly_convex(1.0, 1e-20, 1.0).steps(1 / math.e) / 1e20, 1)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: rates.convex(0.0, 1.0), ValueError, "L must be positive"),
        (lambda: rates.convex(1.0, np.nan), ValueError, "R must be at least 0"),
        (lambda: rates.contraction(1.0, 2.0, 1.0), ValueError, "mu must not exceed L"),
        (lambda: rates.backtracking_step(1.0, beta=1.0), ValueError, "beta .* below 1"),
        (lambda: rates.convex(1.0, 1.0).bound(-1), ValueError, "K must be at least 0"),
        (lambda: rates.convex(1.0, 1.0).steps(0.0), ValueError, "accuracy must be positive"),
        (lambda: rates.subgradient(1.0, 1.0).steps(1e-200), ValueError, "No number of steps"),
        (lambda: rates.subgradient(1.0, 1.0).step(), TypeError, r"step\(K\)"),
        (lambda: jax.jit(lambda L: rates.convex(L, 1.0).steps(0.1))(1.0), TypeError, "traced"),
    ],
)
def test_bad_input_names_its_cause(call, error, message):
    with pytest.raises(error, match=message):
        call()
