"""What is refused, and how."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxpgd
from jaxpgd import penalties, sets
from jaxpgd.calculus import precompose
from jaxpgd.penalties import L1

x = np.arange(3.0)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: (L1() + sets.L2Sphere(1.0, 1.0)).prox(x), ValueError, "L2Sphere is not"),
        (lambda: precompose(penalties.L0(), jnp.diff).prox(x), ValueError, "L0 of K x is not"),
        (lambda: jaxpgd.minimize(None, x, constraint=abs, penalty=L1()), ValueError, "function"),
        (lambda: jaxpgd.minimize(None, x, penalty=[L1(), 2.0]), TypeError, "must be a penalty"),
        (lambda: sets.Box() + sets.Simplex(), TypeError, "Intersection"),
        (lambda: L1() + 1.0, TypeError, "unsupported"),
        (lambda: sets.Intersection(L1()), TypeError, "is a penalty"),
        (lambda: sets.Intersection([sets.Box()]), TypeError, "one by one"),
        (lambda: precompose(L1(), x), ValueError, "matrix or a function"),
        (lambda: precompose(L1(), [[1j]]), TypeError, "complex"),
        (lambda: precompose(L1(), [[np.inf]]), ValueError, "finite"),
        (lambda: precompose(L1(), 1j * scipy.sparse.eye(3)), TypeError, "complex"),
        (lambda: precompose(L1(), np.eye(2)).prox(x), ValueError, r"\(rows, 3\)"),
        (lambda: precompose(L1(), jnp.abs).prox(x), ValueError, "linear"),
        (lambda: precompose(L1(), lambda x: x * x).prox(x), ValueError, "linear"),
        (lambda: precompose(L1(), jnp.fft.fft).prox(x), TypeError, "complex"),
        (lambda: precompose(L1(x), jnp.diff).prox(x), ValueError, "broadcast"),
    ],
)
def test_errors_name_their_cause(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_a_map_with_an_offset_is_not_taken_for_linear():
    assert np.isnan(precompose(L1(), lambda x: x + 1).value(x))
