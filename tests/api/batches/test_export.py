"""Everything lowers for accelerators, forward and backward, with no call back to the host."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export
from numpy.testing import assert_allclose

import jaxpgd
from jaxpgd import derivatives, sets
from tests.api.batches.problems import data, exact, loss, solve
from tests.methods.table import ROWS as METHODS
from tests.operators.table import rows

pytestmark = [pytest.mark.exhaustive, pytest.mark.usefixtures("strict")]


def assert_lowers(fun, *args, platforms=("cuda", "tpu")):
    """Lower the value and gradient of a scalar `fun` in 32-bit mode, which is what a TPU has.

    `export` raises on a host callback.
    """
    with jax.enable_x64(False):
        program = jax.jit(jax.value_and_grad(fun, tuple(range(len(args))), allow_int=True))
        floats = lambda *args: [a for a in jax.tree.leaves(program(*args)) if a.dtype.kind == "f"]
        lowered = export.export(jax.jit(floats), platforms=platforms)(*args).mlir_module()
    assert "f64" not in lowered


def distance(c):
    return lambda x: jnp.sum(jnp.cosh(x - c))


@pytest.mark.parametrize("row", rows(), ids=lambda row: row.name)
def test_every_operator(row):
    leaves, treedef = jax.tree.flatten(row.op)

    def envelope(x, *leaves):
        op = treedef.unflatten(leaves)
        return op.value(z := op.prox(x, 0.7)) + jnp.sum(z**2)

    assert_lowers(envelope, row.points(1)[0], *leaves)


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({}, id="default"),
        pytest.param({"derivative": derivatives.Unrolled()}, id="Unrolled"),
        pytest.param({"derivative": derivatives.OneStep(), "history": True}, id="OneStep"),
        *(pytest.param({"method": make(2.0)}, id=name) for name, make in METHODS.items()),
    ],
)
def test_every_method_and_derivative(options):
    def first_entry(c):
        return jaxpgd.minimize(distance(c), jnp.ones(3), constraint=sets.Simplex(), **options).x[0]

    assert_lowers(first_entry, np.ones(3))


def test_a_callback_would_be_noticed():
    calls_back = lambda c: jaxpgd.implicit_solution(distance(c), c, throw=True).x[0]
    with pytest.raises(NotImplementedError, match="callback"):
        # For a platform that is not at hand, JAX fails sooner, with other errors.
        assert_lowers(calls_back, np.ones(3), platforms=["cpu"])


def with_gradient(x_of):
    return jax.jit(jax.grad(lambda *args: (loss(x := x_of(*args)), x), has_aux=True))


@pytest.fixture(scope="module")
def exported():
    program = with_gradient(lambda *args: jaxpgd.batched(solve, (0, None), chunk_size=2)(*args).x)
    with jax.enable_x64(True):
        return export.export(program, platforms=["cpu", "cuda", "tpu"])(*data(5))


@pytest.mark.parametrize("source", ["StableHLO bytes", "file contents"])
def test_a_batch_and_its_gradient_are_the_same_when_reloaded(exported, source):
    if source == "file contents":
        pytest.importorskip("flatbuffers", reason="JAX serialises an export with flatbuffers")
        exported = export.deserialize(exported.serialize())
    assert_allclose(
        exported.call(*data(5)), with_gradient(jax.vmap(exact, (0, None)))(*data(5)), atol=1e-7
    )
