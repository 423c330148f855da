"""An objective that is noisier than its dtype ends soon, and says why."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxpgd
from benchmarks.workloads import box_qps
from jaxpgd import Status, methods, sets

Q, LINEAR = (a.astype(np.float32) for a in box_qps(32, 16, 28))


def solve(Q, q, bits, **options):
    """The factors of each product are rounded, as an accelerator does at a low precision."""
    rounded = lambda a: lax.reduce_precision(a, 8, bits)
    fun = lambda x: x @ (rounded(Q) @ rounded(x)) / 2 + q @ x
    return jaxpgd.minimize(fun, jnp.zeros_like(q), constraint=sets.Box(-1, 1), **options)


@pytest.mark.parametrize(("bits", "method"), [(10, None), (7, methods.FISTA())])
def test_a_batch_stalls_near_the_floor_and_succeeds_above_it(bits, method):
    batch = jax.jit(
        lambda tol: jax.vmap(lambda *a: solve(*a, bits, method=method, tol=tol))(Q, LINEAR)
    )
    solution = batch(1e-5)
    assert np.all(solution.status == Status.STALLED)
    assert np.median(solution.steps) < 200 and np.max(solution.steps) < 1000
    assert np.median(solution.residual) < 8 * 2.0**-bits
    assert batch(8 * 2.0**-bits).success.all()


def test_the_message_names_the_cause():
    with pytest.warns(jaxpgd.ConvergenceWarning, match="STALLED.*noisy.*low matmul precision"):
        solve(Q[0], LINEAR[0], 7, method=methods.FISTA())
