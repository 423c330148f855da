"""The losses, against their definitions on a set whose vertices can be listed."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

from examples import decisions
from jaxpgd import losses

PAIRS = np.array([v for v in itertools.product([0.0, 1.0], repeat=5) if sum(v) == 2])
KEY = jax.random.key(0)


def decide(cost):
    """In a loop, which has no reverse-mode derivative."""
    cost = jax.lax.while_loop(lambda c: jnp.abs(c).max() > 1, lambda c: c / 2, cost)
    return jnp.asarray(PAIRS)[jnp.argmin(PAIRS @ cost)]


def test_spo_plus_is_its_definition_and_bounds_the_regret():
    predicted, true = np.random.default_rng(0).normal(size=(2, 50, 5))
    loss = jax.vmap(jax.value_and_grad(lambda p, c: losses.spo_plus(decide, p, c)))
    values, gradients = loss(predicted, true)
    best, chosen = (PAIRS[np.argmin(c @ PAIRS.T, axis=1)] for c in (true, predicted))
    definition = lambda p: jnp.max((true - 2 * p) @ PAIRS.T, 1) + jnp.sum((2 * p - true) * best, 1)
    assert_allclose(values, definition(predicted), atol=1e-12)
    assert_allclose(gradients, jax.grad(lambda p: definition(p).sum())(predicted), atol=1e-12)
    assert np.all(values >= np.sum(true * (chosen - best), axis=1) - 1e-12)
    assert_allclose(loss(true, true)[0], 0, atol=1e-12)
    known = losses.spo_plus(decide, predicted[0], true[0], true_decision=best[0].astype(int))
    assert_allclose(known, values[0])


def test_fenchel_young_on_a_box_is_a_normal_integral():
    cost, truth = (
        {"a": np.float32([0.3, -0.2]), "b": np.float32(1)},
        {"a": np.array([1, 0]), "b": 0},
    )
    corner = lambda cost: jax.tree.map(lambda c: c < 0, cost)
    loss = lambda cost: losses.fenchel_young(corner, cost, truth, KEY, sigma=0.5, samples=40_000)
    value, gradient = jax.value_and_grad(loss)(cost)
    c, y = np.array([0.3, -0.2, 1]), np.array([1, 0, 0])
    taken = scipy.stats.norm.cdf(-c / 0.5)
    assert value.dtype == np.float32
    assert_allclose(value, c @ (y - taken) + 0.5 * scipy.stats.norm.pdf(c / 0.5).sum(), atol=0.01)
    assert_allclose(np.r_[gradient["a"], gradient["b"]], y - taken, atol=0.01)


def test_the_example_beats_least_squares_on_unseen_pictures():
    with jax.enable_x64(False):
        regrets = decisions.compare(0, updates=60, names=["SPO+"])
    assert regrets["SPO+"] < 0.9 * regrets["least squares"]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda c: losses.spo_plus(decide, c, c[:1]), "true_cost must be shaped"),
        (lambda c: losses.spo_plus(jnp.argmin, c, c), "decide returns must be shaped"),
        (lambda c: losses.fenchel_young(decide, c, c, KEY, samples=0), "samples"),
        (lambda c: losses.fenchel_young(decide, c, c, KEY, sigma=-1), "sigma"),
    ],
)
def test_errors_name_their_cause(call, words):
    with pytest.raises(ValueError, match=words):
        call(np.ones(5))
