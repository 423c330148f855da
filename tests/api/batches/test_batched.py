import functools
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpgd
from jaxpgd import Status, batched
from tests.api.batches.problems import SIZE, data, exact, loss, solve

same = functools.partial(chex.assert_trees_all_close, rtol=1e-12, atol=1e-14)
rng = np.random.default_rng(0)


def mixed(a, pair, *, shift=0.0):
    return {"sum": jnp.sin(a) @ pair["w"] + shift, "large": a > 0, "constant": 7, "none": None}


@pytest.mark.parametrize(
    ("count", "chunk_size"), [(0, 4), (1, 4), (4, 4), (8, 4), (13, 4), (13, 1), (263, None)]
)
def test_any_batch_size_gives_what_vmap_gives(count, chunk_size):
    args = rng.normal(size=(count, 3)), {"w": rng.normal(size=(count, 3))}
    result, expected = batched(mixed, chunk_size=chunk_size)(*args), jax.vmap(mixed)(*args)
    chex.assert_trees_all_equal_shapes_and_dtypes(result, expected)
    same(result, expected)


@pytest.mark.parametrize("in_axes", [(1, None), [-1, {"w": 0}], (None, {"w": 1}), 1])
def test_in_axes_and_keywords_are_those_of_vmap(in_axes):
    args, shift = (rng.normal(size=(5, 5)), {"w": rng.normal(size=(5, 5))}), np.arange(5.0)
    result = batched(mixed, in_axes, chunk_size=2)(*args, shift=shift)
    same(result, jax.vmap(mixed, in_axes)(*args, shift=shift))


def test_unmapped_arguments_stay_concrete_and_keys_can_be_mapped():
    def draw(key, size, kind):
        return getattr(jax.random, kind)(key, (size,)), jax.random.fold_in(key, 1)

    args = jax.random.split(jax.random.key(0), 5), 2, "uniform"
    values, keys = batched(draw, (0, None, None), chunk_size=2)(*args)
    expected, expected_keys = jax.vmap(draw, (0, None, None))(*args)
    same(values, expected)
    assert jnp.all(keys == expected_keys)


def test_every_derivative_and_nesting_agrees_with_vmap():
    def results(mapper, a, w):
        f = lambda a, w: loss(mapper(lambda row: jnp.tanh(row * w) * row[0])(a))
        return (
            jax.jacfwd(f, (0, 1))(a, w),
            jax.hessian(f, (0, 1))(a, w),
            jax.grad(lambda a: jnp.sum(jax.grad(f)(a, w) ** 2))(a),
            mapper(lambda w: jax.grad(f)(a, w))(a),
        )

    args = rng.normal(size=(5, SIZE)), rng.normal(size=SIZE)
    run = jax.jit(results, static_argnums=0)
    same(run(functools.partial(batched, chunk_size=2), *args), run(jax.vmap, *args))


@pytest.fixture(scope="module")
def masked_gradient():
    def objective(targets, shared):
        solutions = batched(solve, (0, None), chunk_size=3)(targets, shared)
        return loss(jnp.where(solutions.success[:, None], solutions.x, 0)), solutions

    return jax.jit(jax.grad(objective, (0, 1), has_aux=True))


@pytest.mark.parametrize("bad", [[], [1], [3, 4, 5], [4, 6]])
def test_solves_and_gradients_with_failures_in_any_chunk(masked_gradient, bad):
    targets, shared = data(7)
    good = ~np.isin(np.arange(7), bad)
    expected = jax.grad(lambda *a: loss(exact(*a)), (0, 1))(targets[good], shared)
    targets[bad] = np.nan
    (dtargets, dshared), solutions = masked_gradient(targets, shared)
    assert_allclose(solutions.x, exact(targets, shared), atol=1e-8)
    assert list(solutions.status) == [Status.CONVERGED if g else Status.NONFINITE for g in good]
    chex.assert_trees_all_close((dtargets[good], dshared), expected, atol=1e-7)
    assert not np.any(dtargets[~good])


def test_an_empty_batch_of_solves_has_the_shapes_and_a_zero_gradient():
    def objective(targets, shared):
        solutions = batched(solve, (0, None))(targets, shared)
        return loss(solutions.x), solutions

    gradient, solutions = jax.jit(jax.grad(objective, 1, has_aux=True))(*data(0))
    assert solutions.x.shape == (0, SIZE)
    assert solutions.status.shape == (0,)
    assert not np.any(gradient["gain"])


def test_the_backward_pass_does_not_solve_again():
    def loops(mapper):
        gradient = jax.grad(lambda *args: loss(mapper(solve, (0, None))(*args).x))
        return jax.jit(gradient).lower(*data(6)).as_text().count("stablehlo.while")

    # One scan over the chunks each way.
    assert loops(functools.partial(batched, chunk_size=3)) == loops(jax.vmap) + 2


def test_working_memory_does_not_grow_with_the_batch():
    def temporary_bytes(count):
        wide = batched(lambda a: jnp.linalg.solve(jnp.eye(16) + jnp.outer(a, a), a))
        program = jax.jit(wide).lower(jax.ShapeDtypeStruct((count, 16), float)).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert temporary_bytes(1_000_003) <= 1.1 * temporary_bytes(10_007)


def test_a_slow_problem_delays_only_its_chunk():
    trips = []

    def count_down(n):
        step = lambda n: (jax.debug.callback(lambda: trips.append(1)), n - 1)[1]
        return jax.lax.while_loop(lambda n: jaxpgd._tracing.control_flow.anywhere(n > 0), step, n)

    jax.block_until_ready(batched(count_down, chunk_size=2)(np.array([1, 1, 50, 1, 1, 1])))
    jax.effects_barrier()
    assert len(trips) == 1 + 50 + 1


def test_eager_calls_share_a_compilation_and_see_new_closed_over_values(caplog):
    gain = np.ones(3)
    scaled = batched(lambda a: a * gain, chunk_size=2)
    scaled(np.ones((5, 3)))
    gain = np.full(3, 2.0)
    with jax.log_compiles():
        result = scaled(np.ones((5, 3)))
    assert "Compiling" not in caplog.text
    assert_allclose(result, 2)


def test_progress_shows_one_finished_bar_for_each_run(capsys):
    total = lambda a: jnp.sum(batched(jnp.sin, chunk_size=4, progress=True)(a))
    run = jax.jit(jax.value_and_grad(total))
    for _ in range(2):
        assert_allclose(run(np.zeros(13))[1], 1)
        jax.effects_barrier()
        shown = capsys.readouterr().err
        assert shown.count("\n") == 1
        assert "13/13" in shown.split("\r")[-1]


def test_an_accelerator_gets_larger_chunks():
    traced = jax.jit(batched(jnp.sin)).trace(jax.ShapeDtypeStruct((2**20, 64, 64), np.float32))
    for platform, chunk in ("cpu", 8), ("cuda", 2**14), ("tpu", 2**14):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert re.findall(r"stablehlo.sine .*tensor<(\d+)x64x64", text) == [str(chunk)]


@pytest.mark.parametrize(
    ("options", "args", "error", "message"),
    [
        ({"chunk_size": 0}, (), ValueError, "chunk_size"),
        ({"chunk_size": 2.5}, (), ValueError, "chunk_size"),
        ({"mesh": jax.devices}, (), TypeError, "mesh must be a mesh"),
        ({}, (np.ones(2), np.ones(3)), ValueError, r"one size.*args\[1\]': 3"),
        ({}, (np.ones(2), 1.0), ValueError, r"args\[1\] has shape \(\)"),
        ({"in_axes": (0,)}, (np.ones(2), np.ones(2)), ValueError, "each of the 2 positional"),
        ({"in_axes": None}, (np.ones(2), np.ones(2)), ValueError, "at least one"),
        ({"in_axes": "0"}, (np.ones(2), np.ones(2)), TypeError, "ints and None"),
    ],
)
def test_bad_input_names_its_cause(options, args, error, message):
    with pytest.raises(error, match=message):
        batched(jnp.add, **options)(*args)
