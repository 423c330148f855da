"""`batched` takes sparse matrices as `vmap` does."""

import jax
import numpy as np
import pytest
from jax.experimental.sparse import BCOO

import jaxpgd
from jaxpgd import sets

DENSE = np.random.default_rng(0).normal(size=(5, 2, 3)) * np.array([[1, 0, 1], [0, 1, 0]])


def test_a_batch_of_matrices_goes_in_and_comes_out():
    one = lambda A, shared: (A @ (shared @ np.ones(2)), 2 * A)
    given = BCOO.fromdense(DENSE, n_batch=1), BCOO.fromdense(DENSE[0].T)
    images, doubled = jaxpgd.batched(one, (0, None), chunk_size=2)(*given)
    np.testing.assert_allclose(images, DENSE @ DENSE[0].T.sum(axis=1))
    np.testing.assert_allclose(doubled.todense(), 2 * DENSE)
    with pytest.raises(ValueError, match="first batch axis"):
        jaxpgd.batched(one)(given[1], given[1])


def test_padding_may_hold_anything():
    padded = BCOO((np.array([2.0, np.inf]), np.array([[0, 1], [1, 2]])), shape=(1, 2))
    nearest = jax.jit(sets.Affine(padded, np.ones(1)).project)(np.ones(2))
    np.testing.assert_allclose(nearest, [1, 0.5])
