import numpy as np
import pytest

from jaxpgd import sets
from tests.operators.checks import check_slopes, close


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_very_unequal_axes_satisfy_the_optimality_conditions(dtype):
    Q, eps = np.geomspace(1e-8, 1e8, 30).astype(dtype), np.finfo(dtype).eps
    for scale in (1e-2, 1, 1e6, 1e25):
        x = scale * np.random.default_rng(0).normal(size=30).astype(dtype)
        p = np.asarray(sets.Ellipsoid(Q).project(x), float)
        close(p @ (Q * p), 1, atol=32 * eps)
        close(p * (1 + (x[-1] / p[-1] - 1) * (Q / Q[-1])), x, atol=0, rtol=32 * eps)


def test_a_singular_form_is_a_cylinder():
    a, x = np.array([1.0, 2.0, 2.0]), np.array([3.0, -1.0, 4.0])
    for radius in (2.0, 0.0, 100.0):
        expected = sets.Slab(a, -radius, radius).project(x)
        close(sets.Ellipsoid(np.outer(a, a), radius).project(x), expected)
    check_slopes(sets.Ellipsoid(np.outer(a, a)).project, [x, 1e3 * x, [2, -1, 0]], h=1e-5)
    close(sets.Ellipsoid(np.zeros((3, 3)), 0.0).project(x), x)


def test_the_derivative_in_q_is_exact_at_repeated_eigenvalues():
    check_slopes(lambda Q: sets.Ellipsoid(Q).project(np.array([3.0, -1.0, 4.0])), [2 * np.eye(3)])
