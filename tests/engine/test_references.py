"""Solutions on real data, against SciPy and scikit-learn."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import sklearn.datasets
import sklearn.linear_model
from numpy.testing import assert_allclose, assert_array_equal

import jaxpgd
from jaxpgd import methods, penalties, sets

A, b = sklearn.datasets.load_diabetes(return_X_y=True)
b = b - b.mean()
both_methods = pytest.mark.parametrize("method", [None, methods.FISTA()], ids=["default", "FISTA"])


def squares(x):
    return jnp.mean((A.astype(x.dtype) @ x - b.astype(x.dtype)) ** 2) / 2


@both_methods
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-7), (np.float32, 5e-4)])
def test_non_negative_least_squares(method, dtype, rtol):
    x0 = np.zeros(10, dtype)
    solution = jaxpgd.minimize(squares, x0, constraint=sets.NonNegative(), method=method)
    assert_allclose(solution.x, scipy.optimize.nnls(A, b)[0], rtol=rtol)


@both_methods
@pytest.mark.parametrize("positive", [False, True])
def test_the_lasso_and_elastic_net_paths_in_one_batch(method, positive):
    def solve(l1, l2):
        box, penalty = sets.Box(0 if positive else -np.inf), penalties.ElasticNet(l1, l2)
        return jaxpgd.minimize(
            squares, np.zeros(10), constraint=box, penalty=penalty, method=method
        )

    l1, l2 = np.geomspace(1e-3, 3, 8), np.tile([0, 1e-3], 4)
    solutions = jax.vmap(solve)(l1, l2)
    assert solutions.success.all()
    options = {"fit_intercept": False, "tol": 1e-14, "max_iter": 10**6, "positive": positive}
    for x, first, total in zip(solutions.x, l1, l1 + l2, strict=True):
        model = sklearn.linear_model.ElasticNet(total, l1_ratio=first / total, **options)
        assert_allclose(x, model.fit(A, b).coef_, atol=1e-3)
        assert_array_equal(x == 0, model.coef_ == 0)
