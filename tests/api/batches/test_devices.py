"""Several devices in one process. The root conftest.py asks XLA for four."""

import functools
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import jaxpgd
from jaxpgd import batched, derivatives, sets
from tests.api.batches.problems import data, exact, loss, solve

AUTO, EXPLICIT = AxisType.Auto, AxisType.Explicit
COLLECTIVE = r" (all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)(-start)?\("


def make_mesh(*kinds):
    shape = (4,) if len(kinds) == 1 else (2, 2)
    return jax.make_mesh(shape, ("a", "b")[: len(kinds)], kinds, devices=jax.devices("cpu")[:4])


def gradient_of(x_of):
    return jax.jit(jax.grad(lambda *args: (loss(x := x_of(*args)), x), (0, 1), has_aux=True))


@pytest.mark.parametrize(("kind", "count"), [(AUTO, 13), (EXPLICIT, 16)])
def test_solves_on_a_mesh_with_no_collective_in_a_loop(kind, count):
    solve_all = batched(solve, (0, None), chunk_size=2, mesh=make_mesh(kind))
    with jax.set_mesh(make_mesh(kind)):
        program = gradient_of(lambda *args: solve_all(*args).x).lower(*data(count)).compile()
        result = program(*data(count))
    chex.assert_trees_all_close(jax.device_get(result), gradient_of(exact)(*data(count)), atol=1e-7)
    inner, entry = program.as_text().split("\nENTRY ")
    assert re.search(COLLECTIVE, entry)
    assert not re.search(COLLECTIVE, inner)


@pytest.mark.parametrize("kinds", [(AUTO,), (EXPLICIT,), (EXPLICIT, EXPLICIT), (AUTO, EXPLICIT)])
@pytest.mark.parametrize("count", [0, 1, 6, 8])
def test_any_mesh_batch_size_and_placement(kinds, count):
    mesh, (targets, shared) = make_mesh(*kinds), data(count)
    expected = gradient_of(exact)(targets, shared)
    mapped = batched(exact, (0, None), chunk_size=1, mesh=mesh)
    x = mapped(targets, shared)
    assert_allclose(x, expected[1])
    if count == 8:
        assert [shard.data.shape for shard in x.addressable_shards] == [(2, 3)] * 4
    if count % mesh.shape["a"] == 0:
        targets = jax.device_put(targets, NamedSharding(mesh, P("a")))
    closed = lambda targets, shared: batched(lambda t: exact(t, shared), mesh=mesh)(targets)
    with jax.set_mesh(mesh):
        result = gradient_of(closed)(targets, shared)
    chex.assert_trees_all_close(jax.device_get(result), expected)


def test_a_batch_that_is_split_by_its_type_needs_no_mesh():
    targets, shared = data(8)
    split = jax.device_put(targets, NamedSharding(make_mesh(EXPLICIT), P("a")))
    x = batched(exact, (0, None), chunk_size=1)(split, shared)
    assert_allclose(x, exact(targets, shared))
    assert x.sharding.is_equivalent_to(split.sharding, 2)


def test_devices_share_one_progress_bar(capsys):
    batched(jnp.sin, chunk_size=2, mesh=make_mesh(AUTO), progress=True)(np.zeros(13))
    jax.effects_barrier()
    shown = capsys.readouterr().err
    assert shown.count("\n") == 1
    assert "13/13" in shown.split("\r")[-1]


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "options", [{}, {"derivative": derivatives.Unrolled()}], ids=["default", "unrolled"]
)
def test_inside_the_users_own_shard_map(options):
    def local(targets, shared):
        def nearest(target):
            fun = lambda x: jnp.sum((x - target * shared["gain"]) ** 2)
            box = sets.Box(-1.0, shared["upper"])
            return jaxpgd.minimize(fun, jnp.zeros(3), constraint=box, **options).x

        return batched(nearest, chunk_size=2)(targets)

    mapped = jax.shard_map(local, mesh=make_mesh(AUTO), in_specs=(P("a"), P()), out_specs=P("a"))
    result = gradient_of(mapped)(*data(12))
    chex.assert_trees_all_close(jax.device_get(result), gradient_of(exact)(*data(12)), atol=1e-7)


@pytest.mark.parametrize("mode", ["automatic", "explicit", "manual"])
def test_one_problem_whose_rows_are_sharded(mode):
    rng = np.random.default_rng(0)
    A, b, weights = rng.normal(size=(4096, 12)), rng.normal(size=4096), rng.normal(size=12)
    mesh = make_mesh(EXPLICIT if mode == "explicit" else AUTO)

    def fit(A, b, total=lambda value: value):
        fun = lambda x: total(jnp.sum((A @ x - b) ** 2))
        return jaxpgd.minimize(fun, jnp.zeros(12), constraint=sets.NonNegative()).x

    if mode == "manual":
        local = functools.partial(fit, total=lambda value: jax.lax.psum(value, "a"))
        fit = jax.shard_map(local, mesh=mesh, in_specs=P("a"), out_specs=P())
    gradient = jax.jit(jax.grad(lambda A, b: (weights @ (x := fit(A, b)), x), 1, has_aux=True))
    with jax.set_mesh(mesh):
        args = jax.device_put((A, b), P("a"))
        program = gradient.lower(*args).compile()
        db, x = program(*args)

    expected = scipy.optimize.nnls(A, b)[0]
    free = expected > 0
    assert 0 < free.sum() < 12
    assert_allclose(x, expected, atol=1e-10)
    assert_allclose(db, weights[free] @ np.linalg.pinv(A[:, free]), atol=1e-12)
    assert "[4096" not in program.as_text()  # No device ever holds all the rows.
