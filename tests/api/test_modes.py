"""A solve in JAX's less usual modes. The contract tests run under its strict promotions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export
from numpy.testing import assert_allclose

import jaxpgd
from jaxpgd import methods, sets
from tests.methods.problems import planted_lasso, spectrum_matrix

Q = spectrum_matrix(np.random.default_rng(0), np.geomspace(1, 1e3, 4))
LINEAR, EXACT = map(
    np.stack, zip(*(planted_lasso(np.random.default_rng(k), Q, 0) for k in range(8)), strict=True)
)


def solve(q, method=None):
    fun = lambda x: x @ Q @ x / 2 - q @ x
    return jaxpgd.minimize(fun, jnp.zeros(4), constraint=sets.Box(-1, 1), method=method)


def total(q):
    x = jax.vmap(solve)(q).x
    return jnp.sum(x), x


def gradient_of_total(x):
    free = np.abs(x) < 1
    gradient = np.zeros(4)
    gradient[free] = np.linalg.solve(Q[np.ix_(free, free)], np.ones(free.sum()))
    return gradient


def test_vmap_over_a_batch_on_an_explicit_mesh():
    with jax.set_mesh(jax.make_mesh((4,), ("batch",))):
        q = jax.device_put(LINEAR, jax.P("batch"))
        gradient, x = jax.jit(jax.grad(total, has_aux=True))(q)
    assert x.sharding.spec[0] == "batch"
    assert_allclose(x, EXACT, atol=1e-9)
    assert_allclose(gradient, list(map(gradient_of_total, EXACT)), atol=1e-9)


def test_export_with_a_symbolic_batch_size():
    like = jax.ShapeDtypeStruct(export.symbolic_shape("b, 4"), float)
    gradient, x = export.export(jax.jit(jax.grad(total, has_aux=True)))(like).call(LINEAR)
    assert_allclose(x, EXACT, atol=1e-9)
    assert_allclose(gradient, list(map(gradient_of_total, EXACT)), atol=1e-9)


def test_batched_takes_a_symbolic_batch_whole():
    like = jax.ShapeDtypeStruct(export.symbolic_shape("b, 4"), float)
    exported = export.export(jax.jit(jaxpgd.batched(sets.Box(0, 1).project)))(like)
    assert_allclose(exported.call(LINEAR), np.clip(LINEAR, 0, 1))


def test_debug_nans_raises_no_alarm_on_a_success():
    with jax.debug_nans(True), jax.disable_jit():
        assert_allclose(solve(LINEAR[0], methods.Newton()).x, EXACT[0], atol=1e-9)


def test_strict_promotion_still_checks_the_users_function(strict):
    with pytest.raises(ValueError, match="rank_promotion"):
        jaxpgd.minimize(lambda x: jnp.sum(jnp.ones((2, 2)) * x), jnp.zeros(2))


def test_linear_rows_on_an_explicit_mesh_and_in_a_symbolic_export():
    def solve(q):
        box = sets.Polyhedron(G=np.r_[np.eye(4), -np.eye(4)], h=1.0)
        return jaxpgd.minimize(lambda x: x @ Q @ x / 2 - q @ x, jnp.zeros(4), constraint=box)

    with jax.set_mesh(jax.make_mesh((4,), ("batch",))):
        found = jax.jit(jax.vmap(solve))(jax.device_put(LINEAR, jax.P("batch")))
    assert_allclose(found.x, EXACT, atol=1e-9)
    like = jax.ShapeDtypeStruct(export.symbolic_shape("b, 4"), float)
    stored = export.export(jax.jit(jax.vmap(solve)))(like).serialize()
    assert export.deserialize(stored).out_tree == jax.tree.structure(found)


def on_a_circle(target):
    fun = lambda x: jnp.sum((x - target) ** 2)
    region = [sets.Equality(lambda x: x @ x - target @ target / 4), sets.Box(-1e4, 1e4)]
    return jaxpgd.minimize(fun, jnp.ones(4), constraint=region).x


def test_a_function_constraint_in_chunks_across_devices():
    mesh = jax.make_mesh((4,), ("batch",), axis_types=(jax.sharding.AxisType.Auto,))

    def total(targets):
        x = jaxpgd.batched(on_a_circle, mesh=mesh)(targets)
        return jnp.sum(x), x

    gradient, x = jax.jit(jax.grad(total, has_aux=True))(LINEAR)
    assert_allclose(x, LINEAR / 2, rtol=1e-7)
    assert_allclose(gradient, 0.5, rtol=1e-7)


@pytest.mark.exhaustive
def test_a_function_constraint_on_an_explicit_mesh_and_in_exports():
    gradient = jax.jit(jax.vmap(jax.grad(lambda target: jnp.sum(on_a_circle(target)))))
    with jax.set_mesh(jax.make_mesh((4,), ("batch",))):
        assert_allclose(gradient(jax.device_put(LINEAR, jax.P("batch"))), 0.5, rtol=1e-7)
    like = jax.ShapeDtypeStruct(export.symbolic_shape("b, 4"), float)
    text = export.export(gradient, platforms=["cuda"])(like).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and [line for line in products if "HIGHEST" not in line] == []
