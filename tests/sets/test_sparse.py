import jax
import numpy as np
import pytest

from jaxpgd import along_axis, sets
from tests.operators.checks import close


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_keeps_the_largest_and_of_equals_the_first(dtype):
    rng = np.random.default_rng(0)
    normal = rng.normal(size=300)
    for x in (normal, normal.round(), np.geomspace(1e-30, 1e30, 300), np.ones(300), 0 * normal):
        x = x.astype(dtype)
        ranks = np.argsort(np.argsort(-np.abs(x), kind="stable"))
        for k in (0, 1, 7, 150, 299, 300, 10**12):
            close(sets.Sparse(k).project(x), np.where(ranks < k, x, 0))


def test_sparse_simplex_ranks_by_value_and_takes_masks():
    project = lambda k, *x: sets.SparseSimplex(k).project(np.array(x))
    close(project(2, -9.0, -1.0, -1.5), [0, 0.75, 0.25])
    close(project(2, -np.inf, -np.inf, -5.0), [0, 0, 1])
    close(project(2, -0.0, -0.0, 0.0), [0.5, 0.5, 0])
    close(project(3, 0.0, -np.inf, 0.0), [0.5, 0, 0.5])


def test_k_may_differ_by_row_and_has_a_zero_gradient():
    x = np.array([[1.0, 2.0], [3.0, 4.0]])
    close(along_axis(sets.Sparse([1, 2])).project(x), [[0, 2], [3, 4]])
    gradient = jax.grad(lambda op: op.project(x).sum())(sets.SparseSimplex(2, 1.0))
    assert (gradient.k, gradient.radius) == (0, 1)
