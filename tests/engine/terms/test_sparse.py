"""Sparse matrices in `Polyhedron`, `Affine` and `precompose`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from numpy.testing import assert_allclose

import jaxpgd
from jaxpgd import Status, calculus, penalties, sets

DENSE = np.array([[1, 0, 2], [0, 0, 0], [0, -3, 1]])
TWICE = ([1.0, 1, 1, -3, 1, 0], ([0, 0, 0, 2, 2, 1], [0, 2, 2, 1, 2, 1]))
FORMATS = {
    "integer csr": lambda: scipy.sparse.csr_array(DENSE),
    "csc matrix": lambda: scipy.sparse.csc_matrix(DENSE.astype("f4")),
    "dok": lambda: scipy.sparse.dok_array(DENSE),
    "duplicates and a zero": lambda: scipy.sparse.coo_array(TWICE, shape=(3, 3)),
    "padded BCOO": lambda: BCOO.fromdense(DENSE.astype(float), nse=7),
    "padded BCSR": lambda: BCSR.fromdense(DENSE.astype(float), nse=7),
}


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_is_the_same_matrix(name):
    matrix, x = FORMATS[name](), np.float32([0.5, -1.0, 2.0])
    value = calculus.precompose(penalties.L1(), matrix).value(x)
    assert value.dtype == np.float32 and value == np.abs(DENSE @ x).sum()
    assert sets.Affine(matrix, DENSE @ x).contains(x)
    assert not sets.Polyhedron(G=matrix, h=DENSE @ x - 0.01).contains(x)


def test_a_polyhedron_agrees_with_its_dense_twin_in_x_multipliers_and_derivatives():
    rng = np.random.default_rng(0)
    A, G = (BCOO.fromdense(rng.normal(size=(m, 8)) * (rng.random((m, 8)) < 0.5)) for m in (2, 6))
    target, weights = 2 * rng.normal(size=(2, 8))

    def solve(entries, h, convert, start=target):
        rows = convert(BCOO((entries, G.indices), shape=G.shape))
        region = sets.Polyhedron(A=convert(A), b=0.1, G=rows, h=h, lower=-0.5)
        found = jaxpgd.minimize(lambda x: jnp.sum((x - target) ** 2), start, constraint=region)
        return found.x @ weights + jnp.sum(found.multipliers.inequality), found

    def everything(convert):
        gradient = jax.grad(lambda *data: solve(*data, convert), (0, 1), has_aux=True)
        return jax.jit(gradient)(G.data, np.full(6, 0.2))

    (mine, found), (expected, twin) = everything(lambda m: m), everything(BCOO.todense)
    assert twin.multipliers.inequality.max() > 0.1 and twin.multipliers.lower.max() > 0.1
    for a, b in zip(
        [*mine, found.x, *found.multipliers], [*expected, twin.x, *twin.multipliers], strict=True
    ):
        assert_allclose(a, b, atol=1e-7)
    assert solve(G.data, np.full(6, 0.2), lambda m: m, twin)[1].steps == 0


def test_flows_on_a_ring_too_large_for_matrices():
    """Each of 600 nodes passes on what it gets. A unit goes a third of the way round."""
    size = 600
    steps = scipy.sparse.diags_array(
        [1.0, -1.0, -1.0], offsets=[0, -1, size - 1], shape=(size, size)
    )
    supply = np.zeros(size)
    supply[[0, size // 3]] = 1, -1

    def solve(capacity):
        region = sets.Polyhedron(A=steps, b=supply, lower=-capacity, upper=capacity)
        return jaxpgd.minimize(lambda x: x @ x, jnp.zeros(size), constraint=region)

    found = jax.jit(jax.vmap(solve))(np.array([1.0, 0.6, 0.3]))
    assert list(found.status) == [Status.CONVERGED, Status.CONVERGED, Status.INVALID]
    for x, direct in zip(found.x, [2 / 3, 0.6], strict=False):
        assert_allclose(x, np.where(np.arange(size) < size // 3, direct, direct - 1), atol=1e-6)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda A: sets.Affine(A, np.ones(2)).project(np.ones(3)), ValueError, "one entry per row"),
        (lambda A: sets.Polyhedron(G=A, h=1).project(np.ones(4)), ValueError, r"\(rows, 4\)"),
        (lambda A: sets.Polyhedron(G=A * np.inf, h=1), ValueError, "finite"),
        (lambda A: sets.Affine(BCOO.fromdense(DENSE, n_batch=1), 0), ValueError, "two sparse"),
        (lambda A: sets.Polyhedron(G=A, h=1).multipliers(0.0, 0.0), TypeError, "solution.multi"),
    ],
)
def test_errors_name_their_cause(call, error, words):
    with pytest.raises(error, match=words):
        call(scipy.sparse.csr_array(DENSE))
