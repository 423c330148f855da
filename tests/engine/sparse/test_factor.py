"""The host's solves, against NumPy's dense ones, and its estimate of fill."""

import concurrent.futures

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.workloads import grid_flow
from jaxpgd._linalg.sparse import fill, host, ldl

N, M = 5, 3
SIZES = host.Sizes(N, M, 2 * N)


@pytest.fixture(autouse=True)
def orderings(monkeypatch):
    """The list of the factors made from an empty cache."""
    made = []
    monkeypatch.setattr(host, "_idle", [])
    monkeypatch.setattr(host, "Factor", lambda matrix: made.append(1) or ldl.Factor(matrix))
    return made


def problems(count, seed=0):
    rng = np.random.default_rng(seed)
    L, C = rng.normal(size=(count, N, N)), rng.normal(size=(count, M, N))
    diagonal = rng.uniform(0.1, 1, (count, N + M)) * np.repeat([1, -1], [N, M])
    return L @ L.mT, C, diagonal, rng.normal(size=(count, N + M))


def solve(H, C, diagonal, b):
    (rows, columns), flat = np.indices((N, N)).reshape(2, 1, -1), lambda a: a.reshape(len(a), -1)
    entries = flat(H), rows + N, columns, flat(C), *np.indices((M, N)).reshape(2, 1, -1)
    return host.solve(SIZES, *entries, np.c_[diagonal, np.ones(len(diagonal))], b)


def expected(H, C, diagonal, b):
    whole = np.block([[H, C.mT], [C, np.zeros((len(C), M, M))]]) + diagonal[:, None] * np.eye(N + M)
    return np.linalg.solve(whole, b[..., None])[..., 0]


def test_a_pattern_is_ordered_once(orderings):
    for seed in range(4):
        assert_allclose(solve(*problems(3, seed)), expected(*problems(3, seed)), atol=1e-10)
    assert len(orderings) == 1
    H, C, diagonal, b = problems(3)
    shared = H[:1], C[:1], diagonal[:1], b
    assert_allclose(solve(*shared), expected(*shared), atol=1e-10)


def test_a_bad_matrix_fails_alone_whatever_came_before():
    H, C, diagonal, b = problems(5)
    clean = solve(H, C, diagonal, b)
    H[0], diagonal[1, 0] = H[0] - 100 * np.eye(N), np.nan
    H[2], diagonal[2] = H[2] - np.diag(np.diag(H[2])), 0  # Its first pivot is zero.
    found = solve(H, C, diagonal, b)
    assert np.isnan(found[:3]).all()
    assert_array_equal(found[3:], clean[3:])


def test_a_pivot_that_cancels_to_zero_is_moved_by_its_rounding():
    """The first two variables act only through their sum, in a system that has a solution."""
    H, C, diagonal, b = problems(1)
    H[:], C[..., :2], diagonal[:, :2], b[:, :2] = np.eye(N), 0, 0, 1
    H[:, :2, :2] = 1
    found = solve(H, C, diagonal, b)[0]
    assert_allclose(found[0] + found[1], 1)


def test_threads_get_their_own_answers_and_the_cache_stays_small():
    def run(seed):
        given = problems(1 + seed % 12, seed)
        return np.abs(solve(*given) - expected(*given)).max()

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        assert max(pool.map(run, range(100))) < 1e-9
    assert len(host._idle) == host._MOST_SYSTEMS


def test_a_grid_fits_and_a_random_graph_of_its_size_does_not(monkeypatch):
    monkeypatch.setattr(fill, "WIDEST", 300)
    grid = grid_flow(70)[1].tocoo()
    shuffled = np.random.default_rng(0).integers(0, grid.shape[0], grid.nnz)
    as_block = lambda rows: [(grid.shape, np.c_[rows, grid.col])]
    assert fill.rows_fit(as_block(grid.row)) and not fill.rows_fit(as_block(shuffled))
    arrow = scipy.sparse.coo_array(
        (np.ones(5000), (np.zeros(5000, int), range(5000))), (5000, 5000)
    )
    assert fill.fits(arrow)


def test_the_host_refuses_a_pattern_that_was_not_known_before(monkeypatch):
    monkeypatch.setattr(fill, "WIDEST", 100)
    monkeypatch.setattr(host, "WIDEST", 100)
    C, none = scipy.sparse.random_array((1100, 2000), density=0.003, rng=0), np.zeros(1, int)
    entries = none * 1.0, none, none, C.data, C.row, C.col
    with pytest.raises(MemoryError, match="PrimalDual"):
        host.solve(host.Sizes(2000, 1100, 4000), *entries, np.ones(3101), np.ones(3100))
