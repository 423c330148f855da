import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso

import jaxpgd
from jaxpgd import penalties, sets

rng = np.random.default_rng(0)
A, b = rng.normal(size=(20, 6)), rng.normal(size=20)


def train(optimizer, loss, params, steps):
    def step(carry, _):
        params, state = carry
        updates, state = optimizer.update(jax.grad(loss)(params), state, params)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, optimizer.init(params)), length=steps)[0][0]


def test_proximal_sgd_solves_the_lasso():
    optimizer = optax.chain(optax.sgd(0.3), jaxpgd.optax.prox(penalties.L1(0.1), 0.3))
    x = train(optimizer, lambda x: jnp.mean((A @ x - b) ** 2) / 2, np.zeros(6), 400)
    expected = Lasso(0.1, fit_intercept=False, tol=1e-14).fit(A, b).coef_
    assert 0 < np.count_nonzero(expected) < 6
    assert_allclose(x, expected, rtol=1e-9)  # Zeros are exact.


def test_the_prox_follows_the_optimisers_schedule_from_step_zero():
    schedule = lambda k: 0.5 / (k + 1.0)
    shrink = lambda x, step: x / (1 + step)
    optimizer = optax.chain(optax.sgd(schedule), jaxpgd.optax.prox(shrink, schedule))
    expected = 3.0
    for k in range(4):
        expected = shrink(expected - schedule(k), schedule(k))
    assert_allclose(train(optimizer, lambda x: x, np.array(3.0), 4), expected, rtol=1e-6)


def test_projected_adam_on_a_pytree_keeps_dtypes_and_leaves_free_leaves_alone():
    params = {"w": jnp.zeros(3, jnp.float32), "b": jnp.zeros((), jnp.float32), "static": None}
    loss = lambda p: jnp.sum((p["w"] - jnp.array([2, -1, 0.5], "f4")) ** 2) + (p["b"] + 3) ** 2
    box = jaxpgd.per_leaf({"w": sets.Box(0, 1), "b": None, "static": None})
    end = train(optax.chain(optax.adam(0.1), jaxpgd.optax.project(box)), loss, params, 400)
    assert end["w"].dtype == jnp.float32
    assert_allclose(end["w"], [1, 0, 0.5], atol=1e-6)
    assert_allclose(end["b"], -3, atol=1e-5)


@pytest.mark.parametrize(("mask", "expected"), [(True, [0.5, 0.5]), (False, [2, 2])])
def test_a_plain_projection_under_a_mask(mask, expected):
    projection = jaxpgd.optax.project(optax.projections.projection_simplex)
    optimizer = optax.chain(optax.sgd(1.0), optax.masked(projection, [mask, False]))
    end = train(optimizer, lambda p: -jnp.sum(p[0] + p[1]), [jnp.ones(2), jnp.ones(2)], 1)
    assert_allclose(end, [expected, [2, 2]])


def test_training_can_be_differentiated_in_the_weight_and_the_rate():
    def end(weight, rate):
        optimizer = optax.chain(optax.sgd(rate), jaxpgd.optax.prox(penalties.L1(weight), rate))
        return train(optimizer, lambda x: 0 * x, np.array(5.0), 3)  # 5 - 3 * weight * rate

    assert_allclose(jax.grad(end, (0, 1))(2.0, 0.1), [-0.3, -6])


def land(transformation, params, updates):
    updates, _ = transformation.update(updates, transformation.init(params), params)
    return optax.apply_updates(params, updates)


@pytest.mark.parametrize("dtype", ["float64", "float32", "bfloat16", "float16"])
def test_parameters_land_inside_the_bounds_and_zeros_are_exact(dtype):
    random = np.random.default_rng(1)
    params = jnp.asarray([1, *random.uniform(0.01, 0.7, 999)], dtype)
    updates = jnp.asarray([-5, *random.normal(size=999)], dtype)
    run = lambda op: np.asarray(jax.jit(lambda *a: land(op, *a))(params, updates), float)
    end = run(jaxpgd.optax.project(sets.Box(2.0**-60, 0.71875 - 2.0**-20)))
    assert end.min() >= 2.0**-60 and end.max() <= 0.71875 - 2.0**-20
    assert not run(jaxpgd.optax.prox(penalties.L1(9.0), 1.0)).any()


@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto], ids=str)
@pytest.mark.parametrize(
    "op",
    [
        penalties.L1({"w": 0.5, "b": 0.1}) + sets.Box(-1, 1),
        jaxpgd.per_leaf({"w": sets.NonNegative(), "b": None}),
        jaxpgd.along_axis(sets.Simplex()),
    ],
    ids=["entrywise", "per_leaf", "along_axis"],
)
def test_sharded_parameters_stay_where_they_are(kind, op):
    mesh = jax.make_mesh((4,), ("d",), (kind,))
    params = {"w": A.reshape(5, 8, 3), "b": A}
    places = {"w": NamedSharding(mesh, jax.P(None, "d")), "b": NamedSharding(mesh, jax.P("d"))}
    sharded = jax.device_put(params, places)
    step = jax.jit(lambda p: land(jaxpgd.optax.prox(op, 1.0), p, p)).lower(sharded).compile()
    assert not re.search("all-gather|all-to-all|all-reduce|collective-permute", step.as_text())
    expected = op.prox(jax.tree.map(lambda a: 2 * a, params))
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-14), step(sharded), expected)


def test_bad_input_names_its_cause():
    with pytest.raises(TypeError, match="must be a set"):
        jaxpgd.optax.project(penalties.L1(1.0))
    with pytest.raises(ValueError, match="learning_rate"):
        jaxpgd.optax.prox(penalties.L1(1.0), -0.1)
    projection = jaxpgd.optax.project(sets.Simplex())
    with pytest.raises(ValueError, match=r"update\(grads, state, params\)"):
        projection.update(jnp.ones(2), projection.init(jnp.ones(2)))


def test_importing_jaxpgd_loads_no_heavy_library():
    script = (
        "import sys, jaxpgd; heavy = {'optax', 'tqdm', 'matplotlib', 'flax'};"
        "assert not heavy & set(sys.modules); assert not hasattr(jaxpgd, 'missing');"
        "jaxpgd.optax.project"
    )
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)
