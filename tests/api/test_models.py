"""A solve as a layer of real models, trained with optax."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from numpy.testing import assert_allclose

import jaxpgd
from jaxpgd import methods, penalties, sets

rng = np.random.default_rng(0)
INPUTS = rng.normal(size=(64, 2)).astype(np.float32)
TRUTH = np.array([[1.0, -0.5], [0.5, 1.5]], np.float32)


@pytest.fixture(autouse=True)
def single_precision(precision):
    with jax.enable_x64(False):
        yield


def nearest(target, **options):
    fun = lambda x: jnp.sum((x - target) ** 2) / 2
    return jaxpgd.minimize(fun, jnp.zeros_like(target), **options).x


class Capped(nnx.Module):
    def __init__(self, rngs):
        self.linear = nnx.Linear(2, 2, use_bias=False, rngs=rngs)
        self.upper = nnx.Param(jnp.ones(2))

    def __call__(self, batch):
        layer = lambda row: nearest(self.linear(row), constraint=sets.Box(upper=self.upper))
        return jaxpgd.batched(layer, chunk_size=24)(batch)


def test_flax_nnx_learns_weights_and_bounds():
    labels = np.minimum(INPUTS @ TRUTH, np.array([0.3, 0.7], np.float32))
    model = Capped(nnx.Rngs(0))
    chain = optax.chain(optax.adam(0.05), jaxpgd.optax.project(sets.Box(-2, 2)))
    optimizer = nnx.Optimizer(model, chain, wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        optimizer.update(model, nnx.grad(lambda m: jnp.mean((m(INPUTS) - labels) ** 2))(model))

    for _ in range(300):
        step(model, optimizer)
    assert_allclose(model.upper[...], [0.3, 0.7], atol=1e-3)
    assert_allclose(model.linear.kernel[...], TRUTH, atol=1e-3)


class Sparse(eqx.Module):
    """It holds a penalty as a field, and hands itself, function and all, to the objective."""

    linear: eqx.nn.Linear
    penalty: penalties.L1
    distance: object = jnp.square

    def __call__(self, row):
        fun = lambda x, model, row: jnp.sum(model.distance(x - model.linear(row))) / 2
        options = {"penalty": self.penalty, "method": methods.FISTA()}
        return jaxpgd.minimize(fun, jnp.zeros(2), (self, row), **options).x


def test_equinox_learns_weights_and_a_penalty():
    scores = INPUTS @ TRUTH
    labels = np.sign(scores) * np.maximum(np.abs(scores) - 0.4, 0)
    linear = eqx.nn.Linear(2, 2, use_bias=False, key=jax.random.key(0))
    model = Sparse(linear, penalties.L1(jnp.array(0.01)))
    # The weight of a penalty must not go negative, which the first steps would make it.
    positive = lambda model: eqx.tree_at(lambda m: m.penalty.weight, model, replace_fn=jax.nn.relu)
    optimizer = optax.chain(optax.adam(0.05), jaxpgd.optax.project(positive))

    @eqx.filter_jit
    def step(model, state):
        grads = eqx.filter_grad(lambda m: jnp.mean((jax.vmap(m)(INPUTS) - labels) ** 2))(model)
        updates, state = optimizer.update(grads, state, eqx.filter(model, eqx.is_array))
        return eqx.apply_updates(model, updates), state

    state = optimizer.init(eqx.filter(model, eqx.is_array))
    for _ in range(400):
        model, state = step(model, state)
    assert_allclose(model.penalty.weight, 0.4, atol=1e-3)
    assert_allclose(model.linear.weight.T, TRUTH, atol=1e-3)
